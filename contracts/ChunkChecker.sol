// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {BidTerms, Chunk, Parts, Role, Rule, isFlexibility} from "./Types.sol";
import {IAccounts} from "./interfaces/IAccounts.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {Deliveries, Delivery} from "./libraries/Deliveries.sol";
import {Cell, FillRules, Sums} from "./libraries/FillRules.sol";
import {Money} from "./libraries/Money.sol";
import {Claim, Holder, Positions} from "./libraries/Positions.sol";
import {Trade, Trades} from "./libraries/Trades.sol";
import {Entry, Order, Wire} from "./libraries/Wire.sol";

/// @dev The sums over the chunks of a result so far.
struct Tally {
    uint256 chunks;
    bytes26 bookHash;
    uint256 replaced;
    int256 cash;
    bytes32 tradesHash;
    int256 unmatchedTrades;
    uint256 earnCount;
    uint256 earnSum;
    uint256 earnSquares;
    uint256[] tradedJ; // by `Wire.cell`: bought and sold in each period
}

/// @title Checks each bid of a chunk against its fills, and turns it into a position
abstract contract ChunkChecker is EIP712 {
    using FillRules for Sums;
    using Wire for bytes;

    /// @dev The state of checking one chunk.
    struct Context {
        uint24 round;
        bytes32 resultHash;
        bytes32 tradesHash;
        Tally tally;
        Sums sums;
        uint256 unitsPerToken;
        bool flexibility;
        bool fromTable;
        uint256 stride; // the prices of one bus in the table; zero where one price is for all
        uint256 fillsAt;
        bytes positions;
        uint256 positionsAt;
        uint256 metered;
    }

    /// @dev The price table is cut into pages so that a chunk need carry only those that it reads.
    uint256 private constant PAGE_PRICES = 512;
    uint256 private constant PRICE_BYTES = 6;
    uint256 private constant BUYER = 1;
    uint256 private constant SELLER = 2;

    IExchange public immutable EXCHANGE;
    IAccounts public immutable ACCOUNTS;

    /// @dev Which of a trade's two sides a result has shown.
    mapping(bytes32 resultHash => mapping(bytes32 trade => uint256)) private _sides;

    error MalformedChunk();
    error ChunkTooLarge();
    error PriceMissing(uint256 bus, uint256 period);
    error BidNotReplaced(address account);
    error WrongUplift(address account, uint256 posted, uint256 due);
    error TradeNotSigned(address account, uint256 index);
    error TradeRepeated(address account, uint256 index);

    constructor(Parts memory parts) EIP712("te-chain", "2") {
        (EXCHANGE, ACCOUNTS) = (IExchange(parts.exchange), IAccounts(parts.accounts));
    }

    /// @dev Checks a chunk. It fills in `context.positions` and `context.metered`, and advances `context.tally`.
    function _checkChunk(Context memory context, BidTerms memory terms, Chunk calldata chunk) internal {
        _prepare(context, terms, chunk);
        bytes calldata book = chunk.book;
        bytes26 bookHash = context.tally.bookHash;
        uint256 count = 0;
        // Offsets stay within the calldata, or one 16-bit length past it.
        unchecked {
            for (uint256 offset = 0; offset < book.length;) {
                Entry entry = Entry.wrap(book.unsigned(offset, 32));
                bytes32 payloadHash;
                if (entry.claimsReplaced()) {
                    _countReplaced(context, entry);
                    payloadHash = bytes32(book.unsigned(offset + 32, 32));
                    offset += 64;
                    if (offset > book.length) revert MalformedChunk();
                } else {
                    if (entry.payloadLength() < 2 + Wire.ORDER_BYTES) revert MalformedChunk();
                    bytes calldata payload = book.slice(offset + 32, entry.payloadLength());
                    offset += 32 + payload.length;
                    if (offset > book.length) revert MalformedChunk();
                    payloadHash = payload.hash();
                    _checkBid(context, chunk, entry, payload);
                    if (++count > Positions.MAX_COUNT) revert ChunkTooLarge();
                    if (context.positionsAt > Positions.MAX_BYTES) revert ChunkTooLarge();
                }
                bookHash = entry.link(bookHash, payloadHash);
            }
        }
        require(context.fillsAt == chunk.fills.length, MalformedChunk());
        require(context.metered * terms.periods <= Positions.MAX_READINGS, ChunkTooLarge());
        context.tally.bookHash = bookHash;
        context.positions.truncate(context.positionsAt);
    }

    function _prepare(Context memory context, BidTerms memory terms, Chunk calldata chunk) private view {
        // An entry of 34 bytes and 16 for each order makes a position of at most 66 and 16 for each order, which
        // is less than twice as long. The spare room takes the one position that passes the limit.
        uint256 widest =
            Positions.HEAD_BYTES + 2 * uint256(terms.periods) * Deliveries.BYTES + Wire.BASELINE_BYTES;
        context.positions = new bytes(Math.min(2 * chunk.book.length, Positions.MAX_BYTES) + widest + 32);
        context.unitsPerToken = EXCHANGE.UNITS_PER_TOKEN();
        (context.flexibility, context.fromTable) =
        (isFlexibility(terms.rule), FillRules.usesPriceTable(terms.rule));
        context.stride = context.flexibility ? 0 : terms.periods;
        Sums memory sums = context.sums;
        (sums.rule, sums.periods, sums.cells) =
        (terms.rule, terms.periods, new Cell[](2 * uint256(terms.periods)));
        (sums.priceFloor, sums.priceCap) = (terms.priceFloor, terms.priceCap);
    }

    /// @dev Counts a replaced entry. The book's count, checked at the end, shows that none is passed off as standing.
    function _countReplaced(Context memory context, Entry entry) private view {
        // slither-disable-next-line calls-loop (the exchange is fixed, and this is a view)
        require(EXCHANGE.isReplaced(context.round, entry), BidNotReplaced(entry.account()));
        ++context.tally.replaced;
    }

    /// @dev Checks every fill of a standing bid, and writes its position.
    function _checkBid(Context memory context, Chunk calldata chunk, Entry entry, bytes calldata payload)
        private
    {
        Sums memory sums = context.sums;
        (sums.entry, sums.cash, sums.surplus, sums.splitJ) = (entry, 0, 0, 0);
        (sums.stopped, sums.sharedFlags) = (false, Wire.TAKER);
        // Until the book's hash is checked, the payload may be one that no bid could hold.
        if (2 + payload.orderCount() * Wire.ORDER_BYTES > payload.length) revert MalformedChunk();
        if (context.fromTable) _checkTableFills(context, chunk, payload);
        else _checkPricedFills(context, chunk.fills, payload);
        _writePosition(context, chunk.fills, sums.sharedFlags == 0 && !context.flexibility);
    }

    /// @dev Checks a bid's fills at the table's prices. Every order at a bus in a period reads the same one.
    function _checkTableFills(Context memory context, Chunk calldata chunk, bytes calldata payload)
        private
        pure
    {
        (Sums memory sums, bytes calldata fills) = (context.sums, chunk.fills);
        // Finding a page is dear, and a bid's orders seldom need a second.
        (uint256 pageNumber, bytes calldata page) = (type(uint256).max, fills);
        // Offsets stay near the calldata. The bus has 16 bits and the period 8.
        unchecked {
            uint256 count = payload.orderCount();
            for (uint256 i = 0; i < count; ++i) {
                Order order = payload.orderAt(i);
                if (order.period() >= sums.periods) revert MalformedChunk();
                uint256 place = order.bus() * context.stride + order.period();
                if (place / PAGE_PRICES != pageNumber) {
                    pageNumber = place / PAGE_PRICES;
                    if (pageNumber >= chunk.pricePages.length) {
                        revert PriceMissing(order.bus(), order.period());
                    }
                    page = chunk.pricePages[pageNumber];
                }
                uint256 offset = (place % PAGE_PRICES) * PRICE_BYTES;
                if (offset + PRICE_BYTES > page.length) revert PriceMissing(order.bus(), order.period());
                (uint256 filledJ, int256 price) =
                    (fills.unsigned(context.fillsAt + 6 * i, 6), page.signed(offset, PRICE_BYTES));
                if (filledJ != 0) sums.add(order, i, filledJ, price);
                sums.checkQuantity(order, i, filledJ, price);
            }
            context.fillsAt += 6 * count;
        }
    }

    /// @dev Checks a bid's fills where each has a price of its own, or is made of bilateral trades.
    function _checkPricedFills(Context memory context, bytes calldata fills, bytes calldata payload) private {
        for (uint256 i = 0; i < payload.orderCount(); ++i) {
            Order order = payload.orderAt(i);
            if (order.period() >= context.sums.periods) revert MalformedChunk();
            uint256 filledJ = context.sums.rule == Rule.Bilateral
                ? _addTrades(context, fills, order, i)
                : _addOwnPrice(context, fills, order, i);
            context.sums.checkQuantity(order, i, filledJ, 0);
        }
    }

    function _addOwnPrice(Context memory context, bytes calldata fills, Order order, uint256 index)
        private
        pure
        returns (uint256 filledJ)
    {
        filledJ = fills.unsigned(context.fillsAt, 6);
        int256 price = fills.signed(context.fillsAt + 6, 6);
        context.fillsAt += 12;
        if (filledJ == 0) return 0;
        context.sums.add(order, index, filledJ, price);
        if (context.sums.rule == Rule.FlexPayAsBid && price != order.limit()) {
            revert FillRules.NotPaidAsBid(context.sums.entry.account(), index, price, order.limit());
        }
    }

    /// @dev Makes storage whole: it may trade past its limit in one period, but not over the day.
    /// @return premium The uplift for each joule to deliver, at most cap less floor. It makes the bid's worst prices worse, so that
    /// the uplift is taken back with whatever is not delivered.
    function _addUplift(Context memory context, bytes calldata fills) private pure returns (int256 premium) {
        Sums memory sums = context.sums;
        int256 due = sums.storageSurplus < 0 ? -sums.storageSurplus : int256(0);
        uint256 posted = fills.unsigned(context.fillsAt, 16);
        require(posted == uint256(due), WrongUplift(sums.entry.account(), posted, uint256(due)));
        context.fillsAt += 16;
        sums.cash += due;
        sums.surplus += due;
        sums.storageSurplus = 0;
        if (due == 0) return 0;
        // Only the net energy of each period needs delivering, so orders that cancel out must not thin the premium.
        uint256 netJ = 0;
        for (uint256 cell = 0; cell < sums.cells.length; cell += 2) {
            (uint256 boughtJ, uint256 soldJ) = (sums.cells[cell].quantityJ, sums.cells[cell + 1].quantityJ);
            netJ += Math.max(boughtJ, soldJ) - Math.min(boughtJ, soldJ);
        }
        return
            int256(
                Math.min(Math.ceilDiv(posted, Math.max(netJ, 1)), uint256(sums.priceCap - sums.priceFloor))
            );
    }

    /// @dev Adds an order's bilateral trades, and returns their energy.
    function _addTrades(Context memory context, bytes calldata fills, Order order, uint256 index)
        private
        returns (uint256 filledJ)
    {
        uint256 count = fills.unsigned(context.fillsAt, 2);
        context.fillsAt += 2;
        for (; count != 0; --count) {
            (Trade memory trade, bytes calldata signature) =
                Trades.read(fills, context.fillsAt, context.sums.entry.account(), order);
            context.fillsAt += Trades.HEAD_BYTES + signature.length;
            require(context.fillsAt <= fills.length, MalformedChunk());
            _matchTrade(context, trade, order.has(Wire.SELL), signature);
            int256 price = order.has(Wire.SELL) ? trade.price : trade.price + trade.charge;
            if (trade.quantityJ != 0) context.sums.add(order, index, trade.quantityJ, price);
            filledJ += trade.quantityJ;
        }
    }

    /// @dev Checks one party's signature of a trade. Both sides must appear in the result, once each.
    // slither-disable-start calls-loop (views of fixed contracts)
    function _matchTrade(Context memory context, Trade memory trade, bool sells, bytes calldata signature)
        private
    {
        address account = sells ? trade.seller : trade.buyer;
        uint256 epoch = EXCHANGE.member(account).signatureEpoch;
        bytes32 digest = _hashTypedDataV4(Trades.structHash(trade, context.round, context.tradesHash, epoch));
        require(ACCOUNTS.isBidSignature(account, digest, signature), TradeNotSigned(account, trade.index));

        bytes32 hash = keccak256(abi.encode(trade));
        (uint256 seen, uint256 side) = (_sides[context.resultHash][hash], sells ? SELLER : BUYER);
        require(seen & side == 0, TradeRepeated(account, trade.index));
        _sides[context.resultHash][hash] = seen | side;
        context.tally.unmatchedTrades += seen == 0 ? int256(1) : int256(-1);
        if (sells) context.tally.tradesHash = keccak256(abi.encode(context.tally.tradesHash, hash));
    }

    // slither-disable-end calls-loop

    /// @dev Writes the position of the bid whose sums are complete, and adds it to the tally.
    function _writePosition(Context memory context, bytes calldata fills, bool inSplit) private pure {
        (Sums memory sums, Tally memory tally) = (context.sums, context.tally);
        int256 premium = sums.rule == Rule.DayAhead ? _addUplift(context, fills) : int256(0);
        bool metered = sums.entry.role() == uint256(Role.Player);
        // A book has at most 2^24 entries, and nothing added here has more than 96 bits.
        unchecked {
            int96 cash = SafeCast.toInt96(Money.toUnitsDown(sums.cash, context.unitsPerToken));
            tally.cash += cash;
            (uint48 earn, uint96 earning) = (0, 0);
            if (inSplit) ++tally.earnCount;
            if (inSplit && sums.splitJ != 0) {
                // No surplus is negative once storage has its uplift, nor its average above cap less floor.
                earn = uint48(uint256(sums.surplus) / sums.splitJ);
                earning = SafeCast.toUint96(uint256(Money.toUnitsDown(sums.surplus, context.unitsPerToken)));
                tally.earnSum += earn;
                tally.earnSquares += uint256(earn) * earn;
            }
            if (metered) ++context.metered;

            (bytes memory positions, uint256 offset) = (context.positions, context.positionsAt);
            Holder holder = Positions.newHolder(sums.entry.account(), sums.entry.lockMicro(), earn);
            positions.write(offset, Positions.HOLDER_BYTES, Holder.unwrap(holder));
            uint256 flags = (metered ? Positions.METERED : 0) | (inSplit ? Positions.IN_SPLIT : 0);
            Claim claim = Positions.newClaim(flags, cash, earning, metered ? sums.usedCells : 0);
            positions.write(offset + Positions.HOLDER_BYTES, Positions.CLAIM_BYTES, Claim.unwrap(claim));
            context.positionsAt = offset + Positions.HEAD_BYTES;
            _writeDeliveries(context, metered, premium);
            if (!context.flexibility) return;
            uint256 baseline = fills.unsigned(context.fillsAt, Wire.BASELINE_BYTES);
            positions.write(context.positionsAt, Wire.BASELINE_BYTES, baseline);
            context.positionsAt += Wire.BASELINE_BYTES;
            context.fillsAt += Wire.BASELINE_BYTES;
        }
    }

    /// @dev Empties the bid's cells into the tally, and into deliveries if its account is metered.
    function _writeDeliveries(Context memory context, bool metered, int256 premium) private pure {
        (Cell[] memory cells, uint256[] memory tradedJ) = (context.sums.cells, context.tally.tradedJ);
        // A cell has at most 2^58 J, and a price with its premium 50 bits.
        unchecked {
            for ((uint256 i, uint256 left) = (0, context.sums.usedCells); left != 0; ++i) {
                Cell memory cell = cells[i];
                if (cell.quantityJ == 0) continue;
                tradedJ[i] += cell.quantityJ;
                if (metered) {
                    int256 price = cell.worstPrice + (i % 2 == 1 ? premium : -premium);
                    Delivery delivery = Deliveries.pack(i, cell.quantityJ, price);
                    context.positions.write(context.positionsAt, Deliveries.BYTES, Delivery.unwrap(delivery));
                    context.positionsAt += Deliveries.BYTES;
                }
                cell.quantityJ = 0;
                --left;
            }
        }
        context.sums.usedCells = 0;
    }
}
