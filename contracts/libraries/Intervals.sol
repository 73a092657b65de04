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
    uint256 private constant UNDELIVERED_PRICE = 0x80;
    uint256 private constant UNUSED_PRICE = 0xa0;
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

    /// @dev Overwrites `count` intervals with those from `source` on.
    function copyFrom(Interval self, Interval source, uint256 count) internal pure {
        assembly ("memory-safe") {
            mcopy(self, source, mul(count, BYTES))
        }
    }

    /// @dev Sets the prices of an interval that has no trades.
    function setPrices(Interval self, int256 forImport, int256 forExport) internal pure {
        _set(self, IMPORT_PRICE, forImport);
        _set(self, EXPORT_PRICE, forExport);
        _set(self, UNDELIVERED_PRICE, forImport);
        _set(self, UNUSED_PRICE, forExport);
    }

    function addSale(Interval self, int256 energyJ, int256 price) internal pure {
        if (price > undeliveredPrice(self)) _set(self, UNDELIVERED_PRICE, price);
        // See `Imbalance` for the bounds.
        unchecked {
            _set(self, SOLD, soldJ(self) + energyJ);
        }
    }

    function addPurchase(Interval self, int256 energyJ, int256 price) internal pure {
        if (price < unusedPrice(self)) _set(self, UNUSED_PRICE, price);
        unchecked {
            _set(self, BOUGHT, boughtJ(self) + energyJ);
        }
    }

    function signUp(Interval self) internal pure {
        _set(self, SIGNED_UP, 1);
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

    /// @dev Returns what energy costs that is sold and not delivered: the import price, or the highest sale if higher.
    function undeliveredPrice(Interval self) internal pure returns (int256) {
        return _get(self, UNDELIVERED_PRICE);
    }

    /// @dev Returns what energy earns that is bought and not used: the export price, or the lowest purchase if lower.
    function unusedPrice(Interval self) internal pure returns (int256) {
        return _get(self, UNUSED_PRICE);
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
