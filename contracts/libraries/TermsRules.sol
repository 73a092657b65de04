// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {BPS, BidTerms, EarnTerms, Terms, bookCloses, deliveryEnds, isFlexibility} from "../Types.sol";
import {Money} from "./Money.sol";

/// @title What makes a round's terms acceptable
library TermsRules {
    /// @dev The longest that a round may last, and the longest that a tariff's day may wait for readings.
    uint256 internal constant MAX_DURATION_S = 90 days;

    error BadPeriods();
    error BadPrices();
    error BadTimetable();
    error BadEarnSplit();
    error BadRequest();

    /// @dev Refuses terms under which a round could not be cleared and settled in time.
    function check(Terms memory terms, uint256 unitsPerToken) internal view {
        BidTerms memory bidding = terms.bidding;
        require(bidding.periods != 0 && bidding.periodS != 0 && bidding.periodS <= 1 days, BadPeriods());
        require(
            bidding.priceFloor <= bidding.priceCap && terms.surplusPrice <= terms.shortfallPrice, BadPrices()
        );
        require(
            block.timestamp < bidding.gateCloses && bookCloses(bidding) < terms.resultDeadline, BadTimetable()
        );
        require(
            uint256(terms.resultDeadline) + terms.voidWindowS < terms.meterDeadline
                && deliveryEnds(terms) < terms.meterDeadline,
            BadTimetable()
        );
        require(
            terms.deliveryStart != 0 && terms.meterDeadline <= block.timestamp + MAX_DURATION_S,
            BadTimetable()
        );
        _checkEarn(terms.earn, terms.providerBps);
        if (isFlexibility(bidding.rule)) {
            // The baselines come with the result, so that must be final before the event starts.
            require(terms.resultDeadline <= terms.deliveryStart, BadTimetable());
            // Its period cannot be settled before it is paid, and a requester must not hold that up.
            require(uint256(terms.resultDeadline) + terms.voidWindowS <= deliveryEnds(terms), BadTimetable());
            require(
                bidding.periods == 1 && bidding.priceFloor >= 0 && terms.shortfallPrice >= 0, BadRequest()
            );
            uint256 rewardValue = terms.requestJ * uint256(int256(bidding.priceCap));
            require(terms.sponsorBond == Money.toUnitsUp(rewardValue, unitsPerToken), BadRequest());
        }
    }

    function _checkEarn(EarnTerms memory earn, uint256 providerBps) private pure {
        int16[4] memory z = earn.zBounds;
        require(z[0] <= z[1] && z[1] <= 0 && 0 <= z[2] && z[2] <= z[3] && providerBps <= BPS, BadEarnSplit());
        for (uint256 i = 0; i < 5; ++i) {
            require(earn.keepBps[i] <= BPS, BadEarnSplit());
        }
    }
}
