// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {IEscrow} from "../interfaces/IEscrow.sol";
import {Delivery} from "./Deliveries.sol";
import {Interval, Intervals} from "./Intervals.sol";
import {Leg} from "./Legs.sol";
import {Money} from "./Money.sol";
import {Payouts} from "./Payouts.sol";
import {Positions} from "./Positions.sol";
import {Wire} from "./Wire.sol";

/// @dev A settlement period, and the account that is being settled in it. It is reused from account to account.
struct Sheet {
    IEscrow escrow;
    uint256 unitsPerToken;
    uint256 start;
    uint256 intervalS;
    uint256 count; // of its intervals
    Interval blank; // the first of a row that has only prices
    Interval first; // the first of a copy, which takes the account's trades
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
        (sheet.start, sheet.intervalS) = (start, intervalS);
        (sheet.count, sheet.blank, sheet.first) = (count, Intervals.newRow(count), Intervals.newRow(count));
        for (uint256 i = 0; i < count; ++i) {
            sheet.blank.plus(i).setPrices(importPrice, exportPrice);
        }
    }

    /// @dev Gives each interval its own prices: import (6 bytes, signed) | export (6, signed)
    function setPrices(Sheet memory sheet, bytes calldata prices) internal pure {
        unchecked {
            for (uint256 i = 0; i < sheet.count; ++i) {
                sheet.blank.plus(i).setPrices(prices.signed(12 * i, 6), prices.signed(12 * i + 6, 6));
            }
        }
    }

    /// @dev Tells whether `length` bytes are `count` readings of one width, or none.
    function fits(uint256 length, uint256 count) internal pure returns (bool) {
        return length == 0 || (count != 0 && length % count == 0 && length / count <= MAX_READING_BYTES);
    }

    /// @dev Turns to the next account.
    function begin(Sheet memory sheet, address account, bool wholePeriod) internal pure {
        (sheet.account, sheet.wholePeriod, sheet.flags) = (account, wholePeriod, 0);
        (sheet.capacityKnown, sheet.leastJ, sheet.mostJ) = (false, 0, 0);
    }

    /// @dev Takes the last account's trades off the sheet. Only `tariffValue` can do without that.
    function clearTrades(Sheet memory sheet) internal pure {
        sheet.first.copyFrom(sheet.blank, sheet.count);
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
    /// The leg and the position must be genuine, as only that keeps them within the period.
    // slither-disable-next-line divide-before-multiply (it steps through whole intervals)
    function addTrades(Sheet memory sheet, Leg leg, bytes calldata position) internal pure {
        unchecked {
            (uint256 offsetS, uint256 periodS) = (leg.start() - sheet.start, leg.periodS());
            if (!sheet.wholePeriod) {
                uint256 endS = offsetS + leg.periods() * periodS;
                for (uint256 i = offsetS / sheet.intervalS; i * sheet.intervalS < endS; ++i) {
                    sheet.first.plus(i).signUp();
                }
            }
            (Interval first, uint256 intervalS) = (sheet.first, sheet.intervalS);
            uint256 count = position.claim().deliveries();
            for (uint256 i = 0; i < count; ++i) {
                Delivery delivery = position.delivery(i);
                _spread(first, intervalS, delivery, offsetS + delivery.period() * periodS, periodS);
            }
        }
    }

    /// @dev Prices the gap between each reading and the account's position. A missing reading counts as on schedule.
    /// @return value What the supplier owes the account, or is owed by it if negative; see `Money`.
    /// @return importedJ The energy that the meter imported.
    // slither-disable-next-line cyclomatic-complexity (one loop over the readings)
    function energyValue(Sheet memory sheet, bytes calldata readings)
        internal
        view
        returns (int256 value, uint256 importedJ)
    {
        (Interval interval, bool wholePeriod) = (sheet.first, sheet.wholePeriod);
        if (readings.length == 0) {
            for (uint256 i = 0; i < sheet.count; ++i) {
                if (wholePeriod || interval.plus(i).signedUp()) sheet.flags |= Payouts.MISSING;
            }
        }
        unchecked {
            uint256 width = _quotient(readings.length, sheet.count);
            for (
                uint256 offset = 0;
                offset < readings.length;
                (offset, interval) = (offset + width, interval.plus(1))
            ) {
                if (!wholePeriod) {
                    if (!interval.signedUp()) continue;
                }
                int256 reading = readings.signed(offset, width);
                if (reading & STATUS != ACTUAL) {
                    if (!_note(sheet, reading)) continue;
                }
                int256 meteredJ = reading >> 2;
                if (meteredJ < 0) {
                    if (meteredJ < sheet.leastJ) meteredJ = _billable(sheet, interval.positionJ(), meteredJ);
                    importedJ += uint256(-meteredJ);
                } else if (meteredJ > sheet.mostJ) {
                    meteredJ = _billable(sheet, interval.positionJ(), meteredJ);
                }
                value += _gapValue(interval, meteredJ - interval.positionJ());
            }
        }
    }

    /// @dev Returns what `energyValue` would for a member that has no trades, as most have not, for half the gas.
    function tariffValue(Sheet memory sheet, bytes calldata readings)
        internal
        pure
        returns (int256 value, uint256 importedJ)
    {
        if (readings.length == 0) sheet.flags |= Payouts.MISSING;
        unchecked {
            (Interval interval, uint256 width) = (sheet.blank, _quotient(readings.length, sheet.count));
            for (uint256 offset = 0; offset < readings.length; offset += width) {
                int256 reading = readings.signed(offset, width);
                if (reading & STATUS != ACTUAL) {
                    if (!_note(sheet, reading)) reading = 0;
                }
                int256 meteredJ = reading >> 2;
                if (meteredJ < 0) {
                    if (meteredJ < sheet.leastJ) meteredJ = sheet.leastJ;
                    importedJ += uint256(-meteredJ);
                    value += meteredJ * interval.importPrice();
                } else {
                    if (meteredJ > sheet.mostJ) meteredJ = sheet.mostJ;
                    value += meteredJ * interval.exportPrice();
                }
                interval = interval.plus(1);
            }
        }
    }

    /// @dev Returns a flexibility round's non-delivery charge in token units: the pay for the reduction that was
    /// not metered, and its penalty. It is at most what the account is due in that round.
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
    function _spread(Interval first, uint256 intervalS, Delivery delivery, uint256 fromS, uint256 lengthS)
        private
        pure
    {
        unchecked {
            uint256 index = _quotient(fromS, intervalS);
            (Interval interval, int256 givenJ) = (first.plus(index), 0);
            for (uint256 endS = (index + 1) * intervalS - fromS; endS < lengthS; endS += intervalS) {
                int256 shareJ = int256(_quotient(uint256(delivery.quantityJ()) * endS, lengthS)) - givenJ;
                if (shareJ != 0) _addShare(interval, delivery, shareJ);
                (interval, givenJ) = (interval.plus(1), givenJ + shareJ);
            }
            _addShare(interval, delivery, delivery.quantityJ() - givenJ);
        }
    }

    function _addShare(Interval interval, Delivery delivery, int256 shareJ) private pure {
        if (delivery.sells()) interval.addSale(shareJ, delivery.worstPrice());
        else interval.addPurchase(shareJ, delivery.worstPrice());
    }

    /// @dev Prices a shortfall, which is negative, or a surplus. Not delivering never pays: up to the energy sold,
    /// a shortfall costs at least the highest sale; up to the energy bought, a surplus earns at most the lowest purchase.
    function _gapValue(Interval interval, int256 gapJ) private pure returns (int256 value) {
        unchecked {
            if (gapJ < 0) {
                value = gapJ * interval.undeliveredPrice();
                int256 beyondJ = gapJ + interval.soldJ();
                if (beyondJ < 0) value += beyondJ * (interval.importPrice() - interval.undeliveredPrice());
            } else {
                value = gapJ * interval.unusedPrice();
                int256 beyondJ = gapJ - interval.boughtJ();
                if (beyondJ > 0) value += beyondJ * (interval.exportPrice() - interval.unusedPrice());
            }
        }
    }

    /// @dev Holds a reading to the capacity that the account accepted, or to its position if that is larger.
    function _billable(Sheet memory sheet, int256 positionJ, int256 meteredJ) private view returns (int256) {
        unchecked {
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
            // slither-disable-next-line divide-before-multiply (every reading has as many bytes)
            uint256 width = readings.length / sheet.count;
            uint256 firstCounted = leg.direction() > 0 ? first : first + sheet.count;
            int256[] memory reductionsJ = new int256[](leg.periodS() / sheet.intervalS);
            (int256 committedJ, int256 totalJ) = (position.delivery(0).quantityJ(), 0);
            for (uint256 i = 0; i < reductionsJ.length; ++i) {
                int256 reading = width == 0 ? int256(0) : readings.signed((first + i) * width, width);
                int256 referenceJ = leg.direction() * _share(position.baselineJ(), i, reductionsJ.length);
                int256 positionJ = leg.direction() * sheet.first.plus(first + i).positionJ();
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

    /// @dev Divides by a number that is never zero, without the check, which costs ten times the division.
    function _quotient(uint256 dividend, uint256 divisor) private pure returns (uint256 quotient) {
        assembly ("memory-safe") {
            quotient := div(dividend, divisor)
        }
    }

    /// @dev Notes on the sheet a reading that is not actual, and tells whether it is an estimate.
    function _note(Sheet memory sheet, int256 reading) private pure returns (bool estimated) {
        estimated = reading & ESTIMATED != 0;
        sheet.flags |= estimated ? Payouts.ESTIMATED : Payouts.MISSING;
    }
}
