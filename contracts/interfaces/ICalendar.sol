// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Terms} from "../Types.sol";

/// @title Documents that anyone can publish, and find again by their hash
interface IDocuments {
    /// @notice A document was published for the first time.
    event Published(bytes32 indexed hash, bytes document);

    /// @notice Puts a document in the logs, unless it is there already.
    function publish(bytes calldata document) external;

    /// @notice Returns the time of the block whose logs hold a document, or zero if there is none.
    function publishedAt(bytes32 hash) external view returns (uint256);
}

/// @title How the operator and requesters open rounds
/// @notice Nothing can change a round's terms once it is open, though dismissing a request closes its gate early.
interface ICalendar is IDocuments {
    /// @notice A round takes bids. Its document names the market, its parameters and its network.
    event RoundOpened(uint24 indexed round, uint32 committee, address sponsor, Terms terms, bytes document);
    /// @notice Anyone may now open the rounds of a schedule.
    event Scheduled(bytes32 indexed schedule, Terms first, uint32 everyS, bytes document);
    /// @notice No more rounds of a schedule open.
    event Unscheduled(bytes32 indexed schedule);
    /// @notice The operator dismissed a flexibility round.
    event RoundDismissed(uint24 indexed round);

    error NotOperator(address account);
    error NotARequest(uint24 round);
    error TooLateToDismiss(uint24 round, uint256 deadline);
    error SlotNotDue(uint256 slot);
    error BadVerifier();

    /// @notice Opens a round. The operator opens a market round, and a requester a flexibility round.
    /// @param terms Its delivery must lie within one settlement period; see `IPeriods`.
    /// @param document What oracles need to clear it.
    /// @return round The round's number.
    function open(Terms memory terms, bytes calldata document) external returns (uint24 round);

    /// @notice Cancels a flexibility round and frees its time, so that no requester can keep out a market round or
    /// hold up a tariff. Only the operator may. The escrow and all collateral go back to their owners.
    /// @dev It must come before the delivery, and a day before it if the round has a result. With no tariff, it must
    /// also come before the round's settlement period begins.
    function dismiss(uint24 round) external;

    /// @notice Lets anyone open a round and its repeats, with no say in their terms. Only the operator may.
    /// @param first The terms of the first round.
    /// @param everyS How much later each time of the next round is.
    /// @param document As in `open`.
    function schedule(Terms memory first, uint32 everyS, bytes calldata document) external;

    /// @notice Stops a schedule. Only the operator may.
    /// @param id The hash of abi.encode(first, everyS, document).
    function unschedule(bytes32 id) external;

    /// @notice Opens a round of a schedule, once the gate before it has closed. Anyone may.
    /// @param terms The schedule's `first`, as `everyS` and `document` are the schedule's.
    /// @param slot Which repeat to open, from zero. Earlier ones can no longer open.
    /// @return round The round's number.
    function openScheduled(Terms memory terms, uint32 everyS, bytes calldata document, uint32 slot)
        external
        returns (uint24 round);

    /// @notice Returns one more than the next slot of a schedule that may open, or zero if it is not in force.
    function scheduleCursor(bytes32 id) external view returns (uint256);

    /// @notice Returns a round's terms. The gate and the reveal window of a dismissed request are zero.
    function getTerms(uint24 round) external view returns (Terms memory);
}
