// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Committee, Phase, Role, Rule, Terms} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {Result} from "./support/Fixture.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {Vm, vm} from "./support/Vm.sol";

contract SettlementTest is UnitTest {
    uint24 private round;
    bytes private payouts;

    function test_OnlyTheMeterReadsAndOnlyAfterDelivery() public {
        Terms memory terms = _terms(Rule.Nodal);
        round = _pair(terms);
        bytes memory readings = _readings(10, -10);
        _badReadings(meter, 0, readings, E.NotCleared.selector);
        _clear(_atSeven(round));
        vm.warp(terms.deliveryStart + 3599);
        _badReadings(meter, 0, readings, E.NotMeteringTime.selector);
        vm.warp(terms.deliveryStart + 3600);
        _badReadings(oracles[0], 0, readings, E.NotMeter.selector);
        _badReadings(meter, 0, reading(10), E.WrongReadings.selector);
        _badReadings(meter, 1, "", E.ChunkNotPending.selector);
        vm.warp(terms.meterDeadline);
        _badReadings(meter, 0, readings, E.NotMeteringTime.selector);
    }

    function test_SettlingTakesOnlyTheCheckedPositionsAndTheLatestReadings() public {
        _clearPair();
        _badSettle(0, _readings(10, -10), E.WrongReadings.selector);
        _read(round, 0, _readings(0, -10));
        _read(round, 0, _readings(10, -10));
        _badSettle(0, _readings(0, -10), E.WrongReadings.selector);
        bytes memory forged = positions[clearing.accepted(round)][0];
        forged[44] ^= 0x01;
        _expect(alice, E.WrongPositions.selector);
        settlement.settle(round, 0, forged, _readings(10, -10));
        // Past the deadline, readings that were posted still count.
        vm.warp(block.timestamp + 1 days);
        _badSettle(0, "", E.WrongReadings.selector);
        _settle(round, 0, _readings(10, -10));
        _assertGain(alice, 70);
    }

    function test_MeterMayBringItsReadingsAsItSettles() public {
        _clearPair();
        bytes memory data = _settleCall(round, 0, _readings(9, -10));
        _refusedCall(meter, address(settlement), data, E.NotMeteringTime.selector);
        _read(round, 0, _readings(10, -10));
        _refusedCall(meter, address(settlement), _settleCall(round, 0, ""), E.ReadingsMissing.selector);
        _must(meter, address(settlement), data);
        _assertGain(alice, 70 - 12);
    }

    function test_NothingSettlesTwiceOrOutOfTurn() public {
        round = _pair(Rule.Nodal);
        Result memory result = _atSeven(round);
        _split(result, 1, fill(10), fill(10));
        _expect(stranger, E.NotCleared.selector);
        settlement.settle(round, 0, "", "");
        _clear(result);
        _read(round, 0, reading(10));
        _read(round, 1, reading(-10));
        _badSettle(1, reading(-10), E.ChunkNotPending.selector);
        _settle(round, 0, reading(10));
        _badSettle(0, reading(10), E.ChunkNotPending.selector);
        _badReadings(meter, 0, reading(9), E.ChunkNotPending.selector);
        // The seller is paid before the buyer is charged, and may leave at once.
        vm.prank(alice);
        exchange.withdraw(alice, 1070e6);
        _settle(round, 1, reading(-10));
        _badSettle(1, reading(-10), E.NotCleared.selector);
        _assertGain(bob, -70);
        _assertGain(dso, 0);
    }

    function test_MissingReadingCountsAsOnScheduleOnlyAtTheDeadline() public {
        _clearPair();
        _badSettle(0, "", E.NotDelivered.selector);
        vm.warp(busyUntil);
        _badSettle(0, "", E.ReadingsMissing.selector);
        bytes memory readings = bytes.concat(NO_READING, reading(-11));
        _read(round, 0, readings);
        vm.warp(calendar.getTerms(round).meterDeadline - 1);
        _badSettle(0, readings, E.ReadingsMissing.selector);
        vm.warp(block.timestamp + 1);
        _settle(round, 0, readings);
        _assertGain(alice, 70);
        _assertGain(bob, -82);
        vm.assertEq(uint8(payouts[39]), 1, "Alice is marked");
        vm.assertEq(uint8(payouts[52 + 39]), 0, "Bob is not");
    }

    function test_ImbalancesSettleWithTheSupplier() public {
        _clearPair();
        _meter(_readings(8, -7));
        _assertGain(alice, 70 - 24);
        _assertGain(bob, -70 + 3);
        _assertGain(dso, 21);
    }

    function test_OnlyTheMeterSettlesOnEstimatesBeforeTheDeadline() public {
        _clearPair();
        bytes memory readings = bytes.concat(estimate(9), reading(-10));
        _read(round, 0, readings);
        _badSettle(0, readings, E.ReadingsMissing.selector);
        _must(meter, address(settlement), _settleCall(round, 0, readings));
        _assertGain(alice, 70 - 12);
        vm.assertEq(uint8(payouts[39]), uint256(4), "marked as estimated");
    }

    function test_ReadingsHaveOneWidthOfAtMostEightBytes() public {
        _clearPair();
        vm.warp(busyUntil);
        _badReadings(meter, 0, new bytes(18), E.WrongReadings.selector);
        _meter(abi.encodePacked(int32(4 * 9 * 3.6e6 + 1), int32(-4 * 10 * 3.6e6 + 1)));
        _assertGain(alice, 70 - 12);
    }

    function test_ReadingIsHeldToTheCapacityOfTheLastBid() public {
        _clearPair();
        _register(alice, Role.Player, 1, 10 * CAPACITY_W);
        _register(bob, Role.Player, 2, 0);
        _fund(bob, 1000e6);
        _meter(_readings(500, -500));
        _assertGain(alice, 70 + 90);
        _assertGain(bob, 1000 - 70 - 90 * 12);
    }

    function test_SellingWhatIsNotDeliveredGainsNothing() public {
        round = _open(Rule.Nodal);
        _bid(round, alice, SELL, 10, 18);
        _bid(round, bob, BUY, 10, 20);
        _clear(_result(round, repeat(fill(10), 2), repeat(price(18), 4)));
        _meter(_readings(-1, -10));
        _assertGain(alice, 180 - 180 - 12);
    }

    function test_ShortfallCostsTheHighestPriceOfItsOwnBid() public {
        round = _open(Rule.RealTime);
        _bid(round, alice, repeat(_order(alice, SELL, 1, 4), 3));
        _bid(round, carol, SELL, 1, 4);
        _bid(round, grid, BUY, 4, 20);
        bytes memory sales = bytes.concat(fillAt(1, 14), fillAt(1, 18), fillAt(1, 15), fillAt(1, 7));
        _clear(_result(round, bytes.concat(sales, fillAt(4, 20)), ""));
        _meter(_readings(0, 0));
        _assertGain(alice, 47 - 3 * 18);
        _assertGain(carol, 7 - 12);
    }

    function test_AbsurdSurplusIsHeldToNinetySixBits() public {
        _setUp(18);
        _register(alice, Role.Player, 1, type(uint32).max);
        Terms memory terms = _terms(Rule.Nodal);
        (terms.shortfallPrice, terms.surplusPrice) = (type(int48).max, type(int48).max);
        round = _pair(terms);
        _clear(_atSeven(round));
        _meter(_readings(1e9, -10));
        vm.assertEq(_debt(dso) + _free(alice), 1070e18 + uint256(2 ** 95 - 1), "paid and owed");
    }

    function test_BuyingAtANegativePriceAndNotUsingGainsNothing() public {
        round = _open(Rule.Nodal);
        _bid(round, alice, SELL, 10, -3);
        _bid(round, bob, BUY, 10, 0);
        _clear(_result(round, repeat(fill(10), 2), repeat(price(-2), 4)));
        _meter(_readings(10, 1));
        _assertGain(bob, 20 - 20 + 1);
    }

    function test_OrdersThatCancelOutDoNotShelterAnUplift() public {
        Terms memory terms = _terms(Rule.DayAhead);
        terms.surplusPrice = 6e9;
        round = _open(terms);
        bytes memory offsetting = bytes.concat(_order(alice, BUY, 80, 8), _order(alice, SELL, 80, 6));
        _bid(round, alice, bytes.concat(_order(alice, STORAGE, 10, 4), offsetting));
        _bid(round, grid, SELL, 10, 7);
        bytes memory fills = abi.encodePacked(fill(10), repeat(fill(80), 2), uint128(30 * KWH * 1e9));
        _clear(_result(round, abi.encodePacked(fills, fill(10), uint128(0)), repeat(price(7), 4)));
        _meter(reading(0));
        _assertGain(alice, 0);
    }

    function test_AbsurdReadingsCannotStopASettlement() public {
        _setUp(18);
        _register(alice, Role.Player, 1, type(uint32).max);
        _register(bob, Role.Player, 2, type(uint32).max);
        for (uint24 i = 1; i <= 3; ++i) {
            Terms memory terms = _terms(Rule.Nodal);
            (terms.shortfallPrice, terms.surplusPrice) = (type(int48).max, type(int48).min);
            _pair(terms);
        }
        for (round = 1; round <= 3; ++round) {
            _clear(_atSeven(round));
        }
        for (round = 1; round <= 3; ++round) {
            _meter(abi.encodePacked(type(int64).min + 1, type(int64).max - 2));
        }
        vm.assertEq(_debt(alice), type(uint96).max, "saturated");
        vm.assertEq(_debt(bob), type(uint96).max, "saturated");
        vm.assertEq(_free(dso) + _pledged(dso), 3000e18, "all that the two had");
    }

    function test_EarningsAreSplitByTier() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.earn.keepBps = [0, 2500, 5000, 7500, 10_000];
        round = _open(terms);
        // At 7 the earn components are 0, 2, 5 and 7: z-scores of -1.30, -0.56, 0.56 and 1.30.
        _bid(round, grid, SELL, 10, 7);
        _bid(round, alice, SELL, 10, 5);
        _bid(round, bob, BUY, 10, 12);
        _bid(round, carol, BUY, 5, 14);
        _bid(round, retailer, TAKER, 5, 20);
        _finish(_result(round, bytes.concat(repeat(fill(10), 3), repeat(fill(5), 2)), repeat(price(7), 4)));
        uint8[5] memory tiers = [0, 2, 2, 4, 255];
        for (uint256 i = 0; i < 5; ++i) {
            vm.assertEq(uint8(payouts[52 * i + 38]), tiers[i], "tier");
        }
        _assertGain(grid, 70);
        _assertGain(alice, 70 - 10);
        _assertGain(bob, -70 - 25);
        _assertGain(carol, -35);
        _assertGain(retailer, -35);
        _assertGain(dso, 28);
        vm.assertEq(_free(provider), 7e6, "provider");
    }

    function test_ScoreOnABoundFallsNearerTheMiddle() public {
        // Two accounts always score exactly -1 and 1.
        int16[2] memory bounds = [int16(1000), 999];
        for (uint256 i = 0; i < 2; ++i) {
            Terms memory terms = _terms(Rule.Nodal);
            terms.earn.zBounds = [-1000, -bounds[i], bounds[i], 1000];
            _finish(_result(_pair(terms), repeat(fill(10), 2), repeat(price(5), 4)));
            vm.assertEq(uint8(payouts[38]), 2 - i, "the lower earner");
            vm.assertEq(uint8(payouts[52 + 38]), 2 + i, "the higher earner");
        }
    }

    function test_DustGoesToTheDso() public {
        round = _open(Rule.Nodal);
        _bid(round, alice, order(SELL, 0, 1, 1000, PRICE));
        _bid(round, bob, order(BUY, 0, 2, 1000, PRICE));
        _finish(_result(round, repeat(fillJ(1000), 2), repeat(price(1), 4)));
        vm.assertEq(_free(alice), 1000e6 + 277, "277.8 rounded down");
        vm.assertEq(_free(bob), 1000e6 - 278, "277.8 rounded up");
        vm.assertEq(_free(dso), 1, "dust");
    }

    function test_FlexibilityIsPaidOnTheReductionMetered() public {
        round = _open(Rule.FlexUniform);
        _bid(round, alice, SELL, 2, 4);
        _bid(round, bob, SELL, 2, 4);
        _bid(round, carol, SELL, 1, 4);
        bytes memory two = bytes.concat(fill(2), baseline(-8));
        _clear(_result(round, bytes.concat(two, two, fill(1), baseline(-8)), price(15)));
        _meter(bytes.concat(reading(0), reading(-7), reading(-20)));
        _assertGain(alice, 30); // nothing more for doing more
        _assertGain(bob, 15 - 12); // half the pay, less the shortfall price
        _assertGain(carol, -2); // her bond, and no debt to a requester
        vm.assertEq(_debt(carol), 0, "debt");
        _assertGain(requester, -31);
        _assertGain(dso, 0);
    }

    function test_FlexibilityPenaltyStopsAtTheCommitment() public {
        Terms memory terms = _terms(Rule.FlexUniform);
        terms.bidding.bondPrice = 500e9;
        round = _open(terms);
        _bid(round, alice, SELL, 1, 4);
        _clear(_result(round, bytes.concat(fill(1), baseline(-8)), price(15)));
        _meter(reading(-20));
        _assertGain(alice, -12);
    }

    function test_RentAndSharesGoToThePeopleOfTheRoundsOwnCommittee() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.earn.keepBps[2] = 0;
        round = _pair(terms);
        vm.prank(operator);
        registry.appoint(Committee(oracles, 2, meter, stranger, stranger, stranger, arbiter));
        _finish(_atSeven(round));
        _assertGain(dso, 48);
        vm.assertEq(_free(provider), 12e6, "provider");
        vm.assertEq(_free(stranger), 0, "the newcomer");
    }

    function _follow(Vm.Log memory log) internal override {
        super._follow(log);
        if (log.topics[0] == keccak256("ChunkSettled(uint24,uint256,bytes,uint256)")) {
            (, payouts,) = abi.decode(log.data, (uint256, bytes, uint256));
        }
    }

    function _clearPair() private {
        round = _pair(Rule.Nodal);
        _clear(_atSeven(round));
    }

    function _meter(bytes memory readings) private {
        _read(round, 0, readings);
        _settle(round, 0, readings);
        _assertPhase(round, Phase.Settled);
    }

    function _badReadings(address caller, uint256 index, bytes memory readings, bytes4 selector) private {
        _expect(caller, selector);
        settlement.postReadings(round, index, readings);
    }

    function _badSettle(uint256 index, bytes memory readings, bytes4 selector) private {
        _refusedCall(stranger, address(settlement), _settleCall(round, index, readings), selector);
    }

    function _readings(int256 first, int256 second) private pure returns (bytes memory) {
        return bytes.concat(reading(first), reading(second));
    }
}
