// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule} from "../Types.sol";

/// @dev A bid that its owner or its bidding key signed. An empty payload cancels. `previous` is as in `IBook.amend`.
struct SignedBid {
    address account;
    bytes previous;
    bytes payload;
    bytes signature;
}

/// @title What a relayer does
interface ISignedBids {
    error BadSignature(address account);

    /// @notice Places bids that others signed, before the gate. Anyone may. One bad bid fails the whole batch.
    /// @param round The round's number.
    /// @param bids Each signs `Bid(uint24 round,address account,uint16 revision,bytes payload)`. The revision is
    /// the exchange's `nextRevision`, so a signature works once.
    function relay(uint24 round, SignedBid[] calldata bids) external;

    /// @notice Does the same as `relay` for up to 256 bids, for less gas.
    /// @param round The round's number.
    /// @param bids For each: account (20 bytes) | revision (2) | the lengths (2 each) of `previous`, the payload
    /// and the signature | those three.
    function relayPacked(uint24 round, bytes calldata bids) external;
}

/// @title Bids by commit and reveal
/// @notice A commitment locks only the round's reveal bond, since collateral would give the bid away. It is
/// revealed after the gate closes, or the bond goes to the sponsor.
interface ISealedBids {
    /// @notice An account sealed a bid, or changed its sealed bid.
    event Committed(uint24 indexed round, address indexed account);
    /// @notice A sealed bid was withdrawn, revealed or forfeited.
    event CommitmentEnded(uint24 indexed round, address indexed account, bool forfeited);

    error NotSealed(uint24 round);
    error NoCommitment(address account);
    error CommitmentMismatch();
    error NotRevealTime(uint256 from, uint256 until);

    /// @notice Seals the caller's bid before the gate, and withdraws its open bid.
    /// @param round The round's number.
    /// @param hash Of abi.encode(chain id, this contract, round, account, salt, hash of the payload).
    function commit(uint24 round, bytes32 hash) external;

    /// @notice Withdraws the caller's sealed bid before the gate, and frees its bond.
    function uncommit(uint24 round) external;

    /// @notice Places the caller's sealed bid after the gate, and frees its bond. The collateral must be free.
    /// @param round The round's number.
    /// @param payload The orders, as committed.
    /// @param salt As committed.
    function reveal(uint24 round, bytes calldata payload, bytes32 salt) external;

    /// @notice Ends a commitment that was not revealed in time, and gives its bond to the sponsor. Anyone may.
    /// @dev The bond is returned if the operator changed the registration meanwhile, which may have barred the reveal,
    /// or dismissed the round.
    function forfeit(uint24 round, address account) external;
}

/// @dev The kind of round that a standing bid is for.
struct RoundShape {
    Rule rule;
    uint8 periods;
    uint24 periodS;
}

/// @title Bids that the grid and the retailer leave for every round of one shape
interface IStandingBids {
    /// @notice An account left, changed or dropped a standing bid. It is dropped if it has neither payloads nor
    /// `fixedLoad`.
    event StandingBidLeft(
        address indexed account, RoundShape shape, bytes[] payloads, bool fixedLoad, uint48 mostLockMicro
    );

    error NotGridOrRetailer(address account);
    error NoStandingBid(address account);
    error AlreadyBid(address account);
    error StandingBidTooLarge(address account, uint256 lockMicro, uint256 mostLockMicro);

    /// @notice Lets anyone place a bid for an account in each round of one shape. Only its owner may.
    /// @param account The grid or a retailer.
    /// @param shape Which rounds it is for. It replaces any earlier standing bid for them.
    /// @param payloads The bid's parts.
    /// @param fixedLoad Whether to bid the fixed load that each round's terms name, in place of `payloads`.
    /// @param mostLockMicro The most collateral that it may lock in one round.
    function leaveStandingBid(
        address account,
        RoundShape calldata shape,
        bytes[] calldata payloads,
        bool fixedLoad,
        uint48 mostLockMicro
    ) external;

    /// @notice Places an account's standing bid, unless it has bid or cancelled in the round. Anyone may.
    /// @param round The round's number. Its gate must be open.
    /// @param account Whose bid it is.
    /// @param payloads As they were left, or the round's fixed load.
    function placeStandingBid(uint24 round, address account, bytes[] calldata payloads) external;
}
