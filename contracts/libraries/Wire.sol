// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @dev flags (1 byte) | period (1) | bus (2) | quantity in joules (6) | limit price (6, signed)
type Order is uint256;

/// @dev account (20 bytes) | collateral in millionths (6) | revision (1) | part (1) | role (1) | replaced (1) |
/// payload length (2). A payload is an order count (2 bytes), the orders, and details for the market.
type Entry is uint256;

using Wire for Order global;
using Wire for Entry global;

/// @title Packed encodings
/// @notice ABI encoding would spend a word on each field, which doubles the gas of a round.
/// @dev Reads are not bounds-checked. Each caller checks that it ends exactly at the end of its bytes.
library Wire {
    uint256 internal constant ORDER_BYTES = 16;
    uint256 internal constant BASELINE_BYTES = 7;

    uint256 internal constant SELL = 1;
    uint256 internal constant TAKER = 2;
    uint256 internal constant STORAGE = 4;
    uint256 internal constant REACTIVE = 8;
    uint256 internal constant INDIVISIBLE = 16;
    uint256 internal constant WITHDRAWN = 32;

    uint256 private constant REPLACED = 0xff << 16;

    /// @dev Reads a big-endian number of `size` bytes.
    function unsigned(bytes calldata data, uint256 offset, uint256 size)
        internal
        pure
        returns (uint256 value)
    {
        assembly ("memory-safe") {
            value := shr(sub(256, mul(8, size)), calldataload(add(data.offset, offset)))
        }
    }

    /// @dev Reads a big-endian number of `size` bytes, in two's complement.
    function signed(bytes calldata data, uint256 offset, uint256 size) internal pure returns (int256 value) {
        assembly ("memory-safe") {
            value := sar(sub(256, mul(8, size)), calldataload(add(data.offset, offset)))
        }
    }

    /// @dev Writes the low `size` bytes of a number. It overwrites a whole word, so write from left to right, into
    /// a buffer with a word to spare.
    function write(bytes memory data, uint256 offset, uint256 size, uint256 value) internal pure {
        assembly ("memory-safe") {
            mstore(add(add(data, 32), offset), shl(sub(256, mul(8, size)), value))
        }
    }

    /// @dev Shortens a buffer.
    function truncate(bytes memory data, uint256 size) internal pure {
        assembly ("memory-safe") {
            mstore(data, size)
        }
    }

    /// @dev Returns an array of zeros, for a fifth of the gas of `new`. The count must be small.
    function zeros(uint256 count) internal pure returns (uint256[] memory words) {
        assembly ("memory-safe") {
            words := mload(0x40)
            mstore(words, count)
            calldatacopy(add(words, 32), calldatasize(), shl(5, count)) // past its end, calldata is zero
            mstore(0x40, add(add(words, 32), shl(5, count)))
        }
    }

    /// @dev Gives back the memory of an array, which must be the last thing allocated and is not used again.
    function discard(uint256[] memory words) internal pure {
        assembly ("memory-safe") {
            mstore(0x40, words)
        }
    }

    /// @dev Adds to an element and returns the sum, with no check of bounds or of overflow.
    function addAt(uint256[] memory words, uint256 index, uint256 amount)
        internal
        pure
        returns (uint256 sum)
    {
        assembly ("memory-safe") {
            let element := add(add(words, 32), shl(5, index))
            sum := add(mload(element), amount)
            mstore(element, sum)
        }
    }

    function orderCount(bytes calldata payload) internal pure returns (uint256) {
        return unsigned(payload, 0, 2);
    }

    function orderAt(bytes calldata payload, uint256 index) internal pure returns (Order order) {
        assembly ("memory-safe") {
            order := shr(128, calldataload(add(add(payload.offset, 2), shl(4, index))))
        }
    }

    function flags(Order order) internal pure returns (uint256) {
        return Order.unwrap(order) >> 120;
    }

    function has(Order order, uint256 flag) internal pure returns (bool) {
        return (Order.unwrap(order) >> 120) & flag != 0;
    }

    /// @dev Tells whether an order is at this bus and has no flag other than `SELL`.
    /// @param where At most 2^16, which is no bus.
    function isUnmarkedAt(Order order, uint256 where) internal pure returns (bool) {
        return (Order.unwrap(order) >> 96) & 0xfe00ffff == where;
    }

    function period(Order order) internal pure returns (uint256) {
        return uint8(Order.unwrap(order) >> 112);
    }

    /// @dev Numbers an order's period and side: twice the period, plus one if it sells.
    function cell(Order order) internal pure returns (uint256) {
        return (period(order) << 1) | (flags(order) & SELL);
    }

    function bus(Order order) internal pure returns (uint256) {
        return uint16(Order.unwrap(order) >> 96);
    }

    function quantity(Order order) internal pure returns (uint256) {
        return uint48(Order.unwrap(order) >> 48);
    }

    function limit(Order order) internal pure returns (int256) {
        return int48(int256(Order.unwrap(order)));
    }

    /// @dev Packs an entry. Each argument must fit its field.
    function entry(address owner, uint256 micro, uint256 revised, uint256 number, uint256 kind, uint256 size)
        internal
        pure
        returns (Entry)
    {
        uint256 tail = (revised << 40) | (number << 32) | (kind << 24) | size;
        return Entry.wrap((uint256(uint160(owner)) << 96) | (micro << 48) | tail);
    }

    function account(Entry self) internal pure returns (address) {
        return address(uint160(Entry.unwrap(self) >> 96));
    }

    function lockMicro(Entry self) internal pure returns (uint48) {
        return uint48(Entry.unwrap(self) >> 48);
    }

    function revision(Entry self) internal pure returns (uint256) {
        return uint8(Entry.unwrap(self) >> 40);
    }

    function part(Entry self) internal pure returns (uint8) {
        return uint8(Entry.unwrap(self) >> 32);
    }

    function role(Entry self) internal pure returns (uint256) {
        return uint8(Entry.unwrap(self) >> 24);
    }

    /// @dev Tells whether the poster says that the entry was replaced. That is not part of the book's hash.
    function claimsReplaced(Entry self) internal pure returns (bool) {
        return Entry.unwrap(self) & REPLACED != 0;
    }

    function payloadLength(Entry self) internal pure returns (uint256) {
        return uint16(Entry.unwrap(self));
    }

    /// @dev Returns the book's hash once this entry has joined it.
    function link(Entry self, bytes26 previous, bytes32 payloadHash) internal pure returns (bytes26) {
        return bytes26(hashWords(previous, bytes32(Entry.unwrap(self) & ~REPLACED), payloadHash));
    }

    /// @dev Returns `keccak256(abi.encode(a, b, c))` without moving the free memory pointer.
    function hashWords(bytes32 a, bytes32 b, bytes32 c) internal pure returns (bytes32 result) {
        assembly ("memory-safe") {
            let free := mload(0x40)
            mstore(free, a)
            mstore(add(free, 32), b)
            mstore(add(free, 64), c)
            result := keccak256(free, 96)
        }
    }

    /// @dev Hashes calldata without moving the free memory pointer.
    function hash(bytes calldata data) internal pure returns (bytes32 result) {
        assembly ("memory-safe") {
            let free := mload(0x40)
            calldatacopy(free, data.offset, data.length)
            result := keccak256(free, data.length)
        }
    }

    /// @dev Returns `size` bytes from `offset` on, with no bounds check.
    // Slither takes the offset and the length for one variable.
    // slither-disable-start write-after-write
    function slice(bytes calldata data, uint256 offset, uint256 size)
        internal
        pure
        returns (bytes calldata piece)
    {
        assembly ("memory-safe") {
            piece.offset := add(data.offset, offset)
            piece.length := size
        }
    }
    // slither-disable-end write-after-write
}
