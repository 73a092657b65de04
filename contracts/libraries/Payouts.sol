// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Wire} from "./Wire.sol";

/// @title Payouts on their way from `Settlement` to `Exchange`
/// @dev A payout is the end of one bid: account (20 bytes) | due (12) | collateral (6) | tier (1) | flags (1) |
/// imbalance (12, signed). What is due is its collateral, plus its receipts, less its payments and what the earn split
/// withholds. The imbalance is what it gains from its meter, or loses if negative.
library Payouts {
    using Wire for bytes;

    uint256 internal constant BYTES = 52;
    uint256 internal constant NO_TIER = 255;

    /// @dev Some of its readings were missing, and counted as on schedule.
    uint256 internal constant MISSING = 1;
    /// @dev It is paid with the account's first settlement run, and its collateral stays locked until then.
    uint256 internal constant HELD = 2;
    /// @dev Some of its readings were estimates.
    uint256 internal constant ESTIMATED = 4;

    /// @dev Packs a payout at `offset`. Each field must fit its size.
    function write(
        bytes memory payouts,
        uint256 offset,
        address account,
        uint256 dueUnits,
        uint256 lockMicro,
        uint256 tier,
        uint256 flags,
        int256 imbalanceUnits
    ) internal pure {
        // The offset is within a buffer in memory.
        unchecked {
            payouts.write(offset, 20, uint160(account));
            payouts.write(offset + 20, 12, dueUnits);
            payouts.write(offset + 32, 6, lockMicro);
            payouts.write(offset + 38, 1, tier);
            payouts.write(offset + 39, 1, flags);
            payouts.write(offset + 40, 12, uint256(imbalanceUnits));
        }
    }

    /// @dev Unpacks the payout at `offset`, all but its tier, which is for readers of the event.
    function read(bytes calldata payouts, uint256 offset)
        internal
        pure
        returns (address account, uint256 dueUnits, uint256 lockMicro, uint256 flags, int256 imbalanceUnits)
    {
        // The offset is within the calldata.
        unchecked {
            account = address(uint160(payouts.unsigned(offset, 20)));
            dueUnits = payouts.unsigned(offset + 20, 12);
            lockMicro = payouts.unsigned(offset + 32, 6);
            flags = payouts.unsigned(offset + 39, 1);
            imbalanceUnits = payouts.signed(offset + 40, 12);
        }
    }
}
