// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {BidTerms, BookState, Phase, Round} from "../Types.sol";
import {Entry} from "../libraries/Wire.sol";

/// @title What anyone can read of a round, and how one with no result ends
interface IRounds {
    /// @notice A round was settled or cancelled, and its sponsor got what was left in it.
    event RoundEnded(uint24 indexed round, Phase phase, uint256 toPledge, uint256 toSponsor);

    error NotRequester(address account);
    error InsufficientPledge(address dso, uint256 needed, uint256 pledged);
    error WrongPhase(uint24 round, Phase phase);
    error DeadlineNotReached(uint256 deadline);
    error TooLateToVoid(uint24 round, uint256 payableAt);

    /// @notice Cancels a round that has no result by its deadline. Anyone may. `release` then frees the bids.
    function cancelRound(uint24 round) external;

    /// @notice Returns a round's progress and its money.
    function getRound(uint24 round) external view returns (Round memory);

    /// @notice Returns the part of a round's terms that a bid needs.
    function bidTerms(uint24 round) external view returns (BidTerms memory);

    /// @notice Returns the running hash and the counts of a round's book.
    function bookState(uint24 round) external view returns (BookState memory);
}

/// @title What a participant does in a round
/// @notice An account has one standing bid in a round, and a later one replaces it until the gate closes. A
/// payload is an order count (2 bytes), the orders (see `Wire`), and details that only the market reads.
interface IBook {
    /// @notice A bid joined the book, and locked the collateral that its entry gives.
    event BidPlaced(uint24 indexed round, address indexed account, Entry entry, bytes payload);
    /// @notice An account withdrew its standing bid, if it had one.
    event BidCancelled(uint24 indexed round, address indexed account, uint8 part);
    /// @notice The collateral of this many entries at the end of a cancelled round's book was freed.
    event Released(uint24 indexed round, uint256 entries);
    /// @notice No reading beyond this capacity is billed to an account, unless it has joined the tariff.
    event CapacityAccepted(address indexed account, uint32 importW, uint32 exportW);

    error GateClosed(uint24 round, uint256 closedAt);
    error NotRegistered(address account);
    error TooManyRevisions(address account);
    error MustAmend(address account);
    error BidIsSealed(address account);
    error BookMismatch();

    /// @notice Places the caller's bid, and locks its worst-case payment and its delivery bond.
    /// @param round The round's number.
    /// @param payload The orders.
    function bid(uint24 round, bytes calldata payload) external;

    /// @notice Places one part of a retailer's bid, whose load may not fit in one payload.
    /// @param round The round's number.
    /// @param part Each part is replaced and cancelled by itself. Other roles have only part zero.
    /// @param payload The orders.
    function bidPart(uint24 round, uint8 part, bytes calldata payload) external;

    /// @notice Changes the caller's bid in a continuous auction, where its orders may have traded already.
    /// @param round The round's number.
    /// @param previous The payload of the standing bid.
    /// @param payload Every earlier order, at a price that is no less generous, and then any new ones.
    function amend(uint24 round, bytes calldata previous, bytes calldata payload) external;

    /// @notice Withdraws the caller's bid, frees its collateral, and voids a signed bid for its next revision.
    /// @param round The round's number.
    /// @param part Zero, except for a retailer.
    function cancel(uint24 round, uint8 part) external;

    /// @notice Frees the collateral of a cancelled round. Anyone may.
    /// @dev It works from the end of the book backwards, so that each call can be checked against the running hash.
    /// @param round The round's number.
    /// @param previous The book's hash before these entries.
    /// @param entries For each entry, its word and then its payload's hash.
    function release(uint24 round, bytes26 previous, uint256[2][] calldata entries) external;

    /// @notice Tells whether an entry's owner has since replaced or cancelled it.
    function isReplaced(uint24 round, Entry entry) external view returns (bool);

    /// @notice Returns the revision that a signed bid must name while the gate is open.
    /// @dev It counts the account's bids and cancellations in the round, plus 256 for each voiding of its signatures.
    function nextRevision(uint24 round, address account, uint8 part) external view returns (uint16);
}
