// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";

import {Wire} from "./Wire.sol";

/// @title The Merkle tree of the bills of one call of `Metering.run`
/// @dev OpenZeppelin's `MerkleProof` checks its proofs.
library BillTree {
    /// @dev Returns a bill's leaf. It hashes three words and an inner node two, so neither can pass for the other.
    /// @param billHash The hash of the account's legs and its bill.
    function leaf(uint32 period, address account, bytes31 billHash) internal pure returns (bytes32) {
        return Wire.hashWords(bytes32(uint256(period)), bytes32(uint256(uint160(account))), billHash);
    }

    /// @dev Returns the root of one or more leaves, and overwrites them. Each level hashes its nodes in pairs, and
    /// an odd one at the end moves up as it is.
    function root(bytes32[] memory nodes) internal pure returns (bytes32) {
        // Every index is below the length of an array.
        unchecked {
            for (uint256 count = nodes.length; count > 1; count = (count + 1) / 2) {
                for (uint256 i = 0; i < count; i += 2) {
                    nodes[i / 2] =
                        i + 1 < count ? Hashes.commutativeKeccak256(nodes[i], nodes[i + 1]) : nodes[i];
                }
            }
        }
        return nodes[0];
    }
}
