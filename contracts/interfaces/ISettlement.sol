// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Phase} from "../Types.sol";

/// @title How a cleared round is paid out
/// @notice Once a round is payable, nothing can stop it: anyone may finish it with data from the logs.
///
/// A round that is alone in its settlement period takes its own readings, and pays trades and imbalances together,
/// for good. That spares each account a storage slot. In any other round, what a metered account is due is held
/// for its first settlement run; see `IMetering`.
interface ISettlement {
    /// @notice The meter agent posted or corrected a chunk's readings.
    event ReadingsPosted(uint24 indexed round, uint256 index, bytes readings);
    /// @notice A chunk was paid out. See `Payouts` for the encoding.
    event ChunkSettled(uint24 indexed round, uint256 index, bytes payouts, uint256 toProvider);

    error NotCleared(uint24 round, Phase phase);
    error NotMeter(address account);
    error NotMeteringTime(uint256 from, uint256 until);
    error NotDelivered(uint256 deliveryEnds);
    error NotAlone(uint24 round, uint32 periodStart);
    error ChunkNotPending(uint256 index);
    error WrongReadings();
    error WrongPositions();
    error ReadingsMissing(address account, uint256 deadline);

    /// @notice Posts a chunk's readings in a round that is alone, or corrects them. Only its meter agent may.
    /// @param round The round's number.
    /// @param index The chunk, which must not be settled yet.
    /// @param readings For each metered position and period, all of one width; see `Imbalance`.
    function postReadings(uint24 round, uint256 index, bytes calldata readings) external;

    /// @notice Pays out a round's next chunk, after delivery. Anyone may.
    /// @dev A round that is alone waits for actual readings until its meter deadline. Only the meter agent may
    /// settle it on estimates before then.
    /// @param round The round's number.
    /// @param index The chunk.
    /// @param positions As `ChunkChecked` gave them.
    /// @param readings As last posted, or empty if none were. The meter agent may bring new ones.
    function settle(uint24 round, uint256 index, bytes calldata positions, bytes calldata readings) external;
}
