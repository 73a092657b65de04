// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @dev One metering interval in memory: its prices, and the trades in it of the account at hand.
type Interval is uint256;

using Intervals for Interval global;

/// @title A row of `Interval`s, and their fields
/// @notice An array of structs would do the same, but its bounds checks and pointers double the gas of a reading.
/// @dev An `Interval` is the address of its first word. Nothing is bounds-checked: callers stay within their row.
library Intervals {
    uint256 private constant IMPORT_PRICE = 0x00;
    uint256 private constant EXPORT_PRICE = 0x20;
    uint256 private constant SOLD = 0x40;
    uint256 private constant BOUGHT = 0x60;
    uint256 private constant HIGHEST_SALE = 0x80;
    uint256 private constant LOWEST_PURCHASE = 0xa0;
    uint256 private constant SIGNED_UP = 0xc0;
    uint256 private constant BYTES = 0xe0;

    /// @dev Allocates a row of empty intervals, and returns the first.
    function newRow(uint256 count) internal pure returns (Interval first) {
        bytes memory row = new bytes(count * BYTES);
        assembly ("memory-safe") {
            first := add(row, 32)
        }
    }

    /// @dev Returns the interval that is `count` places later.
    function plus(Interval self, uint256 count) internal pure returns (Interval) {
        unchecked {
            return Interval.wrap(Interval.unwrap(self) + count * BYTES);
        }
    }

    function isBefore(Interval self, Interval other) internal pure returns (bool) {
        return Interval.unwrap(self) < Interval.unwrap(other);
    }

    function setPrices(Interval self, int256 forImport, int256 forExport) internal pure {
        _set(self, IMPORT_PRICE, forImport);
        _set(self, EXPORT_PRICE, forExport);
    }

    function addSale(Interval self, int256 energyJ, int256 price) internal pure {
        int256 earlierJ = soldJ(self);
        if (earlierJ == 0) _set(self, HIGHEST_SALE, price);
        else if (price > highestSale(self)) _set(self, HIGHEST_SALE, price);
        // See `Imbalance` for the bounds.
        unchecked {
            _set(self, SOLD, earlierJ + energyJ);
        }
    }

    function addPurchase(Interval self, int256 energyJ, int256 price) internal pure {
        int256 earlierJ = boughtJ(self);
        if (earlierJ == 0) _set(self, LOWEST_PURCHASE, price);
        else if (price < lowestPurchase(self)) _set(self, LOWEST_PURCHASE, price);
        unchecked {
            _set(self, BOUGHT, earlierJ + energyJ);
        }
    }

    function clearTrades(Interval self) internal pure {
        _set(self, SOLD, 0);
        _set(self, BOUGHT, 0);
    }

    function setSignedUp(Interval self, bool value) internal pure {
        _set(self, SIGNED_UP, value ? int256(1) : int256(0));
    }

    function importPrice(Interval self) internal pure returns (int256) {
        return _get(self, IMPORT_PRICE);
    }

    function exportPrice(Interval self) internal pure returns (int256) {
        return _get(self, EXPORT_PRICE);
    }

    function soldJ(Interval self) internal pure returns (int256) {
        return _get(self, SOLD);
    }

    function boughtJ(Interval self) internal pure returns (int256) {
        return _get(self, BOUGHT);
    }

    /// @dev Returns the net export that the trades promise.
    function positionJ(Interval self) internal pure returns (int256) {
        unchecked {
            return soldJ(self) - boughtJ(self);
        }
    }

    /// @dev Means nothing unless some energy is sold.
    function highestSale(Interval self) internal pure returns (int256) {
        return _get(self, HIGHEST_SALE);
    }

    /// @dev Means nothing unless some energy is bought.
    function lowestPurchase(Interval self) internal pure returns (int256) {
        return _get(self, LOWEST_PURCHASE);
    }

    /// @dev Tells whether the account bid in an energy round that delivers then.
    function signedUp(Interval self) internal pure returns (bool) {
        return _get(self, SIGNED_UP) != 0;
    }

    function _get(Interval self, uint256 field) private pure returns (int256 value) {
        assembly ("memory-safe") {
            value := mload(add(self, field))
        }
    }

    function _set(Interval self, uint256 field, int256 value) private pure {
        assembly ("memory-safe") {
            mstore(add(self, field), value)
        }
    }
}
