// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Phase, Role, Rule, Terms} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {Result} from "./support/Fixture.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice The worst that a participant may bid can be posted, and the worst that oracles may post can be
/// settled, each step within a block of 16.7M gas. Each call here is a transaction of its own, with cold storage.
/// forge-config: default.isolate = true
contract LimitsTest is UnitTest {
    uint24 private round;

    event log_named_uint(string key, uint256 val);

    function test_LargestBidUnderEachKindOfFill() public {
        _largestBid(Rule.DayAhead, fillJ(1), new bytes(16));
        _largestBid(Rule.RealTime, abi.encodePacked(fillJ(1), price(-1)), "");
    }

    function test_LargestAmendment() public {
        round = _open(_long(Rule.Continuous, 255));
        bytes memory data = _largestPayload();
        _fits("bid", alice, address(exchange), abi.encodeCall(exchange.bid, (round, data)));
        _fits("amend", alice, address(exchange), abi.encodeCall(exchange.amend, (round, data, data)));
    }

    function test_LargestBidWithTheMostTrades() public {
        round = _open(_long(Rule.Bilateral, 255));
        _must(alice, address(exchange), abi.encodeCall(exchange.bid, (round, _largestPayload())));
        bytes32 hash;
        for (uint32 i = 0; i < 256; ++i) {
            hash = withTrade(hash, _tiny(i));
        }
        bytes memory orders;
        bytes[2] memory fills;
        for (uint32 i = 0; i < 256; ++i) {
            // Alice's even orders sell.
            orders = bytes.concat(orders, order(BUY, i % 255, 2, 1, 0));
            fills[0] = abi.encodePacked(fills[0], uint16(1), _side(round, hash, _tiny(i), true), uint16(0));
            fills[1] = abi.encodePacked(fills[1], uint16(1), _side(round, hash, _tiny(i), false));
        }
        _bid(round, bob, orders);
        Result memory result = _result(round, "", "");
        result.tradesHash = hash;
        _split(result, 1, bytes.concat(fills[0], new bytes(1024)), fills[1]);
        _settleWithinBlocks(result);
    }

    function test_RetailerAcrossAThousandBusesAndADay() public {
        Terms memory terms = _long(Rule.Nodal, 24);
        terms.bidding.busCount = 1024;
        round = _open(terms);
        bytes memory orders;
        for (uint256 bus = 0; bus < 1024; ++bus) {
            orders = bytes.concat(orders, order(TAKER, 0, bus, 1, 20 * PRICE));
        }
        _bid(round, retailer, orders);
        _bid(round, grid, order(SELL, 0, 0, 1024, -PRICE));
        Result memory result = _result(round, abi.encodePacked(repeat(fillJ(1), 1024), fillJ(1024)), "");
        result.pages = new bytes[](48);
        for (uint256 i = 0; i < 48; ++i) {
            result.pages[i] = repeat(price(-1), 512);
        }
        _settleWithinBlocks(result);
    }

    function test_ChunkOfTheMostPositionsAllFallingIntoDebt() public {
        _fullestChunk(_crowd(128, 32, 10), -1);
        vm.assertTrue(exchange.owed(vm.addr(1127), dso) != 0, "debt");
    }

    function test_ChunkOfTheMostPositionsAllOwedByTheSupplier() public {
        _charge(dso, provider, 1000);
        _fund(dso, 200e6);
        vm.prank(dso);
        exchange.pledge(100e6);
        _fullestChunk(_crowd(128, 32, 10), 1);
        vm.assertTrue(exchange.owed(dso, vm.addr(1127)) != 0, "debt");
    }

    function test_ChunkOfTheWidestPositions() public {
        _fullestChunk(_crowd(16, 255, 94), -1);
    }

    function test_ChunkOfTheMostPositionsAllHeld() public {
        Terms memory terms = _long(Rule.Nodal, 32);
        _open(terms);
        busyUntil = 0;
        _settleWithinBlocks(_crowd(128, 32, 10));
        (uint32 held,) = metering.progress(DAY);
        vm.assertEq(held, uint256(128), "held");
    }

    function test_ReleaseOfTheMostPositionsAllInDebt() public {
        _crowd(128, 1, 1);
        _cancelRound(round);
        _fits("release", stranger, address(exchange), _releaseCall(round, 0, 128));
    }

    function test_ChunkPastALimitIsRefused() public {
        _refused(_crowd(129, 1, 1), E.ChunkTooLarge.selector);
        _refused(_crowd(17, 255, 1), E.ChunkTooLarge.selector);
        _refused(_crowd(6, 255, 255), E.ChunkTooLarge.selector);
    }

    function test_BookStuffedWithReplacedBidsAndTinyOrdersStillSettles() public {
        _stuff();
        bytes memory fills = bytes.concat(repeat(fill(10), 2), repeat(fill(0), 1024));
        _settleWithinBlocks(_result(round, fills, repeat(price(7), 4)));
        _assertGain(alice, 70);
        _assertGain(carol, 0);
    }

    function test_StuffedBookIsReleased() public {
        _stuff();
        _cancelRound(round);
        _fits("release", stranger, address(exchange), _releaseCall(round, 0, 257));
        _assertGain(bob, 0);
        _assertGain(carol, 0);
    }

    function test_CashPastNinetySixBitsIsRefused() public {
        _setUp(18);
        Terms memory terms = _terms(Rule.RealTime);
        terms.bidding.priceCap = type(int48).max;
        round = _open(terms);
        _register(grid, Role.Grid, 0, type(uint32).max);
        _bid(round, grid, order(SELL | REACTIVE, 0, 0, 2 ** 40, 0));
        bytes memory fills = abi.encodePacked(WHOLE, type(int48).max);
        _refused(_result(round, fills, ""), E.SafeCastOverflowedIntDowncast.selector);
    }

    function _largestBid(Rule rule, bytes memory each, bytes memory last) private {
        round = _open(_long(rule, 255));
        _fits("bid", alice, address(exchange), abi.encodeCall(exchange.bid, (round, _largestPayload())));
        Result memory result = _result(round, "", repeat(price(-1), 512));
        // An empty first chunk makes the second bring the tally too.
        _split(result, 0, "", bytes.concat(repeat(each, 1024), last));
        _settleWithinBlocks(result);
    }

    /// @dev Every reading is past the capacity, in the direction of `sign`.
    function _fullestChunk(Result memory result, int64 sign) private {
        _clearWithinBlocks(result);
        _waitUntil(calendar.getTerms(round).meterDeadline - 1);
        uint256 count = books[round].length * result.lossesJ.length;
        bytes memory readings = repeat(abi.encodePacked(sign * 0x0102030405060708 + 1), count);
        _fits(
            "readings",
            meter,
            address(settlement),
            abi.encodeCall(settlement.postReadings, (round, 0, readings))
        );
        _fits("settle", stranger, address(settlement), _settleCall(round, 0, readings));
        _assertPhase(round, Phase.Settled);
    }

    /// @dev Each account buys and sells a joule in the round's first periods, and is in debt to a creditor of its
    /// own, which is the dearest state to settle.
    function _crowd(uint256 count, uint8 length, uint256 traded) private returns (Result memory) {
        round = _open(_long(Rule.Nodal, length));
        bytes memory orders;
        for (uint256 i = 0; i < traded; ++i) {
            orders = bytes.concat(orders, order(SELL, i, 0, 1, -5 * PRICE), order(BUY, i, 0, 1, 20 * PRICE));
        }
        for (uint160 i = 0; i < count; ++i) {
            address account = vm.addr(1000 + i);
            _admit(account, Role.Player, 0);
            _fund(account, 1e6);
            _bid(round, account, orders);
            _charge(account, address(5000 + i), 1001);
        }
        return _result(round, repeat(fillJ(1), 2 * traded * count), repeat(price(7), length));
    }

    function _stuff() private {
        round = _pair(Rule.Nodal);
        for (uint256 i = 0; i < 254; ++i) {
            _bid(round, carol, order(BUY, 0, 3, 1, 1));
        }
        _bid(round, carol, repeat(order(BUY, 0, 3, 1, 1), 1024));
    }

    function _clearWithinBlocks(Result memory result) private {
        _waitUntil(calendar.getTerms(round).bidding.gateCloses);
        for (uint256 i = 0; i < result.books.length; ++i) {
            _fits("post", oracles[0], address(clearing), _postCall(result, i));
        }
        _approve(round, _hash(result), oracles[0]);
        _approve(round, _hash(result), oracles[1]);
    }

    function _settleWithinBlocks(Result memory result) private {
        _clearWithinBlocks(result);
        _waitUntil(calendar.getTerms(round).meterDeadline);
        for (uint256 i = 0; i < result.books.length; ++i) {
            _fits("settle", stranger, address(settlement), _settleCall(round, i, ""));
        }
        _assertPhase(round, Phase.Settled);
    }

    /// @dev The floor that EIP-7623 sets for calldata is taken as if no byte were zero.
    function _fits(string memory what, address caller, address target, bytes memory data) private {
        _must(caller, target, data);
        uint256 used = lastGas;
        vm.assertLe(21_000 + 4 * data.length, used, "the call was not isolated");
        if (used < 21_000 + 40 * data.length) used = 21_000 + 40 * data.length;
        emit log_named_uint(what, used);
        vm.assertLe(used, 2 ** 24, what);
    }

    function _tiny(uint32 index) private view returns (Trade memory) {
        return Trade(index, alice, bob, uint8(index % 255), 1, -1e9, -1);
    }

    function _long(Rule rule, uint8 length) private view returns (Terms memory terms) {
        terms = _terms(rule);
        (terms.bidding.periods, terms.meterDeadline) = (length, terms.meterDeadline + 11 days);
    }

    /// @dev 1,024 orders of one joule, in pairs that cancel out, over 255 periods, and the longest details.
    function _largestPayload() private pure returns (bytes memory) {
        bytes memory orders;
        for (uint256 i = 0; i < 512; ++i) {
            orders = bytes.concat(
                orders, order(SELL, i % 255, 1, 1, -2 * PRICE), order(BUY, i % 255, 1, 1, PRICE)
            );
        }
        return bytes.concat(payload(orders), repeat("x", 2048));
    }
}
