// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule, Terms} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E, PANIC} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Charges, and what becomes of those that a balance cannot cover.
contract DebtsTest is UnitTest {
    function test_ShortfallPastTheCollateralComesOutOfTheBalance() public {
        _meterPair(0);
        _assertGain(alice, 70 - 120);
        _bid(_open(Rule.Nodal), alice, BUY, 1, 1);
    }

    function test_ShortfallPastTheBalanceIsDebtThatStopsBidsAndWithdrawals() public {
        _meterPair(-90);
        vm.assertEq(exchange.owed(alice, dso), 130e6, "1,200 less the pay and the balance");
        _assertGain(bob, -70);
        Terms memory terms = _terms(Rule.Nodal);
        (terms.bidding.revealWindowS, terms.bidding.bondPrice) = (60, 0);
        uint24 round = _open(terms);
        // This bid needs no collateral.
        bytes memory data = payload(_order(alice, SELL, 1, 1));
        _inDebt(address(exchange), abi.encodeCall(exchange.bid, (round, data)));
        _inDebt(address(exchange), abi.encodeCall(exchange.bidPart, (round, 0, data)));
        _inDebt(address(exchange), abi.encodeCall(exchange.amend, (round, "", data)));
        _inDebt(address(bidding), abi.encodeCall(bidding.relay, (round, _signedBid(round, alice, 0, data))));
        _inDebt(address(bidding), abi.encodeCall(bidding.commit, (round, "hash")));
        _fund(alice, 100e6);
        vm.assertEq(_debt(alice), 30e6, "paid in part");
        _inDebt(address(exchange), abi.encodeCall(exchange.withdraw, (alice, 1)));
        _fund(alice, 31e6);
        _assertGain(alice, -999);
        vm.assertEq(_free(dso), 1200e6, "the supplier is whole");
        _bid(round, alice, BUY, 1, 1);
    }

    function test_SurplusThatTheSupplierCannotPayIsOwed() public {
        vm.prank(dso);
        exchange.pledge(150e6);
        vm.prank(dso);
        exchange.withdraw(dso, 850e6);
        Terms memory terms = _terms(Rule.Nodal);
        terms.surplusPrice = 10e9;
        _meterPair(terms, 30);
        vm.assertEq(exchange.owed(dso, alice) + _free(alice), 1270e6, "nothing is lost");
        exchange.repay(dso);
        vm.assertEq(_debt(dso), 50e6, "the pledge and the bond have paid the rest");
        _fund(dso, 50e6);
        _assertGain(alice, 270);
    }

    function test_FreedCollateralAndProceedsRepayAtOnce() public {
        uint24 round = _pair(Rule.Nodal);
        _bid(round, carol, BUY, 10, 10);
        _charge(carol, provider, 1030);
        _charge(alice, provider, 1030);
        _must(carol, address(exchange), abi.encodeCall(exchange.cancel, (round, 0)));
        vm.assertEq(_debt(carol), 30e6, "after the freed collateral");
        _finish(_atSeven(round));
        _assertGain(alice, 70 - 1030);
    }

    function test_OldestDebtIsRepaidFirst() public {
        _charge(stranger, alice, 10);
        _charge(stranger, bob, 10);
        _charge(stranger, carol, 10);
        _charge(stranger, alice, 5);
        _fund(stranger, 20e6);
        _assertGain(alice, 15);
        _assertGain(bob, 5);
        _assertGain(carol, 0);
        // A creditor that has been paid joins the queue again at its end.
        _charge(stranger, alice, 1);
        _fund(stranger, 15e6);
        vm.assertEq(exchange.owed(stranger, alice), 1e6, "last");
        _fund(stranger, 1e6);
        _charge(stranger, bob, 1);
        _fund(stranger, 1e6);
        _assertGain(bob, 11);
    }

    function test_MutualDebtsAreNetted() public {
        _charge(stranger, provider, 10);
        _charge(provider, stranger, 4);
        vm.assertEq(exchange.owed(stranger, provider), 6e6, "netted");
        _charge(provider, stranger, 7);
        vm.assertEq(_debt(stranger), 0, "cleared");
        vm.assertEq(exchange.owed(provider, stranger), 1e6, "reversed");
        _charge(stranger, stranger, 1);
        vm.assertEq(_debt(stranger), 0, "nobody owes itself");
    }

    function test_OnlyItsCreditorForgivesADebt() public {
        _charge(stranger, alice, 10);
        _charge(stranger, bob, 10);
        vm.prank(operator);
        exchange.forgive(stranger, 20e6);
        vm.assertEq(_debt(stranger), 20e6, "unchanged");
        vm.prank(alice);
        exchange.forgive(stranger, type(uint96).max);
        vm.prank(bob);
        exchange.forgive(stranger, 4e6);
        _fund(stranger, 7e6);
        _assertGain(alice, 0);
        _assertGain(bob, 6);
        _assertGain(stranger, -999);
    }

    function test_LongQueueOfCreditorsIsPaidInSteps() public {
        for (uint160 i = 0; i < 130; ++i) {
            _charge(stranger, address(1000 + i), 1);
        }
        _fund(stranger, 131e6);
        vm.assertEq(_debt(stranger), 66e6, "one step");
        _expect(stranger, E.InDebt.selector);
        exchange.withdraw(stranger, 1e6);
        exchange.repay(stranger);
        vm.prank(stranger);
        exchange.withdraw(stranger, 1e6);
        _assertGain(stranger, -1000);
    }

    /// @dev `pay` and `payHeld` take short cuts where nobody is in debt or short, and `transfer` takes none.
    function test_PayoutsEndAsPlainTransfersWould() public {
        for (uint256 i = 0; i < 100; ++i) {
            uint256 before = vm.snapshotState();
            _comparePayouts(uint256(keccak256(abi.encode(i))));
            vm.revertToStateAndDelete(before);
        }
    }

    function _comparePayouts(uint256 seed) private {
        uint24 round = _cleared();
        _fund(provider, (seed % 2000) * unit);
        (address[] memory payees, int96[] memory gains) = (new address[](12), new int96[](12));
        bytes memory payouts;
        for (uint256 i = 0; i < payees.length; ++i) {
            seed = uint256(keccak256(abi.encode(seed)));
            payees[i] = i == 0 ? provider : [alice, bob, carol][seed % 3];
            gains[i] = int96((int256((seed >> 8) % 21) - 10) * 100e6);
            payouts = bytes.concat(payouts, _payout(payees[i], 0, gains[i]));
        }
        uint256 before = vm.snapshotState();
        for (uint256 i = 0; i < payees.length; ++i) {
            _charge(provider, payees[i], gains[i] / 1e6);
        }
        bytes32 expected = _standings();

        vm.revertToStateAndDelete(before);
        before = vm.snapshotState();
        for (uint256 i = 0; i < payees.length; ++i) {
            vm.prank(address(metering));
            exchange.payHeld(payees[i], 0, 0, provider, gains[i]);
        }
        require(_standings() == expected, "payHeld");

        vm.revertToStateAndDelete(before);
        vm.prank(address(settlement));
        exchange.pay(round, payouts, provider, provider, 0, false);
        require(_standings() == expected, "pay");
    }

    function test_CounterpartyIsPaidOnceInItsOwnPayout() public {
        uint24 round = _cleared();
        // Alice holds 1,000 tokens, and has 100 left when her own payout comes.
        bytes memory payouts =
            bytes.concat(_payout(bob, 0, 900e6), _payout(alice, 0, -500e6), _payout(carol, 0, 300e6));
        vm.prank(address(settlement));
        exchange.pay(round, payouts, alice, provider, 0, false);
        vm.assertEq(exchange.owed(alice, carol), 200e6, "what she could not pay");
        _assertGain(carol, 100);
    }

    function test_PayoutEndsNoMoreCollateralThanIsLocked() public {
        uint24 round = _cleared();
        _expect(address(settlement), PANIC);
        exchange.pay(round, _payout(alice, 1, 0), dso, provider, 0, false);
    }

    function _cleared() private returns (uint24 round) {
        round = _open(Rule.Nodal);
        vm.prank(address(clearing));
        exchange.markCleared(round, 0);
    }

    function _payout(address account, uint48 lockMicro, int96 gainUnits) private pure returns (bytes memory) {
        return abi.encodePacked(account, uint96(0), lockMicro, uint8(255), uint8(0), gainUnits);
    }

    function _standings() private view returns (bytes32 hash) {
        address[4] memory all = [alice, bob, carol, provider];
        for (uint256 i = 0; i < all.length; ++i) {
            hash = keccak256(abi.encode(hash, _free(all[i]), _debt(all[i]), exchange.owed(provider, all[i])));
        }
    }

    function _meterPair(int256 aliceKwh) private {
        _meterPair(_terms(Rule.Nodal), aliceKwh);
    }

    function _meterPair(Terms memory terms, int256 aliceKwh) private {
        uint24 round = _pair(terms);
        _clear(_atSeven(round));
        vm.warp(busyUntil);
        _must(
            meter, address(settlement), _settleCall(round, 0, bytes.concat(reading(aliceKwh), reading(-10)))
        );
    }

    function _inDebt(address target, bytes memory data) private {
        _refusedCall(alice, target, data, E.InDebt.selector);
    }
}
