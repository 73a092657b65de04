// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Bounds, OddDay, Rule, Tariff, Terms} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Nobody but the operator is the supplier on terms that it has not offered.
contract SuppliersTest is UnitTest {
    function test_OnlyTheOwnerOffers() public {
        _expect(operator, E.NotOwner.selector);
        periods.offerSupply(alice, meter, 1);
    }

    function test_APledgeIsNoOffer() public {
        supplier = alice;
        _appoint();
        vm.prank(alice);
        exchange.pledge(1);
        _unwilling(_tariff());
        _assertSupplier(_terms(Rule.Nodal), operator);
    }

    function test_OperatorStandsInForARoundThatTheOfferDoesNotCover() public {
        _offer(meter, 3e9);
        Terms memory terms = _terms(Rule.Nodal);
        terms.surplusPrice = 3e9;
        _assertSupplier(terms, dso);
        terms = _terms(Rule.Nodal);
        terms.surplusPrice = 3e9 + 1;
        _assertSupplier(terms, operator);
        terms = _terms(Rule.Nodal);
        (terms.surplusPrice, terms.shortfallPrice) = (-4e9, -3e9 - 1);
        _assertSupplier(terms, operator);
        _offer(stranger, 3e9);
        _assertSupplier(_terms(Rule.Nodal), operator);
    }

    function test_TariffNeedsAnOfferOfAllThatAKwhCanCost() public {
        Tariff memory tariff = _tariff();
        _offer(meter, 10e9 - 1);
        _unwilling(tariff);
        (tariff.networkFee, tariff.tax) = (4e9, 2e9);
        _offer(meter, 11e9 - 1);
        _unwilling(tariff);
        _offer(stranger, 11e9);
        _unwilling(tariff);
        _offer(meter, type(uint48).max);
        _unwilling(tariff);
        _offer(meter, 11e9);
        _publish(tariff);
    }

    function test_AHighImportPriceDoesNotOffsetTheFees() public {
        Tariff memory tariff = _tariff();
        (tariff.importBounds, tariff.tax) = (Bounds(12e9, 12e9), 11e9);
        _offer(meter, 10e9);
        _unwilling(tariff);
    }

    function test_ANewMeterAgentRunsATariffOnceItsSupplierAccepts() public {
        _publish(_tariff());
        address first = meter;
        meter = stranger;
        _appoint();
        _assertMeter(address(0));
        _offer(meter, 0);
        _assertMeter(stranger);
        // Withdrawing the offer must not stop the days of a tariff.
        _offer(address(0), 0);
        _assertMeter(stranger);
        meter = first;
        _appoint();
        _assertMeter(first);
    }

    function test_OperatorSuppliesWithNoOfferAndKeepsItsMeterAgentWhenItHandsOver() public {
        supplier = operator;
        _publish(_tariff());
        address first = meter;
        meter = stranger;
        _appoint();
        _assertMeter(stranger);
        vm.prank(operator);
        registry.transferOwnership(carol);
        vm.prank(operator = carol);
        registry.acceptOwnership();
        _assertMeter(address(0));
        meter = first;
        _appoint();
        _assertMeter(first);
    }

    function test_AMeterAgentThatWasDroppedCannotRunALaterTariff() public {
        address dropped = meter;
        meter = stranger;
        _appoint();
        _offerSupply(dso);
        _publish(_tariff());
        meter = dropped;
        _appoint();
        _assertMeter(address(0));
    }

    function test_SupplierEndsItsTariffThoughAnotherFollows() public {
        Tariff memory tariff = _tariff();
        _publish(tariff);
        (tariff.start, tariff.end, tariff.supplier) = (tariff.end, tariff.end + 1 days, operator);
        _publish(tariff);
        _expect(dso, E.NotOperator.selector);
        periods.endTariff(tariff.start);
        vm.prank(dso);
        periods.endTariff(DAY + 1 days);
        vm.assertEq(periods.getTariff(1).end, DAY + 1 days, "its own");
        vm.assertEq(periods.getTariff(2).end, tariff.end, "the other");
    }

    function test_TheOldKeyOfARecoveredOperatorCannotMakeItsAccountTheSupplier() public {
        supplier = operator;
        _publish(_tariff());
        vm.prank(operator);
        accounts.nameRecovery(operator, carol, 1 days, _inPerson());
        vm.prank(carol);
        accounts.startRecovery(operator);
        vm.warp(NOW + 1 days);
        vm.prank(carol);
        accounts.finishRecovery(operator);
        meter = stranger;
        _appoint();
        _assertMeter(address(0));
        Tariff memory tariff = _tariff();
        tariff.start += 2 days;
        _unwilling(tariff);
        vm.prank(operator);
        periods.endTariff(DAY + 1 days);
        Terms memory terms = _terms(Rule.Nodal);
        _expect(operator, E.AccountRecovered.selector);
        calendar.open(terms, "");
    }

    function _offer(address agent, uint48 highestPrice) private {
        vm.prank(dso);
        periods.offerSupply(dso, agent, highestPrice);
    }

    function _unwilling(Tariff memory tariff) private {
        _expect(operator, E.SupplierUnwilling.selector);
        periods.publishTariff(tariff, new OddDay[](0), "");
    }

    function _assertSupplier(Terms memory terms, address expected) private {
        _open(terms);
        vm.assertTrue(periods.getPeriod(terms.deliveryStart).supplier == expected, "the supplier");
    }

    function _assertMeter(address expected) private view {
        vm.assertTrue(periods.meterOf(DAY) == expected, "the meter agent");
    }
}
