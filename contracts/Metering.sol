// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {MerkleProof} from "@openzeppelin/contracts/utils/cryptography/MerkleProof.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {BitMaps} from "@openzeppelin/contracts/utils/structs/BitMaps.sol";

import {Memberships} from "./Memberships.sol";
import {Parts, Period, Tariff} from "./Types.sol";
import {HeldLeg, IMetering, Membership, MeterRecord} from "./interfaces/IMetering.sol";
import {BillTree} from "./libraries/BillTree.sol";
import {Imbalance, Sheet} from "./libraries/Imbalance.sol";
import {Leg, Legs} from "./libraries/Legs.sol";
import {Money} from "./libraries/Money.sol";
import {Positions} from "./libraries/Positions.sol";
import {Wire} from "./libraries/Wire.sol";

/// @title Settlement runs
/// @dev A connection's positions and its last bill are kept as one hash, and the caller brings them back. A new
/// storage slot for that hash would cost more than the rest of a bill, and a bill on actual readings is seldom
/// corrected. So a member's first bill on actual readings is kept only as a leaf of the call's `BillTree`, and one
/// bit marks that. Any other bill is kept in the account's `Standing`, which from then on is all that counts.
// These call only the deployment's own contracts, none of which calls back. No equality here is of times.
// slither-disable-start incorrect-equality,calls-loop,reentrancy-no-eth,reentrancy-benign,reentrancy-events
contract Metering is Memberships, IMetering {
    using BitMaps for BitMaps.BitMap;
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

    /// @dev The connection that is being billed.
    struct Connection {
        address account;
        Stage stage;
        bool member; // whether it had accepted the tariff for this day
        uint256 number; // of its membership
        bytes31 legsHash;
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
        bool needsTree; // whether some bill is kept nowhere else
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

    address public immutable SETTLEMENT;

    /// @inheritdoc IMetering
    mapping(uint32 period => Progress) public progress;
    mapping(uint32 period => mapping(address account => Standing)) private _standings;
    /// @dev By membership number, the accounts whose first bill is kept in a tree.
    mapping(uint32 period => BitMaps.BitMap) private _inTree;
    mapping(bytes32 root => bool) private _roots;

    constructor(Parts memory parts) Memberships(parts) {
        SETTLEMENT = parts.settlement;
    }

    /// @inheritdoc IMetering
    function hold(uint32 period, HeldLeg[] calldata legs) external only(SETTLEMENT) {
        mapping(address account => Standing) storage standings = _standings[period];
        uint32 held = progress[period].held;
        for (uint256 i = 0; i < legs.length; ++i) {
            HeldLeg calldata leg = legs[i];
            Standing storage standing = standings[leg.account];
            // A run needs every round of its period paid, so no leg comes after one.
            if (standing.stage == Stage.None) ++held;
            _store(standing, _link(standing.hash, leg.hash), Stage.Held);
        }
        progress[period].held = held;
    }

    /// @inheritdoc IMetering
    function run(uint32 period, bytes calldata prices, MeterRecord[] calldata records) external {
        Context memory context = _begin(period, prices);
        bytes32[] memory leaves = new bytes32[](records.length);
        for (uint256 i = 0; i < records.length; ++i) {
            leaves[i] = _settle(context, records[i]);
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
        if (context.needsTree) {
            bytes32 root = BillTree.root(leaves);
            // solhint-disable-next-line reentrancy
            _roots[root] = true;
            emit BillsCommitted(period, root, records.length);
        }
    }

    /// @dev Closes the period, checks the caller's right to run it, and loads its prices.
    function _begin(uint32 start, bytes calldata prices) private returns (Context memory context) {
        Period memory period = PERIODS.close(start);
        (context.start, context.period) = (start, period);
        if (period.tariff != 0) context.tariff = PERIODS.getTariff(period.tariff);
        context.byMeter = msg.sender == PERIODS.meterOf(start) && block.timestamp < period.finalAt;
        require(context.byMeter || block.timestamp >= period.meterDeadline, NotMeter(msg.sender));

        context.sheet = Imbalance.newSheet(
            EXCHANGE, start, period.intervalS, period.intervals, period.importPrice, period.exportPrice
        );
        if (!context.byMeter) return context;
        bytes32 published = PERIODS.pricesHash(period.tariff, start);
        require(prices.length == 0 ? published == 0 : prices.hash() == published, WrongPrices());
        if (prices.length != 0) context.sheet.setPrices(prices);
    }

    /// @dev Bills one connection, pays the difference from its last bill, and returns the new bill's leaf.
    function _settle(Context memory context, MeterRecord calldata record) private returns (bytes32) {
        (address account, bytes calldata readings, bytes calldata legs) =
            (record.account, record.readings, record.legs);
        Standing storage standing = _standings[context.start][account];
        Connection memory connection = _admit(context, account, standing.stage, readings.length);
        _sumLegs(connection, legs);
        _checkRecord(context.start, connection, standing, record);

        int96[] memory bill = new int96[](SUPPLIER_LINES + connection.requests);
        // slither-disable-next-line uninitialized-local (it is empty unless there are requests)
        address[] memory requesters;
        (Sheet memory sheet, int256 value, uint256 importedJ) = (context.sheet, 0, 0);
        if (legs.length == 0) {
            (value, importedJ) = sheet.tariffValue(readings);
        } else {
            _addTrades(sheet, legs);
            if (connection.requests != 0) requesters = _billFlexibility(sheet, legs, readings, bill);
            (value, importedJ) = sheet.energyValue(readings);
        }
        _billEnergy(context, connection.member, value, importedJ, bill);
        bytes31 hash = _withBill(connection.legsHash, bill);
        _keep(context, connection, standing, hash);
        emit Billed(context.start, account, readings, bill);

        if (connection.stage == Stage.Billed) {
            _payCorrection(context, connection, bill, record.lastBill, requesters);
        } else {
            _payFirst(context, connection, bill, requesters);
        }
        return BillTree.leaf(context.start, account, hash);
    }

    /// @dev Keeps the hash of a connection's legs and its new bill, or leaves that to the tree.
    function _keep(
        Context memory context,
        Connection memory connection,
        Standing storage standing,
        bytes31 hash
    ) private {
        bool allActual = context.sheet.flags == 0;
        if (allActual && connection.member && connection.stage != Stage.Billed) {
            _inTree[context.start].set(connection.number);
            context.needsTree = true;
            if (connection.stage == Stage.Held) _store(standing, 0, Stage.None);
        } else {
            _store(standing, hash, allActual && context.period.tariff == 0 ? Stage.Final : Stage.Billed);
        }
    }

    function _store(Standing storage standing, bytes31 hash, Stage stage) private {
        (standing.hash, standing.stage) = (hash, stage);
    }

    /// @dev Releases what is held, and moves an account's first bill.
    function _payFirst(
        Context memory context,
        Connection memory connection,
        int96[] memory bill,
        address[] memory requesters
    ) private {
        // A first non-delivery charge comes straight out of the pay that is held for it, which is at least as
        // much. Otherwise that pay could go to the account's other creditors.
        for (uint256 i = 0; i < requesters.length; ++i) {
            uint96 chargeUnits = uint96(-bill[SUPPLIER_LINES + i]);
            if (chargeUnits != 0) EXCHANGE.payHeld(requesters[i], 0, chargeUnits, requesters[i], 0);
            connection.dueUnits -= chargeUnits;
        }
        if (connection.stage == Stage.Held) ++context.released;
        (uint56 lockMicro, uint96 dueUnits) =
            (connection.lockMicro.toUint56(), connection.dueUnits.toUint96());
        int256 gainUnits = _book(context, bill, 1);
        EXCHANGE.payHeld(connection.account, lockMicro, dueUnits, context.period.supplier, gainUnits);
    }

    /// @dev Moves the changes in an account's bill.
    function _payCorrection(
        Context memory context,
        Connection memory connection,
        int96[] memory bill,
        int96[] memory last,
        address[] memory requesters
    ) private {
        int256 gainUnits = _book(context, bill, 1) + _book(context, last, -1);
        EXCHANGE.payHeld(connection.account, 0, 0, context.period.supplier, gainUnits);
        for (uint256 i = 0; i < requesters.length; ++i) {
            int256 changeUnits = int256(bill[SUPPLIER_LINES + i]) - last[SUPPLIER_LINES + i];
            EXCHANGE.transfer(requesters[i], connection.account, changeUnits);
        }
    }

    /// @dev Counts a bill's fee and tax, and returns what its account gains from the supplier.
    /// @param sign 1, or -1 to take a bill back.
    function _book(Context memory context, int96[] memory bill, int256 sign) private pure returns (int256) {
        // Each line has 96 bits, and a block holds far fewer than 2^100 of them.
        unchecked {
            (int256 feeUnits, int256 taxUnits) = (bill[NETWORK_FEE], bill[TAX]);
            context.networkFeeUnits -= sign * feeUnits;
            context.taxUnits -= sign * taxUnits;
            return sign * (feeUnits + taxUnits + bill[IMBALANCE] + bill[STANDING_CHARGE]);
        }
    }

    /// @dev Checks that the caller may bill this account, and turns the sheet to it.
    function _admit(Context memory context, address account, Stage stage, uint256 readingsLength)
        private
        view
        returns (Connection memory connection)
    {
        (uint32 start, Period memory period) = (context.start, context.period);
        if (!context.byMeter && (stage != Stage.Held || readingsLength != 0)) {
            require(block.timestamp < period.finalAt, PastFinalDate(start, period.finalAt));
            revert NotMeter(msg.sender);
        }
        require(stage != Stage.Final, BillIsFinal(account));
        require(Imbalance.fits(readingsLength, period.intervals), WrongReadings());
        Membership storage held = _memberships[period.tariff][account];
        (uint256 from, uint256 until, uint256 number) = (held.from, held.until, held.number);
        // After the final date the cover may be gone, so nothing more is charged.
        bool member = from <= start && start < until && block.timestamp < period.finalAt;
        if (stage == Stage.None) {
            require(member, NothingToBill(account));
            if (_inTree[start].get(number)) stage = Stage.Billed;
        }
        (connection.account, connection.stage) = (account, stage);
        (connection.member, connection.number) = (member, number);
        context.sheet.begin(account, member);
        if (member) context.sheet.setCapacity(held.importW, held.exportW);
    }

    /// @dev Checks that a record has the account's own legs, and its last bill if it has one.
    function _checkRecord(
        uint32 start,
        Connection memory connection,
        Standing storage standing,
        MeterRecord calldata record
    ) private view {
        bool matches;
        if (connection.stage != Stage.Billed) {
            matches = connection.legsHash == standing.hash && record.lastBill.length == 0;
        } else {
            bytes31 hash = _withBill(connection.legsHash, record.lastBill);
            // An account with no standing has had just one bill for the period, so no other leaf can be its own.
            matches = standing.stage == Stage.None
                ? _roots[
                    MerkleProof.processProofCalldata(
                        record.proof, BillTree.leaf(start, connection.account, hash)
                    )
                ]
                : hash == standing.hash;
        }
        require(matches, WrongRecord(connection.account));
    }

    /// @dev Fills in a bill's lines for the supplier. Each is rounded against the account.
    function _billEnergy(
        Context memory context,
        bool member,
        int256 value,
        uint256 importedJ,
        int96[] memory bill
    ) private pure {
        (Tariff memory tariff, uint256 unitsPerToken) = (context.tariff, context.sheet.unitsPerToken);
        bill[IMBALANCE] = Money.toInt96(Money.toUnitsDown(value, unitsPerToken));
        // A charge for a day is the value of one kWh at that price.
        if (member) bill[STANDING_CHARGE] = _charge(J_PER_KWH, tariff.standingCharge, unitsPerToken);
        bill[NETWORK_FEE] = _charge(importedJ, tariff.networkFee, unitsPerToken);
        bill[TAX] = _charge(importedJ, tariff.tax, unitsPerToken);
    }

    /// @dev Fills in a bill's non-delivery charges, and returns who gets each. The round with the lowest number has
    /// the first claim to a reduction, whichever was paid first.
    function _billFlexibility(
        Sheet memory sheet,
        bytes calldata legs,
        bytes calldata readings,
        int96[] memory bill
    ) private view returns (address[] memory requesters) {
        requesters = new address[](bill.length - SUPPLIER_LINES);
        int256[] memory countedJ = new int256[](2 * sheet.count);
        uint24 round = 0;
        for (uint256 i = 0; i < requesters.length; ++i) {
            (Leg leg, bytes calldata position) = _nextRequest(legs, round);
            round = leg.round();
            requesters[i] = EXCHANGE.getRound(round).sponsor;
            bill[SUPPLIER_LINES + i] =
                Money.toInt96(-int256(sheet.nonDelivery(leg, position, readings, countedJ)));
        }
    }

    /// @dev Adds up an account's legs. The caller checks their hash.
    function _sumLegs(Connection memory connection, bytes calldata legs) private pure {
        // Each term has at most 96 bits.
        unchecked {
            for (uint256 offset = 0; offset < legs.length;) {
                (Leg leg, bytes calldata position) = _legAt(legs, offset);
                offset += Legs.BYTES + position.length;
                connection.legsHash = _link(connection.legsHash, leg.hash(position.hash()));
                connection.lockMicro += position.holder().lockMicro();
                connection.dueUnits += leg.dueUnits();
                if (leg.isFlexibility()) ++connection.requests;
            }
        }
    }

    /// @dev Puts the energy trades of an account's legs on the sheet. Their hash must have been checked.
    function _addTrades(Sheet memory sheet, bytes calldata legs) private pure {
        sheet.clearTrades();
        // Offsets stay within the legs.
        unchecked {
            for (uint256 offset = 0; offset < legs.length;) {
                (Leg leg, bytes calldata position) = _legAt(legs, offset);
                offset += Legs.BYTES + position.length;
                if (!leg.isFlexibility()) sheet.addTrades(leg, position);
            }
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
        // The offset is within the calldata, and the length has 16 bits.
        unchecked {
            position = legs[offset + Legs.BYTES:offset + Legs.BYTES + leg.positionBytes()];
        }
    }

    /// @dev Returns the charge for some energy at a price, in token units, zero or negative.
    function _charge(uint256 energyJ, uint256 price, uint256 unitsPerToken) private pure returns (int96) {
        // The energy has at most 71 bits, and the price 48.
        unchecked {
            return Money.toInt96(-int256(Money.toUnitsUp(energyJ * price, unitsPerToken)));
        }
    }

    function _link(bytes31 previous, bytes32 legHash) private pure returns (bytes31) {
        return bytes31(Hashes.efficientKeccak256(previous, legHash));
    }

    function _withBill(bytes31 legsHash, int96[] memory bill) private pure returns (bytes31) {
        return bytes31(keccak256(abi.encodePacked(legsHash, bill)));
    }
}
// slither-disable-end incorrect-equality,calls-loop,reentrancy-no-eth,reentrancy-benign,reentrancy-events
