// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Billing} from "../support/Billing.sol";
import {KWH, NO_READING} from "../support/Encoding.sol";

/// @title Seeded random choices
abstract contract Dice is Billing {
    uint256 internal entropy;

    function _below(uint256 bound) internal returns (uint256) {
        entropy = uint256(keccak256(abi.encode(entropy)));
        return entropy % bound;
    }

    function _oneIn(uint256 count) internal returns (bool) {
        return _below(count) == 0;
    }

    function _between(int256 low, int256 high) internal returns (int256) {
        return low + int256(_below(uint256(high - low) + 1));
    }

    /// @dev A reading that is usually actual, and otherwise estimated or missing.
    function _randomReading(int256 mostKwh) internal returns (bytes memory) {
        if (_oneIn(20)) return NO_READING;
        int256 netExportJ = _between(-mostKwh * int256(KWH), mostKwh * int256(KWH));
        return abi.encodePacked(int56(4 * netExportJ + (_oneIn(10) ? int256(2) : int256(1))));
    }
}
