// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Role, Rule, Tariff, Terms} from "../../contracts/Types.sol";
import {MeterRecord} from "../../contracts/interfaces/IMetering.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Who may make a settlement run, when, and on what.
contract RunsTest is UnitTest {
    uint24 private round;

    /// @dev Alice and Carol are members. Alice has sold Bob 10 kWh at 7 in the day's first hour.
    function setUp() public override {
        super.setUp();
        supplier = _person(50);
        _fund(supplier, 1000e6);
        vm.prank(supplier);
        exchange.pledge(1000e6);
        _offerSupply(supplier);
        Tariff memory tariff = _tariff();
        (tariff.standingCharge, tariff.networkFee, tariff.tax) = (5e9, 2e9, 1e9);
        _publish(tariff);
        _join(alice);
        _join(carol);
        round = _pair(Rule.Nodal);
        _clear(_atSeven(round));
    }

    function test_RoundUnderATariffTakesNoReadingsAndHoldsItsPlayersMoney() public {
        vm.warp(DAY + 1 hours);
        _expect(meter, E.NotAlone.selector);
        settlement.postReadings(round, 0, repeat(reading(0), 2));
        _deliver(round);
        vm.assertEq(_free(alice), 980e6, "not paid yet");
        vm.assertEq(_locked(alice), 20e6, "still locked");
        (uint32 held,) = metering.progress(DAY);
        vm.assertEq(held, uint256(2), "held");
        _assertGain(dso, 0);
        vm.warp(DAY + 1 days);
        _run(DAY, alice, _day(reading(10)));
        (held,) = metering.progress(DAY);
        vm.assertEq(held, uint256(1), "held after her run");
    }

    function test_RunWaitsForTheDaysEndAndItsRounds() public {
        vm.warp(DAY + 1 days - 1);
        _notRun(meter, carol, "", E.PeriodNotOver.selector);
        vm.warp(DAY + 1 days);
        _notRun(meter, carol, "", E.RoundUnpaid.selector);
        _deliver(round);
        _run(DAY, carol, "");
        _expect(operator, E.PeriodClosed.selector);
        calendar.open(_inFirstHour(Rule.Nodal), "");
    }

    function test_BillHasItsLinesAndTheSupplierPassesOnFeeAndTax() public {
        _endDay();
        _run(DAY, carol, _day(bytes.concat(reading(-4), reading(5))));
        vm.assertEq(abi.encode(bills[DAY][carol]), abi.encode(32, 4, -43e6, -5e6, -8e6, -4e6), "the bill");
        _assertGain(carol, -60);
        _assertGain(supplier, 48);
        _assertGain(dso, 8);
        _assertGain(provider, -1000 + 4);
    }

    function test_CorrectionPaysOnlyTheDifferenceAndReleasesNothingTwice() public {
        _endDay();
        _run(DAY, alice, _day(estimate(-1)));
        _assertGain(alice, 70 - 132 - 5 - 3);
        _run(DAY, alice, _day(reading(5)));
        _assertGain(alice, 70 - 60 - 5);
        _run(DAY, alice, _day(reading(10)));
        _assertGain(alice, 70 - 5);
        _assertGain(supplier, 5);
        _assertGain(dso, 0);
    }

    function test_EnergyWithNoStatusIsAMissingReading() public {
        _endDay();
        _run(DAY, carol, _day(abi.encodePacked(int56(-4 * 3.6e6))));
        _assertGain(carol, -5);
    }

    function test_NonMemberIsBilledOnlyForTheTimeOfItsBids() public {
        _endDay();
        _run(DAY, bob, repeat(reading(-11), 24));
        _assertGain(bob, -70 - 12 - 11 * 3);
        _notRun(meter, stranger, repeat(reading(-11), 24), E.NothingToBill.selector);
    }

    function test_AccountsInOneRunAreKeptApart() public {
        _endDay();
        _register(stranger, Role.Player, 0, 1000);
        _join(stranger);
        MeterRecord[] memory records = new MeterRecord[](4);
        records[0] = _record(DAY, alice, "");
        records[1] = _record(DAY, stranger, _day(reading(20)));
        records[2] = _record(DAY, bob, _day(reading(-20)));
        records[3] = _record(DAY, carol, _day(reading(0)));
        _must(meter, address(metering), abi.encodeCall(metering.run, (DAY, "", records)));
        _assertGain(alice, 70 - 5);
        vm.assertEq(_debt(stranger), 5e6 - 1e6, "held to 1 kWh");
        _assertGain(bob, -70 - 120 - 60);
        _assertGain(carol, -5);
        vm.assertEq(exchange.heldUnits(), int256(0), "nothing is held");
    }

    function test_ReadingIsHeldToTheCapacityAcceptedByJoining() public {
        _register(carol, Role.Player, 3, 10 * CAPACITY_W);
        _fund(carol, 1000e6);
        _endDay();
        _run(DAY, carol, _day(bytes.concat(reading(-500), reading(500))));
        _assertGain(carol, 1000 - 100 * 15 + 100 - 5);
    }

    function test_RecordMustBeTheAccountsOwnLegsAndLastBill() public {
        _endDay();
        _notRun(meter, alice, repeat(reading(0), 23), E.WrongReadings.selector);
        _notRun(meter, alice, new bytes(9 * 24), E.WrongReadings.selector);
        MeterRecord memory record = _record(DAY, alice, "");
        record.legs[20] ^= 0x01;
        _wrongRecord(record);
        record.legs = "";
        _wrongRecord(record);
        record = _record(DAY, alice, "");
        record.lastBill = new int96[](4);
        record.lastBill[0] = -1000e6;
        _wrongRecord(record);
        _run(DAY, alice, "");
        _wrongRecord(record);
        record.lastBill = new int96[](0);
        _wrongRecord(record);
    }

    function test_MeterBringsTheDaysPricesIfItHasAny() public {
        bytes memory prices = bytes.concat(price(-5), price(1), repeat(bytes.concat(price(3), price(-2)), 23));
        bytes memory readings = _day(bytes.concat(reading(-1), reading(-1), reading(1)));
        _endDay();
        _refusedCall(meter, address(metering), _runCall(DAY, prices, carol, readings), E.WrongPrices.selector);
        vm.prank(operator);
        periods.publishPrices(DAY, prices);
        _notRun(meter, carol, readings, E.WrongPrices.selector);
        _must(meter, address(metering), _runCall(DAY, prices, carol, readings));
        _assertGain(carol, 5 - 3 - 2 - 5 - 2 * 3);
        vm.warp(DAY + 3 days);
        _must(stranger, address(metering), _runCall(DAY, "", alice, ""));
    }

    function test_StrangerOnlyReleasesWhatIsHeldAfterTheMeterDeadline() public {
        _endDay();
        vm.warp(DAY + 3 days - 1);
        _notRun(stranger, alice, "", E.NotMeter.selector);
        vm.warp(DAY + 3 days);
        _notRun(stranger, alice, _day(reading(50)), E.NotMeter.selector);
        _notRun(stranger, carol, "", E.NotMeter.selector);
        _must(stranger, address(metering), _runCall(DAY, "", alice, ""));
        _assertGain(alice, 70 - 5);
        _run(DAY, alice, _day(reading(0)));
        _assertGain(alice, 70 - 5 - 120);
        _notRun(alice, alice, "", E.NotMeter.selector);
    }

    function test_NothingIsChargedAfterTheFinalDateButHeldMoneyIsPaid() public {
        _endDay();
        vm.warp(DAY + 36 days - 1);
        _run(DAY, carol, "");
        vm.warp(DAY + 36 days);
        _notRun(meter, carol, _day(reading(-1)), E.PastFinalDate.selector);
        _notRun(meter, alice, _day(reading(-1)), E.PastFinalDate.selector);
        _run(DAY, alice, "");
        _assertGain(alice, 70);
    }

    function test_DayFollowsAChangeOfMeter() public {
        _endDay();
        address lost = meter;
        meter = _person(51);
        _appoint();
        _offerSupply(supplier);
        _notRun(lost, carol, "", E.NotMeter.selector);
        _run(DAY, carol, "");
    }

    function _endDay() private {
        _deliver(round);
        vm.warp(DAY + 1 days);
    }

    function _inFirstHour(Rule rule) private view returns (Terms memory terms) {
        terms = _terms(rule);
        terms.deliveryStart = DAY;
    }

    function _notRun(address caller, address account, bytes memory readings, bytes4 selector) private {
        _refusedCall(caller, address(metering), _runCall(DAY, "", account, readings), selector);
    }

    function _wrongRecord(MeterRecord memory record) private {
        MeterRecord[] memory records = new MeterRecord[](1);
        records[0] = record;
        _expect(meter, E.WrongRecord.selector);
        metering.run(DAY, "", records);
    }
}

