// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Role, Rule, Tariff, Terms} from "../../contracts/Types.sol";
import {RoundShape, SignedBid} from "../../contracts/interfaces/IBidding.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Each role does the worst that docs/contracts.md says it can, and is stopped where the page says it is.
contract RolesTest is UnitTest {
    uint24 private round;

    function test_Player_LeavesADebtOfWhatItsCoverDoesNotMeet() public {
        Tariff memory tariff = _tariff();
        tariff.coverMicro = 100e6;
        _publish(tariff);
        _join(alice);
        _withdraw(alice, 900e6);
        vm.warp(DAY + 1 days);
        _run(DAY, alice, _day(reading(-10)));
        vm.assertEq(exchange.owed(alice, supplier), 20e6, "debt");
    }

    function test_Player_SpoilsARelayersBatchButNotTheOtherBids() public {
        round = _open(Rule.Nodal);
        SignedBid[] memory alone = _signedBid(round, bob, 0, payload(_order(bob, BUY, 1, 1)));
        SignedBid[] memory both = new SignedBid[](2);
        (both[0], both[1]) = (alone[0], _signedBid(round, alice, 0, payload(_order(alice, BUY, 1, 1)))[0]);
        vm.prank(alice);
        accounts.voidSignatures(alice, _inPerson());
        _expect(stranger, E.BadSignature.selector);
        bidding.relay(round, both);
        bidding.relay(round, alone);
    }

    function test_Player_DropsASealedBidOnlyAtTheCostOfItsBond() public {
        Terms memory terms = _terms(Rule.Nodal);
        (terms.bidding.revealWindowS, terms.revealBondMicro) = (300, 5e6);
        round = _pair(terms);
        _must(bob, address(bidding), abi.encodeCall(bidding.commit, (round, "hash")));
        vm.warp(terms.bidding.gateCloses);
        _expect(alice, E.GateClosed.selector);
        bidding.commit(round, "hash");
        _finish(_result(round, fill(0), repeat(price(4), 4)));
        bidding.forfeit(round, bob);
        _assertGain(bob, -5);
    }

    function test_Grid_CancelsARoundForFreeButMembersStillPay() public {
        _publish(_tariff());
        _join(bob);
        _supplyFixedLoad();
        _bid(round, bob, BUY, 10, 10);
        _must(grid, address(exchange), abi.encodeCall(exchange.cancel, (round, 0)));
        _refused(_result(round, repeat(fill(0), 2), repeat(price(20), 4)), E.FixedLoadUnserved.selector);
        _cancelRound(round);
        _must(stranger, address(exchange), _releaseCall(round, 0, 3));
        vm.warp(DAY + 1 days);
        _run(DAY, bob, _day(reading(-10)));
        _assertGain(grid, 0);
        _assertGain(bob, -120);
    }

    function test_GridAndRetailer_AreFirmAtTheGateAndSettleWithNoMeter() public {
        _supplyFixedLoad();
        _clear(_result(round, repeat(fill(5), 2), repeat(price(7), 4)));
        _expect(grid, E.GateClosed.selector);
        exchange.cancel(round, 0);
        _deliver(round);
        _assertGain(grid, 35);
        _assertGain(retailer, -35);
    }

    function test_Retailer_CancelsARoundWithALoadThatCannotBeServed() public {
        _supplyFixedLoad();
        _bid(round, retailer, TAKER, 11, 20);
        _refused(_result(round, repeat(fill(10), 2), repeat(price(20), 4)), E.FixedLoadUnserved.selector);
        _cancelRound(round);
        _must(stranger, address(exchange), _releaseCall(round, 0, 3));
        _assertGain(retailer, 0);
    }

    function test_Requester_KeepsOutAMarketRoundAndDelaysATariffUntilDismissed() public {
        Terms memory terms = _terms(Rule.FlexUniform);
        (terms.requestJ, terms.sponsorBond, terms.bidding.periodS) = (0, 0, 1);
        vm.prank(requester);
        round = calendar.open(terms, "");
        _expect(operator, E.NotWholeIntervals.selector);
        calendar.open(_terms(Rule.Nodal), "");
        vm.prank(operator);
        calendar.dismiss(round);
        _open(Rule.Nodal);
        (terms.deliveryStart, terms.meterDeadline) = (NOW + 89 days, NOW + 90 days);
        round = _open(terms);
        Tariff memory tariff = _tariff();
        tariff.start += 88 days;
        vm.expectPartialRevert(E.TariffTooEarly.selector);
        _publish(tariff);
        vm.prank(operator);
        calendar.dismiss(round);
        _publish(tariff);
    }

    function test_Requester_TakesNoMoreThanASellersPayAndBond() public {
        _publish(_tariff());
        _join(carol);
        Terms memory terms = _terms(Rule.FlexUniform);
        terms.shortfallPrice = type(int48).max;
        round = _open(terms);
        _bid(round, alice, SELL, 5, 4);
        _expect(requester, E.DeadlineNotReached.selector);
        exchange.cancelRound(round);
        _pay(_result(round, bytes.concat(fill(5), baseline(-10)), price(20)));
        vm.warp(DAY + 1 days);
        _run(DAY, alice, _day(reading(-50)));
        _run(DAY, carol, _day(reading(0)));
        _assertGain(alice, -10);
        _assertGain(carol, 0);
        _assertGain(requester, 10);
    }

    function test_Meter_BillsUpToTheAcceptedCapacityAtTheSuppliersOrTheMembersCost() public {
        _publish(_tariff());
        _join(alice);
        vm.warp(DAY + 1 days);
        _run(DAY, alice, repeat(reading(-1e6), 24));
        vm.assertEq(_debt(alice), (24 * 100 * 12 - 1000) * 1e6, "all her balance, and a debt");
        _run(DAY, alice, repeat(reading(1e6), 24));
        vm.assertEq(_debt(supplier), (24 * 100 - 1000) * 1e6, "all its balance, and a debt");
        vm.assertEq(_free(meter), 0, "nothing for itself");
        _refusedCall(
            meter, address(metering), _runCall(DAY, "", bob, _day(reading(-1))), E.NothingToBill.selector
        );
    }

    function test_Supplier_LeavesSurplusesUnpaidButNotTrades() public {
        supplier = carol;
        _offerSupply(carol);
        _appoint();
        round = _pair(Rule.Nodal);
        _withdraw(carol, 1000e6);
        _clear(_atSeven(round));
        _meter(bytes.concat(reading(15), reading(-10)));
        _assertGain(alice, 70);
        _fund(carol, 1e6);
        vm.assertEq(exchange.owed(carol, alice), 4e6, "owed");
        _expect(carol, E.InDebt.selector);
        exchange.withdraw(carol, 1e6);
    }

    function test_Dso_StopsNewRoundsButKeepsNoOpenRoundsBond() public {
        round = _pair(Rule.Nodal);
        vm.prank(dso);
        exchange.pledge(0);
        _withdraw(dso, 900e6);
        _expect(operator, E.InsufficientPledge.selector);
        calendar.open(_terms(Rule.Nodal), "");
        _finish(_result(round, repeat(fill(10), 2), bytes.concat(price(0), price(17), price(7))));
        _assertGain(alice, 170);
    }

    function test_Arbiter_CancelsARightResultAndGainsNothing() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.voidWindowS = 60;
        round = _pair(terms);
        _clear(_atSeven(round));
        vm.prank(arbiter);
        clearing.voidResult(round, "");
        _must(stranger, address(exchange), _releaseCall(round, 0, 2));
        _assertGain(alice, 0);
        _assertGain(bob, 0);
        _assertGain(dso, 0);
    }

    function test_BiddingKey_TradesTheBalanceAway() public {
        vm.prank(bob);
        accounts.nameBiddingKey(bob, alice, _inPerson());
        keyOf[bob] = keyOf[alice];
        round = _open(Rule.Bilateral);
        _bid(round, alice, SELL, 50, 20);
        SignedBid[] memory bids = _signedBid(round, bob, 0, payload(_order(bob, BUY, 50, 20)));
        _must(alice, address(bidding), abi.encodeCall(bidding.relay, (round, bids)));
        _finish(_traded(round, Trade(0, alice, bob, 0, uint48(50 * KWH), 20e9, 0)));
        _assertGain(bob, -1000);
    }

    function test_Operator_CannotBillASupplierAsItsOwnMeterAgent() public {
        _publish(_tariff());
        _register(stranger, Role.Player, 0, CAPACITY_W);
        _join(stranger);
        meter = operator;
        _appoint();
        vm.warp(DAY + 1 days);
        _refusedCall(
            operator, address(metering), _runCall(DAY, "", stranger, _day(reading(99))), E.NotMeter.selector
        );
        Tariff memory tariff = _tariff();
        tariff.start += 2 days;
        vm.expectPartialRevert(E.SupplierUnwilling.selector);
        _publish(tariff);
    }

    function test_Operator_SetsAnySurplusPriceForASupplierThatNamedNone() public {
        _fund(dso, 5000e6);
        vm.prank(dso);
        periods.offerSupply(dso, meter, type(uint48).max);
        Terms memory terms = _terms(Rule.Nodal);
        (terms.surplusPrice, terms.shortfallPrice) = (1000e9, 1000e9);
        round = _pair(terms);
        _clear(_atSeven(round));
        _meter(bytes.concat(reading(15), reading(-10)));
        _assertGain(alice, 70 + 5000);
    }

    function test_Operator_BillsAMembersOpenDaysAgainAtTheHighestPrice() public {
        _publish(_tariff());
        _join(alice);
        vm.warp(DAY + 30 days);
        _run(DAY, alice, _day(reading(-1)));
        meter = operator;
        _appoint();
        _offerSupply(supplier);
        _run(DAY, alice, _day(reading(-50)));
        bytes memory prices = repeat(bytes.concat(price(20), price(-6)), 24);
        vm.prank(operator);
        periods.publishPrices(DAY + 1 days, prices);
        _must(operator, address(metering), _runCall(DAY + 1 days, prices, alice, _day(reading(-20))));
        _assertGain(alice, -600 - 400);
    }

    function test_Operator_SpendsAStandingBidsLimitInEveryRound() public {
        bytes[] memory load = new bytes[](1);
        load[0] = payload(order(TAKER, 0, 1, 5 * KWH, 20 * PRICE));
        vm.prank(retailer);
        bidding.leaveStandingBid(retailer, RoundShape(Rule.Nodal, 1, 3600), new bytes[](0), true, 100e6);
        for (uint256 i = 0; i < 10; ++i) {
            Terms memory terms = _terms(Rule.Nodal);
            terms.fixedLoadHash = keccak256(abi.encode(load));
            bidding.placeStandingBid(_open(terms), retailer, load);
        }
        vm.assertEq(_free(retailer), 0, "all is at stake");
    }

    function test_Operator_CannotSlipALargerCapacityInAheadOfABid() public {
        _register(alice, Role.Player, 1, 10_000);
        round = _open(Rule.Nodal);
        _bid(round, alice, BUY, 1, 1);
        _assertAccepted(10_000);
        _register(alice, Role.Player, 1, type(uint32).max);
        _bid(round, alice, BUY, 1, 1);
        _assertAccepted(10_000);
        _bid(_open(Rule.Nodal), alice, BUY, 1, 1);
        _assertAccepted(type(uint32).max);
        _register(alice, Role.Player, 1, 5000);
        _bid(round, alice, BUY, 1, 1);
        _assertAccepted(5000);
    }

    function test_Quorum_UnprovenNodal_ChargesTheRetailerTheCap() public {
        _supplyFixedLoad();
        _finish(_result(round, repeat(fill(5), 2), bytes.concat(price(7), price(20))));
        _assertGain(retailer, -100);
        _assertGain(dso, 65);
    }

    function test_Quorum_DayAhead_RunsStorageAtALossForTheBond() public {
        round = _open(Rule.DayAhead);
        _bid(round, alice, STORAGE, 10, 4);
        _bid(round, grid, SELL, 10, 7);
        bytes memory fills = abi.encodePacked(fill(10), uint128(100 * KWH * 1e9), fill(10), uint128(0));
        _finish(_result(round, fills, repeat(price(14), 4)));
        _assertGain(alice, -40);
        _assertGain(dso, -100);
    }

    function test_Quorum_Continuous_LeavesOrdersOutAndTakesEachLimit() public {
        round = _pair(Rule.Continuous);
        _finish(_result(round, bytes.concat(fillAt(5, 4), fillAt(5, 10)), ""));
        _assertGain(alice, 20);
        _assertGain(bob, -50);
    }

    function test_Quorum_RealTime_PaysTheBondForReactivePowerThatNoMeterReads() public {
        round = _open(Rule.RealTime);
        _bid(round, alice, SELL | REACTIVE, 5, 1);
        _clear(_result(round, fillAt(5, 20), ""));
        _meter(reading(0));
        _assertGain(alice, 100);
        _assertGain(dso, -100);
    }

    function test_Quorum_Flexibility_SetsFalseBaselines() public {
        round = _open(Rule.FlexUniform);
        _bid(round, alice, SELL, 2, 4);
        _bid(round, bob, SELL, 3, 4);
        // Both usually draw 8 kWh. Alice delivers, and Bob does not.
        _clear(_result(round, bytes.concat(fill(2), baseline(0), fill(3), baseline(-50)), price(20)));
        _meter(bytes.concat(reading(-6), reading(-8)));
        _assertGain(alice, -4);
        _assertGain(bob, 60);
    }

    function test_Quorum_Bilateral_PaysTheBondAsANegativeChargeOrMakesNoTrade() public {
        uint24 ignored = _pair(Rule.Bilateral);
        round = _pair(Rule.Bilateral);
        _clear(_result(ignored, new bytes(4), ""));
        _finish(_traded(round, Trade(0, alice, bob, 0, uint48(10 * KWH), 15e9, -10e9)));
        _deliver(ignored);
        _assertGain(alice, 150);
        _assertGain(bob, -50);
        _assertGain(dso, -100);
    }

    /// @dev The grid offers 10 kWh at 7, and the retailer needs 5 at bus 1.
    function _supplyFixedLoad() private {
        round = _open(Rule.Nodal);
        _bid(round, grid, SELL, 10, 7);
        _bid(round, retailer, order(TAKER, 0, 1, 5 * KWH, 20 * PRICE));
    }

    function _meter(bytes memory readings) private {
        _read(round, 0, readings);
        _settle(round, 0, readings);
    }

    function _withdraw(address account, uint96 amount) private {
        vm.prank(account);
        exchange.withdraw(account, amount);
    }

    function _assertAccepted(uint256 capacityW) private view {
        (uint256 importW, uint256 exportW) = exchange.acceptedCapacity(alice);
        vm.assertEq(importW, capacityW, "import");
        vm.assertEq(exportW, capacityW, "export");
    }
}
