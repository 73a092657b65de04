// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Escrow} from "./Escrow.sol";
import {BidTerms, BookState, Phase, Role, Round, isFlexibility} from "./Types.sol";
import {IRounds} from "./interfaces/IBook.sol";

/// @title The life of a round, and its money
/// @notice Every round has a sponsor: the requester in a flexibility round, and the DSO in any other. The
/// sponsor gets the rent and the rounding dust, and its bond covers negative rent and uplift.
abstract contract Rounds is Escrow, IRounds {
    /// @notice How many rounds have opened. They are numbered from one.
    uint24 public roundCount;
    mapping(uint24 round => Round) internal _rounds;
    mapping(uint24 round => BidTerms) internal _bidTerms;
    mapping(uint24 round => BookState) internal _books;

    /// @inheritdoc IRounds
    function cancelRound(uint24 round) external {
        uint256 deadline = _inPhase(round, Phase.Open).resultDeadline;
        require(block.timestamp >= deadline, DeadlineNotReached(deadline));
        _end(round, Phase.Cancelled);
    }

    /// @inheritdoc IRounds
    function getRound(uint24 round) external view returns (Round memory) {
        return _rounds[round];
    }

    /// @inheritdoc IRounds
    function bidTerms(uint24 round) external view returns (BidTerms memory) {
        return _bidTerms[round];
    }

    /// @inheritdoc IRounds
    function bookState(uint24 round) external view returns (BookState memory) {
        return _books[round];
    }

    function _start(address sponsor, uint24 committee, BidTerms memory bidding, uint32 deadline, uint96 bond)
        internal
        returns (uint24 round)
    {
        uint96 pledgedUnits = 0;
        if (isFlexibility(bidding.rule)) {
            require(_members[sponsor].role == Role.Requester, NotRequester(sponsor));
            _checkNotRecovered(sponsor);
            _spend(sponsor, bond);
        } else {
            require(_pledged[sponsor] >= bond, InsufficientPledge(sponsor, bond, _pledged[sponsor]));
            _pledged[sponsor] -= bond;
            pledgedUnits = bond;
        }
        round = ++roundCount;
        _bidTerms[round] = bidding;
        _books[round].hash = bytes26(keccak256(abi.encode(round)));
        _rounds[round] = Round({
            phase: Phase.Open,
            committee: committee,
            openedAt: uint32(block.timestamp),
            resultDeadline: deadline,
            payableAt: 0,
            escrowUnits: int128(uint128(bond)),
            sponsor: sponsor,
            pledgedUnits: pledgedUnits
        });
    }

    /// @dev Hands the round's escrow to its sponsor. The DSO's bond goes back to its pledge, for the next round.
    function _end(uint24 round, Phase phase) internal {
        Round storage state = _rounds[round];
        uint96 units = SafeCast.toUint96(uint256(int256(state.escrowUnits))); // reverts if negative
        address sponsor = state.sponsor;
        // Nobody could unpledge for an account that has been recovered.
        uint96 toPledge = _members[sponsor].recovered ? 0 : uint96(Math.min(units, state.pledgedUnits));
        (state.phase, state.escrowUnits) = (phase, 0);
        _pledged[sponsor] += toPledge;
        emit RoundEnded(round, phase, toPledge, units - toPledge);
        _credit(sponsor, units - toPledge);
    }

    function _inPhase(uint24 round, Phase phase) internal view returns (Round storage state) {
        state = _rounds[round];
        require(state.phase == phase, WrongPhase(round, state.phase));
    }
}
