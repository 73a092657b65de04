// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @dev All that a bid sold, or all that it bought, in one period: cell (2 bytes; see `Wire.cell`) | quantity in
/// joules (7) | worst price (7, signed). The worst price is the highest that it sold at, or the lowest that it bought at.
type Delivery is uint256;

using Deliveries for Delivery global;

/// @title The fields of a `Delivery`
library Deliveries {
    uint256 internal constant BYTES = 16;

    /// @dev Packs a delivery. Each argument must fit its field.
    function pack(uint256 cell, uint256 totalJ, int256 price) internal pure returns (Delivery) {
        return Delivery.wrap((cell << 112) | (totalJ << 56) | uint56(uint256(price)));
    }

    /// @dev Returns a delivery with more energy. The sum must fit its field.
    function plus(Delivery self, uint256 moreJ) internal pure returns (Delivery) {
        unchecked {
            return Delivery.wrap(Delivery.unwrap(self) + (moreJ << 56));
        }
    }

    /// @dev Returns a delivery with another worst price, which must fit its field.
    function withPrice(Delivery self, int256 price) internal pure returns (Delivery) {
        return Delivery.wrap((Delivery.unwrap(self) >> 56 << 56) | uint56(uint256(price)));
    }

    function period(Delivery self) internal pure returns (uint256) {
        return Delivery.unwrap(self) >> 113;
    }

    function sells(Delivery self) internal pure returns (bool) {
        return (Delivery.unwrap(self) >> 112) & 1 != 0;
    }

    function quantityJ(Delivery self) internal pure returns (int256) {
        return int256(uint256(uint56(Delivery.unwrap(self) >> 56)));
    }

    function worstPrice(Delivery self) internal pure returns (int256) {
        return int56(int256(Delivery.unwrap(self)));
    }
}
