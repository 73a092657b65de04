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

    uint256 private constant MAX_REVISIONS = 255;

    /// @dev The first round that opened, or will open, after an account's last registration.
    mapping(address account => uint256) internal _firstRounds;
    mapping(uint24 round => mapping(address account => mapping(uint8 part => Seat))) private _seats;

    /// @inheritdoc IBook
    function bid(uint24 round, bytes calldata payload) external {
        _placeDirectly(round, 0, 0, payload);
    }

    /// @inheritdoc IBook
    function bidPart(uint24 round, uint8 part, bytes calldata payload) external {
        _placeDirectly(round, part, 0, payload);
    }

    /// @inheritdoc IBook
    function amend(uint24 round, bytes calldata previous, bytes calldata payload) external {
        _placeDirectly(round, 0, _amended(previous, payload), payload);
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
    function nextRevision(uint24 round, address account, uint8 part) public view returns (uint16) {
        Account storage balance = _accounts[account];
        uint256 submissions = 0;
        if (block.timestamp < balance.booksCloseAt) {
            submissions =
                balance.cachedRound == round && part == 0 ? 1 : _seats[round][account][part].submissions;
        }
        return uint16(submissions + 256 * uint256(_members[account].signatureEpoch));
    }

    /// @dev Checks a bid, locks its collateral and adds it to the book.
    /// @param amends From `_amended`, or zero.
    /// @return lockMicro The collateral.
    function _place(uint24 round, address account, uint8 part, bytes23 amends, bytes calldata payload)
        internal
        returns (uint48 lockMicro)
    {
        (BidTerms storage terms, Member storage bidder) = (_bidTerms[round], _members[account]);
        uint256 role = _admit(round, account, bidder);
        if (part != 0) require(role == uint256(Role.Retailer), BidRules.MalformedBid());
        lockMicro =
            Money.toUnitsUp(BidRules.check(payload, terms, bidder), UNITS_PER_TOKEN / LOCK_UNIT).toUint48();

        (Account storage balance, bytes32 payloadHash) = (_accounts[account], Wire.hash(payload));
        uint256 revision = 0;
        bool cacheable = part == 0 && terms.rule != Rule.Continuous && lockMicro <= type(uint40).max;
        if (cacheable && block.timestamp >= balance.booksCloseAt) {
            _setCache(balance, uint40(lockMicro), round, _closesAt(terms));
        } else {
            revision = _takeSeat(round, account, part, amends, lockMicro, payloadHash);
        }
        _lock(account, balance, bidder, lockMicro);

        Entry entry = Wire.entry(account, lockMicro, revision, part, role, payload.length);
        BookState storage book = _books[round];
        _setBook(book, entry.link(book.hash, payloadHash), book.entries + 1);
        emit BidPlaced(round, account, entry, payload);
    }

    /// @dev Places the caller's bid.
    function _placeDirectly(uint24 round, uint8 part, bytes23 amends, bytes calldata payload) private {
        if (_members[msg.sender].recovered) revert AccountRecovered(msg.sender);
        uint256 closesAt = _bidTerms[round].gateCloses;
        if (block.timestamp >= closesAt) revert GateClosed(round, closesAt);
        _place(round, msg.sender, part, amends, payload);
    }

    function _setBook(BookState storage book, bytes26 hash, uint24 entries) private {
        (book.hash, book.entries) = (hash, entries);
    }

    function _setCache(Account storage balance, uint40 lockMicro, uint24 round, uint32 closesAt) private {
        (balance.cachedLockMicro, balance.cachedRound, balance.booksCloseAt) = (lockMicro, round, closesAt);
    }

    /// @dev Withdraws an account's open bid, if any, and marks its seat as sealed.
    function _seal(uint24 round, address account, uint48 bondMicro) internal {
        _checkGate(round);
        _admit(round, account, _members[account]);
        _cancel(round, account, 0);
        Seat storage seat = _seats[round][account][0];
        require(seat.submissions < MAX_REVISIONS, TooManyRevisions(account));
        (seat.occupant, seat.lockMicro) = (Occupant.SealedBid, bondMicro);
        _lock(account, _accounts[account], _members[account], bondMicro);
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

    /// @dev Returns `bookCloses` without copying the terms. It is before the result deadline, so it fits.
    function _closesAt(BidTerms storage terms) private view returns (uint32) {
        unchecked {
            return terms.gateCloses + terms.revealWindowS;
        }
    }

    /// @dev Checks that a payload amends an earlier one, if one is given, and returns that one's hash.
    function _amended(bytes calldata previous, bytes calldata payload) internal pure returns (bytes23) {
        if (previous.length == 0) return 0;
        BidRules.checkAmendment(previous, payload);
        return bytes23(Wire.hash(previous));
    }

    function _acceptCapacity(address account, uint256 importW, uint256 exportW) internal {
        // Both come from 32-bit fields.
        (_members[account].acceptedImportW, _members[account].acceptedExportW) =
        (uint32(importW), uint32(exportW));
        emit CapacityAccepted(account, uint32(importW), uint32(exportW));
    }

    /// @dev Refuses an account that may not bid. One that may accepts its registered capacity by bidding.
    function _admit(uint24 round, address account, Member storage bidder) private returns (uint256 role) {
        role = uint256(bidder.role);
        if (role == uint256(Role.None)) revert NotRegistered(account);
        if (role == uint256(Role.Requester)) revert NotRegistered(account);
        if (bidder.acceptedImportW != bidder.importW || bidder.acceptedExportW != bidder.exportW) {
            _acceptChange(round, account, bidder);
        }
    }

    /// @dev A rise counts only in a round that opened after it, or the operator could slip one in ahead of a bid.
    function _acceptChange(uint24 round, address account, Member storage bidder) private {
        (uint256 importW, uint256 exportW) = (bidder.importW, bidder.exportW);
        if (round < _firstRounds[account]) {
            (importW, exportW) =
            (Math.min(importW, bidder.acceptedImportW), Math.min(exportW, bidder.acceptedExportW));
        }
        _acceptCapacity(account, importW, exportW);
    }

    /// @dev Puts a bid in the account's seat, in place of any earlier one, and returns its revision.
    function _takeSeat(
        uint24 round,
        address account,
        uint8 part,
        bytes23 amends,
        uint48 lockMicro,
        bytes32 payloadHash
    ) private returns (uint256) {
        Seat memory was = _vacate(round, account, part);
        require(was.submissions < MAX_REVISIONS, TooManyRevisions(account));
        if (_bidTerms[round].rule == Rule.Continuous && was.occupant == Occupant.OpenBid) {
            require(amends == was.payloadHash, MustAmend(account));
        }
        _seats[round][account][part] =
            Seat(was.submissions + 1, Occupant.OpenBid, lockMicro, bytes23(payloadHash));
        return was.submissions;
    }

    function _cancel(uint24 round, address account, uint8 part) internal {
        Seat memory was = _vacate(round, account, part);
        require(_bidTerms[round].rule != Rule.Continuous || was.occupant == Occupant.None, MustAmend(account));
        _seats[round][account][part] = Seat(was.submissions + 1, Occupant.None, 0, 0);
        emit BidCancelled(round, account, part);
    }

    /// @dev Takes the standing bid, if any, out of the book, and returns its seat. The caller writes the new one.
    function _vacate(uint24 round, address account, uint8 part) private returns (Seat memory was) {
        Account storage balance = _accounts[account];
        uint24 cachedRound = balance.cachedRound;
        if (cachedRound == round && part == 0) {
            (was, cachedRound) = (Seat(1, Occupant.OpenBid, balance.cachedLockMicro, 0), 0);
        } else {
            was = _seats[round][account][part];
        }
        uint32 closesAt = uint32(Math.max(_closesAt(_bidTerms[round]), balance.booksCloseAt));
        _setCache(balance, balance.cachedLockMicro, cachedRound, closesAt);
        // With an open and a sealed bid, the account could choose after the gate which one counts.
        require(was.occupant != Occupant.SealedBid, BidIsSealed(account));
        if (was.occupant == Occupant.OpenBid) {
            ++_books[round].replaced;
            _unlock(account, was.lockMicro, account);
        }
    }
}
