// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {OddDay, Role, Rule, Tariff} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Publishing tariffs and their prices.
contract TariffsTest is UnitTest {
    /// @dev Each test spoils one field of these, and `_bad` restores it.
    Tariff private tariff;
    OddDay[] private oddDays;

    function setUp() public override {
        super.setUp();
        tariff = _tariff();
    }

    function test_OnlyTheOperatorPublishes() public {
        _expect(dso, E.NotOperator.selector);
        periods.publishTariff(tariff, oddDays, "");
        _publish(tariff);
        _expect(dso, E.NotOperator.selector);
        periods.publishPrices(DAY, _prices(1, 1));
        _expect(meter, E.NotOperator.selector);
        periods.endTariff(DAY + 1 days);
    }

    function test_BadTariffs() public {
        (tariff.start, tariff.end) = (0, 1 days);
        _bad(E.BadTariff.selector);
        tariff.end = tariff.start;
        _bad(E.BadTariff.selector);
        tariff.intervalS = 240;
        _bad(E.BadTariff.selector);
        tariff.intervalS = 7 minutes;
        _bad(E.BadTariff.selector);
        tariff.meteringS = 0;
        _bad(E.BadTariff.selector);
        (tariff.meteringS, tariff.finalS) = (90 days + 1, 91 days);
        _bad(E.BadTariff.selector);
        tariff.finalS = tariff.meteringS - 1;
        _bad(E.BadTariff.selector);
        tariff.finalS = 731 days + 1;
        _bad(E.BadTariff.selector);
        tariff.dso = address(0);
        _bad(E.BadTariff.selector);
        tariff.taxAccount = address(0);
        _bad(E.BadTariff.selector);
        tariff.importPrice = 20e9 + 1;
        _bad(E.PriceOutsideTariff.selector);
        tariff.exportPrice = -6e9 - 1;
        _bad(E.PriceOutsideTariff.selector);
        tariff.end += 1 hours;
        _bad(E.NoSuchDay.selector);
    }

    function test_BadOddDays() public {
        _badOddDay(DAY - 1 days, 23 hours);
        _badOddDay(DAY + 1 hours, 23 hours);
        _badOddDay(DAY, 21 hours);
        _badOddDay(DAY, 27 hours);
        _badOddDay(DAY, 23.5 hours);
        for (uint32 i = 0; i < 33; ++i) {
            oddDays.push(OddDay(DAY + i * 1 days, DAY + (i + 1) * 1 days));
        }
        _bad(E.BadTariff.selector);
    }

    function test_DaysFollowTheClocks() public {
        oddDays.push(OddDay(DAY + 24 hours, DAY + 47 hours));
        oddDays.push(OddDay(DAY + 71 hours, DAY + 96 hours));
        _publish(tariff, oddDays);
        uint32 start = DAY;
        uint8[5] memory lengths = [24, 23, 24, 25, 24];
        for (uint256 i = 0; i < 5; ++i) {
            vm.assertEq(periods.getPeriod(start).intervals, uint256(lengths[i]), "hours");
            _noPeriod(start + 1 hours);
            start += lengths[i] * uint32(1 hours);
        }
        _noPeriod(DAY - 1 days);
        _noPeriod(tariff.end);
        _noPeriod(0);
        _join(alice);
        vm.warp(DAY + 96 hours);
        _run(DAY + 24 hours, alice, repeat(reading(-1), 23));
        _run(DAY + 71 hours, alice, repeat(reading(-1), 25));
        _assertGain(alice, -48 * 12);
    }

    function test_TariffStartsAfterEveryRound() public {
        _open(Rule.Nodal);
        _bad(E.TariffTooEarly.selector);
        (tariff.start, tariff.end) = (busyUntil, busyUntil + 1 days);
        _publish(tariff);
    }

    function test_LaterTariffEndsTheEarlierAtAMidnightToCome() public {
        _publish(tariff);
        _join(alice);
        vm.warp(DAY + 1);
        _bad(E.TariffTooEarly.selector);
        tariff.start += 25 hours;
        _bad(E.NoSuchDay.selector);
        tariff.start += 1 days;
        _publish(tariff);
        vm.assertEq(periods.getTariff(1).end, DAY + 1 days, "ended");
        vm.warp(DAY + 2 days);
        _run(DAY, alice, _day(reading(-1)));
        // New bounds need new consent.
        _refusedCall(
            meter, address(metering), _runCall(DAY + 1 days, "", alice, ""), E.NothingToBill.selector
        );
    }

    function test_SupplierEndsItsTariffButNotADayThatHasARound() public {
        _publish(tariff);
        _notEnded(DAY - 1 days, E.NoSuchDay.selector);
        _open(Rule.Nodal);
        _notEnded(DAY, E.TariffTooEarly.selector);
        _notEnded(DAY + 25 hours, E.NoSuchDay.selector);
        _notEnded(tariff.end + 1 days, E.NoSuchDay.selector);
        vm.prank(supplier);
        periods.endTariff(DAY + 1 days);
        _noPeriod(DAY + 1 days);
    }

    function test_ATariffThatWasTakenBackDoesNotBarEarlierOnes() public {
        (tariff.start, tariff.end) = (DAY + 3650 days, DAY + 3651 days);
        _publish(tariff);
        vm.prank(operator);
        periods.endTariff(tariff.start);
        _publish(_tariff());
    }

    function test_PastTariffsDeadlinesCountFromItsPublication() public {
        tariff.start -= 100 days;
        _publish(tariff);
        vm.assertEq(periods.getPeriod(tariff.start).meterDeadline, NOW + 2 days, "meter deadline");
        vm.assertEq(periods.getPeriod(tariff.start).finalAt, NOW + 35 days, "final date");
    }

    function test_DayHasItsPricesOnceWithinTheBoundsAndBeforeItsFirstRun() public {
        _badPrices(0, _prices(1, 1), E.NoSuchDay.selector);
        _publish(tariff);
        _badPrices(DAY + 1 hours, _prices(1, 1), E.NoSuchDay.selector);
        _badPrices(DAY, repeat(price(1), 50), E.WrongPrices.selector);
        _badPrices(DAY, _prices(-6, 1), E.PriceOutsideTariff.selector);
        _badPrices(DAY, _prices(1, 11), E.PriceOutsideTariff.selector);
        vm.prank(operator);
        periods.publishPrices(DAY, _prices(20, -6));
        _badPrices(DAY, _prices(1, 1), E.PricesFixed.selector);
        _join(alice);
        vm.warp(DAY + 2 days);
        _run(DAY + 1 days, alice, "");
        _badPrices(DAY + 1 days, _prices(1, 1), E.PricesFixed.selector);
    }

    function _bad(bytes4 selector) private {
        _expect(operator, selector);
        periods.publishTariff(tariff, oddDays, "");
        tariff = _tariff();
        delete oddDays;
    }

    function _badOddDay(uint32 start, uint32 lengthS) private {
        oddDays.push(OddDay(start, start + lengthS));
        _bad(E.BadTariff.selector);
    }

    function _badPrices(uint32 day, bytes memory prices, bytes4 selector) private {
        _expect(operator, selector);
        periods.publishPrices(day, prices);
    }

    function _notEnded(uint32 end, bytes4 selector) private {
        _expect(supplier, selector);
        periods.endTariff(end);
    }

    function _noPeriod(uint32 start) private {
        _expect(stranger, E.NoSuchPeriod.selector);
        periods.getPeriod(start);
    }

    function _prices(int256 importTokens, int256 exportTokens) private pure returns (bytes memory) {
        return repeat(bytes.concat(price(importTokens), price(exportTokens)), 24);
    }
}

