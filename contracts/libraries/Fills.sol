// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Order, Wire} from "./Wire.sol";

/// @title How much of an order is filled, as a chunk's fills carry it
/// @dev One byte: 0 for none of it, 1 for all of it, and otherwise the quantity in joules follows (6 bytes). Few
/// orders are partly filled, and every byte is both sent and logged.
library Fills {
    using Wire for bytes;

    uint256 private constant NONE = 0;
    uint256 private constant WHOLE = 1;
    uint256 private constant QUANTITY_BYTES = 6;

    function isWhole(bytes calldata fills, uint256 offset) internal pure returns (bool) {
        return fills.unsigned(offset, 1) == WHOLE;
    }

    /// @dev Returns the fill at `offset`, and where it ends. The caller checks that the last one ends with the bytes.
    function read(bytes calldata fills, uint256 offset, Order order)
        internal
        pure
        returns (uint256 filledJ, uint256 end)
    {
        // Offsets stay near the calldata.
        unchecked {
            uint256 mark = fills.unsigned(offset, 1);
            end = offset + 1;
            if (mark == WHOLE) {
                filledJ = order.quantity();
            } else if (mark != NONE) {
                (filledJ, end) = (fills.unsigned(end, QUANTITY_BYTES), end + QUANTITY_BYTES);
            }
        }
    }
}
