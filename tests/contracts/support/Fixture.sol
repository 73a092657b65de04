// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {
    Chunk,
    Header,
    Phase,
    Rule,
    Terms,
    bookCloses,
    deliveryEnds,
    isFlexibility
} from "../../../contracts/Types.sol";
import {Consent} from "../../../contracts/interfaces/IAccounts.sol";
import {SignedBid} from "../../../contracts/interfaces/IBidding.sol";
import {Approval} from "../../../contracts/interfaces/IClearing.sol";
import {KWH, PRICE, Trade, link, order, payload, withTrade} from "./Encoding.sol";
import {Market} from "./Market.sol";
import {Vm, vm} from "./Vm.sol";

struct Placed {
    uint256 entry;
    bytes payload;
    bool replaced;
}

struct Result {
    uint24 round;
    bytes[] books;
    bytes[] fills;
    bytes[] pages;
    int256[] lossesJ;
    bytes evidence;
    bytes32 tradesHash;
}

/// @title Takes a round through its life as a client would, from the logs alone
abstract contract Fixture is Market {
    mapping(uint24 round => Placed[]) internal books;
    /// @dev One more than the index in `books` of the standing bid.
    mapping(uint24 round => mapping(address account => mapping(uint8 part => uint256))) internal standing;
    mapping(bytes32 resultHash => bytes[]) internal positions;
    mapping(bytes32 resultHash => bytes) internal tallies;
    /// @dev The end of the latest delivery so far.
    uint32 internal busyUntil;
    /// @dev What the last call through `_try` used.
    uint64 internal lastGas;

    /// @dev One hour that no other round has, so that the round is alone in its settlement period.
    /// Prices run from -5 to 20, a seller's bond is 2, a shortfall costs 12 and a surplus earns 1.
    /// The sponsor's bond is 100 tokens, which in a flexibility round asks for 5 kWh. Everyone keeps all earnings.
    function _terms(Rule rule) internal view returns (Terms memory terms) {
        uint32 gate = uint32(block.timestamp + 600);
        (terms.bidding.rule, terms.bidding.periods, terms.bidding.periodS) = (rule, 1, 3600);
        (terms.bidding.busCount, terms.bidding.gateCloses) = (4, gate);
        terms.bidding.priceFloor = isFlexibility(rule) ? int48(0) : int48(-5 * PRICE);
        (terms.bidding.priceCap, terms.bidding.bondPrice) = (int48(20 * PRICE), 2e9);
        (terms.resultDeadline, terms.deliveryStart) = (gate + 900, gate + 1200);
        if (terms.deliveryStart < busyUntil) terms.deliveryStart = busyUntil;
        terms.meterDeadline = terms.deliveryStart + 1 days;
        (terms.shortfallPrice, terms.surplusPrice) = (int48(12 * PRICE), int48(PRICE));
        (terms.maxLossJ, terms.maxLossBps, terms.requestJ) = (uint48(KWH / 2), 500, uint48(5 * KWH));
        (terms.sponsorBond, terms.providerBps) = (uint96(100 * unit), 2000);
        terms.earn.zBounds = [int16(-1250), -1000, 1000, 1250];
        terms.earn.keepBps = [10_000, 10_000, 10_000, 10_000, 10_000];
    }

    function _open(Rule rule) internal returns (uint24) {
        return _open(_terms(rule));
    }

    function _open(Terms memory terms) internal returns (uint24) {
        if (deliveryEnds(terms) > busyUntil) busyUntil = uint32(deliveryEnds(terms));
        vm.prank(isFlexibility(terms.bidding.rule) ? requester : operator);
        return calendar.open(terms, "");
    }

    /// @dev An order in the first period at the account's own bus, in whole kWh and tokens.
    function _order(address account, uint256 flags, uint256 kwh, int256 tokens)
        internal
        view
        returns (bytes memory)
    {
        return order(flags, 0, busOf[account], kwh * KWH, tokens * PRICE);
    }

    function _bid(uint24 round, address account, uint256 flags, uint256 kwh, int256 tokens) internal {
        _bid(round, account, _order(account, flags, kwh, tokens));
    }

    function _bid(uint24 round, address account, bytes memory orders) internal {
        _must(account, address(exchange), abi.encodeCall(exchange.bid, (round, payload(orders))));
    }

    /// @dev The round's whole book in one chunk, with no losses.
    function _result(uint24 round, bytes memory fills, bytes memory prices)
        internal
        view
        returns (Result memory result)
    {
        (result.round, result.books, result.fills) = (round, new bytes[](1), new bytes[](1));
        (result.books[0], result.fills[0]) = (_book(round, 0, books[round].length), fills);
        result.pages = new bytes[](prices.length == 0 ? 0 : 1);
        if (prices.length != 0) result.pages[0] = prices;
        result.lossesJ = new int256[](calendar.getTerms(round).bidding.periods);
    }

    /// @dev Parts a result of one chunk in two, before the entry `cut`.
    function _split(Result memory result, uint256 cut, bytes memory first, bytes memory second)
        internal
        view
    {
        (result.books, result.fills) = (new bytes[](2), new bytes[](2));
        result.books[0] = _book(result.round, 0, cut);
        result.books[1] = _book(result.round, cut, books[result.round].length);
        (result.fills[0], result.fills[1]) = (first, second);
    }

    function _book(uint24 round, uint256 from, uint256 to) internal view returns (bytes memory book) {
        for (uint256 i = from; i < to; ++i) {
            Placed storage placed = books[round][i];
            book = placed.replaced
                ? abi.encodePacked(book, placed.entry | (1 << 16), keccak256(placed.payload))
                : abi.encodePacked(book, placed.entry, placed.payload);
        }
    }

    function _postCall(Result memory result, uint256 index) internal view returns (bytes memory) {
        Chunk memory chunk = Chunk(result.books[index], result.fills[index], result.pages);
        if (index == 0) return abi.encodeCall(clearing.post, (_header(result), chunk, "", result.evidence));
        return abi.encodeCall(clearing.post, (_header(result), chunk, tallies[_hash(result)], ""));
    }

    /// @dev Waits for the book to close, and posts every chunk that it can.
    function _tryPost(Result memory result) internal returns (bool ok, bytes memory reason) {
        _waitUntil(bookCloses(calendar.getTerms(result.round).bidding));
        for (uint256 i = 0; i < result.books.length; ++i) {
            (ok, reason) = _try(oracles[0], address(clearing), _postCall(result, i));
            if (!ok) break;
        }
    }

    function _post(Result memory result) internal returns (bytes32) {
        (bool ok, bytes memory reason) = _tryPost(result);
        if (!ok) _rethrow(reason);
        return _hash(result);
    }

    function _approve(uint24 round, bytes32 resultHash, address oracle) internal {
        clearing.approve(round, resultHash, _approval(round, resultHash, oracle));
    }

    function _clear(Result memory result) internal {
        bytes32 resultHash = _post(result);
        _approve(result.round, resultHash, oracles[0]);
        _approve(result.round, resultHash, oracles[1]);
    }

    function _read(uint24 round, uint256 index, bytes memory readings) internal {
        _waitUntil(deliveryEnds(calendar.getTerms(round)));
        vm.prank(meter);
        settlement.postReadings(round, index, readings);
    }

    function _settle(uint24 round, uint256 index, bytes memory readings) internal {
        _must(stranger, address(settlement), _settleCall(round, index, readings));
    }

    function _settleCall(uint24 round, uint256 index, bytes memory readings)
        internal
        view
        returns (bytes memory)
    {
        bytes memory chunk = positions[clearing.accepted(round)][index];
        return abi.encodeCall(settlement.settle, (round, index, chunk, readings));
    }

    /// @dev Clears the round, and has a stranger settle it after the meter deadline, with no readings.
    function _finish(Result memory result) internal {
        _clear(result);
        _waitUntil(calendar.getTerms(result.round).meterDeadline);
        for (uint256 i = 0; i < result.books.length; ++i) {
            _settle(result.round, i, "");
        }
        _assertPhase(result.round, Phase.Settled);
    }

    function _cancelRound(uint24 round) internal {
        _waitUntil(calendar.getTerms(round).resultDeadline);
        _must(stranger, address(exchange), abi.encodeCall(exchange.cancelRound, (round)));
    }

    function _releaseCall(uint24 round, uint256 from, uint256 to) internal view returns (bytes memory) {
        bytes26 previous = bytes26(keccak256(abi.encode(round)));
        uint256[2][] memory entries = new uint256[2][](to - from);
        for (uint256 i = 0; i < to; ++i) {
            Placed storage placed = books[round][i];
            if (i < from) previous = link(previous, placed.entry, keccak256(placed.payload));
            else entries[i - from] = [placed.entry, uint256(keccak256(placed.payload))];
        }
        return abi.encodeCall(exchange.release, (round, previous, entries));
    }

    function _waitUntil(uint256 time) internal {
        if (time > block.timestamp) vm.warp(time);
    }

    function _must(address caller, address target, bytes memory data) internal {
        (bool ok, bytes memory reason) = _try(caller, target, data);
        if (!ok) _rethrow(reason);
    }

    /// @dev Makes a call, and follows its logs.
    function _try(address caller, address target, bytes memory data)
        internal
        returns (bool ok, bytes memory reason)
    {
        vm.recordLogs();
        vm.prank(caller);
        (ok, reason) = target.call(data);
        lastGas = vm.lastCallGas().gasTotalUsed;
        Vm.Log[] memory logs = vm.getRecordedLogs();
        for (uint256 i = 0; ok && i < logs.length; ++i) {
            _follow(logs[i]);
        }
    }

    function _follow(Vm.Log memory log) internal virtual {
        if (log.topics.length < 3) return;
        (uint24 round, address account) =
            (uint24(uint256(log.topics[1])), address(uint160(uint256(log.topics[2]))));
        if (log.topics[0] == keccak256("BidPlaced(uint24,address,uint256,bytes)")) {
            (uint256 entry, bytes memory data) = abi.decode(log.data, (uint256, bytes));
            books[round].push(Placed(entry, data, false));
            _replace(round, account, uint8(entry >> 32), books[round].length);
        } else if (log.topics[0] == keccak256("BidCancelled(uint24,address,uint8)")) {
            _replace(round, account, abi.decode(log.data, (uint8)), 0);
        } else if (log.topics[0] == keccak256("ChunkChecked(uint24,bytes32,uint256,bytes,bytes,bytes)")) {
            (,, bytes memory chunk, bytes memory tally) = abi.decode(log.data, (uint256, bytes, bytes, bytes));
            positions[log.topics[2]].push(chunk);
            tallies[log.topics[2]] = tally;
        }
    }

    function _approval(uint24 round, bytes32 resultHash, address oracle)
        internal
        view
        returns (Approval[] memory approvals)
    {
        bytes32 kind = keccak256("Approval(uint24 round,bytes32 resultHash)");
        approvals = new Approval[](1);
        approvals[0] = Approval(
            oracle, _sign(oracle, address(clearing), keccak256(abi.encode(kind, round, resultHash)))
        );
    }

    function _signedBid(uint24 round, address account, uint256 revision, bytes memory data)
        internal
        view
        returns (SignedBid[] memory bids)
    {
        bytes32 kind = keccak256("Bid(uint24 round,address account,uint16 revision,bytes payload)");
        bytes32 hash = keccak256(abi.encode(kind, round, account, revision, keccak256(data)));
        bids = new SignedBid[](1);
        bids[0] = SignedBid(account, "", data, _sign(account, address(bidding), hash));
    }

    /// @dev Signs an action with the account's next nonce. It expires after this second.
    /// @param kind The EIP-712 type, up to its last field before the nonce.
    /// @param fields Those after the account, encoded.
    function _consent(address account, string memory kind, bytes memory fields)
        internal
        view
        returns (Consent memory)
    {
        bytes32 typeHash = keccak256(bytes(string.concat(kind, ",uint256 nonce,uint256 deadline)")));
        bytes memory tail = abi.encode(accounts.nonces(account), block.timestamp);
        bytes32 hash = keccak256(bytes.concat(abi.encode(typeHash, account), fields, tail));
        return Consent(block.timestamp, _sign(account, address(accounts), hash));
    }

    function _signedWithdrawal(address account, address to, uint96 amount)
        internal
        view
        returns (Consent memory)
    {
        return
            _consent(account, "Withdrawal(address account,address to,uint96 amount", abi.encode(to, amount));
    }

    /// @dev The consent of an owner that sends the transaction itself.
    function _inPerson() internal pure returns (Consent memory none) {}

    /// @dev One party's side of a trade, as it stands in the fills.
    function _side(uint24 round, bytes32 tradesHash, Trade memory trade, bool sells)
        internal
        view
        returns (bytes memory)
    {
        bytes32 hash = keccak256(
            "Trade(uint24 round,bytes32 tradesHash,uint8 epoch,uint32 index,address seller,address buyer,uint8 period,uint48 quantityJ,int48 price,int48 charge)"
        );
        address signer = sells ? trade.seller : trade.buyer;
        hash = keccak256(abi.encode(hash, round, tradesHash, exchange.member(signer).signatureEpoch, trade));
        bytes memory deal = abi.encodePacked(trade.quantityJ, trade.price, trade.charge, uint16(65));
        deal = bytes.concat(deal, _sign(signer, address(clearing), hash));
        return abi.encodePacked(trade.index, sells ? trade.buyer : trade.seller, deal);
    }

    /// @dev The result of a book with one sale and then one purchase, and this one trade between them.
    function _traded(uint24 round, Trade memory trade) internal view returns (Result memory result) {
        bytes32 hash = withTrade(0, trade);
        bytes memory sold = abi.encodePacked(uint16(1), _side(round, hash, trade, true));
        result = _result(round, abi.encodePacked(sold, uint16(1), _side(round, hash, trade, false)), "");
        result.tradesHash = hash;
    }

    function _seal(uint24 round, address account, bytes memory data) internal view returns (bytes32) {
        return keccak256(abi.encode(block.chainid, bidding, round, account, bytes32("salt"), keccak256(data)));
    }

    function _assertPhase(uint24 round, Phase phase) internal view {
        vm.assertEq(uint256(exchange.getRound(round).phase), uint256(phase), "phase");
    }

    function _header(Result memory result) internal pure returns (Header memory header) {
        (header.round, header.lossesJ) = (result.round, result.lossesJ);
        (header.evidenceHash, header.tradesHash) = (keccak256(result.evidence), result.tradesHash);
        header.chunkHashes = new bytes32[](result.books.length);
        for (uint256 i = 0; i < result.books.length; ++i) {
            header.chunkHashes[i] =
                keccak256(abi.encode(keccak256(result.books[i]), keccak256(result.fills[i])));
        }
        header.pageHashes = new bytes32[](result.pages.length);
        for (uint256 i = 0; i < result.pages.length; ++i) {
            header.pageHashes[i] = keccak256(result.pages[i]);
        }
    }

    function _hash(Result memory result) internal pure returns (bytes32) {
        return keccak256(abi.encode(_header(result)));
    }

    function _rethrow(bytes memory reason) internal pure {
        assembly {
            revert(add(reason, 32), mload(reason))
        }
    }

    function _replace(uint24 round, address account, uint8 part, uint256 next) private {
        uint256 was = standing[round][account][part];
        if (was != 0) books[round][was - 1].replaced = true;
        standing[round][account][part] = next;
    }
}
