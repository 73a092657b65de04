// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// The packed records of a network and of a proof. Fields are big-endian, sizes are in bytes, and `s` marks
// two's complement. "Q48" is a fixed-point number with 48 fractional bits. Each type holds a whole calldata
// word that starts with its record, so the bits after the record mean nothing.

/// @notice A place in the calldata.
type Cursor is uint256;

/// @notice A bus: flags 1 | slot 1 | bus 2 | branch count 2. Then come a `Band` if its voltage limits are not those
/// of the bus before, a `Setpoint` if it holds its voltage, an `Admittance` if it has a shunt, and its branches.
type Bus is uint256;

/// @notice The lowest |V|^2 5 | the highest 5, in per unit and Q38.
type Band is uint256;

/// @notice The |V|^2 that a bus holds: 11, in Q80.
type Setpoint is uint256;

/// @notice A branch to an earlier bus: flags 1 | that bus's slot 1. A plain line, with no tap, charging or limit,
/// then has its `Admittance`. Any other has its near end and, unless it is symmetric, its far end. An end is a
/// transfer `Admittance`, a shunt `Admittance` and a `Limit`. The current into it is
/// transfer * (V(here) - V(there)) + shunt * V(here).
type Branch is uint256;

/// @notice The conjugate of an admittance, which is what powers use: G 11s | -B 11s, in per unit and Q48.
type Admittance is uint256;

/// @notice The most apparent power or current at a branch end: 7, in per unit and Q40. Zero means no limit.
type Limit is uint256;

/// @notice A bus's fixed load in one period: energy in joules 7s | reactive power 8s, in per unit and Q48.
type Load is uint256;

/// @notice What a result gives a bus in one period: the net energy sold by all but retailers, in joules 8s |
/// the price 6s | the orders at the cap that could inject more 3 | those at the floor that could inject less 3.
type Claim is uint256;

/// @notice A complex voltage: real 11s | imaginary 11s, in per unit and Q86, so each part is under 2.
type Voltage is uint256;

/// @notice The marginal cost of real 15s and of reactive energy 15s, in the price table's unit and Q56.
type Cost is uint256;

using Records for Cursor global;
using Records for Bus global;
using Records for Band global;
using Records for Setpoint global;
using Records for Branch global;
using Records for Admittance global;
using Records for Limit global;
using Records for Load global;
using Records for Claim global;
using Records for Voltage global;
using Records for Cost global;

