// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Chunk, Header, Proof} from "../Types.sol";

/// @title The check of a nodal result against the physics of its network
/// @notice A round that names the verifier accepts only a result that it has proven.
interface IResultVerifier {
    /// @notice Takes the next chunk of a result that has passed `Clearing`'s own checks. Only `Clearing` calls it.
    /// @dev Only with the last chunk is the book known to be the round's own.
    /// @param header The result's header.
    /// @param index The chunk's place in the result, from zero.
    /// @param chunk The bids and their fills. A price page that they do not read may be empty.
    function verifyChunk(Header calldata header, uint256 index, Chunk calldata chunk) external;

    /// @notice Returns how much has been proven of a result.
    /// @param resultHash The hash of the result's header.
    function proofOf(bytes32 resultHash) external view returns (Proof);
}
