// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Phase, Rule, Terms} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice The operator can clear a request out of the way, and nobody loses money by it.
contract DismissalTest is UnitTest {
    function test_OnlyTheOperatorDismissesAndOnlyARequest() public {
        (uint24 market, uint24 request) = (_open(Rule.Nodal), _open(Rule.FlexUniform));
        _expect(requester, E.NotOperator.selector);
        calendar.dismiss(request);
        _notDismissed(market, E.NotARequest.selector);
        _notDismissed(request + 1, E.NotARequest.selector);
        Terms memory terms = calendar.getTerms(request);
        _expect(operator, E.NotAuthorized.selector);
        periods.remove(request, terms);
        _expect(operator, E.NotAuthorized.selector);
        exchange.dismiss(request);
    }

    function test_TheGateClosesAndEveryoneGetsItsMoneyBack() public {
        Terms memory terms = _terms(Rule.FlexUniform);
        (terms.bidding.revealWindowS, terms.revealBondMicro) = (300, 5e6);
        uint24 round = _open(terms);
        _bid(round, alice, SELL, 2, 4);
        _must(bob, address(bidding), abi.encodeCall(bidding.commit, (round, "hash")));
        _dismiss(round);
        _must(stranger, address(exchange), _releaseCall(round, 0, 1));
        _expect(alice, E.GateClosed.selector);
        exchange.cancel(round, 0);
        _expect(carol, E.GateClosed.selector);
        bidding.commit(round, "hash");
        bidding.forfeit(round, bob);
        _assertGain(alice, 0);
        _assertGain(bob, 0);
        _assertGain(requester, 0);
    }

    function test_AResultStandsFromADayBeforeDelivery() public {
        (uint24 early, uint24 late) = (_request(48), _request(49));
        _bid(early, alice, SELL, 5, 4);
        _clear(_result(early, bytes.concat(fill(5), baseline(-10)), price(20)));
        _clear(_result(late, "", ""));
        vm.warp(DAY + 24 hours - 1);
        _dismiss(early);
        _must(stranger, address(exchange), _releaseCall(early, 0, 1));
        _assertGain(alice, 0);
        vm.warp(DAY + 25 hours);
        _notDismissed(late, E.TooLateToDismiss.selector);
    }

    function test_ARequestWithNoResultCanGoUntilDeliveryAndOnlyOnce() public {
        _open(_day());
        (uint24 lapsed, uint24 begun) = (_request(0), _request(0));
        _cancelRound(lapsed);
        _dismiss(lapsed);
        _notDismissed(lapsed, E.NotInPeriod.selector);
        vm.warp(DAY);
        _notDismissed(begun, E.TooLateToDismiss.selector);
    }

    function test_WithNoTariffAPeriodThatHasBegunKeepsItsRounds() public {
        _open(_day());
        uint24 request = _request(5);
        vm.warp(DAY);
        _notDismissed(request, E.PeriodClosed.selector);
    }

    function test_ItsPlaceInTheDayIsFreeAgain() public {
        _publish(_tariff());
        _fund(requester, 3000e6);
        for (uint256 i = 0; i < 32; ++i) {
            _request(5);
        }
        vm.warp(DAY);
        _dismiss(7);
        _dismiss(32);
        _assertBefore(8, 6);
        _assertBefore(_request(5), 31);
        _request(5);
        Terms memory terms = _terms(Rule.FlexUniform);
        _expect(requester, E.PeriodFull.selector);
        calendar.open(terms, "");
    }

    function test_TheHorizonFallsBackInAnyOrder() public {
        for (uint256 withTariff = 0; withTariff < 2; ++withTariff) {
            if (withTariff == 1) _publish(_tariff());
            uint256 lengthS = withTariff == 1 ? 1 days : 1 hours;
            (uint24 middle, uint24 last, uint24 first) = (_request(48), _request(72), _request(24));
            _dismiss(middle);
            vm.assertEq(periods.horizon(), DAY + 72 hours + lengthS, "the last is left");
            _dismiss(last);
            vm.assertEq(periods.horizon(), DAY + 24 hours + lengthS, "the first is left");
            _dismiss(first);
            vm.assertEq(periods.horizon(), 0, "none is left");
        }
        _request(48);
        _expect(supplier, E.TariffTooEarly.selector);
        periods.endTariff(DAY + 1 days);
        _dismiss(exchange.roundCount());
        vm.prank(supplier);
        periods.endTariff(DAY + 1 days);
        _expect(stranger, E.NoSuchPeriod.selector);
        periods.getPeriod(DAY + 2 days);
    }

    function test_TheTimeThatItAddedToAPeriodIsFreeAgain() public {
        Terms memory terms = _terms(Rule.FlexUniform);
        (terms.deliveryStart, terms.bidding.periodS) = (DAY + 9 hours, 10 hours);
        (uint24 request, Terms memory day) = (_open(terms), _day());
        day.deliveryStart = DAY;
        _open(day);
        uint24 inside = _request(12);
        vm.assertEq(periods.getPeriod(DAY).intervals, uint256(19), "widened");
        _dismiss(request);
        vm.assertEq(periods.getPeriod(DAY).intervals, uint256(13), "to the end of the other request");
        _dismiss(inside);
        day.deliveryStart += 10 hours;
        _open(day);
    }

    /// @dev A day-ahead round of the first ten hours.
    function _day() private view returns (Terms memory terms) {
        terms = _terms(Rule.DayAhead);
        terms.bidding.periods = 10;
    }

    function _request(uint32 hour) private returns (uint24) {
        Terms memory terms = _terms(Rule.FlexUniform);
        (terms.deliveryStart, terms.meterDeadline) = (DAY + hour * 1 hours, DAY + 5 days);
        return _open(terms);
    }

    function _dismiss(uint24 round) private {
        vm.prank(operator);
        calendar.dismiss(round);
        _assertPhase(round, Phase.Cancelled);
    }

    function _notDismissed(uint24 round, bytes4 selector) private {
        _expect(operator, selector);
        calendar.dismiss(round);
    }

    function _assertBefore(uint24 round, uint256 expected) private view {
        (, uint24 previous) = periods.placeOf(round);
        vm.assertEq(previous, expected, "the round before");
    }
}
