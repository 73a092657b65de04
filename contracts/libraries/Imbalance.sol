// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {IEscrow} from "../interfaces/IEscrow.sol";
import {Delivery} from "./Deliveries.sol";
import {Leg} from "./Legs.sol";
import {Money} from "./Money.sol";
import {Payouts} from "./Payouts.sol";
import {Positions} from "./Positions.sol";
import {Wire} from "./Wire.sol";

/// @dev One metering interval: its prices, and the trades in it of the account at hand.
struct Interval {
    int256 importPrice;
    int256 exportPrice;
    int256 soldJ;
    int256 boughtJ;
    int256 highestSale;
    int256 lowestPurchase;
    bool signedUp; // whether the account bid in an energy round that delivers then
}

/// @dev A settlement period, and the account that is being settled in it. It is reused from account to account.
struct Sheet {
    IEscrow escrow;
    uint256 unitsPerToken;
    uint256 start;
    uint256 intervalS;
    Interval[] intervals;
    address account;
    bool wholePeriod; // whether the account signed up for every interval
    bool capacityKnown; // the accepted capacity costs a call, so it is fetched only if it could matter
    int256 leastJ; // the lowest net export that the capacity allows in an interval
    int256 mostJ;
    uint256 flags; // `Payouts.MISSING` and `Payouts.ESTIMATED`, for the readings used so far
}

