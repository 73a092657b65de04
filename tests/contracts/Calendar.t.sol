// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Phase, Rule, Terms} from "../../contracts/Types.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

contract CalendarTest is UnitTest {
    /// @dev Each test spoils one field of these, and `_bad` restores it.
    Terms private terms;

    function setUp() public override {
        super.setUp();
        terms = _terms(Rule.Nodal);
    }

    function test_OnlyTheOperatorOpensAMarketRound() public {
        _expect(requester, E.NotOperator.selector);
        calendar.open(terms, "");
        vm.assertEq(abi.encode(calendar.getTerms(_open(terms))), abi.encode(terms), "terms");
        vm.assertEq(_pledged(dso), 900e6, "pledge");
    }

    function test_EveryTermIsKept() public {
        (terms.bidding.revealWindowS, terms.revealBondMicro, terms.voidWindowS) = (300, 7, 60);
        (terms.downward, terms.verifier) = (true, address(this));
        (terms.networkHash, terms.fixedLoadHash) = ("network", "fixed load");
        terms.earn.keepBps = [1, 2, 3, 4, 5];
        vm.assertEq(abi.encode(calendar.getTerms(_open(terms))), abi.encode(terms), "terms");
    }

    function test_OnlyARequesterOpensAFlexibilityRoundWithItsOwnMoney() public {
        terms = _terms(Rule.FlexUniform);
        _expect(alice, E.NotRequester.selector);
        calendar.open(terms, "");
        uint24 round = _open(terms);
        _assertGain(requester, -100);
        _cancelRound(round);
        _assertGain(requester, 0);
    }

    function test_BadPeriods() public {
        terms.bidding.periods = 0;
        _bad(E.BadPeriods.selector);
        terms.bidding.periodS = 0;
        _bad(E.BadPeriods.selector);
        (terms.bidding.periodS, terms.meterDeadline) = (1 days + 1, terms.meterDeadline + 2 days);
        _bad(E.BadPeriods.selector);
    }

    function test_BadPrices() public {
        terms.bidding.priceFloor = terms.bidding.priceCap + 1;
        _bad(E.BadPrices.selector);
        terms.surplusPrice = terms.shortfallPrice + 1;
        _bad(E.BadPrices.selector);
    }

    function test_BadTimetable() public {
        terms.bidding.gateCloses = uint32(block.timestamp);
        _bad(E.BadTimetable.selector);
        terms.bidding.revealWindowS = 900;
        _bad(E.BadTimetable.selector);
        terms.resultDeadline = terms.meterDeadline;
        _bad(E.BadTimetable.selector);
        terms.voidWindowS = uint24(terms.meterDeadline - terms.resultDeadline);
        _bad(E.BadTimetable.selector);
        terms.deliveryStart = 0;
        _bad(E.BadTimetable.selector);
        terms.meterDeadline = terms.deliveryStart + 3600;
        _bad(E.BadTimetable.selector);
        terms.meterDeadline = uint32(block.timestamp + 90 days + 1);
        _bad(E.BadTimetable.selector);
    }

    function test_OnlyANodalRoundNamesAVerifierAndOnlyTheDeployments() public {
        terms.verifier = stranger;
        _bad(E.BadVerifier.selector);
        terms = _terms(Rule.FlexUniform);
        terms.verifier = address(this);
        _bad(E.BadVerifier.selector);
    }

    function test_BadEarnSplit() public {
        terms.earn.zBounds[0] = -999;
        _bad(E.BadEarnSplit.selector);
        terms.earn.zBounds[1] = 1;
        _bad(E.BadEarnSplit.selector);
        terms.earn.zBounds[2] = -1;
        _bad(E.BadEarnSplit.selector);
        terms.earn.zBounds[3] = 999;
        _bad(E.BadEarnSplit.selector);
        terms.providerBps = 10_001;
        _bad(E.BadEarnSplit.selector);
        for (uint256 i = 0; i < 5; ++i) {
            terms.earn.keepBps[i] = 10_001;
            _bad(E.BadEarnSplit.selector);
        }
    }

    function test_BadFlexibilityRequest() public {
        terms = _terms(Rule.FlexPayAsBid);
        terms.resultDeadline = terms.deliveryStart + 1;
        _bad(E.BadTimetable.selector);
        terms.voidWindowS = uint24(terms.deliveryStart + 3601 - terms.resultDeadline);
        _bad(E.BadTimetable.selector);
        terms.bidding.periods = 2;
        _bad(E.BadRequest.selector);
        terms.bidding.priceFloor = -1;
        _bad(E.BadRequest.selector);
        (terms.shortfallPrice, terms.surplusPrice) = (-1, -1);
        _bad(E.BadRequest.selector);
        terms.sponsorBond -= 1;
        _bad(E.BadRequest.selector);
    }

    function test_OnlyTheOperatorSchedulesAndOnlyValidMarketRounds() public {
        _expect(alice, E.NotOperator.selector);
        calendar.schedule(terms, 3600, "");
        _expect(alice, E.NotOperator.selector);
        calendar.unschedule(0);
        _expect(operator, E.BadTimetable.selector);
        calendar.schedule(terms, 0, "");
        _expect(operator, E.BadTimetable.selector);
        calendar.schedule(_terms(Rule.FlexUniform), 3600, "");
        terms.bidding.periods = 0;
        _expect(operator, E.BadPeriods.selector);
        calendar.schedule(terms, 3600, "");
    }

    function test_AnyoneOpensEachSlotOnceAndInTime() public {
        terms.bidding.periodS = 60;
        _notDue(0);
        _schedule();
        _notDue(1);
        calendar.openScheduled(terms, 60, "", 0);
        _notDue(0);
        _schedule();
        _notDue(0);

        vm.warp(terms.bidding.gateCloses + 60);
        _notDue(3);
        uint24 round = calendar.openScheduled(terms, 60, "", 2);
        _assertPhase(round, Phase.Open);
        vm.assertEq(calendar.getTerms(round).deliveryStart, terms.deliveryStart + 120, "delivery");
        _notDue(2);

        vm.warp(block.timestamp + 60);
        vm.prank(operator);
        calendar.unschedule(keccak256(abi.encode(terms, 60, "")));
        _notDue(3);
    }

    function test_WhoeverOpensASlotCannotChooseItsTerms() public {
        _schedule();
        terms.shortfallPrice += 1;
        _notDue(0);
    }

    function test_DocumentKeepsItsFirstTime() public {
        calendar.publish("network");
        vm.warp(NOW + 1);
        calendar.publish("network");
        vm.assertEq(calendar.publishedAt(keccak256("network")), NOW, "time");
    }

    function _bad(bytes4 selector) private {
        _expect(terms.bidding.rule == Rule.Nodal ? operator : requester, selector);
        calendar.open(terms, "");
        terms = _terms(terms.bidding.rule);
    }

    function _schedule() private {
        vm.prank(operator);
        calendar.schedule(terms, 60, "");
    }

    function _notDue(uint32 slot) private {
        _expect(stranger, E.SlotNotDue.selector);
        calendar.openScheduled(terms, 60, "", slot);
    }
}
