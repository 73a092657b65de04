// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Summary} from "../Types.sol";

/// @title The five tiers of the earn split
/// @dev With n accounts whose earn components x have the sum S and the sum of squares Q,
/// z = (x - S/n) / sqrt(Q/n - (S/n)^2) = (n x - S) / sqrt(n Q - S^2).
/// t|t| rises with t, so z < b exactly when (n x - S)|n x - S| < b|b| (n Q - S^2). No root is taken.
library Tiers {
    struct Scale {
        int256 count;
        int256 sum;
        int256 low;
        int256 lowerMiddle;
        int256 upperMiddle;
        int256 high;
    }

    /// @dev Works out the four bounds of a round, once for all its accounts.
    function scale(Summary memory summary, int16[4] memory zBounds)
        internal
        pure
        returns (Scale memory self)
    {
        self.count = int256(uint256(summary.earnCount));
        self.sum = int256(uint256(summary.earnSum));
        int256 spread = self.count * int256(uint256(summary.earnSquares)) - self.sum * self.sum;
        (self.low, self.lowerMiddle) =
        (_signedSquare(zBounds[0]) * spread, _signedSquare(zBounds[1]) * spread);
        (self.upperMiddle, self.high) =
        (_signedSquare(zBounds[2]) * spread, _signedSquare(zBounds[3]) * spread);
    }

    /// @dev Returns an earn component's tier, from 0 for the lowest to 4. A score on a bound falls nearer the
    /// middle, so with no spread all are in tier 2.
    function tier(Scale memory self, uint48 earn) internal pure returns (uint256) {
        int256 score;
        // The count has 24 bits and the sum 72.
        unchecked {
            score = _signedSquare(1000 * (self.count * int256(uint256(earn)) - self.sum));
        }
        if (score < self.lowerMiddle) return score < self.low ? 0 : 1;
        if (score > self.upperMiddle) return score > self.high ? 4 : 3;
        return 2;
    }

    function _signedSquare(int256 value) private pure returns (int256) {
        // No value here has more than 83 bits.
        unchecked {
            return value < 0 ? -value * value : value * value;
        }
    }
}
