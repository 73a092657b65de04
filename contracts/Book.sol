// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Rounds} from "./Rounds.sol";
import {BidTerms, BookState, Member, Phase, Role, Rule} from "./Types.sol";
import {IBook} from "./interfaces/IBook.sol";
import {BidRules} from "./libraries/BidRules.sol";
import {Money} from "./libraries/Money.sol";
import {Entry, Wire} from "./libraries/Wire.sol";

/// @title The order book
/// @notice A bid is an event and a step of its round's running hash.
/// @dev An account's standing bid is remembered in a seat, which costs a new storage slot: 24,000 gas. The usual
/// bid needs none. If every book that the account has bid in is closed (`booksCloseAt`), this is its first bid of
/// the round, and it is cached in the account's own slot (`cachedRound`, `cachedLockMicro`). A later change moves
/// it to a seat. So a bid with no seat has never been replaced.
abstract contract Book is Rounds, IBook {
    using SafeCast for uint256;

    enum Occupant {
        None,
        OpenBid,
        SealedBid
    }

    struct Seat {
        uint16 submissions; // bids and cancellations so far
        Occupant occupant;
        uint48 lockMicro;
        bytes23 payloadHash; // read only in a continuous auction
    }

    /// @dev Whose bid goes where.
    struct Placement {
        uint24 round;
        address account;
        uint8 part;
        bytes23 amends; // from `BidRules.checkAmendment`, or zero
    }

    uint256 private constant MAX_REVISIONS = 255;

    /// @dev The first round that opened, or will open, after an account's last registration.
    mapping(address account => uint256) internal _firstRounds;
    mapping(uint24 round => mapping(address account => mapping(uint8 part => Seat))) private _seats;

    /// @inheritdoc IBook
    function bid(uint24 round, bytes calldata payload) external {
        _place(Placement(round, msg.sender, 0, 0), payload);
    }

    /// @inheritdoc IBook
    function bidPart(uint24 round, uint8 part, bytes calldata payload) external {
        _place(Placement(round, msg.sender, part, 0), payload);
    }

    /// @inheritdoc IBook
    function amend(uint24 round, bytes calldata previous, bytes calldata payload) external {
        _place(Placement(round, msg.sender, 0, BidRules.checkAmendment(previous, payload)), payload);
    }

    /// @inheritdoc IBook
    function cancel(uint24 round, uint8 part) external notRecovered {
        _checkGate(round);
        _cancel(round, msg.sender, part);
    }

    /// @inheritdoc IBook
    function release(uint24 round, bytes26 previous, uint256[2][] calldata entries) external {
        _inPhase(round, Phase.Cancelled);
        BookState storage book = _books[round];
        bytes26 hash = previous;
        for (uint256 i = 0; i < entries.length; ++i) {
            hash = Entry.wrap(entries[i][0]).link(hash, bytes32(entries[i][1]));
        }
        require(hash == book.hash, BookMismatch());
        _setBook(book, previous, book.entries - entries.length.toUint24());
        emit Released(round, entries.length);
        for (uint256 i = 0; i < entries.length; ++i) {
            Entry entry = Entry.wrap(entries[i][0]);
            if (!isReplaced(round, entry)) _unlock(entry.account(), entry.lockMicro(), entry.account());
        }
    }

    /// @inheritdoc IBook
    function isReplaced(uint24 round, Entry entry) public view returns (bool) {
        return _seats[round][entry.account()][entry.part()].submissions > entry.revision() + 1;
    }

    /// @inheritdoc IBook
    function nextRevision(uint24 round, address account, uint8 part) external view returns (uint16) {
        return _nextRevision(round, account, part, _members[account].signatureEpoch);
    }

    /// @dev Returns `nextRevision` for a caller that has read the account's signature epoch.
    function _nextRevision(uint24 round, address account, uint8 part, uint256 epoch)
        internal
        view
        returns (uint16)
    {
        Account storage balance = _accounts[account];
        uint256 submissions = 0;
        if (block.timestamp < balance.booksCloseAt) {
            submissions =
                balance.cachedRound == round && part == 0 ? 1 : _seats[round][account][part].submissions;
        }
        // The terms have 16 bits each.
        unchecked {
            return uint16(submissions + 256 * epoch);
        }
    }

    /// @dev Checks a bid, locks its collateral and adds it to the book. It checks the gate and recovery only
    /// if the account is the caller. Any other bid must come from `Bidding`, which has checked its signer and its
    /// time: a sealed one is revealed after the gate.
    /// @return lockMicro The collateral.
    function _place(Placement memory placement, bytes calldata payload) internal returns (uint48 lockMicro) {
        (BidTerms storage terms, Member storage bidder) =
            (_bidTerms[placement.round], _members[placement.account]);
        // Each slot is read in one go, since the compiler would otherwise load it again.
        (uint256 role, uint256 coverMicro, bool recovered) =
            (uint256(bidder.role), bidder.coverMicro, bidder.recovered);
        (Rule rule, uint256 gateCloses, uint256 revealWindowS) =
            (terms.rule, terms.gateCloses, terms.revealWindowS);
        if (msg.sender == placement.account) {
            if (recovered) revert AccountRecovered(msg.sender);
            if (block.timestamp >= gateCloses) revert GateClosed(placement.round, gateCloses);
        }
        _checkTrader(placement.account, role);
        if (placement.part != 0) require(role == uint256(Role.Retailer), BidRules.MalformedBid());
        bool accepted = bidder.acceptedImportW == bidder.importW && bidder.acceptedExportW == bidder.exportW;
        uint256 value = BidRules.check(payload, terms, bidder, role);
        lockMicro = Money.toUnitsUp(value, UNITS_PER_TOKEN / LOCK_UNIT).toUint48();
        if (!accepted) _acceptRegistered(placement.round, placement.account, bidder);

        (Account storage balance, bytes32 payloadHash) = (_accounts[placement.account], Wire.hash(payload));
        (uint256 free, uint56 lockedMicro, bool inDebt) = (balance.free, balance.lockedMicro, balance.inDebt);
        uint256 revision = 0;
        if (
            block.timestamp >= balance.booksCloseAt && placement.part == 0 && rule != Rule.Continuous
                && lockMicro <= type(uint40).max
        ) {
            lockedMicro += lockMicro;
            // Each amount has at most 96 bits, and a book closes before its round's deadline.
            unchecked {
                _setCache(balance, uint40(lockMicro), placement.round, uint32(gateCloses + revealWindowS));
                // `_lock` would do the same for an account with no debt and its cover to spare, but for more gas.
                if (inDebt || free < _toUnits(lockMicro + coverMicro)) _lock(placement.account, lockMicro);
                else _setFunds(balance, uint96(free - _toUnits(lockMicro)), lockedMicro);
            }
        } else {
            revision = _takeSeat(placement, lockMicro, payloadHash);
            _lock(placement.account, lockMicro);
        }

        Entry entry = Wire.entry(placement.account, lockMicro, revision, placement.part, role, payload.length);
        BookState storage book = _books[placement.round];
        _setBook(book, entry.link(book.hash, payloadHash), book.entries + 1);
        emit BidPlaced(placement.round, placement.account, entry, payload);
    }

    /// @dev This and the other setters let the compiler write a slot once for all the fields; see `_setFunds`.
    function _setBook(BookState storage book, bytes26 hash, uint24 entries) private {
        (book.hash, book.entries) = (hash, entries);
    }

    function _setCache(Account storage balance, uint40 lockMicro, uint24 round, uint32 closesAt) private {
        (balance.cachedLockMicro, balance.cachedRound, balance.booksCloseAt) = (lockMicro, round, closesAt);
    }

    /// @dev Withdraws an account's open bid, if any, and marks its seat as sealed.
    function _seal(uint24 round, address account, uint48 bondMicro) internal {
        _checkGate(round);
        Member storage bidder = _members[account];
        _checkTrader(account, uint256(bidder.role));
        _acceptRegistered(round, account, bidder);
        _cancel(round, account, 0);
        Seat storage seat = _seats[round][account][0];
        require(seat.submissions < MAX_REVISIONS, TooManyRevisions(account));
        (seat.occupant, seat.lockMicro) = (Occupant.SealedBid, bondMicro);
        _lock(account, bondMicro);
    }

    /// @dev Empties a sealed seat, and credits its bond to `to`.
    function _unseal(uint24 round, address account, address to) internal {
        Seat storage seat = _seats[round][account][0];
        uint48 bondMicro = seat.lockMicro;
        (seat.occupant, seat.lockMicro) = (Occupant.None, 0);
        _unlock(account, bondMicro, to);
    }

    function _checkGate(uint24 round) private view {
        uint256 closesAt = _bidTerms[round].gateCloses;
        require(block.timestamp < closesAt, GateClosed(round, closesAt));
    }

    function _acceptCapacity(address account, uint256 importW, uint256 exportW) internal {
        // Both come from 32-bit fields.
        (_members[account].acceptedImportW, _members[account].acceptedExportW) =
        (uint32(importW), uint32(exportW));
        emit CapacityAccepted(account, uint32(importW), uint32(exportW));
    }

    /// @dev Refuses an account that may not bid.
    function _checkTrader(address account, uint256 role) private pure {
        if (role == uint256(Role.None)) revert NotRegistered(account);
        if (role == uint256(Role.Requester)) revert NotRegistered(account);
    }

    /// @dev Has an account accept its registered capacity, as it does by bidding.
    function _acceptRegistered(uint24 round, address account, Member storage bidder) private {
        (uint256 importW, uint256 exportW) = (bidder.importW, bidder.exportW);
        if (importW == bidder.acceptedImportW && exportW == bidder.acceptedExportW) return;
        // A rise counts only in a round that opened after it, or the operator could slip one in ahead of a bid.
        if (round < _firstRounds[account]) {
            (importW, exportW) =
            (Math.min(importW, bidder.acceptedImportW), Math.min(exportW, bidder.acceptedExportW));
        }
        _acceptCapacity(account, importW, exportW);
    }

    /// @dev Puts a bid in the account's seat, in place of any earlier one, and returns its revision.
    function _takeSeat(Placement memory placement, uint48 lockMicro, bytes32 payloadHash)
        private
        returns (uint256 revision)
    {
        (uint24 round, address account, uint8 part) = (placement.round, placement.account, placement.part);
        (Seat storage seat, uint16 submissions, bool wasOpen) = _vacate(round, account, part);
        require(submissions < MAX_REVISIONS, TooManyRevisions(account));
        if (wasOpen && _bidTerms[round].rule == Rule.Continuous) {
            require(placement.amends == seat.payloadHash, MustAmend(account));
        }
        _setSeat(seat, submissions + 1, Occupant.OpenBid, lockMicro, bytes23(payloadHash));
        return submissions;
    }

    function _cancel(uint24 round, address account, uint8 part) internal {
        (Seat storage seat, uint16 submissions, bool wasOpen) = _vacate(round, account, part);
        require(!wasOpen || _bidTerms[round].rule != Rule.Continuous, MustAmend(account));
        _setSeat(seat, submissions + 1, Occupant.None, 0, 0);
        emit BidCancelled(round, account, part);
    }

    /// @dev Takes the standing bid, if any, out of the book. The caller writes the seat.
    function _vacate(uint24 round, address account, uint8 part)
        private
        returns (Seat storage seat, uint16 submissions, bool wasOpen)
    {
        Account storage balance = _accounts[account];
        seat = _seats[round][account][part];
        // With an open and a sealed bid, the account could choose after the gate which one counts.
        require(seat.occupant != Occupant.SealedBid, BidIsSealed(account));
        uint48 lockMicro = seat.lockMicro;
        (submissions, wasOpen) = (seat.submissions, seat.occupant == Occupant.OpenBid);
        uint24 cachedRound = balance.cachedRound;
        if (cachedRound == round && part == 0) {
            (submissions, wasOpen, lockMicro, cachedRound) = (1, true, balance.cachedLockMicro, 0);
        }
        BidTerms storage terms = _bidTerms[round];
        uint32 closesAt = uint32(Math.max(terms.gateCloses + terms.revealWindowS, balance.booksCloseAt));
        _setCache(balance, balance.cachedLockMicro, cachedRound, closesAt);
        if (wasOpen) {
            ++_books[round].replaced;
            _unlock(account, lockMicro, account);
        }
    }

    function _setSeat(
        Seat storage seat,
        uint16 submissions,
        Occupant occupant,
        uint48 lockMicro,
        bytes23 hash
    ) private {
        (seat.submissions, seat.occupant, seat.lockMicro, seat.payloadHash) =
        (submissions, occupant, lockMicro, hash);
    }
}
