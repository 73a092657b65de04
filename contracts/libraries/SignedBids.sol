// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {SignedBid} from "../interfaces/IBidding.sol";
import {Wire} from "./Wire.sol";

/// @title Signed bids on their way from a relayer to `Bidding`, and on to `Exchange`
/// @dev Each is: account (20 bytes) | revision (2) | the lengths (2 each) of `previous`, the payload and the
/// signature | those three.
library SignedBids {
    using SafeCast for uint256;
    using Wire for bytes;

    uint256 private constant HEAD_BYTES = 28;

    /// @dev Packs a bid whose signature has been checked, and leaves that out.
    function pack(SignedBid calldata bid, uint16 revision) internal pure returns (bytes memory) {
        (uint16 previousBytes, uint16 payloadBytes) =
            (bid.previous.length.toUint16(), bid.payload.length.toUint16());
        return abi.encodePacked(
            bid.account, revision, previousBytes, payloadBytes, uint16(0), bid.previous, bid.payload
        );
    }

    /// @dev Unpacks the bid at `offset`, and says where the next begins. It does not check that this is in `bids`.
    function read(bytes calldata bids, uint256 offset)
        internal
        pure
        returns (
            address account,
            uint16 revision,
            bytes calldata previous,
            bytes calldata payload,
            bytes calldata signature,
            uint256 next
        )
    {
        // The offset is within the calldata, and each length has 16 bits.
        unchecked {
            (account, revision) =
            (address(uint160(bids.unsigned(offset, 20))), uint16(bids.unsigned(offset + 20, 2)));
            next = offset + HEAD_BYTES;
            previous = bids.slice(next, bids.unsigned(offset + 22, 2));
            next += previous.length;
            payload = bids.slice(next, bids.unsigned(offset + 24, 2));
            next += payload.length;
            signature = bids.slice(next, bids.unsigned(offset + 26, 2));
            next += signature.length;
        }
    }
}
