// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule} from "../../contracts/Types.sol";
import {Consent} from "../../contracts/interfaces/IAccounts.sol";
import {Token} from "./support/Api.sol";
import {E} from "./support/Errors.sol";
import {OddToken} from "./support/OddToken.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

contract EscrowTest is UnitTest {
    function test_OnlyFreeMoneyLeaves() public {
        _pair(Rule.Nodal);
        _expect(bob, E.InsufficientFunds.selector);
        exchange.withdraw(bob, 900e6 + 1);
        vm.prank(bob);
        exchange.withdraw(stranger, 900e6);
        vm.assertEq(token.balanceOf(stranger), 900e6, "received");
        vm.assertEq(exchange.totalOwed(), 6100e6, "owed");
    }

    function test_MoneyCannotGoWhereNobodyOwnsIt() public {
        address[2] memory nobody = [address(0), address(exchange)];
        vm.prank(alice);
        token.mintAndApprove(address(exchange), 2);
        for (uint256 i = 0; i < 2; ++i) {
            _expect(alice, E.BadRecipient.selector);
            exchange.deposit(nobody[i], 1);
            _expect(alice, E.BadRecipient.selector);
            exchange.withdraw(nobody[i], 1);
        }
    }

    function test_DepositsStopAtNinetySixBits() public {
        vm.prank(alice);
        token.mintAndApprove(address(exchange), 2 ** 96);
        _expect(alice, E.SafeCastOverflowedUintDowncast.selector);
        exchange.deposit(alice, 2 ** 96);
    }

    function test_SignedWithdrawalWorksOnceAndOnlyAsSigned() public {
        Consent memory consent = _signedWithdrawal(alice, bob, 5);
        _expect(stranger, E.BadSignature.selector);
        accounts.withdraw(alice, stranger, 5, consent);
        _expect(stranger, E.BadSignature.selector);
        accounts.withdraw(alice, bob, 6, consent);
        _expect(stranger, E.BadSignature.selector);
        accounts.withdraw(carol, bob, 5, consent);
        accounts.withdraw(alice, bob, 5, consent);
        vm.assertEq(token.balanceOf(bob), 5, "received");
        _expect(stranger, E.BadSignature.selector);
        accounts.withdraw(alice, bob, 5, consent);
    }

    function test_SignedWithdrawalExpiresAndStaysOnItsChain() public {
        Consent memory consent = _signedWithdrawal(alice, bob, 5);
        vm.chainId(5);
        _expect(stranger, E.BadSignature.selector);
        accounts.withdraw(alice, bob, 5, consent);
        vm.warp(consent.deadline + 1);
        _expect(stranger, E.SignatureExpired.selector);
        accounts.withdraw(alice, bob, 5, consent);
    }

    function test_GarbageIsNotTheZeroAddressSignature() public {
        _expect(stranger, E.BadSignature.selector);
        accounts.withdraw(address(0), bob, 0, Consent(block.timestamp, "garbage"));
    }

    function test_PledgeIsTheDsosToChangeUntilARoundTakesIt() public {
        _open(Rule.Nodal);
        _expect(dso, E.InsufficientFunds.selector);
        exchange.pledge(900e6 + 1);
        vm.prank(dso);
        exchange.pledge(99e6);
        vm.assertEq(_free(dso), 801e6, "free");
        _expect(operator, E.InsufficientPledge.selector);
        calendar.open(_terms(Rule.Nodal), "");
    }

    function test_RoundSettlesWithZeroDecimals() public {
        _settleWith(0);
    }

    function test_RoundSettlesWithEighteenDecimals() public {
        _settleWith(18);
    }

    function test_NineteenDecimalsAreRefused() public {
        _refusedCall(operator, address(this), abi.encodeCall(this.start, (19)), E.UnsupportedToken.selector);
    }

    function start(uint8 decimals) external {
        _setUp(decimals);
    }

    function _settleWith(uint8 decimals) private {
        _setUp(decimals);
        uint24 round = _pair(Rule.Nodal);
        vm.assertEq(_locked(bob), 100 * unit, "locked");
        _finish(_atSeven(round));
        _assertGain(alice, 70);
        _assertGain(bob, -70);
    }
}

contract OddTokenTest is UnitTest {
    OddToken private odd;

    function setUp() public override {
        odd = new OddToken();
        _setUp(Token(address(odd)));
    }

    function test_TokenThatReturnsNothingWorks() public {
        odd.answer(OddToken.Answer.Nothing);
        _fund(alice, 7);
        vm.prank(alice);
        exchange.withdraw(alice, 1000e6 + 7);
        vm.assertEq(odd.balanceOf(alice), 1000e6 + 7, "withdrawn");
    }

    function test_TokenThatReturnsFalseChangesNoBalance() public {
        odd.answer(OddToken.Answer.False);
        _expect(alice, E.SafeERC20FailedOperation.selector);
        exchange.deposit(alice, 1);
        _expect(alice, E.SafeERC20FailedOperation.selector);
        exchange.withdraw(alice, 1);
    }

    function test_FeeFallsOnWhoeverMovesTheTokens() public {
        odd.chargeFee(100);
        _fund(alice, 100e6);
        _assertGain(alice, 99);
        vm.prank(bob);
        exchange.withdraw(bob, 100e6);
        vm.assertEq(odd.balanceOf(bob), 99e6, "received");
        vm.assertEq(odd.balanceOf(address(exchange)), exchange.totalOwed(), "solvent");
    }

    function test_BlockedAccountHoldsUpNobody() public {
        uint24 round = _pair(Rule.Nodal);
        odd.blockAccount(alice);
        _finish(_atSeven(round));
        vm.prank(bob);
        exchange.withdraw(bob, 930e6);
        _expect(alice, OddToken.Blocked.selector);
        exchange.withdraw(alice, 1070e6);
        _assertGain(alice, 70);
    }

    function test_FrozenExchangeStopsWithdrawalsButNotRounds() public {
        uint24 round = _pair(Rule.Nodal);
        odd.blockAccount(address(exchange));
        _finish(_atSeven(round));
        _expect(bob, OddToken.Blocked.selector);
        exchange.withdraw(bob, 1);
    }

    function test_ReenteredDepositIsNotCountedTwice() public {
        vm.prank(address(odd));
        odd.mintAndApprove(address(exchange), 50e6);
        odd.callBack(address(exchange), abi.encodeCall(exchange.deposit, (alice, 50e6)));
        _fund(alice, 1e6);
        _assertGain(alice, 1);
        _assertStopped();
    }

    function test_WithdrawalCannotBeReentered() public {
        _fund(address(odd), 50e6);
        odd.callBack(address(exchange), abi.encodeCall(exchange.withdraw, (stranger, 50e6)));
        vm.prank(alice);
        exchange.withdraw(alice, 1e6);
        _assertStopped();
    }

    function test_PermitThatTheTokenIgnoresMovesNothing() public {
        _expect(stranger, E.PermitNotUsed.selector);
        accounts.depositWithPermit(alice, 0, 0, 0, 0, 0);
    }

    function test_DepositByPermitCannotBeReentered() public {
        odd.supportPermits();
        odd.callBack(address(accounts), abi.encodeCall(accounts.depositWithPermit, (bob, 0, 0, 0, 0, 0)));
        accounts.depositWithPermit(alice, 0, 0, 0, 0, 0);
        _assertStopped();
    }

    function _assertStopped() private view {
        vm.assertEq(odd.callbackReason(), bytes.concat(E.ReentrancyGuardReentrantCall.selector), "the error");
        vm.assertEq(odd.balanceOf(address(exchange)), exchange.totalOwed(), "solvent");
    }
}
