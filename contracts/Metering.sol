// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Memberships} from "./Memberships.sol";
import {Parts, Period, Tariff} from "./Types.sol";
import {IMetering, Membership, MeterRecord} from "./interfaces/IMetering.sol";
import {IRegistry} from "./interfaces/IRegistry.sol";
import {Imbalance, Interval, Sheet} from "./libraries/Imbalance.sol";
import {Leg, Legs} from "./libraries/Legs.sol";
import {Money} from "./libraries/Money.sol";
import {Positions} from "./libraries/Positions.sol";
import {Wire} from "./libraries/Wire.sol";

/// @title Settlement runs
/// @dev A connection's positions and its last bill are kept as one hash, and the caller brings them back.
// These call only the deployment's own contracts, none of which calls back. No equality here is of times.
// slither-disable-start incorrect-equality,calls-loop,reentrancy-no-eth,reentrancy-benign,reentrancy-events
contract Metering is Memberships, IMetering {
    using Imbalance for Sheet;
    using Positions for bytes;
    using SafeCast for uint256;
    using Wire for bytes;

    enum Stage {
        None,
        Held,
        Billed,
        Final
    }

    /// @dev One connection in one period. `hash` is the running hash of its legs, and once billed also of its bill.
    struct Standing {
        bytes31 hash;
        Stage stage;
    }

    struct Progress {
        uint32 held;
        uint32 bills;
    }

    /// @dev What an account's legs add up to.
    struct Holdings {
        bytes31 hash;
        uint256 lockMicro;
        uint256 dueUnits;
        uint256 requests; // how many of the legs are for flexibility
    }

    /// @dev The state of one call of `run`.
    struct Context {
        uint32 start;
        Period period;
        Tariff tariff;
        bool byMeter;
        Sheet sheet;
        uint256 released;
        int256 networkFeeUnits; // what the supplier has charged for the DSO in this call
        int256 taxUnits;
    }

    // The lines of a bill. Non-delivery charges follow them.
    uint256 private constant IMBALANCE = 0;
    uint256 private constant STANDING_CHARGE = 1;
    uint256 private constant NETWORK_FEE = 2;
    uint256 private constant TAX = 3;
    uint256 private constant SUPPLIER_LINES = 4;
    uint256 private constant J_PER_KWH = 3.6e6;

    IRegistry public immutable REGISTRY;
    address public immutable SETTLEMENT;

    /// @inheritdoc IMetering
    mapping(uint32 period => Progress) public progress;
    mapping(uint32 period => mapping(address account => Standing)) private _standings;

    constructor(Parts memory parts) Memberships(parts) {
        (REGISTRY, SETTLEMENT) = (IRegistry(parts.registry), parts.settlement);
    }

    /// @inheritdoc IMetering
    function hold(uint32 period, address account, Leg leg, bytes32 positionHash) external only(SETTLEMENT) {
        Standing memory standing = _standings[period][account];
        // A run needs every round of its period paid, so no leg comes after one.
        if (standing.stage == Stage.None) ++progress[period].held;
        _standings[period][account] = Standing(_link(standing.hash, leg, positionHash), Stage.Held);
    }

    /// @inheritdoc IMetering
    function run(uint32 period, bytes calldata prices, MeterRecord[] calldata records) external {
        Context memory context = _begin(period, prices);
        for (uint256 i = 0; i < records.length; ++i) {
            _settle(context, records[i]);
        }
        Progress storage counts = progress[period];
        (counts.held, counts.bills) =
        (counts.held - uint32(context.released), counts.bills + records.length.toUint32());
        // The supplier passes these on whether or not its members could pay.
        address supplier = context.period.supplier;
        if (context.networkFeeUnits != 0) {
            EXCHANGE.transfer(supplier, context.tariff.dso, context.networkFeeUnits);
        }
        if (context.taxUnits != 0) EXCHANGE.transfer(supplier, context.tariff.taxAccount, context.taxUnits);
    }

    /// @dev Closes the period, checks the caller's right to run it, and loads its prices.
    function _begin(uint32 start, bytes calldata prices) private returns (Context memory context) {
        Period memory period = PERIODS.close(start);
        (context.start, context.period) = (start, period);
        if (period.tariff != 0) context.tariff = PERIODS.getTariff(period.tariff);
        // A day is corrected for weeks, so it follows a change of meter agent.
        // slither-disable-next-line unused-return (the provider has no part in a run)
        (address meter,) =
            REGISTRY.settlers(period.tariff == 0 ? period.committee : REGISTRY.currentCommittee());
        context.byMeter = msg.sender == meter && block.timestamp < period.finalAt;
        require(context.byMeter || block.timestamp >= period.meterDeadline, NotMeter(msg.sender));

        context.sheet = Imbalance.newSheet(
            EXCHANGE, start, period.intervalS, period.intervals, period.importPrice, period.exportPrice
        );
        if (!context.byMeter) return context;
        bytes32 published = PERIODS.pricesHash(period.tariff, start);
        require(prices.length == 0 ? published == 0 : prices.hash() == published, WrongPrices());
        for (uint256 i = 0; i < prices.length / 12; ++i) {
            Interval memory interval = context.sheet.intervals[i];
            (interval.importPrice, interval.exportPrice) =
            (prices.signed(12 * i, 6), prices.signed(12 * i + 6, 6));
        }
    }

    /// @dev Bills one connection, and pays the difference from its last bill.
    function _settle(Context memory context, MeterRecord calldata record) private {
        (address account, bytes calldata readings) = (record.account, record.readings);
        Standing memory standing = _standings[context.start][account];
        bool member = _admit(context, account, standing.stage, readings.length);
        Holdings memory holdings = _addLegs(context.sheet, record.legs);
        bool first = standing.stage <= Stage.Held;
        bytes31 hash = first ? holdings.hash : _withBill(holdings.hash, record.lastBill);
        require(hash == standing.hash && first == (record.lastBill.length == 0), WrongRecord(account));

        int96[] memory bill = new int96[](SUPPLIER_LINES + holdings.requests);
        address[] memory requesters = _billFlexibility(context.sheet, record, bill);
        _billEnergy(context, member, record, bill);
        bool isFinal = context.period.tariff == 0 && context.sheet.flags == 0;
        _standings[context.start][account] =
            Standing(_withBill(holdings.hash, bill), isFinal ? Stage.Final : Stage.Billed);
        emit Billed(context.start, account, readings, bill);

        if (standing.stage == Stage.Held) ++context.released;
        else (holdings.lockMicro, holdings.dueUnits) = (0, 0);
        _pay(context, record, holdings, bill, requesters);
    }

    /// @dev Releases what is held, and moves the changes in an account's bill.
    function _pay(
        Context memory context,
        MeterRecord calldata record,
        Holdings memory holdings,
        int96[] memory bill,
        address[] memory requesters
    ) private {
        (address account, int96[] calldata last) = (record.account, record.lastBill);
        // A first non-delivery charge comes straight out of the pay that is held for it, which is at least as
        // much. Otherwise that pay could go to the account's other creditors.
        for (uint256 i = 0; last.length == 0 && i < requesters.length; ++i) {
            uint96 chargeUnits = uint96(-bill[SUPPLIER_LINES + i]);
            if (chargeUnits != 0) EXCHANGE.payHeld(requesters[i], 0, chargeUnits, requesters[i], 0);
            holdings.dueUnits -= chargeUnits;
        }
        int256 gainUnits;
        // Each change has 97 bits, and a block holds far fewer than 2^100 of them.
        unchecked {
            (int256 feeUnits, int256 taxUnits) = (_change(bill, last, NETWORK_FEE), _change(bill, last, TAX));
            (context.networkFeeUnits, context.taxUnits) =
            (context.networkFeeUnits - feeUnits, context.taxUnits - taxUnits);
            gainUnits =
                _change(bill, last, IMBALANCE) + _change(bill, last, STANDING_CHARGE) + feeUnits + taxUnits;
        }
        (uint56 lockMicro, uint96 dueUnits) = (holdings.lockMicro.toUint56(), holdings.dueUnits.toUint96());
        EXCHANGE.payHeld(account, lockMicro, dueUnits, context.period.supplier, gainUnits);
        for (uint256 i = 0; last.length != 0 && i < requesters.length; ++i) {
            EXCHANGE.transfer(requesters[i], account, _change(bill, last, SUPPLIER_LINES + i));
        }
    }

    /// @dev Checks that the caller may bill this account, and turns the sheet to it.
    /// @return member Whether the account had accepted the tariff for this day.
    function _admit(Context memory context, address account, Stage stage, uint256 readingsLength)
        private
        view
        returns (bool member)
    {
        if (!context.byMeter && (stage != Stage.Held || readingsLength != 0)) {
            require(
                block.timestamp < context.period.finalAt, PastFinalDate(context.start, context.period.finalAt)
            );
            revert NotMeter(msg.sender);
        }
        require(stage != Stage.Final, BillIsFinal(account));
        require(Imbalance.fits(readingsLength, context.period.intervals), WrongReadings());
        Membership memory held = _memberships[context.period.tariff][account];
        // After the final date the cover may be gone, so nothing more is charged.
        member = held.from <= context.start && context.start < held.until
            && block.timestamp < context.period.finalAt;
        require(member || stage != Stage.None, NothingToBill(account));
        context.sheet.begin(account, member);
        if (member) context.sheet.setCapacity(held.importW, held.exportW);
    }

    /// @dev Fills in a bill's lines for the supplier. Each is rounded against the account.
    function _billEnergy(
        Context memory context,
        bool member,
        MeterRecord calldata record,
        int96[] memory bill
    ) private view {
        (int256 value, uint256 importedJ) = record.legs.length == 0
            ? context.sheet.tariffValue(record.readings)
            : context.sheet.energyValue(record.readings);
        (Tariff memory tariff, uint256 unitsPerToken) = (context.tariff, context.sheet.unitsPerToken);
        bill[IMBALANCE] = Money.toInt96(Money.toUnitsDown(value, unitsPerToken));
        // A charge for a day is the value of one kWh at that price.
        if (member) bill[STANDING_CHARGE] = _charge(J_PER_KWH, tariff.standingCharge, unitsPerToken);
        bill[NETWORK_FEE] = _charge(importedJ, tariff.networkFee, unitsPerToken);
        bill[TAX] = _charge(importedJ, tariff.tax, unitsPerToken);
    }

    /// @dev Fills in a bill's non-delivery charges, and returns who gets each. The round with the lowest number has
    /// the first claim to a reduction, whichever was paid first.
    function _billFlexibility(Sheet memory sheet, MeterRecord calldata record, int96[] memory bill)
        private
        view
        returns (address[] memory requesters)
    {
        if (bill.length == SUPPLIER_LINES) return requesters;
        requesters = new address[](bill.length - SUPPLIER_LINES);
        int256[] memory countedJ = new int256[](2 * sheet.intervals.length);
        uint24 round = 0;
        for (uint256 i = 0; i < requesters.length; ++i) {
            (Leg leg, bytes calldata position) = _nextRequest(record.legs, round);
            round = leg.round();
            requesters[i] = EXCHANGE.getRound(round).sponsor;
            bill[SUPPLIER_LINES + i] =
                Money.toInt96(-int256(sheet.nonDelivery(leg, position, record.readings, countedJ)));
        }
    }

    /// @dev Puts an account's energy trades on the sheet. The caller checks the hash that it returns.
    function _addLegs(Sheet memory sheet, bytes calldata legs)
        private
        pure
        returns (Holdings memory holdings)
    {
        for (uint256 offset = 0; offset < legs.length;) {
            (Leg leg, bytes calldata position) = _legAt(legs, offset);
            offset += Legs.BYTES + position.length;
            holdings.hash = _link(holdings.hash, leg, position.hash());
            holdings.lockMicro += position.holder().lockMicro();
            holdings.dueUnits += leg.dueUnits();
            if (leg.isFlexibility()) ++holdings.requests;
            else sheet.addTrades(leg, position);
        }
    }

    /// @dev Returns the flexibility leg with the lowest round number above `done`. There must be one.
    function _nextRequest(bytes calldata legs, uint24 done) private pure returns (Leg, bytes calldata) {
        (uint256 lowest, uint256 foundAt) = (type(uint256).max, 0);
        for (uint256 offset = 0; offset < legs.length;) {
            Leg leg = Leg.wrap(legs.unsigned(offset, Legs.BYTES));
            if (leg.isFlexibility() && leg.round() > done && leg.round() < lowest) {
                (lowest, foundAt) = (leg.round(), offset);
            }
            offset += Legs.BYTES + leg.positionBytes();
        }
        return _legAt(legs, foundAt);
    }

    function _legAt(bytes calldata legs, uint256 offset)
        private
        pure
        returns (Leg leg, bytes calldata position)
    {
        leg = Leg.wrap(legs.unsigned(offset, Legs.BYTES));
        position = legs[offset + Legs.BYTES:offset + Legs.BYTES + leg.positionBytes()];
    }

    /// @dev Returns one line of a bill, less that of the last one if there is any.
    function _change(int96[] memory bill, int96[] calldata last, uint256 line) private pure returns (int256) {
        return last.length == 0 ? int256(bill[line]) : int256(bill[line]) - last[line];
    }

    /// @dev Returns the charge for some energy at a price, in token units, zero or negative.
    function _charge(uint256 energyJ, uint256 price, uint256 unitsPerToken) private pure returns (int96) {
        return price == 0 ? int96(0) : Money.toInt96(-int256(Money.toUnitsUp(energyJ * price, unitsPerToken)));
    }

    function _link(bytes31 previous, Leg leg, bytes32 positionHash) private pure returns (bytes31) {
        return bytes31(keccak256(abi.encode(previous, leg, positionHash)));
    }

    function _withBill(bytes31 legsHash, int96[] memory bill) private pure returns (bytes31) {
        return bytes31(keccak256(abi.encodePacked(legsHash, bill)));
    }
}
// slither-disable-end incorrect-equality,calls-loop,reentrancy-no-eth,reentrancy-benign,reentrancy-events
