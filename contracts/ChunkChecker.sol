// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {BidTerms, Chunk, Parts, Role, Rule, isFlexibility} from "./Types.sol";
import {IAccounts} from "./interfaces/IAccounts.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {Buffers} from "./libraries/Buffers.sol";
import {Deliveries} from "./libraries/Deliveries.sol";
import {FillRules, Sums} from "./libraries/FillRules.sol";
import {Fills} from "./libraries/Fills.sol";
import {Money} from "./libraries/Money.sol";
import {Claim, Holder, Positions} from "./libraries/Positions.sol";
import {PriceTable} from "./libraries/PriceTables.sol";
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
    using Buffers for bytes;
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
        bool nodal; // whether there is a price for each bus and period
        bool dayAhead;
        PriceTable prices;
        uint256 fillsAt;
        uint256 metered;
    }

    uint256 private constant BUYER = 1;
    uint256 private constant SELLER = 2;

    IExchange public immutable EXCHANGE;
    IAccounts public immutable ACCOUNTS;

    /// @dev Which of a trade's two sides a result has shown.
    mapping(bytes32 resultHash => mapping(bytes32 trade => uint256)) private _sides;

    error MalformedChunk();
    error ChunkTooLarge();
    error BidNotReplaced(address account);
    error WrongUplift(address account, uint256 posted, uint256 due);
    error TradeNotSigned(address account, uint256 index);
    error TradeRepeated(address account, uint256 index);

    constructor(Parts memory parts) EIP712("te-chain", "2") {
        (EXCHANGE, ACCOUNTS) = (IExchange(parts.exchange), IAccounts(parts.accounts));
    }

    /// @dev Checks a chunk. It fills in `context.sums.positions` and `context.metered`, and advances `context.tally`.
    function _checkChunk(Context memory context, BidTerms memory terms, Chunk calldata chunk) internal {
        _prepare(context, terms, chunk);
        (bytes calldata book, bytes calldata fills) = (chunk.book, chunk.fills);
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
                    _checkBid(context, fills, entry, payload);
                    ++count;
                    if (context.sums.positionsEnd > Positions.MAX_BYTES) revert ChunkTooLarge();
                }
                bookHash = entry.link(bookHash, payloadHash);
            }
        }
        require(context.fillsAt == fills.length, MalformedChunk());
        require(count <= Positions.MAX_COUNT, ChunkTooLarge());
        require(context.metered * terms.periods <= Positions.MAX_READINGS, ChunkTooLarge());
        context.tally.bookHash = bookHash;
        context.sums.positions.truncate(context.sums.positionsEnd);
    }

    function _prepare(Context memory context, BidTerms memory terms, Chunk calldata chunk) private view {
        // An entry of 34 bytes and 16 for each order makes a position of at most 66 and 16 for each order, which
        // is less than twice as long. The spare room takes the one position that passes the limit.
        uint256 widest =
            Positions.HEAD_BYTES + 2 * uint256(terms.periods) * Deliveries.BYTES + Wire.BASELINE_BYTES;
        Sums memory sums = context.sums;
        sums.positions = new bytes(Math.min(2 * chunk.book.length, Positions.MAX_BYTES) + widest + 32);
        context.unitsPerToken = EXCHANGE.UNITS_PER_TOKEN();
        (context.flexibility, context.nodal) =
        (isFlexibility(terms.rule), FillRules.hasNodalPrices(terms.rule));
        (context.dayAhead, context.prices.pages) = (terms.rule == Rule.DayAhead, chunk.pricePages);
        (sums.rule, sums.periods) = (terms.rule, terms.periods);
        (sums.tradedJ, sums.latestAt) = (context.tally.tradedJ, new uint256[](context.tally.tradedJ.length));
        (sums.priceFloor, sums.priceRange) =
        (terms.priceFloor, uint256(int256(terms.priceCap) - terms.priceFloor));
    }

    /// @dev Counts a replaced entry. The book's count, checked at the end, shows that none is passed off as standing.
    function _countReplaced(Context memory context, Entry entry) private view {
        // slither-disable-next-line calls-loop (the exchange is fixed, and this is a view)
        require(EXCHANGE.isReplaced(context.round, entry), BidNotReplaced(entry.account()));
        ++context.tally.replaced;
    }

    /// @dev Checks every fill of a standing bid, and writes its position.
    function _checkBid(Context memory context, bytes calldata fills, Entry entry, bytes calldata payload)
        private
    {
        Sums memory sums = context.sums;
        (sums.entry, sums.cash, sums.surplus, sums.splitJ) = (entry, 0, 0, 0);
        (sums.stopped, sums.limitLeft, sums.metered) = (false, false, entry.role() == uint256(Role.Player));
        // The count has 16 bits, and offsets stay near their bytes.
        unchecked {
            // The deliveries are written as their fills are met, so the position's head is left for later.
            sums.positionsEnd += Positions.HEAD_BYTES;
            sums.deliveriesAt = sums.positionsEnd;
            // Until the book's hash is checked, the payload may be one that no bid could hold.
            if (2 + payload.orderCount() * Wire.ORDER_BYTES > payload.length) revert MalformedChunk();
        }
        _checkFills(context, fills, payload);
        if (context.dayAhead) _checkUplift(context, fills);
        _writePosition(context, fills);
    }

    /// @dev Checks a bid's fills. Those at nodal prices have a loop of their own, since they are by far the most.
    function _checkFills(Context memory context, bytes calldata fills, bytes calldata payload) private {
        if (!context.nodal) return _checkOtherFills(context, fills, payload);
        (Sums memory sums, PriceTable memory prices, uint256 fillsAt) =
            (context.sums, context.prices, context.fillsAt);
        // The count and the bus have 16 bits, and the period 8.
        unchecked {
            bytes calldata orders = payload.slice(2, payload.orderCount() * Wire.ORDER_BYTES);
            uint256 periods = sums.periods;
            for (uint256 i = 0; orders.length != 0; ++i) {
                Order order = Order.wrap(orders.unsigned(0, Wire.ORDER_BYTES));
                orders = orders.slice(Wire.ORDER_BYTES, orders.length - Wire.ORDER_BYTES);
                if (order.period() >= periods) revert MalformedChunk();
                int256 price = prices.priceAt(order.bus() * periods + order.period(), order);
                if (Fills.isWhole(fills, fillsAt)) {
                    ++fillsAt;
                    sums.add(order, i, order.quantity(), price);
                    continue;
                }
                uint256 filledJ;
                (filledJ, fillsAt) = Fills.read(fills, fillsAt, order);
                if (filledJ != 0) sums.add(order, i, filledJ, price);
                if (filledJ != order.quantity()) sums.checkPartial(order, i, filledJ, price);
            }
        }
        context.fillsAt = fillsAt;
    }

    /// @dev Checks a bid's fills where they have one price for all, or their own, or are made of bilateral trades.
    function _checkOtherFills(Context memory context, bytes calldata fills, bytes calldata payload) private {
        Sums memory sums = context.sums;
        for (uint256 i = 0; i < payload.orderCount(); ++i) {
            Order order = payload.orderAt(i);
            if (order.period() >= sums.periods) revert MalformedChunk();
            uint256 filledJ = sums.rule == Rule.Bilateral
                ? _addTrades(context, fills, order, i)
                : _addFill(context, fills, order, i);
            if (sums.stopped && filledJ != 0) {
                revert FillRules.IndivisibleOrderSplit(sums.entry.account(), i);
            }
            if (filledJ != order.quantity()) sums.checkPartial(order, i, filledJ, 0);
        }
    }

    /// @dev Adds an order's fill at the uniform price, or else at its own, and returns its energy.
    function _addFill(Context memory context, bytes calldata fills, Order order, uint256 index)
        private
        pure
        returns (uint256 filledJ)
    {
        (filledJ, context.fillsAt) = Fills.read(fills, context.fillsAt, order);
        bool uniform = context.sums.rule == Rule.FlexUniform;
        int256 price = uniform ? context.prices.priceAt(0, order) : fills.signed(context.fillsAt, 6);
        if (!uniform) context.fillsAt += 6;
        if (filledJ == 0) return 0;
        context.sums.add(order, index, filledJ, price);
        if (context.sums.rule == Rule.FlexPayAsBid && price != order.limit()) {
            revert FillRules.NotPaidAsBid(context.sums.entry.account(), index, price, order.limit());
        }
    }

    /// @dev Makes storage whole: it may trade past its limit in one period, but not over the day.
    function _checkUplift(Context memory context, bytes calldata fills) private pure {
        Sums memory sums = context.sums;
        // The surplus is far inside its type, and offsets stay near the calldata.
        unchecked {
            uint256 due = sums.storageSurplus < 0 ? uint256(-sums.storageSurplus) : 0;
            uint256 posted = fills.unsigned(context.fillsAt, 16);
            if (posted != due) revert WrongUplift(sums.entry.account(), posted, due);
            (context.fillsAt, sums.storageSurplus) = (context.fillsAt + 16, 0);
            if (due != 0) sums.addUplift(due);
        }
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

    /// @dev Completes the position of a bid, around its deliveries, and adds it to the tally.
    function _writePosition(Context memory context, bytes calldata fills) private pure {
        (Sums memory sums, Tally memory tally) = (context.sums, context.tally);
        // A book has at most 2^24 entries, and nothing added here has more than 96 bits.
        unchecked {
            int96 cash = SafeCast.toInt96(Money.toUnitsDown(sums.cash, context.unitsPerToken));
            tally.cash += cash;
            (uint256 flags, uint48 earn, uint96 earning) = (0, 0, 0);
            if ((sums.splitJ != 0 || sums.limitLeft) && !context.flexibility) {
                flags = Positions.IN_SPLIT;
                // No surplus is negative once storage has its uplift, nor its average above cap less floor.
                if (sums.splitJ != 0) earn = uint48(uint256(sums.surplus) / sums.splitJ);
                earning = SafeCast.toUint96(uint256(Money.toUnitsDown(sums.surplus, context.unitsPerToken)));
                ++tally.earnCount;
                tally.earnSum += earn;
                tally.earnSquares += uint256(earn) * earn;
            }
            if (sums.metered) {
                flags |= Positions.METERED;
                ++context.metered;
            }

            uint256 offset = sums.deliveriesAt - Positions.HEAD_BYTES;
            Holder holder = Positions.newHolder(sums.entry.account(), sums.entry.lockMicro(), earn);
            sums.positions.write(offset, Positions.HOLDER_BYTES, Holder.unwrap(holder));
            uint256 count = (sums.positionsEnd - sums.deliveriesAt) / Deliveries.BYTES;
            Claim claim = Positions.newClaim(flags, cash, earning, count);
            sums.positions
                .overwrite(offset + Positions.HOLDER_BYTES, Positions.CLAIM_BYTES, Claim.unwrap(claim));
            if (!context.flexibility) return;
            uint256 baseline = fills.unsigned(context.fillsAt, Wire.BASELINE_BYTES);
            sums.positions.write(sums.positionsEnd, Wire.BASELINE_BYTES, baseline);
            sums.positionsEnd += Wire.BASELINE_BYTES;
            context.fillsAt += Wire.BASELINE_BYTES;
        }
    }
}
