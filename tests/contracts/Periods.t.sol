// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule, Tariff, Terms, isFlexibility} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Which settlement period a round joins. Times are in minutes from `DAY`.
contract PeriodsTest is UnitTest {
    function test_RoundsInsideAnEnergyRoundJoinItAndOthersMayNotOverlap() public {
        _assertPeriod(_open(_at(Rule.DayAhead, 60, 60, 2)), 60);
        _assertPeriod(_open(_at(Rule.RealTime, 175, 5, 1)), 60);
        _assertPeriod(_open(_at(Rule.FlexUniform, 120, 60, 1)), 60);
        _notOpened(_at(Rule.Nodal, 30, 60, 1), E.Straddles.selector);
        _notOpened(_at(Rule.Nodal, 150, 60, 1), E.Straddles.selector);
        _notOpened(_at(Rule.FlexUniform, 90, 30, 1), E.NotWholeIntervals.selector);
        _notOpened(_at(Rule.FlexUniform, 60, 30, 1), E.NotWholeIntervals.selector);
    }

    function test_PeriodsOpenInAnyOrder() public {
        uint8[4] memory starts = [180, 0, 120, 60];
        for (uint256 i = 0; i < 8; ++i) {
            uint32 start = starts[i % 4];
            _assertPeriod(_open(_at(Rule.Nodal, i < 4 ? start : start + 30, i < 4 ? 60 : 30, 1)), start);
        }
    }

    function test_EnergyRoundTakesOverTheRequestsThatItOverlaps() public {
        Terms memory request = _at(Rule.FlexUniform, 0, 120, 1);
        request.meterDeadline += 1 days;
        uint24[2] memory requests = [_open(request), _open(_at(Rule.FlexUniform, 180, 120, 1))];
        _notOpened(_at(Rule.Nodal, 30, 60, 3), E.Straddles.selector);
        _notOpened(_at(Rule.Nodal, 90, 60, 1), E.Straddles.selector);
        _notOpened(_at(Rule.Nodal, 0, 90, 1), E.Straddles.selector);
        _assertPeriod(_open(_at(Rule.Nodal, 60, 60, 3)), 0);
        _assertPeriod(requests[0], 0);
        _assertPeriod(requests[1], 0);
        vm.assertEq(periods.getPeriod(DAY).intervals, uint256(5), "intervals");
        // The market's own time to meter follows the period's end, which is an hour after its own.
        vm.assertEq(periods.getPeriod(DAY).meterDeadline, NOW + 4 days + 1 hours, "meter deadline");
        _expect(stranger, E.NoSuchPeriod.selector);
        periods.getPeriod(DAY + 180 minutes);
    }

    function test_RequestsThatOverlapShareTheLatestDeadline() public {
        Terms memory first = _at(Rule.FlexUniform, 0, 60, 1);
        first.meterDeadline += 1 days;
        _open(first);
        _open(_at(Rule.FlexUniform, 0, 60, 1));
        vm.assertEq(periods.getPeriod(DAY).meterDeadline, first.meterDeadline, "meter deadline");
    }

    function test_CancelledRoundsLeaveTheirTimeFree() public {
        _open(_at(Rule.Nodal, 0, 60, 1));
        _open(_at(Rule.FlexUniform, 70, 7, 1));
        vm.warp(NOW + 1500);
        _assertPeriod(_open(_at(Rule.Nodal, 30, 60, 1)), 30);
    }

    function test_TimeThatIsSettledTakesNoMoreRounds() public {
        uint24 request = _open(_at(Rule.FlexUniform, 60, 60, 1));
        _finish(_result(_open(_at(Rule.Nodal, 0, 60, 1)), "", ""));
        _notOpened(_at(Rule.Nodal, 0, 60, 1), E.PeriodClosed.selector);
        _assertPeriod(request, 60);
    }

    function test_DeliveredRequestIsNotTakenOver() public {
        _clear(_result(_open(_at(Rule.FlexUniform, 0, 60, 1)), "", ""));
        vm.warp(DAY + 1 hours);
        _notOpened(_at(Rule.Nodal, 0, 60, 1), E.PeriodClosed.selector);
    }

    function test_ResultIsDueBeforeItsPeriodsMeterDeadline() public {
        Terms memory terms = _at(Rule.Nodal, 0, 60, 1);
        _open(terms);
        terms.voidWindowS = uint24(terms.meterDeadline - terms.resultDeadline);
        terms.meterDeadline += 1;
        _notOpened(terms, E.ResultTooLate.selector);
    }

    function test_UnderATariffARoundLiesWithinOneDay() public {
        Tariff memory tariff = _tariff();
        (tariff.start, tariff.end) = (DAY + 1 hours, DAY + 49 hours);
        _publish(tariff);
        _assertPeriod(_open(_at(Rule.Nodal, 24 * 60, 60, 1)), 60);
        _assertPeriod(_open(_at(Rule.Nodal, 25 * 60, 60, 1)), 25 * 60);
        _notOpened(_at(Rule.Nodal, 30, 60, 1), E.Straddles.selector);
        _notOpened(_at(Rule.Nodal, 24 * 60, 60, 2), E.Straddles.selector);
        _notOpened(_at(Rule.Nodal, 48 * 60, 60, 2), E.Straddles.selector);
        _assertPeriod(_open(_at(Rule.Nodal, 0, 60, 1)), 0);
        _assertPeriod(_open(_at(Rule.Nodal, 49 * 60 + 5, 60, 1)), 49 * 60 + 5);
    }

    function test_PeriodHasLimitsOfIntervalsRequestsAndWork() public {
        _open(_at(Rule.FlexUniform, 0, 321, 1));
        _notOpened(_at(Rule.Nodal, 0, 1, 1), E.PeriodFull.selector);
        _fund(requester, 3000e6);
        for (uint256 i = 1; i < 32; ++i) {
            _open(_at(Rule.FlexUniform, 0, 321, 1));
        }
        _notOpened(_at(Rule.FlexUniform, 0, 321, 1), E.PeriodFull.selector);
        for (uint256 i = 0; i < 7; ++i) {
            _open(_at(Rule.Nodal, 400, 1, 255));
        }
        _notOpened(_at(Rule.Nodal, 400, 1, 255), E.PeriodFull.selector);
    }

    function test_LongRequestCountsOnceForEach32Intervals() public {
        _open(_at(Rule.Nodal, 0, 1, 255));
        for (uint256 i = 0; i < 4; ++i) {
            _open(_at(Rule.FlexUniform, 0, 225, 1));
        }
        _notOpened(_at(Rule.FlexUniform, 0, 1, 1), E.PeriodFull.selector);
    }

    function _at(Rule rule, uint32 start, uint24 length, uint8 count)
        private
        view
        returns (Terms memory terms)
    {
        terms = _terms(rule);
        (terms.bidding.periodS, terms.bidding.periods) = (length * 60, count);
        terms.deliveryStart = DAY + start * 60;
        terms.meterDeadline = uint32(block.timestamp) + 4 days;
    }

    function _notOpened(Terms memory terms, bytes4 selector) private {
        _expect(isFlexibility(terms.bidding.rule) ? requester : operator, selector);
        calendar.open(terms, "");
    }

    function _assertPeriod(uint24 round, uint32 start) private view {
        (uint32 period,) = periods.placeOf(round);
        vm.assertEq(period, DAY + start * 60, "period");
    }
}