/// @notice Joining and leaving a tariff that asks for a cover of 300 tokens.
contract MembershipsTest is UnitTest {
    function setUp() public override {
        super.setUp();
        Tariff memory tariff = _tariff();
        tariff.coverMicro = 300e6;
        _publish(tariff);
    }

    function test_JoiningNeedsATariffAMeterItsCapacityAndTheCover() public {
        _notJoined(alice, 2, 0, CAPACITY_W, CAPACITY_W, E.NoSuchTariff.selector);
        _notJoined(grid, 1, 0, CAPACITY_W, CAPACITY_W, E.NotMetered.selector);
        _notJoined(alice, 1, 0, 1, CAPACITY_W, E.CapacityChanged.selector);
        _notJoined(alice, 1, 0, CAPACITY_W, 1, E.CapacityChanged.selector);
        _withdraw(700e6 + 1);
        _notJoined(alice, 1, 0, CAPACITY_W, CAPACITY_W, E.CoverMissing.selector);
    }

    function test_CoverServesOnlyCharges() public {
        _join(alice);
        uint24 round = _open(Rule.Nodal);
        _coverStays(700e6 + 1);
        _expect(alice, E.CoverNeeded.selector);
        exchange.pledge(700e6 + 1);
        _expect(alice, E.CoverNeeded.selector);
        exchange.bid(round, payload(_order(alice, BUY, 36, 20)));
        _withdraw(700e6);
        vm.warp(DAY + 1 days);
        _run(DAY, alice, _day(reading(-10)));
        _assertGain(alice, -700 - 120);
    }

    function test_LeaverPaysForTodayAndItsCoverStaysUntilThatIsFinal() public {
        _join(alice);
        vm.warp(DAY + 1 days);
        _leave(alice);
        vm.warp(DAY + 3 days);
        // Giving notice again must not move the last day.
        _leave(operator);
        _notBilled(DAY + 2 days);
        vm.warp(DAY + 37 days - 1);
        _coverStays(1000e6);
        _run(DAY + 1 days, alice, _day(reading(-1)));
        vm.warp(DAY + 38 days);
        _withdraw(988e6);
    }

    function test_DaysBeforeTheOneJoinedFromAreNotBilled() public {
        vm.prank(alice);
        accounts.join(alice, 1, DAY + 1, CAPACITY_W, CAPACITY_W, _inPerson());
        vm.warp(DAY + 2 days);
        _notBilled(DAY);
        _run(DAY + 1 days, alice, _day(reading(-1)));
        _assertGain(alice, -12);
    }

    function test_LeavingBeforeTheFirstDayFreesTheCover() public {
        _join(alice);
        _leave(alice);
        _withdraw(1000e6);
    }

    function test_JoiningAgainCannotLowerBillsThatAreNotFinal() public {
        _join(alice);
        vm.warp(DAY + 1 days);
        _register(alice, Role.Player, 1, 1);
        vm.prank(alice);
        accounts.join(alice, 1, DAY + 1 days, 1, 1, _inPerson());
        _run(DAY, alice, _day(bytes.concat(reading(-10), reading(10))));
        _assertGain(alice, -120 + 10);
        _leave(alice);
        _notJoined(alice, 1, DAY + 5 days, 1, 1, E.RejoinLeavesGap.selector);
        vm.warp(DAY + 40 days);
        vm.prank(alice);
        accounts.join(alice, 1, DAY + 40 days, 1, 1, _inPerson());
        _notBilled(DAY + 39 days);
    }

    function test_CoverIsTheLargestOfTheTariffsThatAreNotFinal() public {
        _join(alice);
        Tariff memory next = _tariff();
        (next.start, next.coverMicro) = (DAY + 1 days, 100e6);
        _publish(next);
        _join(alice);
        _coverStays(700e6 + 1);
        vm.warp(DAY + 36 days);
        _join(alice);
        _coverStays(900e6 + 1);
        _withdraw(900e6);
    }

    function test_TariffWithNoCoverDoesNotProlongAnEarlierOne() public {
        _join(alice);
        Tariff memory next = _tariff();
        next.start = DAY + 1 days;
        _publish(next);
        _join(alice);
        vm.warp(DAY + 36 days);
        _withdraw(1000e6);
    }

    function _withdraw(uint96 amount) private {
        vm.prank(alice);
        exchange.withdraw(alice, amount);
    }

    function _leave(address caller) private {
        vm.prank(caller);
        accounts.giveNotice(alice, _inPerson());
    }

    function _coverStays(uint96 amount) private {
        _expect(alice, E.CoverNeeded.selector);
        exchange.withdraw(alice, amount);
    }

    function _notBilled(uint32 day) private {
        _refusedCall(meter, address(metering), _runCall(day, "", alice, ""), E.NothingToBill.selector);
    }

    function _notJoined(
        address account,
        uint8 number,
        uint32 from,
        uint32 importW,
        uint32 exportW,
        bytes4 selector
    ) private {
        _expect(account, selector);
        accounts.join(account, number, from, importW, exportW, _inPerson());
    }
}
