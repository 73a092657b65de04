// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @title A contract wallet that accepts its key's signatures by ERC-1271, until it is told to stop
contract Wallet {
    address private immutable KEY;
    bool private _stopped;

    constructor(address key) {
        KEY = key;
    }

    function stop() external {
        _stopped = true;
    }

    function isValidSignature(bytes32 digest, bytes calldata signature) external view returns (bytes4) {
        address signer = ecrecover(digest, uint8(signature[64]), bytes32(signature), bytes32(signature[32:]));
        return signer == KEY && !_stopped ? this.isValidSignature.selector : bytes4(0);
    }
}
