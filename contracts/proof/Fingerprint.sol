// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @title Shows that two lists of amounts add up alike at every bus and period, without storing either
/// @notice A list's fingerprint is the sum of its amounts, each times a 128-bit weight that depends on the
/// result's hash, the kind of amount, and the cell: bus * periods + period. The hash commits to both lists,
/// so the weights are known only once both are fixed. Lists that differ then agree with a chance of 2^-128.
library Fingerprint {
    // The kinds of amount. They lie above every cell. Prices have a fingerprint to themselves, so they can share
    // the loads' weights, which saves a hash for each bus.
    uint256 internal constant LOAD_OR_PRICE = 0;
    uint256 internal constant TRADED = 1 << 32;
    uint256 internal constant SPARE_AT_CAP = 2 << 32;
    uint256 internal constant SPARE_AT_FLOOR = 3 << 32;

    /// @notice Returns an amount's weight. No amount has over 64 bits, so no sum of their products overflows.
    /// @param resultHash Keys the weights.
    /// @param key The kind plus the cell.
    function weight(bytes32 resultHash, uint256 key) internal pure returns (int256 value) {
        assembly ("memory-safe") {
            mstore(0, resultHash)
            mstore(32, key)
            value := shr(128, keccak256(0, 64))
        }
    }
}
