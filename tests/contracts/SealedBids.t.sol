// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Role, Rule, Terms} from "../../contracts/Types.sol";
import {BUY, SELL, payload} from "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

contract SealedBidsTest is UnitTest {
    uint24 private round;
    uint256 private gate;
    bytes private data;

    /// @dev Bob has committed to his half of a `_pair`, for a bond of 5 tokens.
    function setUp() public override {
        super.setUp();
        Terms memory terms = _terms(Rule.Nodal);
        (terms.bidding.revealWindowS, terms.revealBondMicro) = (300, 5e6);
        (round, gate, data) = (_open(terms), terms.bidding.gateCloses, payload(_order(bob, BUY, 10, 10)));
        vm.prank(bob);
        bidding.commit(round, _seal(round, bob, data));
    }

    function test_RevealedBidSettlesLikeAnyOther() public {
        _bid(round, alice, SELL, 10, 4);
        vm.warp(gate);
        _must(bob, address(bidding), abi.encodeCall(bidding.reveal, (round, data, "salt")));
        vm.assertEq(_locked(bob), 100e6, "collateral in place of the bond");
        _refusedCall(oracles[0], address(clearing), _postCall(_atSeven(round), 0), E.NotClearingTime.selector);
        _finish(_atSeven(round));
        _assertGain(bob, -70);
    }

    function test_OnlyTradersCommitAndOnlyInSealedRounds() public {
        uint24 plain = _open(Rule.Nodal);
        _expect(alice, E.NotSealed.selector);
        bidding.commit(plain, "hash");
        _expect(stranger, E.NotRegistered.selector);
        bidding.commit(round, "hash");
        // A requester could never reveal, and would only lose its bond.
        _expect(requester, E.NotRegistered.selector);
        bidding.commit(round, "hash");
    }

    function test_BondIsLockedOnceAndReturnedOnce() public {
        vm.prank(bob);
        bidding.commit(round, "another");
        vm.assertEq(_locked(bob), 5e6, "locked");
        vm.prank(bob);
        bidding.uncommit(round);
        _assertGain(bob, 0);
        _expect(bob, E.NoCommitment.selector);
        bidding.uncommit(round);
    }

    function test_CommitmentBindsOnceTheGateCloses() public {
        vm.warp(gate);
        _expect(bob, E.GateClosed.selector);
        bidding.uncommit(round);
        _expect(bob, E.GateClosed.selector);
        bidding.commit(round, "another");
        _expect(bob, E.CommitmentMismatch.selector);
        bidding.reveal(round, payload(_order(bob, BUY, 10, 9)), "salt");
        _expect(bob, E.CommitmentMismatch.selector);
        bidding.reveal(round, data, "pepper");
    }

    function test_SealingWithdrawsTheOpenBidAndBarsAnother() public {
        _bid(round, alice, SELL, 10, 4);
        _must(alice, address(bidding), abi.encodeCall(bidding.commit, (round, "hash")));
        vm.assertTrue(books[round][0].replaced, "withdrawn");
        vm.assertEq(_locked(alice), 5e6, "only the bond");
        _expect(bob, E.BidIsSealed.selector);
        exchange.bid(round, data);
        _expect(bob, E.BidIsSealed.selector);
        exchange.cancel(round, 0);
        vm.prank(bob);
        bidding.uncommit(round);
        _bid(round, bob, BUY, 10, 10);
        books[round][0].replaced = false;
        _refused(_atSeven(round), E.BookIncomplete.selector);
    }

    function test_EmptySealedBidCannotBeRevealedForFree() public {
        vm.prank(bob);
        bidding.commit(round, _seal(round, bob, ""));
        vm.warp(gate);
        _expect(bob, E.MalformedBid.selector);
        bidding.reveal(round, "", "salt");
    }

    function test_BidThatCouldNeverBeRevealedCannotBeSealed() public {
        for (uint256 i = 0; i < 254; ++i) {
            vm.prank(alice);
            exchange.cancel(round, 0);
        }
        _expect(alice, E.TooManyRevisions.selector);
        bidding.commit(round, "hash");
    }

    function test_CopiedCommitmentCannotBeRevealed() public {
        _register(alice, Role.Player, 2, CAPACITY_W);
        vm.prank(alice);
        bidding.commit(round, _seal(round, bob, data));
        vm.warp(gate);
        _expect(alice, E.CommitmentMismatch.selector);
        bidding.reveal(round, data, "salt");
    }

    function test_RevealOnlyInItsWindow() public {
        vm.warp(gate - 1);
        _expect(bob, E.NotRevealTime.selector);
        bidding.reveal(round, data, "salt");
        vm.warp(gate + 300);
        _expect(bob, E.NotRevealTime.selector);
        bidding.reveal(round, data, "salt");
    }

    function test_UnrevealedBondGoesToTheSponsorOnce() public {
        vm.warp(gate + 299);
        _expect(stranger, E.DeadlineNotReached.selector);
        bidding.forfeit(round, bob);
        vm.warp(gate + 300);
        bidding.forfeit(round, bob);
        _assertGain(bob, -5);
        vm.assertEq(_free(dso), 5e6, "forfeited");
        _expect(stranger, E.NoCommitment.selector);
        bidding.forfeit(round, bob);
    }

    function test_OperatorCannotTakeTheBondByChangingTheRegistration() public {
        _register(bob, Role.Player, 2, 0);
        vm.warp(gate + 300);
        bidding.forfeit(round, bob);
        _assertGain(bob, 0);
    }
}