/// @title What a meter's readings come to, against its account's trades
/// @notice This is the one place where energy is billed, for a round alone and for a day of many rounds.
/// @dev Readings are one signed number for each interval, all of one width of up to 8 bytes: four times the net
/// export in joules, plus 1 if it is actual or 2 if it is estimated. Zero, or no bytes at all, is a missing reading.
///
/// All arithmetic here is unchecked. An account's trades in an interval stay below 2^60 J, by its capacity and the
/// limits in `Periods`, a reading below 2^62 J, a price below 2^50, and there are at most 320 intervals.
library Imbalance {
    using Positions for bytes;
    using Wire for bytes;

    uint256 internal constant MAX_READING_BYTES = 8;
    int256 private constant STATUS = 3;
    int256 private constant ACTUAL = 1;
    int256 private constant ESTIMATED = 2;

    /// @dev Makes the sheet of a period whose intervals all have the same prices.
    function newSheet(
        IEscrow escrow,
        uint256 start,
        uint256 intervalS,
        uint256 count,
        int256 importPrice,
        int256 exportPrice
    ) internal view returns (Sheet memory sheet) {
        (sheet.escrow, sheet.unitsPerToken) = (escrow, escrow.UNITS_PER_TOKEN());
        (sheet.start, sheet.intervalS, sheet.intervals) = (start, intervalS, new Interval[](count));
        for (uint256 i = 0; i < count; ++i) {
            (sheet.intervals[i].importPrice, sheet.intervals[i].exportPrice) = (importPrice, exportPrice);
        }
    }

    /// @dev Tells whether `length` bytes are `count` readings of one width, or none.
    function fits(uint256 length, uint256 count) internal pure returns (bool) {
        return length == 0 || (count != 0 && length % count == 0 && length / count <= MAX_READING_BYTES);
    }

    /// @dev Turns to the next account. The one before must have been through `energyValue`, if it had trades.
    function begin(Sheet memory sheet, address account, bool wholePeriod) internal pure {
        (sheet.account, sheet.wholePeriod, sheet.flags) = (account, wholePeriod, 0);
        (sheet.capacityKnown, sheet.leastJ, sheet.mostJ) = (false, 0, 0);
    }

    /// @dev Sets the capacity that the account has accepted, in watts.
    function setCapacity(Sheet memory sheet, uint256 importW, uint256 exportW) internal pure {
        unchecked {
            (sheet.leastJ, sheet.mostJ) =
            (-int256(importW * sheet.intervalS), int256(exportW * sheet.intervalS));
        }
        sheet.capacityKnown = true;
    }

    /// @dev Adds an energy round's deliveries to the account's trades. Each spreads evenly over its time.
    // slither-disable-next-line divide-before-multiply (it steps through whole intervals)
    function addTrades(Sheet memory sheet, Leg leg, bytes calldata position) internal pure {
        unchecked {
            (uint256 offsetS, uint256 periodS) = (leg.start() - sheet.start, leg.periodS());
            if (!sheet.wholePeriod) {
                uint256 endS = offsetS + leg.periods() * periodS;
                for (uint256 i = offsetS / sheet.intervalS; i * sheet.intervalS < endS; ++i) {
                    sheet.intervals[i].signedUp = true;
                }
            }
            uint256 count = position.claim().deliveries();
            for (uint256 i = 0; i < count; ++i) {
                Delivery delivery = position.delivery(i);
                _spread(sheet, delivery, offsetS + delivery.period() * periodS, periodS);
            }
        }
    }

    /// @dev Prices the gap between each reading and the account's position, and clears its trades from the sheet.
    /// A missing reading counts as on schedule.
    /// @return value What the supplier owes the account, or is owed by it if negative; see `Money`.
    /// @return importedJ The energy that the meter imported.
    function energyValue(Sheet memory sheet, bytes calldata readings)
        internal
        view
        returns (int256 value, uint256 importedJ)
    {
        (Interval[] memory intervals, bool wholePeriod) = (sheet.intervals, sheet.wholePeriod);
        unchecked {
            uint256 width = readings.length / intervals.length;
            for (uint256 i = 0; i < intervals.length; ++i) {
                Interval memory interval = intervals[i];
                if (!wholePeriod) {
                    if (!interval.signedUp) continue;
                    interval.signedUp = false;
                }
                int256 reading = _reading(readings, width, i);
                if (reading & STATUS == ACTUAL || _note(sheet, reading)) {
                    int256 meteredJ = reading >> 2;
                    if (meteredJ < 0) {
                        if (meteredJ < sheet.leastJ) meteredJ = _billable(sheet, interval, meteredJ);
                        importedJ += uint256(-meteredJ);
                    } else if (meteredJ > sheet.mostJ) {
                        meteredJ = _billable(sheet, interval, meteredJ);
                    }
                    value += _gapValue(interval, meteredJ - (interval.soldJ - interval.boughtJ));
                }
                (interval.soldJ, interval.boughtJ) = (0, 0);
            }
        }
    }

    /// @dev Returns what `energyValue` would for a member that has no trades, as most have not, for half the gas.
    function tariffValue(Sheet memory sheet, bytes calldata readings)
        internal
        pure
        returns (int256 value, uint256 importedJ)
    {
        Interval[] memory intervals = sheet.intervals;
        unchecked {
            uint256 width = readings.length / intervals.length;
            for (uint256 i = 0; i < intervals.length; ++i) {
                int256 reading = _reading(readings, width, i);
                if (reading & STATUS != ACTUAL) {
                    if (!_note(sheet, reading)) continue;
                }
                int256 meteredJ = reading >> 2;
                if (meteredJ < 0) {
                    if (meteredJ < sheet.leastJ) meteredJ = sheet.leastJ;
                    importedJ += uint256(-meteredJ);
                    value += meteredJ * intervals[i].importPrice;
                } else {
                    if (meteredJ > sheet.mostJ) meteredJ = sheet.mostJ;
                    value += meteredJ * intervals[i].exportPrice;
                }
            }
        }
    }

    /// @dev Returns a flexibility round's non-delivery charge in token units: the pay for the reduction that was
    /// not metered, and its penalty. It is at most what the account is due in that round. Call it before `energyValue`.
    /// @param countedJ For each interval, what earlier requests have paid for; then the same for downward requests.
    /// This one's delivery is added.
    function nonDelivery(
        Sheet memory sheet,
        Leg leg,
        bytes calldata position,
        bytes calldata readings,
        int256[] memory countedJ
    ) internal pure returns (uint256) {
        if (position.claim().deliveries() == 0) return 0;
        unchecked {
            uint256 committedJ = uint256(position.delivery(0).quantityJ());
            uint256 deliveredJ = _delivered(sheet, leg, position, readings, countedJ);
            // No price of a flexibility round is negative.
            uint256 cash = uint256(position.claim().cash());
            uint256 penalty =
                Money.toUnitsUp((committedJ - deliveredJ) * leg.penaltyPrice(), sheet.unitsPerToken);
            return Math.min(cash - (cash * deliveredJ) / committedJ + penalty, leg.dueUnits());
        }
    }

    /// @dev Adds a delivery to each interval that it reaches. Running totals are rounded, so no joule is lost.
    function _spread(Sheet memory sheet, Delivery delivery, uint256 fromS, uint256 lengthS) private pure {
        unchecked {
            (int256 totalJ, int256 givenJ) = (delivery.quantityJ(), 0);
            uint256 i = fromS / sheet.intervalS;
            for (uint256 endS = (i + 1) * sheet.intervalS - fromS; endS < lengthS; endS += sheet.intervalS) {
                int256 shareJ = (totalJ * int256(endS)) / int256(lengthS) - givenJ;
                if (shareJ != 0) _addShare(sheet.intervals[i], delivery, shareJ);
                givenJ += shareJ;
                ++i;
            }
            _addShare(sheet.intervals[i], delivery, totalJ - givenJ);
        }
    }

    function _addShare(Interval memory interval, Delivery delivery, int256 shareJ) private pure {
        int256 price = delivery.worstPrice();
        unchecked {
            if (delivery.sells()) {
                if (interval.soldJ == 0 || price > interval.highestSale) interval.highestSale = price;
                interval.soldJ += shareJ;
            } else {
                if (interval.boughtJ == 0 || price < interval.lowestPurchase) {
                    interval.lowestPurchase = price;
                }
                interval.boughtJ += shareJ;
            }
        }
    }

    /// @dev Prices a shortfall, which is negative, or a surplus. Not delivering never pays: up to the energy sold,
    /// a shortfall costs at least the highest sale; up to the energy bought, a surplus earns at most the lowest purchase.
    function _gapValue(Interval memory interval, int256 gapJ) private pure returns (int256 value) {
        unchecked {
            if (gapJ < 0) {
                value = gapJ * interval.importPrice;
                int256 premium = interval.highestSale - interval.importPrice;
                if (premium > 0) value -= SignedMath.min(-gapJ, interval.soldJ) * premium;
            } else {
                value = gapJ * interval.exportPrice;
                int256 discount = interval.exportPrice - interval.lowestPurchase;
                if (discount > 0) value -= SignedMath.min(gapJ, interval.boughtJ) * discount;
            }
        }
    }

    /// @dev Holds a reading to the capacity that the account accepted, or to its position if that is larger.
    function _billable(Sheet memory sheet, Interval memory interval, int256 meteredJ)
        private
        view
        returns (int256)
    {
        unchecked {
            int256 positionJ = interval.soldJ - interval.boughtJ;
            if (meteredJ < 0 ? meteredJ >= positionJ : meteredJ <= positionJ) return meteredJ;
            if (!sheet.capacityKnown) {
                // slither-disable-next-line calls-loop (a view of the exchange, once for an account)
                (uint256 importW, uint256 exportW) = sheet.escrow.acceptedCapacity(sheet.account);
                setCapacity(sheet, importW, exportW);
            }
            return meteredJ < 0
                ? SignedMath.max(meteredJ, SignedMath.min(sheet.leastJ, positionJ))
                : SignedMath.min(meteredJ, SignedMath.max(sheet.mostJ, positionJ));
        }
    }

    /// @dev Returns how much of a commitment was metered, and counts it. A reduction is measured from the baseline,
    /// or from the net energy sold if that is higher, so that a kWh is not paid as both. A downward request is the
    /// mirror image: it is measured from the baseline, or from the net energy bought.
    function _delivered(
        Sheet memory sheet,
        Leg leg,
        bytes calldata position,
        bytes calldata readings,
        int256[] memory countedJ
    ) private pure returns (uint256) {
        unchecked {
            uint256 first = (leg.start() - sheet.start) / sheet.intervalS;
            uint256 firstCounted = leg.direction() > 0 ? first : first + sheet.intervals.length;
            int256[] memory reductionsJ = new int256[](leg.periodS() / sheet.intervalS);
            (int256 committedJ, int256 totalJ) = (position.delivery(0).quantityJ(), 0);
            for (uint256 i = 0; i < reductionsJ.length; ++i) {
                int256 reading = _reading(readings, readings.length / sheet.intervals.length, first + i);
                Interval memory interval = sheet.intervals[first + i];
                int256 referenceJ = leg.direction() * _share(position.baselineJ(), i, reductionsJ.length);
                int256 positionJ = leg.direction() * (interval.soldJ - interval.boughtJ);
                if (positionJ > 0 && positionJ > referenceJ) referenceJ = positionJ;
                totalJ += reductionsJ[i] = reading & STATUS != ACTUAL && !_note(sheet, reading)
                    ? _share(committedJ, i, reductionsJ.length)
                    : leg.direction() * (reading >> 2) - referenceJ - countedJ[firstCounted + i];
            }
            totalJ = SignedMath.max(0, SignedMath.min(totalJ, committedJ));
            int256 leftJ = totalJ;
            for (uint256 i = 0; i < reductionsJ.length; ++i) {
                int256 takenJ = SignedMath.max(0, SignedMath.min(leftJ, reductionsJ[i]));
                countedJ[firstCounted + i] += takenJ;
                leftJ -= takenJ;
            }
            return uint256(totalJ);
        }
    }

    /// @dev Returns one of `count` even shares of a total.
    function _share(int256 totalJ, uint256 index, uint256 count) private pure returns (int256) {
        unchecked {
            return (totalJ * int256(index + 1)) / int256(count) - (totalJ * int256(index)) / int256(count);
        }
    }

    /// @dev Returns a reading with its status.
    function _reading(bytes calldata readings, uint256 width, uint256 index) private pure returns (int256) {
        unchecked {
            return width == 0 ? int256(0) : readings.signed(index * width, width);
        }
    }

    /// @dev Notes on the sheet a reading that is not actual, and tells whether it is an estimate.
    function _note(Sheet memory sheet, int256 reading) private pure returns (bool estimated) {
        estimated = reading & ESTIMATED != 0;
        sheet.flags |= estimated ? Payouts.ESTIMATED : Payouts.MISSING;
    }
}
