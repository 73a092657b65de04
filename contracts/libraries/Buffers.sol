// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @title Reads and writes of memory, for the loop that runs for every order
/// @dev Nothing is bounds-checked, so each caller must know that its index or offset is within the array.
library Buffers {
    function get(uint256[] memory words, uint256 index) internal pure returns (uint256 value) {
        assembly ("memory-safe") {
            value := mload(add(add(words, shl(5, index)), 32))
        }
    }

    function set(uint256[] memory words, uint256 index, uint256 value) internal pure {
        assembly ("memory-safe") {
            mstore(add(add(words, shl(5, index)), 32), value)
        }
    }

    /// @dev Reads a big-endian number of `size` bytes.
    function unsignedAt(bytes memory data, uint256 offset, uint256 size)
        internal
        pure
        returns (uint256 value)
    {
        assembly ("memory-safe") {
            value := shr(sub(256, mul(8, size)), mload(add(add(data, offset), 32)))
        }
    }

    /// @dev Reads a big-endian number of `size` bytes, in two's complement.
    function signedAt(bytes memory data, uint256 offset, uint256 size) internal pure returns (int256 value) {
        assembly ("memory-safe") {
            value := sar(sub(256, mul(8, size)), mload(add(add(data, offset), 32)))
        }
    }

    /// @dev Writes the low `size` bytes of a number. Unlike `Wire.write`, it keeps the bytes that follow.
    function overwrite(bytes memory data, uint256 offset, uint256 size, uint256 value) internal pure {
        assembly ("memory-safe") {
            let place := add(add(data, offset), 32)
            let following := shr(mul(8, size), shl(mul(8, size), mload(place)))
            mstore(place, or(shl(sub(256, mul(8, size)), value), following))
        }
    }
}
