// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {BPS} from "../Types.sol";

/// @title Rounding and splitting
/// @dev A value is joules times a price, and is exact. It is rounded once for each account, against the
/// account, so that the dust goes to the sponsor.
library Money {
    /// @dev 3.6e6 joules in a kWh, times 1e9 for the price.
    int256 internal constant VALUE_SCALE = 3.6e15;

    /// @dev Converts a value to token units, rounding down.
    /// @param value Less than 2^128 in size, as any bid's and any bill's is.
    /// @param unitsPerToken Ten to the power of the token's decimals, so less than 2^60.
    function toUnitsDown(int256 value, uint256 unitsPerToken) internal pure returns (int256) {
        // The product fits. Division truncates towards zero, so a negative one is moved down first: its sign,
        // shifted right, is a mask of all ones.
        unchecked {
            int256 scaled = value * int256(unitsPerToken);
            return (scaled - ((scaled >> 255) & (VALUE_SCALE - 1))) / VALUE_SCALE;
        }
    }

    /// @dev Converts a value to token units, rounding up.
    function toUnitsUp(uint256 value, uint256 unitsPerToken) internal pure returns (uint256) {
        // The product fits, as above.
        unchecked {
            return (value * unitsPerToken + uint256(VALUE_SCALE - 1)) / uint256(VALUE_SCALE);
        }
    }

    /// @dev Holds an amount to 96 bits, which is more than the escrow can ever pay, so that a settlement never fails.
    function toInt96(int256 units) internal pure returns (int96) {
        if (units > type(int96).max) return type(int96).max;
        return units < -type(int96).max ? -type(int96).max : int96(units);
    }

    /// @dev Splits an earning between its account, the provider and the DSO.
    /// @return withheld What the account does not keep of its earning.
    /// @return provider The provider's part of that. The DSO has the remainder.
    function split(uint96 earning, uint16 keepBps, uint16 providerBps)
        internal
        pure
        returns (uint256 withheld, uint256 provider)
    {
        // A round opens only with shares of at most BPS, so the share kept is at most the earning.
        unchecked {
            withheld = earning - (uint256(earning) * keepBps) / BPS;
            provider = (withheld * providerBps) / BPS;
        }
    }
}
