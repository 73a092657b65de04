// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Chunk, Header, Summary} from "../Types.sol";

/// @dev An oracle's approval of a result: its signature of `Approval(uint24 round,bytes32 resultHash)`, which is
/// not needed if the oracle itself is the caller.
struct Approval {
    address oracle;
    bytes signature;
}

/// @dev A checked chunk's positions, and how many of them are metered.
struct CheckedChunk {
    bytes30 hash;
    uint16 metered;
}

/// @title What oracles and the arbiter do
/// @notice An oracle posts a result chunk by chunk. Once all of it has passed, the others verify it from the logs
/// and sign. Results are kept apart by their hash, so a wrong one is never in a right one's way. No money moves here.
interface IClearing {
    /// @notice The first chunk of a result was posted.
    event ResultProposed(
        uint24 indexed round, bytes32 indexed resultHash, address oracle, Header header, bytes evidence
    );
    /// @notice A chunk passed. `tally` is what to post with the next one, and empty once the whole result has passed.
    event ChunkChecked(
        uint24 indexed round,
        bytes32 indexed resultHash,
        uint256 index,
        bytes fills,
        bytes positions,
        bytes tally
    );
    /// @notice An oracle signed a result.
    event ResultApproved(uint24 indexed round, bytes32 indexed resultHash, address oracle);
    /// @notice A round has its result, by a quorum or by proof alone. It is paid no sooner than `payableAt`.
    event ResultAccepted(uint24 indexed round, bytes32 indexed resultHash, uint32 payableAt, bool byQuorum);
    /// @notice The arbiter voided a round's result, which cancels the round.
    event ResultVoided(uint24 indexed round, string reason);

    error NotOracle(address account);
    error NotArbiter(address account);
    error BadSignature(address account);
    error NotClearingTime(uint24 round);
    error OraclesNotLate(uint256 lateAt);
    error ChunkOutOfTurn(uint256 index);
    error NotAsCommitted();
    error BookIncomplete();
    error EnergyImbalance(uint256 period, int256 soldLessBoughtJ, int256 declaredJ);
    error LossesOutOfBounds(uint256 period, int256 declaredJ, uint256 boundJ);
    error RequestExceeded(uint256 acceptedJ, uint256 requestJ);
    error MoneyNotConserved(int256 paidOut, uint256 bond);
    error TradeUnmatched();
    error ResultNotChecked(bytes32 resultHash);
    error ResultNotProven(bytes32 resultHash);

    /// @notice Checks the next chunk of a result. Any oracle of the round may, and may carry on from another. In a
    /// round with a verifier anyone may, once the oracles are late.
    /// @param header Commits to the whole result.
    /// @param chunk The next run of the book, with its fills.
    /// @param tally Empty for the first chunk, and then as the last `ChunkChecked` gave it. Passing the sums back
    /// costs far less than storing them.
    /// @param evidence With the first chunk, the prices' parts and what else the other oracles need.
    function post(Header calldata header, Chunk calldata chunk, bytes calldata tally, bytes calldata evidence)
        external;

    /// @notice Records oracles' approvals of a checked result. Anyone may. A quorum clears the round.
    /// @param round The round's number.
    /// @param resultHash If the round has a verifier, it must have proven this result.
    /// @param approvals One that is recorded already changes nothing.
    function approve(uint24 round, bytes32 resultHash, Approval[] calldata approvals) external;

    /// @notice Clears a round with no quorum, once the oracles are late. Anyone may.
    /// @param round The round's number.
    /// @param resultHash A checked result that the verifier has proven globally optimal.
    function acceptProven(uint24 round, bytes32 resultHash) external;

    /// @notice Cancels a cleared round before it is payable. Only the round's arbiter may.
    /// @param round The round's number.
    /// @param reason For the record.
    function voidResult(uint24 round, string calldata reason) external;

    /// @notice Returns the hash of a round's accepted result, or zero.
    function accepted(uint24 round) external view returns (bytes32);

    /// @notice Returns what settlement needs of a round's accepted result, and of one of its chunks.
    function acceptedChunk(uint24 round, uint256 index)
        external
        view
        returns (Summary memory, CheckedChunk memory);
}
