// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Role, Rule} from "../../contracts/Types.sol";
import {Consent} from "../../contracts/interfaces/IAccounts.sol";
import {SignedBid} from "../../contracts/interfaces/IBidding.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {Result} from "./support/Fixture.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";
import {Wallet} from "./support/Wallet.sol";

/// @notice Who speaks for an account: its key, a contract wallet, a bidding key or a recovery address.
contract AccountsTest is UnitTest {
    address private agent = _person(50);
    address private heir = _person(51);

    function test_OnlyTheOwnerActsWithoutASignature() public {
        _notOwner(abi.encodeCall(accounts.withdraw, (alice, stranger, 1, _inPerson())));
        _notOwner(abi.encodeCall(accounts.join, (alice, 1, 0, 0, 0, _inPerson())));
        _notOwner(abi.encodeCall(accounts.giveNotice, (alice, _inPerson())));
        _notOwner(abi.encodeCall(accounts.nameBiddingKey, (alice, stranger, _inPerson())));
        _notOwner(abi.encodeCall(accounts.nameRecovery, (alice, stranger, 1 days, _inPerson())));
        _notOwner(abi.encodeCall(accounts.vetoRecovery, (alice, _inPerson())));
        _notOwner(abi.encodeCall(accounts.voidSignatures, (alice, _inPerson())));
    }

    function test_EveryActionCanBeSignedAndRelayed() public {
        _publish(_tariff());
        string memory kind = "Joining(address account,uint8 tariff,uint32 from,uint32 importW,uint32 exportW";
        Consent memory consent = _consent(alice, kind, abi.encode(1, DAY, CAPACITY_W, CAPACITY_W));
        accounts.join(alice, 1, DAY, CAPACITY_W, CAPACITY_W, consent);
        // The operator needs no signature for this, but one that it relays is used up.
        consent = _consent(alice, "Leaving(address account", "");
        vm.prank(operator);
        accounts.giveNotice(alice, consent);
        vm.assertEq(metering.membership(1, alice).until, NOW + 1, "left");
        consent = _consent(alice, "BiddingKey(address account,address key", abi.encode(agent));
        accounts.nameBiddingKey(alice, agent, consent);
        consent = _consent(
            alice, "Recovery(address account,address recovery,uint32 delayS", abi.encode(heir, 1 days)
        );
        accounts.nameRecovery(alice, heir, 1 days, consent);
        accounts.vetoRecovery(alice, _consent(alice, "Veto(address account", ""));
        vm.assertEq(accounts.nonces(alice), 5, "nonces used");
        accounts.voidSignatures(alice, _consent(alice, "Voiding(address account", ""));
    }

    function test_PermitDepositsOnceAndOnlyForItsSigner() public {
        vm.prank(alice);
        token.mintAndApprove(address(0x1), 10e6);
        bytes32 hash =
            keccak256("Permit(address owner,address spender,uint256 value,uint256 nonce,uint256 deadline)");
        hash = keccak256(abi.encode(hash, alice, accounts, 5e6, 0, NOW));
        (uint8 v, bytes32 r, bytes32 s) =
            vm.sign(keyOf[alice], keccak256(abi.encodePacked("\x19\x01", token.DOMAIN_SEPARATOR(), hash)));
        bytes4 refusal = bytes4(keccak256("ERC2612InvalidSigner(address,address)"));
        _expect(stranger, refusal);
        accounts.depositWithPermit(stranger, 5e6, NOW, v, r, s);
        accounts.depositWithPermit(alice, 5e6, NOW, v, r, s);
        _assertGain(alice, 5);
        _expect(stranger, refusal);
        accounts.depositWithPermit(alice, 5e6, NOW, v, r, s);
    }

    function test_WalletBidsTradesApprovesAndWithdraws() public {
        alice = _wallet(alice);
        _admit(alice, Role.Player, 1);
        oracles = [_wallet(oracles[0]), _wallet(oracles[1])];
        if (oracles[0] > oracles[1]) oracles = [oracles[1], oracles[0]];
        _appoint();
        uint24 round = _open(Rule.Bilateral);
        SignedBid[] memory bids = _signedBid(round, alice, 0, payload(_order(alice, SELL, 10, 4)));
        _must(stranger, address(bidding), abi.encodeCall(bidding.relay, (round, bids)));
        _bid(round, bob, BUY, 10, 10);
        _finish(_traded(round, _trade()));
        accounts.withdraw(alice, stranger, 1030e6, _signedWithdrawal(alice, stranger, 1030e6));
        vm.assertEq(token.balanceOf(stranger), 1030e6, "withdrawn");
    }

    function test_WalletThatDisownsItsSignaturesIsNotBound() public {
        alice = _wallet(alice);
        _admit(alice, Role.Player, 1);
        uint24 round = _pair(Rule.Bilateral);
        Wallet(alice).stop();
        _badBid(round, _signedBid(round, alice, 1, ""));
        _badWithdrawal(_signedWithdrawal(alice, stranger, 1));
        _refused(_traded(round, _trade()), E.TradeNotSigned.selector);
    }

    function test_BiddingKeyBidsAndTradesButNeverWithdraws() public {
        _nameKey(agent);
        keyOf[alice] = keyOf[agent];
        uint24 round = _open(Rule.Bilateral);
        SignedBid[] memory bids = _signedBid(round, alice, 0, payload(_order(alice, SELL, 10, 4)));
        _must(agent, address(bidding), abi.encodeCall(bidding.relay, (round, bids)));
        _bid(round, bob, BUY, 10, 10);
        _finish(_traded(round, _trade()));
        _assertGain(alice, 30);
        _badWithdrawal(_signedWithdrawal(alice, stranger, 1));
        _expect(agent, E.NotOwner.selector);
        accounts.withdraw(alice, agent, 1, _inPerson());
    }

    function test_RevokedBiddingKeyBindsNobody() public {
        _nameKey(agent);
        uint24 round = _pair(Rule.Bilateral);
        keyOf[alice] = keyOf[agent];
        _nameKey(address(0));
        _badBid(round, _signedBid(round, alice, 1, ""));
        _refused(_traded(round, _trade()), E.TradeNotSigned.selector);
    }

    function test_VoidingKillsEveryOutstandingSignature() public {
        uint24 round = _pair(Rule.Bilateral);
        SignedBid[] memory bids = _signedBid(round, alice, 1, "");
        Consent memory consent = _signedWithdrawal(alice, stranger, 1);
        Result memory result = _traded(round, _trade());
        vm.prank(alice);
        accounts.voidSignatures(alice, _inPerson());
        _badBid(round, bids);
        _badWithdrawal(consent);
        vm.assertEq(exchange.nextRevision(round, alice, 0), uint256(257), "the next revision");
        _refused(result, E.TradeNotSigned.selector);
        // The bid that is in the book stands, and new signatures work.
        _finish(_traded(round, _trade()));
        vm.prank(alice);
        exchange.withdraw(alice, 1030e6);
    }

    function test_RecoveryNeedsItsAddressAndItsDelay() public {
        _expect(alice, E.BadRecoveryDelay.selector);
        accounts.nameRecovery(alice, heir, 1 days - 1, _inPerson());
        _nameRecovery(alice);
        _notDue();
        _expect(operator, E.NotRecovery.selector);
        accounts.startRecovery(alice);
        vm.prank(heir);
        accounts.startRecovery(alice);
        vm.warp(NOW + 1 days - 1);
        _notDue();
        vm.warp(NOW + 1 days);
        _expect(operator, E.NotRecovery.selector);
        accounts.finishRecovery(alice);
        vm.prank(heir);
        accounts.finishRecovery(alice);
        vm.prank(heir);
        accounts.withdraw(alice, heir, 1000e6, _inPerson());
        vm.assertEq(token.balanceOf(heir), 1000e6, "recovered");
    }

    function test_OwnerVetoesARecoveryOrDropsItsAddress() public {
        _nameRecovery(alice);
        vm.prank(heir);
        accounts.startRecovery(alice);
        vm.warp(NOW + 1 days);
        vm.prank(alice);
        accounts.vetoRecovery(alice, _inPerson());
        _notDue();
        vm.prank(alice);
        accounts.nameRecovery(alice, address(0), 0, _inPerson());
        _expect(heir, E.NotRecovery.selector);
        accounts.startRecovery(alice);
    }

    function test_RecoveredAccountsOldKeysCanDoNothing() public {
        _nameKey(agent);
        _recover(alice);
        uint24 round = _open(Rule.Nodal);
        bytes memory data = payload(_order(alice, BUY, 1, 1));
        _recovered(address(exchange), abi.encodeCall(exchange.withdraw, (alice, 1)));
        _recovered(address(exchange), abi.encodeCall(exchange.pledge, (1)));
        _recovered(address(exchange), abi.encodeCall(exchange.forgive, (bob, 1)));
        _recovered(address(exchange), abi.encodeCall(exchange.bid, (round, data)));
        _recovered(address(exchange), abi.encodeCall(exchange.bidPart, (round, 0, data)));
        _recovered(address(exchange), abi.encodeCall(exchange.amend, (round, "", data)));
        _recovered(address(exchange), abi.encodeCall(exchange.cancel, (round, 0)));
        _recovered(address(bidding), abi.encodeCall(bidding.commit, (round, "hash")));
        _recovered(address(bidding), abi.encodeCall(bidding.uncommit, (round)));
        _recovered(address(bidding), abi.encodeCall(bidding.reveal, (round, data, "salt")));
        _expect(alice, E.NotOwner.selector);
        accounts.withdraw(alice, alice, 1, _inPerson());
        _badWithdrawal(_signedWithdrawal(alice, stranger, 1));
        _badBid(round, _signedBid(round, alice, 256, data));
        keyOf[alice] = keyOf[agent];
        _badBid(round, _signedBid(round, alice, 256, data));
        keyOf[alice] = keyOf[heir];
        bidding.relay(round, _signedBid(round, alice, 256, data));
        vm.assertEq(_locked(alice), 1e6, "the new owner's bid");
    }

    function test_RecoveredAccountsKeyIsRefusedAnywhereInABatch() public {
        _recover(alice);
        uint24 round = _open(Rule.Nodal);
        (bytes memory bobs, bytes memory hers) = (_packed(round, bob), _packed(round, alice));
        _expect(stranger, E.BadSignature.selector);
        bidding.relayPacked(round, bytes.concat(bobs, hers));
        keyOf[alice] = keyOf[heir];
        bidding.relayPacked(round, bytes.concat(bobs, _packed(round, alice)));
        vm.assertEq(_locked(alice), 1e6, "the new owner's bid");
    }

    function test_RecoveredAccountsKeyBidsAgainIfItsOwnerSaysSo() public {
        _recover(alice);
        uint24 round = _open(Rule.Nodal);
        bytes memory data = payload(_order(alice, BUY, 1, 1));
        uint256 before = vm.snapshotState();
        vm.prank(heir);
        accounts.nameBiddingKey(alice, alice, _inPerson());
        bidding.relay(round, _signedBid(round, alice, exchange.nextRevision(round, alice, 0), data));
        vm.assertEq(_locked(alice), 1e6, "as the bidding key");
        vm.revertToStateAndDelete(before);

        vm.prank(heir);
        accounts.nameRecovery(alice, alice, 1 days, _inPerson());
        vm.prank(alice);
        accounts.startRecovery(alice);
        vm.warp(block.timestamp + 1 days);
        vm.prank(alice);
        accounts.finishRecovery(alice);
        round = _open(Rule.Nodal);
        bidding.relay(round, _signedBid(round, alice, exchange.nextRevision(round, alice, 0), data));
        vm.assertEq(_locked(alice), 1e6, "as the owner");
    }

    function test_RecoveredRequestersOldKeyOpensNothing() public {
        _recover(requester);
        _expect(requester, E.AccountRecovered.selector);
        calendar.open(_terms(Rule.FlexUniform), "");
    }

    function test_RecoveredDsoGetsItsPledgeAndItsBondsBack() public {
        uint24 round = _open(Rule.Nodal);
        _recover(dso);
        _cancelRound(round);
        vm.prank(heir);
        accounts.withdraw(dso, heir, 1000e6, _inPerson());
    }

    function test_RecoveredSuppliersTariffIsEndedByItsNewOwner() public {
        _publish(_tariff());
        _recover(supplier);
        _expect(supplier, E.NotOperator.selector);
        periods.endTariff(DAY + 2 days);
        vm.prank(heir);
        periods.endTariff(DAY + 2 days);
    }

    function _wallet(address key) private returns (address wallet) {
        wallet = address(new Wallet(key));
        keyOf[wallet] = keyOf[key];
    }

    function _packed(uint24 round, address account) private view returns (bytes memory) {
        uint16 revision = exchange.nextRevision(round, account, 0);
        SignedBid memory bid = _signedBid(round, account, revision, payload(_order(account, BUY, 1, 1)))[0];
        return
            abi.encodePacked(account, revision, uint16(0), uint16(18), uint16(65), bid.payload, bid.signature);
    }

    function _nameKey(address key) private {
        vm.prank(alice);
        accounts.nameBiddingKey(alice, key, _inPerson());
    }

    function _nameRecovery(address account) private {
        vm.prank(account);
        accounts.nameRecovery(account, heir, 1 days, _inPerson());
    }

    function _recover(address account) private {
        _nameRecovery(account);
        vm.prank(heir);
        accounts.startRecovery(account);
        vm.warp(block.timestamp + 1 days);
        vm.prank(heir);
        accounts.finishRecovery(account);
    }

    function _notOwner(bytes memory data) private {
        _refusedCall(stranger, address(accounts), data, E.NotOwner.selector);
    }

    function _notDue() private {
        _expect(heir, E.RecoveryNotDue.selector);
        accounts.finishRecovery(alice);
    }

    function _recovered(address target, bytes memory data) private {
        _refusedCall(alice, target, data, E.AccountRecovered.selector);
    }

    function _badBid(uint24 round, SignedBid[] memory bids) private {
        _expect(stranger, E.BadSignature.selector);
        bidding.relay(round, bids);
    }

    function _badWithdrawal(Consent memory consent) private {
        _expect(stranger, E.BadSignature.selector);
        accounts.withdraw(alice, stranger, 1, consent);
    }

    function _trade() private view returns (Trade memory) {
        return Trade(0, alice, bob, 0, uint48(5 * KWH), 6e9, 0);
    }
}
