// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";

/// @dev What `Metering` needs of a position's round: round (3 bytes) | delivery start (4) | period length (3) |
/// periods (1) | due (12) | direction (1, signed) | penalty price (6, signed) | length of the position that follows (2)
type Leg is uint256;

using Legs for Leg global;

/// @title The fields of a `Leg`
library Legs {
    uint256 internal constant BYTES = 32;

    /// @dev Packs what all the legs of a round share. `withPosition` adds the rest.
    function ofRound(uint24 number, uint32 from, uint24 lengthS, uint8 count, int8 sign, int48 price)
        internal
        pure
        returns (Leg)
    {
        return Leg.wrap(
            uint256(bytes32(abi.encodePacked(number, from, lengthS, count, uint96(0), sign, price)))
        );
    }

    /// @dev Adds what the account is due and the length of its position, which must fit their fields.
    function withPosition(Leg self, uint256 units, uint256 length) internal pure returns (Leg) {
        return Leg.wrap(Leg.unwrap(self) | (units << 72) | length);
    }

    /// @dev Returns the hash of a leg and its position.
    function hash(Leg self, bytes32 positionHash) internal pure returns (bytes32) {
        return Hashes.efficientKeccak256(bytes32(Leg.unwrap(self)), positionHash);
    }

    function round(Leg self) internal pure returns (uint24) {
        return uint24(Leg.unwrap(self) >> 232);
    }

    function start(Leg self) internal pure returns (uint256) {
        return uint32(Leg.unwrap(self) >> 200);
    }

    function periodS(Leg self) internal pure returns (uint256) {
        return uint24(Leg.unwrap(self) >> 176);
    }

    function periods(Leg self) internal pure returns (uint256) {
        return uint8(Leg.unwrap(self) >> 168);
    }

    function dueUnits(Leg self) internal pure returns (uint256) {
        return uint96(Leg.unwrap(self) >> 72);
    }

    /// @dev Returns 1 if a flexibility round asks for more net export, -1 if for less, and 0 in an energy round.
    function direction(Leg self) internal pure returns (int256) {
        return int8(int256(Leg.unwrap(self) >> 64));
    }

    function isFlexibility(Leg self) internal pure returns (bool) {
        return direction(self) != 0;
    }

    function penaltyPrice(Leg self) internal pure returns (uint256) {
        return uint48(Leg.unwrap(self) >> 16);
    }

    function positionBytes(Leg self) internal pure returns (uint256) {
        return uint16(Leg.unwrap(self));
    }
}