/// @notice What one meter comes to against several rounds. There is no tariff, and the period is two hours.
contract SharedPeriodTest is UnitTest {
    uint24[] private rounds;
    uint24 private dayAhead;

    function setUp() public override {
        super.setUp();
        Terms memory terms = _terms(Rule.Nodal);
        terms.bidding.periods = 2;
        dayAhead = _open(terms);
        _fund(requester, 1000e6);
    }

    function test_TradesOfAllRoundsAddUpToOnePosition() public {
        _trade(BUY, 2, 4, 0, 60);
        _trade(BUY, 1, 5, 0, 30);
        _trade(SELL, 4, 6, 30, 60);
        _meter(reading(-1), reading(2));
        _assertGain(alice, -8 - 5 + 24);
    }

    function test_SpreadingLosesNoJoule() public {
        Terms memory terms = _inside(Rule.RealTime, 20, 70);
        uint24 round = _open(terms);
        _bid(round, alice, order(SELL, 0, 1, 10, 0));
        _bid(round, grid, order(BUY, 0, 0, 10, 0));
        _pay(_result(round, repeat(abi.encodePacked(WHOLE, price(0)), 2), ""));
        _meter(readingJ(5), readingJ(5));
        _assertGain(alice, 0);
    }

    function test_ShortfallCostsTheHighestSaleUpToTheEnergySold() public {
        _trade(SELL, 1, 14, 0, 60);
        _trade(SELL, 1, 18, 0, 60);
        _trade(SELL, 1, 15, 0, 60);
        _meter(reading(-1), reading(0));
        _assertGain(alice, 47 - 3 * 18 - 12);
    }

    function test_SurplusEarnsTheLowestPurchaseUpToTheEnergyBought() public {
        _trade(BUY, 1, -1, 0, 60);
        _trade(BUY, 1, -4, 0, 60);
        _trade(BUY, 1, -2, 0, 60);
        _meter(reading(1), reading(0));
        _assertGain(alice, 7 - 3 * 4 + 1);
    }

    function test_ReadingUpToThePositionIsBilledPastTheCapacity() public {
        _register(alice, Role.Player, 1, 10_000);
        for (uint256 i = 0; i < 2; ++i) {
            _trade(BUY, 10, 3, 0, 60);
            _trade(SELL, 10, 3, 60, 60);
        }
        _meter(reading(-25), reading(15));
        _assertGain(alice, -5 * 12);
    }

    function test_CancelledRoundAddsNothing() public {
        _trade(BUY, 1, 3, 0, 60);
        _bid(dayAhead, alice, BUY, 5, 3);
        _meter(reading(-1), reading(-50));
        vm.assertEq(_free(alice) + _locked(alice), 997e6, "only the first hour counts");
    }

    function test_EnergySoldIsNotPaidAgainAsFlexibility() public {
        _trade(SELL, 4, 7, 0, 60);
        _flexibility(5, 0, 60, false);
        _meter(reading(5), reading(0));
        // Of the 5 kWh, only the one beyond the sale is a reduction.
        _assertGain(alice, 28 + 10 + 1);
    }

    function test_BuyingEnergyNeverMovesABaseline() public {
        _trade(BUY, 6, 2, 0, 60);
        _flexibility(4, -10, 60, false);
        _meter(reading(-6), reading(0));
        _assertGain(alice, -12 + 40);
    }

    function test_ReductionIsPaidOnceHoweverManyRequestsCoverIt() public {
        _flexibility(4, -10, 60, false);
        _flexibility(4, -20, 120, false);
        // The rounds are paid in the other order, which must not matter.
        rounds = [rounds[1], rounds[0]];
        _meter(reading(-5), reading(-9));
        _assertGain(alice, 60);
        vm.assertEq(
            abi.encode(bills[DAY][alice]), abi.encode(32, 6, 0, 0, 0, 0, 0, -20e6), "the later request"
        );
        _assertGain(requester, 1000 - 60);
    }

    function test_DownwardRequestIsTheMirrorImage() public {
        _trade(BUY, 3, 2, 0, 60);
        _flexibility(4, 0, 60, true);
        _meter(reading(-5), reading(0));
        _assertGain(alice, -6 - 24 + 20);
    }

    function test_FlexibilityWithNoReadingCountsAsDeliveredUntilCorrected() public {
        _flexibility(4, -10, 60, false);
        _meter(NO_READING, NO_READING);
        _assertGain(alice, 40);
        _run(DAY, alice, bytes.concat(reading(-9), NO_READING));
        _assertGain(alice, 10);
    }

    function test_PayForFlexibilityNotDeliveredGoesToNoOtherCreditor() public {
        _trade(BUY, 1, 3, 0, 60);
        _flexibility(4, -10, 60, false);
        _charge(alice, provider, 2000);
        _meter(reading(-10), reading(0));
        _assertGain(requester, 1000);
    }

    function test_BillOnActualReadingsIsFinalAndTheMeterIsThePeriodsOwn() public {
        _trade(BUY, 1, 3, 0, 60);
        address first = meter;
        meter = stranger;
        _appoint();
        meter = first;
        _meter(estimate(-2), NO_READING);
        _run(DAY, alice, bytes.concat(reading(-1), NO_READING));
        _assertGain(alice, -3);
        bytes memory data = _runCall(DAY, "", alice, repeat(reading(-2), 2));
        _refusedCall(meter, address(metering), data, E.BillIsFinal.selector);
    }

    function test_BillWithNoReadingsIsNotFinal() public {
        _trade(BUY, 1, 3, 0, 60);
        _meter("", "");
        _run(DAY, alice, bytes.concat(reading(-2), NO_READING));
        _assertGain(alice, -3 - 12);
    }

    /// @dev Alice trades with the grid, in a round of so many minutes from the period's start.
    function _trade(uint8 side, uint256 kwh, int256 tokens, uint32 start, uint24 length) private {
        uint24 round = _open(_inside(Rule.RealTime, start, length));
        _bid(round, alice, side, kwh, tokens);
        _bid(round, grid, side ^ SELL, kwh, tokens);
        _clearNow(round, repeat(fillAt(kwh, tokens), 2));
    }

    /// @dev Alice sells flexibility at 10, with no penalty.
    function _flexibility(uint256 kwh, int256 baselineKwh, uint24 length, bool downward) private {
        Terms memory terms = _inside(Rule.FlexPayAsBid, 0, length);
        (terms.downward, terms.shortfallPrice, terms.surplusPrice) = (downward, 0, 0);
        uint24 round = _open(terms);
        _bid(round, alice, SELL, kwh, 10);
        _clearNow(round, bytes.concat(fillAt(kwh, 10), baseline(baselineKwh)));
    }

    function _clearNow(uint24 round, bytes memory fills) private {
        _clear(_result(round, fills, ""));
        rounds.push(round);
    }

    function _meter(bytes memory first, bytes memory second) private {
        for (uint256 i = 0; i < rounds.length; ++i) {
            _deliver(rounds[i]);
        }
        vm.warp(DAY + 2 hours);
        _run(DAY, alice, bytes.concat(first, second));
        vm.assertEq(exchange.heldUnits(), int256(0), "nothing is held");
    }

    function _inside(Rule rule, uint32 start, uint24 length) private view returns (Terms memory terms) {
        terms = _terms(rule);
        (terms.bidding.gateCloses, terms.resultDeadline) = (uint32(block.timestamp + 1), DAY);
        (terms.deliveryStart, terms.bidding.periodS) = (DAY + start * 60, length * 60);
    }
}