/// @title Reads the packed records of a network and of a proof
/// @dev Reads are not bounds-checked. Each caller checks that it ends exactly at the end of its bytes.
library Records {
    uint256 internal constant BUS_BYTES = 6;
    uint256 internal constant BAND_BYTES = 10;
    uint256 internal constant SETPOINT_BYTES = 11;
    uint256 internal constant BRANCH_BYTES = 2;
    uint256 internal constant ADMITTANCE_BYTES = 22;
    uint256 internal constant END_BYTES = 51;
    uint256 internal constant LOAD_BYTES = 15;
    uint256 internal constant CLAIM_BYTES = 20;
    uint256 internal constant VOLTAGE_BYTES = 22;
    uint256 internal constant COST_BYTES = 30;

    // A bus's flags. The slack bus also holds its voltage.
    uint256 internal constant HOLDS_VOLTAGE = 1;
    uint256 internal constant SLACK = 2;
    uint256 internal constant SHUNT = 4;
    uint256 internal constant NEW_BAND = 8;

    // A branch's flags.
    uint256 internal constant PLAIN = 1;
    uint256 internal constant SYMMETRIC = 2;
    uint256 internal constant LIMITS_CURRENT = 4;

    /// @notice Returns a cursor at the first of these bytes.
    function start(bytes calldata data) internal pure returns (Cursor cursor) {
        assembly ("memory-safe") {
            cursor := data.offset
        }
    }

    /// @notice Returns the 32 bytes at a cursor.
    function word(Cursor cursor) internal pure returns (uint256 value) {
        assembly ("memory-safe") {
            value := calldataload(cursor)
        }
    }

    /// @notice Returns the cursor that is `size` bytes further on.
    function skip(Cursor cursor, uint256 size) internal pure returns (Cursor) {
        unchecked {
            return Cursor.wrap(Cursor.unwrap(cursor) + size);
        }
    }

    /// @notice Returns how many bytes a cursor is past an earlier one.
    function since(Cursor cursor, Cursor earlier) internal pure returns (uint256) {
        unchecked {
            return Cursor.unwrap(cursor) - Cursor.unwrap(earlier);
        }
    }

    /// @notice Returns whether a cursor is just past the last of these bytes.
    function isEndOf(Cursor cursor, bytes calldata data) internal pure returns (bool) {
        return since(cursor, start(data)) == data.length;
    }

    /// @notice Returns a bus's flags.
    function flags(Bus bus) internal pure returns (uint256) {
        return Bus.unwrap(bus) >> 248;
    }

    /// @notice Returns the slot that a bus takes. The bus that had it has no more branches.
    function slot(Bus bus) internal pure returns (uint256) {
        return uint8(Bus.unwrap(bus) >> 240);
    }

    /// @notice Returns the number that orders and the price table know a bus by.
    function index(Bus bus) internal pure returns (uint256) {
        return uint16(Bus.unwrap(bus) >> 224);
    }

    /// @notice Returns how many branches join a bus to earlier ones.
    function branchCount(Bus bus) internal pure returns (uint256) {
        return uint16(Bus.unwrap(bus) >> 208);
    }

    /// @notice Returns the lowest allowed |V|^2, in Q38.
    function lowest(Band band) internal pure returns (int256) {
        return int256(Band.unwrap(band) >> 216);
    }

    /// @notice Returns the highest allowed |V|^2, in Q38.
    function highest(Band band) internal pure returns (int256) {
        return int256(uint256(uint40(Band.unwrap(band) >> 176)));
    }

    /// @notice Returns the |V|^2 that a bus holds, in Q80.
    function squared(Setpoint setpoint) internal pure returns (int256) {
        return int256(Setpoint.unwrap(setpoint) >> 168);
    }

    /// @notice Returns whether a branch has a flag.
    function has(Branch branch, uint256 flag) internal pure returns (bool) {
        return (Branch.unwrap(branch) >> 248) & flag != 0;
    }

    /// @notice Returns the slot of the earlier bus that a branch leads to.
    function farSlot(Branch branch) internal pure returns (uint256) {
        return uint8(Branch.unwrap(branch) >> 240);
    }

    /// @notice Returns an admittance's real part, in Q48.
    function conductance(Admittance admittance) internal pure returns (int256) {
        return int256(Admittance.unwrap(admittance)) >> 168;
    }

    /// @notice Returns an admittance's imaginary part, negated, in Q48.
    function negatedSusceptance(Admittance admittance) internal pure returns (int256) {
        return int256(Admittance.unwrap(admittance) << 88) >> 168;
    }

    /// @notice Returns a limit, in Q40.
    function most(Limit limit) internal pure returns (int256) {
        return int256(Limit.unwrap(limit) >> 200);
    }

    /// @notice Returns the energy that the retailers must buy.
    function energyJ(Load load) internal pure returns (int256) {
        return int256(Load.unwrap(load)) >> 200;
    }

    /// @notice Returns the reactive power that is drawn, in Q48.
    function reactivePower(Load load) internal pure returns (int256) {
        return int256(Load.unwrap(load) << 56) >> 192;
    }

    /// @notice Returns the energy sold less that bought, by all but retailers.
    function tradedJ(Claim claim) internal pure returns (int256) {
        return int256(Claim.unwrap(claim)) >> 192;
    }

    /// @notice Returns the price in the table.
    function price(Claim claim) internal pure returns (int256) {
        return int256(Claim.unwrap(claim) << 64) >> 208;
    }

    /// @notice Returns how many orders at the cap could sell more or buy less.
    function spareAtCap(Claim claim) internal pure returns (int256) {
        return int256(uint256(uint24(Claim.unwrap(claim) >> 120)));
    }

    /// @notice Returns how many orders at the floor could sell less or buy more.
    function spareAtFloor(Claim claim) internal pure returns (int256) {
        return int256(uint256(uint24(Claim.unwrap(claim) >> 96)));
    }

    /// @notice Returns a voltage's real part, in Q86.
    function re(Voltage voltage) internal pure returns (int256) {
        return int256(Voltage.unwrap(voltage)) >> 168;
    }

    /// @notice Returns a voltage's imaginary part, in Q86.
    function im(Voltage voltage) internal pure returns (int256) {
        return int256(Voltage.unwrap(voltage) << 88) >> 168;
    }

    /// @notice Returns the marginal cost of real energy, in Q56.
    function real(Cost cost) internal pure returns (int256) {
        return int256(Cost.unwrap(cost)) >> 136;
    }

    /// @notice Returns the marginal cost of reactive energy, in Q56.
    function reactive(Cost cost) internal pure returns (int256) {
        return int256(Cost.unwrap(cost) << 120) >> 136;
    }
}
