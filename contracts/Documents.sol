// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {IDocuments} from "./interfaces/ICalendar.sol";

/// @title A notice board for what is too large or too common to repeat in each round, such as the network
abstract contract Documents is IDocuments {
    /// @inheritdoc IDocuments
    mapping(bytes32 hash => uint256) public publishedAt;

    /// @inheritdoc IDocuments
    function publish(bytes calldata document) external {
        bytes32 hash = keccak256(document);
        if (publishedAt[hash] != 0) return;
        publishedAt[hash] = block.timestamp;
        emit Published(hash, document);
    }
}
