// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Committee, Parts, Phase, Role, Rule, Terms} from "../../contracts/Types.sol";
import {HeldLeg} from "../../contracts/interfaces/IMetering.sol";
import {BUY, payload, reading} from "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {Result} from "./support/Fixture.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Who may do what, and what follows when a key is lost or rotated.
contract RegistryTest is UnitTest {
    function test_OnlyTheOperatorRegistersAndAppoints() public {
        _expect(alice, E.OwnableUnauthorizedAccount.selector);
        registry.register(alice, Role.Retailer, 0, 1, 1, "", "");
        _expect(alice, E.OwnableUnauthorizedAccount.selector);
        registry.appoint(_committee());
    }

    function test_BadCommitteesAreRefused() public {
        _badCommittee(Committee(_ascending(200, 33), 2, meter, dso, provider, dso, arbiter));
        _badCommittee(Committee(oracles, 0, meter, dso, provider, dso, arbiter));
        _badCommittee(Committee(oracles, 4, meter, dso, provider, dso, arbiter));
        _badCommittee(Committee(oracles, 2, address(0), dso, provider, dso, arbiter));
        _badCommittee(Committee(oracles, 2, meter, address(0), provider, dso, arbiter));
        _badCommittee(Committee(oracles, 2, meter, dso, address(0), dso, arbiter));
        _badCommittee(Committee(oracles, 2, meter, dso, provider, address(0), arbiter));
        Committee memory next = _committee();
        next.oracles[1] = next.oracles[0];
        _badCommittee(next);
        next = _committee();
        next.oracles[0] = address(0);
        _badCommittee(next);
    }

    function test_OnlyTheirOwnPartsCommandTheContracts() public {
        Terms memory terms = _terms(Rule.Nodal);
        address target = address(exchange);
        _notAuthorized(target, abi.encodeCall(exchange.setConnection, (alice, Role.Grid, 0, 0, 0)));
        _notAuthorized(target, abi.encodeCall(exchange.withdrawFor, (alice, operator, 1)));
        _notAuthorized(target, abi.encodeCall(exchange.voidSignatures, (alice, true)));
        _notAuthorized(target, abi.encodeCall(exchange.seal, (1, alice, 1)));
        _notAuthorized(target, abi.encodeCall(exchange.unseal, (1, alice, operator)));
        _notAuthorized(target, abi.encodeCall(exchange.placeFor, (1, alice, 0, "")));
        _notAuthorized(target, abi.encodeCall(exchange.start, (dso, 0, terms.bidding, 0, 0)));
        _notAuthorized(target, abi.encodeCall(exchange.markCleared, (1, 0)));
        _notAuthorized(target, abi.encodeCall(exchange.voidRound, (1)));
        _notAuthorized(target, abi.encodeCall(exchange.pay, (1, "", dso, operator, 1, true)));
        _notAuthorized(target, abi.encodeCall(exchange.payHeld, (operator, 0, 1, dso, 0)));
        _notAuthorized(target, abi.encodeCall(exchange.transfer, (alice, operator, 1)));
        _notAuthorized(target, abi.encodeCall(exchange.setCover, (alice, 1, 1)));
        target = address(periods);
        _notAuthorized(target, abi.encodeCall(periods.place, (1, terms, 0, dso)));
        _notAuthorized(target, abi.encodeCall(periods.closeIfAlone, (1)));
        _notAuthorized(target, abi.encodeCall(periods.close, (1)));
        target = address(metering);
        _notAuthorized(target, abi.encodeCall(metering.join, (alice, 1, 0, 0, 0)));
        _notAuthorized(target, abi.encodeCall(metering.giveNotice, (alice)));
        _notAuthorized(target, abi.encodeCall(metering.hold, (1, new HeldLeg[](0))));
    }

    function test_TheExchangeKeepsThePhasesEvenAgainstItsParts() public {
        uint24 round = _pair(Rule.Nodal);
        _expect(address(settlement), E.WrongPhase.selector);
        exchange.pay(round, "", dso, provider, 0, true);
        _cancelRound(round);
        _expect(address(clearing), E.WrongPhase.selector);
        exchange.markCleared(round, 0);
    }

    function test_RoundCannotEndHavingPaidOutMoreThanItsEscrow() public {
        uint24 round = _pair(Rule.Nodal);
        _clear(_atSeven(round));
        _expect(address(settlement), E.SafeCastOverflowedUintDowncast.selector);
        exchange.pay(round, "", dso, provider, 100e6 + 1, true);
    }

    function test_PartsMadeForAnotherExchangeAreRefused() public {
        address foreign = address(metering);
        Parts memory parts = _deployParts();
        parts.metering = foreign;
        bytes memory data = abi.encodeCall(this.deployExchange, (parts));
        _refusedCall(operator, address(this), data, E.ForeignPart.selector);
    }

    function test_NewAccountsCapacityCountsInARoundThatIsOpenAlready() public {
        uint24 round = _open(Rule.Nodal);
        _admit(stranger, Role.Player, 0);
        _bid(round, stranger, BUY, 1, 1);
        (uint256 importW,) = exchange.acceptedCapacity(stranger);
        vm.assertEq(importW, CAPACITY_W, "accepted");
    }

    function test_RemovedMemberKeepsItsBidAndItsMoney() public {
        uint24 round = _pair(Rule.Nodal);
        _register(bob, Role.None, 2, 0);
        _expect(bob, E.NotRegistered.selector);
        exchange.bid(round, payload(_order(bob, BUY, 1, 1)));
        _finish(_atSeven(round));
        vm.prank(bob);
        exchange.withdraw(bob, 930e6);
        vm.assertEq(token.balanceOf(bob), 930e6, "withdrawn");
    }

    function test_OpenRoundKeepsItsCommitteeAndTheNextTakesTheNewOne() public {
        Result memory result = _atSeven(_pair(Rule.Nodal));
        address[] memory fresh = _ascending(200, 3);
        vm.prank(operator);
        registry.appoint(Committee(fresh, 2, stranger, dso, stranger, dso, arbiter));
        Result memory next = _atSeven(_pair(Rule.Nodal));

        _refused(next, E.NotOracle.selector);
        _refusedCall(fresh[0], address(clearing), _postCall(result, 0), E.NotOracle.selector);
        _clear(result);
        oracles = fresh;
        _clear(next);

        bytes memory readings = bytes.concat(reading(10), reading(-10));
        _read(result.round, 0, readings);
        _expect(stranger, E.NotMeter.selector);
        settlement.postReadings(result.round, 0, readings);
        _expect(meter, E.NotMeter.selector);
        settlement.postReadings(next.round, 0, readings);
        vm.warp(block.timestamp + 1 hours);
        vm.prank(stranger);
        settlement.postReadings(next.round, 0, readings);
    }

    function test_OneLostOracleKeyOfThreeStopsNothing() public {
        uint24 round = _pair(Rule.Nodal);
        (oracles[0], oracles[1]) = (oracles[2], oracles[1]);
        _finish(_atSeven(round));
        _assertGain(alice, 70);
    }

    function test_LostQuorumReturnsEverything() public {
        uint24 round = _pair(Rule.Nodal);
        _approve(round, _post(_atSeven(round)), oracles[0]);
        _cancelRound(round);
        _must(stranger, address(exchange), _releaseCall(round, 0, 2));
        _assertGain(alice, 0);
        _assertGain(bob, 0);
        _assertGain(dso, 0);
    }

    function test_OperatorCannotRenounce() public {
        _expect(operator, E.CannotRenounce.selector);
        registry.renounceOwnership();
    }

    function test_OperatorKeyRotatesInTwoSteps() public {
        vm.prank(operator);
        registry.transferOwnership(stranger);
        _expect(stranger, E.NotOperator.selector);
        calendar.open(_terms(Rule.Nodal), "");
        vm.prank(stranger);
        registry.acceptOwnership();
        _expect(operator, E.NotOperator.selector);
        calendar.open(_terms(Rule.Nodal), "");
        operator = stranger;
        _assertPhase(_open(Rule.Nodal), Phase.Open);
    }

    function test_TheLastOfThirtyTwoOraclesCounts() public {
        oracles = _ascending(200, 32);
        vm.prank(operator);
        registry.appoint(Committee(oracles, 32, meter, dso, provider, dso, arbiter));
        uint24 round = _pair(Rule.Nodal);
        bytes32 resultHash = _post(_atSeven(round));
        for (uint256 i = 0; i < 32; ++i) {
            _assertPhase(round, Phase.Open);
            _approve(round, resultHash, oracles[i]);
        }
        _assertPhase(round, Phase.Cleared);
    }

    function deployExchange(Parts memory parts) external {
        _deploy("Exchange", abi.encode(parts, token));
    }

    function _notAuthorized(address target, bytes memory data) private {
        _refusedCall(operator, target, data, E.NotAuthorized.selector);
    }

    function _badCommittee(Committee memory next) private {
        _expect(operator, E.BadCommittee.selector);
        registry.appoint(next);
    }
}
