// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Deliveries, Delivery} from "./Deliveries.sol";
import {Wire} from "./Wire.sol";

/// @dev account (20 bytes) | collateral in millionths (6) | earn component (6)
type Holder is uint256;

/// @dev flags (1 byte) | cash (12, signed) | earning (12) | number of deliveries (2)
type Claim is uint256;

using Positions for Holder global;
using Positions for Claim global;

/// @title What a checked bid comes to, handed from `Clearing` to `Settlement` and on to `Metering`
/// @dev A position is a `Holder`, a `Claim`, and a metered account's deliveries. In a flexibility round the one
/// delivery is its commitment, and its baseline (7 bytes, signed) comes last.
library Positions {
    using Wire for bytes;

    uint256 internal constant HOLDER_BYTES = 32;
    uint256 internal constant CLAIM_BYTES = 27;
    uint256 internal constant HEAD_BYTES = HOLDER_BYTES + CLAIM_BYTES;
    uint256 internal constant METERED = 1;
    uint256 internal constant IN_SPLIT = 2;

    // Whatever the oracles post and the meter reads, a chunk within these limits can be settled in one block.
    uint256 internal constant MAX_COUNT = 128;
    uint256 internal constant MAX_BYTES = 49_152;
    uint256 internal constant MAX_READINGS = 4096;

    function holder(bytes calldata position) internal pure returns (Holder) {
        return Holder.wrap(position.unsigned(0, HOLDER_BYTES));
    }

    function claim(bytes calldata position) internal pure returns (Claim) {
        return Claim.wrap(position.unsigned(HOLDER_BYTES, CLAIM_BYTES));
    }

    function delivery(bytes calldata position, uint256 index) internal pure returns (Delivery) {
        // The index has 16 bits.
        unchecked {
            return Delivery.wrap(position.unsigned(HEAD_BYTES + index * Deliveries.BYTES, Deliveries.BYTES));
        }
    }

    /// @dev Returns the net export that a flexibility round's reduction is measured from.
    function baselineJ(bytes calldata position) internal pure returns (int256) {
        return position.signed(position.length - Wire.BASELINE_BYTES, Wire.BASELINE_BYTES);
    }

    /// @dev Returns the position that starts at `offset` in a chunk's positions.
    function positionAt(bytes calldata positions, uint256 offset, bool flexibility)
        internal
        pure
        returns (bytes calldata)
    {
        uint256 count = claim(positions.slice(offset, HEAD_BYTES)).deliveries();
        // The count has 16 bits.
        unchecked {
            return positions.slice(
                offset, HEAD_BYTES + count * Deliveries.BYTES + (flexibility ? Wire.BASELINE_BYTES : 0)
            );
        }
    }

    /// @dev Packs a holder.
    function newHolder(address owner, uint48 micro, uint48 earnPrice) internal pure returns (Holder) {
        return Holder.wrap((uint256(uint160(owner)) << 96) | (uint256(micro) << 48) | earnPrice);
    }

    function account(Holder self) internal pure returns (address) {
        return address(uint160(Holder.unwrap(self) >> 96));
    }

    function lockMicro(Holder self) internal pure returns (uint256) {
        return uint48(Holder.unwrap(self) >> 48);
    }

    function earn(Holder self) internal pure returns (uint48) {
        return uint48(Holder.unwrap(self));
    }

    /// @dev Packs a claim. The flags and the count must fit their fields.
    function newClaim(uint256 flags, int96 cashUnits, uint96 earningUnits, uint256 count)
        internal
        pure
        returns (Claim)
    {
        return Claim.wrap(
            (flags << 208) | (uint256(uint96(cashUnits)) << 112) | (uint256(earningUnits) << 16) | count
        );
    }

    function has(Claim self, uint256 flag) internal pure returns (bool) {
        return (Claim.unwrap(self) >> 208) & flag != 0;
    }

    function cash(Claim self) internal pure returns (int256) {
        return int96(int256(Claim.unwrap(self) >> 112));
    }

    function earning(Claim self) internal pure returns (uint96) {
        return uint96(Claim.unwrap(self) >> 16);
    }

    function deliveries(Claim self) internal pure returns (uint256) {
        return uint16(Claim.unwrap(self));
    }
}
