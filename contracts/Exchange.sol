// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Book} from "./Book.sol";
import {Escrow} from "./Escrow.sol";
import {BidTerms, Member, Parts, Phase, Role, Round} from "./Types.sol";
import {IAccounts} from "./interfaces/IAccounts.sol";
import {ISignedBids} from "./interfaces/IBidding.sol";
import {IExchange, IExchangePart} from "./interfaces/IExchange.sol";
import {BidRules} from "./libraries/BidRules.sol";
import {Payouts} from "./libraries/Payouts.sol";
import {SignedBids} from "./libraries/SignedBids.sol";

/// @title The escrow and the rounds' books. It alone holds tokens.
/// @notice They share one address because a call between contracts would add a tenth to the gas of a bid. This
/// file has what the deployment's other contracts may ask of it. They are deployed just before it, and can never
/// be replaced.
contract Exchange is Book, IExchange {
    using SafeCast for uint256;
    using SafeCast for int256;

    address private immutable REGISTRY;
    address private immutable ACCOUNTS;
    address private immutable BIDDING;
    address private immutable CALENDAR;
    address private immutable CLEARING;
    address private immutable SETTLEMENT;
    address private immutable METERING;

    modifier only(address part) {
        _checkCaller(part);
        _;
    }

    constructor(Parts memory parts, IERC20Metadata token) Escrow(token) {
        (REGISTRY, ACCOUNTS, BIDDING, CALENDAR) =
        (parts.registry, parts.accounts, parts.bidding, parts.calendar);
        (CLEARING, SETTLEMENT, METERING) = (parts.clearing, parts.settlement, parts.metering);
        address[8] memory trusted =
            [REGISTRY, ACCOUNTS, BIDDING, CALENDAR, parts.periods, CLEARING, SETTLEMENT, METERING];
        for (uint256 i = 0; i < trusted.length; ++i) {
            // slither-disable-next-line calls-loop (eight views, at deployment)
            require(address(IExchangePart(trusted[i]).EXCHANGE()) == address(this), ForeignPart(trusted[i]));
        }
    }

    /// @inheritdoc IExchange
    function setConnection(address account, Role role, uint16 bus, uint32 importW, uint32 exportW)
        external
        only(REGISTRY)
    {
        // Whatever a new account bids, it bids under this capacity. Setting it now spares its first bid a write.
        if (_firstRounds[account] == 0) _acceptCapacity(account, importW, exportW);
        _firstRounds[account] = uint256(roundCount) + 1;
        Member storage settings = _members[account];
        (settings.role, settings.bus, settings.importW, settings.exportW) = (role, bus, importW, exportW);
    }

    /// @inheritdoc IExchange
    function withdrawFor(address account, address to, uint96 amount) external only(ACCOUNTS) {
        _withdraw(account, to, amount);
    }

    /// @inheritdoc IExchange
    function voidSignatures(address account, bool recovered) external only(ACCOUNTS) {
        Member storage settings = _members[account];
        // The count wraps around, so that voiding never fails. Only the owner can bring that about.
        unchecked {
            ++settings.signatureEpoch;
        }
        if (!recovered) return;
        settings.recovered = true;
        _pledge(account, 0);
    }

    /// @inheritdoc IExchange
    function seal(uint24 round, address account, uint48 bondMicro) external only(BIDDING) {
        _seal(round, account, bondMicro);
    }

    /// @inheritdoc IExchange
    function unseal(uint24 round, address account, address to) external only(BIDDING) {
        _unseal(round, account, to);
    }

    /// @inheritdoc IExchange
    function placeFor(uint24 round, address account, uint8 part, bytes calldata payload)
        external
        only(BIDDING)
        returns (uint256 lockMicro)
    {
        lockMicro = _place(Placement(round, account, part, 0), payload);
    }

    /// @inheritdoc IExchange
    function placeSigned(uint24 round, bytes calldata bids, uint256 byOwnKeys) external only(BIDDING) {
        Placement memory placement = Placement(round, address(0), 0, 0);
        for (uint256 offset = 0; offset < bids.length; byOwnKeys >>= 1) {
            // slither-disable-next-line unused-return (`Bidding` has checked the signature)
            (
                address account,
                uint16 revision,
                bytes calldata previous,
                bytes calldata payload,,
                uint256 next
            ) = SignedBids.read(bids, offset);
            offset = next;
            Member storage settings = _members[account];
            uint256 epoch = settings.signatureEpoch;
            if (settings.recovered && byOwnKeys & 1 != 0) _checkReinstated(account);
            if (revision != _nextRevision(round, account, 0, epoch)) {
                revert ISignedBids.BadSignature(account);
            }
            if (payload.length == 0) {
                _cancel(round, account, 0);
            } else {
                (placement.account, placement.amends) = (account, BidRules.checkAmendment(previous, payload));
                _place(placement, payload);
            }
        }
    }

    /// @inheritdoc IExchange
    function start(
        address sponsor,
        uint24 committee,
        BidTerms calldata bidding,
        uint32 resultDeadline,
        uint96 bond
    ) external only(CALENDAR) returns (uint24) {
        return _start(sponsor, committee, bidding, resultDeadline, bond);
    }

    /// @inheritdoc IExchange
    function dismiss(uint24 round) external only(CALENDAR) {
        (_bidTerms[round].gateCloses, _bidTerms[round].revealWindowS) = (0, 0);
        if (_rounds[round].phase != Phase.Cancelled) _end(round, Phase.Cancelled);
    }

    /// @inheritdoc IExchange
    function markCleared(uint24 round, uint32 payableAt) external only(CLEARING) {
        Round storage state = _inPhase(round, Phase.Open);
        (state.phase, state.payableAt) = (Phase.Cleared, payableAt);
    }

    /// @inheritdoc IExchange
    function voidRound(uint24 round) external only(CLEARING) {
        uint256 payableAt = _inPhase(round, Phase.Cleared).payableAt;
        require(block.timestamp < payableAt, TooLateToVoid(round, payableAt));
        _end(round, Phase.Cancelled);
    }

    /// @inheritdoc IExchange
    /// @dev Every lock and every credit passes through the round's escrow, and the sponsor gets what is left of
    /// it. So money is conserved whatever the credits are.
    function pay(
        uint24 round,
        bytes calldata payouts,
        address counterparty,
        address provider,
        uint96 toProvider,
        bool last
    ) external only(SETTLEMENT) {
        Round storage state = _inPhase(round, Phase.Cleared);
        require(block.timestamp >= state.payableAt, DeadlineNotReached(state.payableAt));
        (int256 paidUnits, int256 newlyHeldUnits) = _payAll(payouts, counterparty);
        if (toProvider != 0) _credit(provider, toProvider);
        if (newlyHeldUnits != 0) heldUnits += newlyHeldUnits.toInt128();
        state.escrowUnits -= (paidUnits + int256(uint256(toProvider))).toInt128();
        if (last) _end(round, Phase.Settled);
    }

    /// @inheritdoc IExchange
    function payHeld(
        address account,
        uint56 lockMicro,
        uint96 dueUnits,
        address counterparty,
        int256 gainUnits
    ) external only(METERING) {
        int256 releasedUnits = _gain(lockMicro, dueUnits);
        // Both terms are money in the escrow, which fits 96 bits.
        unchecked {
            if (releasedUnits != 0) heldUnits -= int128(releasedUnits);
        }
        Account storage payer = _accounts[counterparty];
        if (
            gainUnits <= _spare(payer) && account != counterparty
                && _payOutAtOnce(account, lockMicro, dueUnits, gainUnits)
        ) {
            _debit(payer, gainUnits);
        } else {
            _payOut(account, lockMicro, dueUnits, counterparty, gainUnits);
        }
    }

    /// @inheritdoc IExchange
    function transfer(address payer, address payee, int256 units) external only(METERING) {
        _transfer(payer, payee, units);
    }

    /// @inheritdoc IExchange
    function setCover(address account, uint40 coverMicro, uint32 until) external only(METERING) {
        (_members[account].coverMicro, _members[account].coverUntil) = (coverMicro, until);
    }

    /// @dev Pays every payout that is not held.
    /// @return paidUnits What all of them are due beyond their collateral.
    /// @return newlyHeldUnits The part of that which is held.
    function _payAll(bytes calldata payouts, address counterparty)
        private
        returns (int256 paidUnits, int256 newlyHeldUnits)
    {
        // While nobody is in debt or short, the counterparty runs up a tab, which spares a write for each payout.
        Account storage payer = _accounts[counterparty];
        (int256 tabUnits, int256 spareUnits) = (0, _spare(payer));
        // The calldata holds far fewer than 2^100 amounts of 97 bits.
        unchecked {
            for (uint256 offset = 0; offset < payouts.length; offset += Payouts.BYTES) {
                (address account, uint256 dueUnits, uint256 lockMicro, uint256 flags, int256 imbalanceUnits) =
                    Payouts.read(payouts, offset);
                int256 gainUnits = _gain(lockMicro, dueUnits);
                paidUnits += gainUnits;
                if (flags & Payouts.HELD != 0) {
                    newlyHeldUnits += gainUnits;
                } else if (
                    tabUnits + imbalanceUnits <= spareUnits && account != counterparty
                        && _payOutAtOnce(account, lockMicro, dueUnits, imbalanceUnits)
                ) {
                    tabUnits += imbalanceUnits;
                } else {
                    _debit(payer, tabUnits);
                    _payOut(account, lockMicro, dueUnits, counterparty, imbalanceUnits);
                    (tabUnits, spareUnits) = (0, _spare(payer));
                }
            }
        }
        _debit(payer, tabUnits);
    }

    /// @dev Does an account's side of `_payOut` in one write, and tells whether it did. It leaves alone an account
    /// that is in debt or cannot pay.
    function _payOutAtOnce(address account, uint256 lockMicro, uint256 dueUnits, int256 gainUnits)
        private
        returns (bool done)
    {
        Account storage balance = _accounts[account];
        (uint256 free, uint256 lockedMicro) = (balance.free, balance.lockedMicro);
        // A negative result wraps around, and so is too large for its field.
        unchecked {
            (free, lockedMicro) = (free + dueUnits + uint256(gainUnits), lockedMicro - lockMicro);
        }
        done = !balance.inDebt && ((free >> 96) | (lockedMicro >> 56)) == 0;
        if (done) _setFunds(balance, uint96(free), uint56(lockedMicro));
    }

    /// @dev Ends a lock and credits what is due. The charge for the same energy comes before older debts, because
    /// the collateral was locked for it.
    function _payOut(
        address account,
        uint256 lockMicro,
        uint256 dueUnits,
        address counterparty,
        int256 gainUnits
    ) private {
        Account storage balance = _accounts[account];
        // Both arguments were read from fields no wider than these.
        _setFunds(balance, balance.free + uint96(dueUnits), balance.lockedMicro - uint56(lockMicro));
        _transfer(counterparty, account, gainUnits);
        if (balance.inDebt) _repayOldest(account);
    }

    /// @dev Returns what an account is due beyond its own collateral, in token units.
    function _gain(uint256 lockMicro, uint256 dueUnits) private view returns (int256) {
        // Both terms have at most 96 bits.
        unchecked {
            return int256(dueUnits) - int256(_toUnits(lockMicro));
        }
    }

    /// @dev Refuses the key of a recovered account, unless it has since become the owner or the bidding key again.
    // slither-disable-next-line calls-loop (views of the deployment's own contract)
    function _checkReinstated(address account) private view {
        if (IAccounts(ACCOUNTS).ownerOf(account) == account) return;
        require(IAccounts(ACCOUNTS).biddingKeyOf(account) == account, ISignedBids.BadSignature(account));
    }

    function _checkCaller(address part) private view {
        require(msg.sender == part, NotAuthorized(msg.sender));
    }
}
