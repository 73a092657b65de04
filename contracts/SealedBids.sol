// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {BidTerms, Parts, Terms, bookCloses} from "./Types.sol";
import {ISealedBids} from "./interfaces/IBidding.sol";
import {IBook, IRounds} from "./interfaces/IBook.sol";
import {ICalendar} from "./interfaces/ICalendar.sol";
import {IEscrow} from "./interfaces/IEscrow.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {IRegistry} from "./interfaces/IRegistry.sol";

/// @title Bids by commit and reveal
abstract contract SealedBids is ISealedBids {
    struct Commitment {
        bytes28 hash;
        uint32 registrationCount; // never zero for a registered account
    }

    IExchange public immutable EXCHANGE;
    IRegistry public immutable REGISTRY;
    ICalendar public immutable CALENDAR;

    mapping(uint24 round => mapping(address account => Commitment)) private _commitments;

    modifier notRecovered() {
        require(!EXCHANGE.member(msg.sender).recovered, IEscrow.AccountRecovered(msg.sender));
        _;
    }

    constructor(Parts memory parts) {
        (EXCHANGE, REGISTRY) = (IExchange(parts.exchange), IRegistry(parts.registry));
        CALENDAR = ICalendar(parts.calendar);
    }

    /// @inheritdoc ISealedBids
    function commit(uint24 round, bytes32 hash) external notRecovered {
        Terms memory terms = CALENDAR.getTerms(round);
        _checkGate(round);
        require(terms.bidding.revealWindowS != 0, NotSealed(round));
        bool first = _commitments[round][msg.sender].registrationCount == 0;
        _commitments[round][msg.sender] =
            Commitment(bytes28(hash), uint32(REGISTRY.registrationCount(msg.sender)));
        emit Committed(round, msg.sender);
        if (first) EXCHANGE.seal(round, msg.sender, terms.revealBondMicro);
    }

    /// @inheritdoc ISealedBids
    function uncommit(uint24 round) external notRecovered {
        _checkGate(round);
        _endCommitment(round, msg.sender, false);
    }

    /// @inheritdoc ISealedBids
    function reveal(uint24 round, bytes calldata payload, bytes32 salt) external notRecovered {
        BidTerms memory terms = EXCHANGE.bidTerms(round);
        (uint256 from, uint256 until) = (terms.gateCloses, bookCloses(terms));
        require(block.timestamp >= from && block.timestamp < until, NotRevealTime(from, until));
        bytes32 hash =
            keccak256(abi.encode(block.chainid, address(this), round, msg.sender, salt, keccak256(payload)));
        bytes28 committed = _commitments[round][msg.sender].hash;
        _endCommitment(round, msg.sender, false);
        require(bytes28(hash) == committed, CommitmentMismatch());
        // The exchange refuses an empty bid, which would take the sealed one back for free.
        // slither-disable-next-line unused-return (any collateral that is free will do)
        EXCHANGE.placeFor(round, msg.sender, 0, payload);
    }

    /// @inheritdoc ISealedBids
    function forfeit(uint24 round, address account) external {
        uint256 until = bookCloses(EXCHANGE.bidTerms(round));
        require(block.timestamp >= until, IRounds.DeadlineNotReached(until));
        bool unchanged = _commitments[round][account].registrationCount == REGISTRY.registrationCount(account);
        // A round that was dismissed has no closing time.
        _endCommitment(round, account, unchanged && until != 0);
    }

    function _endCommitment(uint24 round, address account, bool forfeited) private {
        require(_commitments[round][account].registrationCount != 0, NoCommitment(account));
        delete _commitments[round][account];
        emit CommitmentEnded(round, account, forfeited);
        EXCHANGE.unseal(round, account, forfeited ? EXCHANGE.getRound(round).sponsor : account);
    }

    function _checkGate(uint24 round) internal view {
        uint256 closesAt = EXCHANGE.bidTerms(round).gateCloses;
        require(block.timestamp < closesAt, IBook.GateClosed(round, closesAt));
    }
}
