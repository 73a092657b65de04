// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {Admittance, Band, Branch, Bus, Cost, Cursor, Limit, Records, Setpoint, Voltage} from "./Records.sol";

/// @notice A bus whose branches are still being added up.
struct Node {
    uint256 bus;
    uint256 flags;
    // Its voltage V in Q86, and |V|^2 in Q140.
    int256 voltageRe;
    int256 voltageIm;
    int256 squared;
    // Its marginal cost, lambda, in Q56.
    int256 costRe;
    int256 costIm;
    // The power into its branches and its shunt, less its injection, in Q80. Both must end at zero.
    int256 realMismatch;
    int256 reactiveMismatch;
    // The Lagrangian's derivatives by the logarithm of |V| and by its angle, in Q32. Both must end at zero.
    int256 byMagnitude;
    int256 byAngle;
}

/// @notice The state of the check of one period.
struct Flow {
    uint256 period;
    // The buses that still have branches to come, by slot.
    Node[] nodes;
    // The voltage limits of the bus that was opened last.
    Band band;
    // How far the slack bus's real balance may be off, in Q80.
    int256 slackTolerance;
    // Twice the worth of the distance from each priced voltage to its limit, and twice that of every injection,
    // in Q32.
    uint256 voltageGap;
    uint256 turnover;
    // The size below which a branch's stiffness or twist counts as zero, in Q32.
    int256 negligible;
    // Whether a branch has had a stiffness that is negative, or less than its twist.
    bool indefinite;
    // Over the branches that have a twist: the sums of 2^160 / stiffness and of twist^2 / stiffness.
    uint256 loopCompliance;
    uint256 loopTwist;
    // The next multiplier, where the list ends, and the start of the network's page that it refers to.
    Cursor multiplier;
    Cursor multipliersEnd;
    Cursor page;
    // The record that the next multiplier belongs to, as a place in the calldata; zero if there is none.
    uint256 priced;
}

/// @title Checks one period's AC power flow, its limits and its optimality (KKT) conditions
/// @notice The Lagrangian is the sum over branch ends of Re(conj(w) S), plus a multiple of |V|^2 at each bus.
/// S is the power into the end, and w is its bus's marginal cost, plus a multiple of S if its limit binds.
/// docs/proof.md derives the formulas and the error that the tolerances admit.
/// @dev Nothing here can overflow, whatever the proof holds. The widths of the records bound a voltage and an
/// admittance by 2^87 and a cost by 2^119. So a product of voltages is under 2^144 in Q140, an end's power
/// under 2^126 in Q80, and an injection under 2^132. A cost times either is under 2^253, and is cut to Q32 before
/// it joins a sum. These functions run for every bus, so they use a plain `if` and `revert` for each
/// condition: `require` would build its error even when it passes, and `||` costs a jump.
library Physics {
    /// @dev 2^-40 per unit, in Q80.
    int256 internal constant POWER_TOLERANCE = 1 << 40;
    /// @dev 2^-16 of the table's unit of price, times one per unit of power, in Q32.
    int256 internal constant GRADIENT_TOLERANCE = 1 << 16;
    /// @dev 5e-6 on |V|^2, which is 2.5e-6 per unit on |V|, in Q38.
    int256 private constant VOLTAGE_TOLERANCE = 1_374_390;
    /// @dev 2^-76 on |V|^2, in Q80.
    int256 private constant SETPOINT_TOLERANCE = 16;
    /// @dev One part in this many of a squared limit, which is 0.002% of the limit.
    int256 private constant LIMIT_PARTS = 25_000;
    /// @dev The most that a branch end's multiplier may add to a cost, in Q56.
    int256 private constant MOST_COST = 1 << 119;

    /// @notice The power into a bus's branches and shunt is not its injection. Amounts are per unit, in Q80.
    error PowerMismatch(uint256 period, uint256 bus, int256 real, int256 reactive);
    /// @notice The slack bus does not supply what the other buses and the losses need.
    error FalseLosses(uint256 period, int256 mismatch);
    /// @notice A bus's voltage is outside its limits, or is not the one that it holds.
    error VoltageLimitBroken(uint256 period, uint256 bus);
    /// @notice A branch end at this bus carries more than its limit.
    error LineLimitBroken(uint256 period, uint256 bus);
    /// @notice A limit at this bus has a price, but it does not bind, or the price has the wrong sign.
    error InventedCongestion(uint256 period, uint256 bus);
    /// @notice A multiplier is too large for the arithmetic.
    error MultiplierOutOfRange(uint256 period, uint256 bus);
    /// @notice The marginal costs around this bus do not follow from the power flow and the multipliers.
    error NotStationary(uint256 period, uint256 bus);

    /// @notice Closes the bus in a slot, and opens the next there.
    /// @param flow The period's state.
    /// @param node The slot that the bus's record names.
    /// @param record The bus's record.
    /// @param state Its `Voltage`, followed by its `Cost`.
    /// @param real The real power that it injects, in Q80.
    /// @param reactive The reactive power that it injects, in Q80.
    /// @return next Where its branches start.
    function open(
        Flow memory flow,
        Node memory node,
        Cursor record,
        Cursor state,
        int256 real,
        int256 reactive
    ) internal pure returns (Cursor next) {
        Bus bus = Bus.wrap(record.word());
        close(flow, node);
        (node.bus, node.flags) = (bus.index(), bus.flags());
        unchecked {
            Voltage voltage = Voltage.wrap(state.word());
            (int256 re, int256 im) = (voltage.re(), voltage.im());
            (node.voltageRe, node.voltageIm, node.squared) = (re, im, (re * re + im * im) >> 32);

            Cost cost = Cost.wrap(state.skip(Records.VOLTAGE_BYTES).word());
            (re, im) = (cost.real(), cost.reactive());
            (node.costRe, node.costIm) = (re, im);
            (node.realMismatch, node.reactiveMismatch) = (-real, -reactive);
            // Scaling every voltage scales every power twice over. The branches add what differs from that.
            re = (re * real + im * reactive) >> 103;
            (node.byMagnitude, node.byAngle) = (re, 0);
            flow.turnover += SignedMath.abs(re);

            next = record.skip(Records.BUS_BYTES);
            if (bus.flags() & Records.NEW_BAND != 0) {
                flow.band = Band.wrap(next.word());
                next = next.skip(Records.BAND_BYTES);
            }
            if (bus.flags() & Records.HOLDS_VOLTAGE == 0) {
                _checkVoltage(flow, node, record);
            } else {
                _checkSetpoint(flow, node, Setpoint.wrap(next.word()));
                next = next.skip(Records.SETPOINT_BYTES);
            }
            if (bus.flags() & Records.SHUNT != 0) {
                Admittance shunt = Admittance.wrap(next.word());
                node.realMismatch += (shunt.conductance() * node.squared) >> 108;
                node.reactiveMismatch += (shunt.negatedSusceptance() * node.squared) >> 108;
                next = next.skip(Records.ADMITTANCE_BYTES);
            }
        }
    }

    /// @notice Adds a branch to the sums of the two buses that it joins, and checks its limits.
    /// @param flow The period's state.
    /// @param near The bus that was opened last.
    /// @param record The branch's record.
    /// @return next Where the next record starts.
    function addBranch(Flow memory flow, Node memory near, Cursor record)
        internal
        pure
        returns (Cursor next)
    {
        Branch branch = Branch.wrap(record.word());
        Node memory far = flow.nodes[branch.farSlot()];
        unchecked {
            // V(near) conj(V(far)), in Q140.
            int256 re = (near.voltageRe * far.voltageRe + near.voltageIm * far.voltageIm) >> 32;
            int256 im = (near.voltageIm * far.voltageRe - near.voltageRe * far.voltageIm) >> 32;
            if (branch.has(Records.PLAIN)) {
                next = record.skip(Records.BRANCH_BYTES + Records.ADMITTANCE_BYTES);
                _addLine(flow, near, far, Admittance.wrap(record.skip(Records.BRANCH_BYTES).word()), re, im);
            } else {
                next = _addEnds(flow, near, far, record, re, im);
            }
        }
    }

    /// @notice Checks the power flow and stationarity at a bus that has all its branches.
    /// @param flow The period's state.
    /// @param node The bus. An unused slot passes.
    function close(Flow memory flow, Node memory node) internal pure {
        if (node.flags & Records.HOLDS_VOLTAGE != 0) {
            // Its reactive power is free, and so is the multiplier on its voltage.
            (node.reactiveMismatch, node.byMagnitude) = (0, 0);
            if (node.flags & Records.SLACK != 0) {
                if (_exceeds(node.realMismatch, flow.slackTolerance)) {
                    revert FalseLosses(flow.period, node.realMismatch);
                }
                // The derivatives by all the angles add up to zero, so the others' checks cover this one.
                return;
            }
        }
        if (_exceeds(node.realMismatch, POWER_TOLERANCE)) _refusePower(flow, node);
        if (_exceeds(node.reactiveMismatch, POWER_TOLERANCE)) _refusePower(flow, node);
        if (_exceeds(node.byMagnitude, GRADIENT_TOLERANCE)) revert NotStationary(flow.period, node.bus);
        if (_exceeds(node.byAngle, GRADIENT_TOLERANCE)) revert NotStationary(flow.period, node.bus);
    }

    /// @notice Returns whether the period's voltages minimise the Lagrangian, so that no dispatch is better.
    /// @dev With x the ratio of any other voltages to these, a stationary Lagrangian is half the sum over branches
    /// of stiffness * |x(near) - x(far)|^2, less the sum of twist * Im(conj(x(near)) x(far)). Twist only circulates
    /// around loops, so a radial feeder has none. By Cauchy-Schwarz, the first sum outweighs the second if
    /// 4 * sum(1 / stiffness) * sum(twist^2 / stiffness) is at most one.
    /// @param flow The state of a period whose buses are all closed.
    function isGlobal(Flow memory flow) internal pure returns (bool) {
        if (flow.indefinite) return false;
        return flow.loopCompliance == 0 || flow.loopTwist <= (1 << 158) / flow.loopCompliance;
    }

    /// @notice Starts on a page of the network, and on the multipliers that belong to it.
    /// @dev A multiplier is a word: the offset of its record in the page 16 | its value 16s. The far end of a
    /// branch has the branch's offset plus one. They are listed in the order of their offsets.
    /// @param flow The period's state.
    /// @param page The page's records.
    /// @param multipliers One for each limit in the page that has a price.
    function startPage(Flow memory flow, bytes calldata page, bytes calldata multipliers) internal pure {
        (flow.page, flow.multiplier) = (Records.start(page), Records.start(multipliers));
        flow.multipliersEnd = flow.multiplier.skip(multipliers.length);
        _findPriced(flow);
    }

    /// @dev Adds a plain line. It is `_addEnds` for the commonest branch, whose ends share their products.
    function _addLine(
        Flow memory flow,
        Node memory near,
        Node memory far,
        Admittance line,
        int256 re,
        int256 im
    ) private pure {
        unchecked {
            (int256 g, int256 b) = (line.conductance(), line.negatedSusceptance());
            near.realMismatch += (g * (near.squared - re) + b * im) >> 108;
            near.reactiveMismatch += (b * (near.squared - re) - g * im) >> 108;
            far.realMismatch += (g * (far.squared - re) - b * im) >> 108;
            far.reactiveMismatch += (b * (far.squared - re) + g * im) >> 108;
            (int256 nearRe, int256 nearIm) =
                _weighted(near.costRe, near.costIm, (g * re - b * im) >> 108, (b * re + g * im) >> 108);
            (re, im) = _weighted(far.costRe, far.costIm, (g * re + b * im) >> 108, (b * re - g * im) >> 108);
            _addTerms(flow, near, far, nearRe - re, nearIm - im, nearRe + re);
        }
    }

    /// @dev Adds any branch, end by end. (`re`, `im`) is V(near) conj(V(far)).
    function _addEnds(
        Flow memory flow,
        Node memory near,
        Node memory far,
        Cursor record,
        int256 re,
        int256 im
    ) private pure returns (Cursor next) {
        unchecked {
            Branch branch = Branch.wrap(record.word());
            next = record.skip(Records.BRANCH_BYTES);
            (int256 nearRe, int256 nearIm) = _addEnd(flow, near, branch, record, next, re, im);
            if (!branch.has(Records.SYMMETRIC)) next = next.skip(Records.END_BYTES);
            (re, im) = _addEnd(flow, far, branch, record.skip(1), next, re, -im);
            _addTerms(flow, near, far, nearRe - re, nearIm - im, nearRe + re);
            return next.skip(Records.END_BYTES);
        }
    }

    /// @dev Adds a branch's terms to the Lagrangian's derivatives. With T as `_addEnd` returns it, the slope and
    /// the twist are the two parts of T(near) - T(far), and the stiffness is Re(T(near) + T(far)).
    function _addTerms(
        Flow memory flow,
        Node memory near,
        Node memory far,
        int256 slope,
        int256 twist,
        int256 stiffness
    ) private pure {
        unchecked {
            near.byMagnitude += slope;
            far.byMagnitude -= slope;
            near.byAngle += twist;
            far.byAngle -= twist;
            if (_exceeds(twist, flow.negligible)) _addCurvature(flow, stiffness, twist);
            else if (stiffness < -flow.negligible) flow.indefinite = true;
        }
    }

    /// @dev Adds the power S into one end to its bus, and checks its limit. (`re`, `im`) is V(here) conj(V(there)).
    /// Returns T = conj(w) M, in Q32, where M is what the other end's voltage takes off S.
    function _addEnd(
        Flow memory flow,
        Node memory node,
        Branch branch,
        Cursor place,
        Cursor end,
        int256 re,
        int256 im
    ) private pure returns (int256, int256) {
        unchecked {
            Admittance transfer = Admittance.wrap(end.word());
            (int256 g, int256 b) = (transfer.conductance(), transfer.negatedSusceptance());
            (re, im) = ((g * re - b * im) >> 108, (b * re + g * im) >> 108);
            Admittance shunt = Admittance.wrap(end.skip(Records.ADMITTANCE_BYTES).word());
            int256 real = (((g + shunt.conductance()) * node.squared) >> 108) - re;
            int256 reactive = (((b + shunt.negatedSusceptance()) * node.squared) >> 108) - im;
            node.realMismatch += real;
            node.reactiveMismatch += reactive;

            (int256 wRe, int256 wIm) = (node.costRe, node.costIm);
            int256 limit = Limit.wrap(end.skip(2 * Records.ADMITTANCE_BYTES).word()).most();
            if (limit != 0) {
                // The square of the most apparent power, in Q160.
                limit *= limit * (branch.has(Records.LIMITS_CURRENT) ? node.squared >> 60 : int256(1 << 80));
                int256 excess = real * real + reactive * reactive - limit;
                if (excess > limit / LIMIT_PARTS) revert LineLimitBroken(flow.period, node.bus);
                if (Cursor.unwrap(place) == flow.priced) {
                    if (-excess > limit / LIMIT_PARTS) revert InventedCongestion(flow.period, node.bus);
                    (real, reactive) = _priceEnd(flow, node, branch, real, reactive);
                    (wRe, wIm) = (wRe + real, wIm + reactive);
                }
            }
            return _weighted(wRe, wIm, re, im);
        }
    }

    /// @dev Takes the multiplier k, in Q16, of an end whose limit binds, and returns k S, which it adds to w.
    function _priceEnd(Flow memory flow, Node memory node, Branch branch, int256 real, int256 reactive)
        private
        pure
        returns (int256 re, int256 im)
    {
        int256 multiplier = _takeMultiplier(flow);
        if (multiplier < 0) revert InventedCongestion(flow.period, node.bus);
        (re, im) = ((multiplier * real) >> 40, (multiplier * reactive) >> 40);
        if (_exceeds(re, MOST_COST) || _exceeds(im, MOST_COST)) {
            revert MultiplierOutOfRange(flow.period, node.bus);
        }
        // This is k |S|^2. A current limit allows more power at a higher voltage, which cancels half the term.
        int256 worth = (re * real + im * reactive) >> 104;
        node.byMagnitude += branch.has(Records.LIMITS_CURRENT) ? worth : 2 * worth;
    }

    /// @dev A voltage limit's multiplier is its term in `byMagnitude`: positive for an upper limit.
    function _checkVoltage(Flow memory flow, Node memory node, Cursor record) private pure {
        Band band = flow.band;
        unchecked {
            (int256 over, int256 under) =
                ((node.squared >> 102) - band.highest(), band.lowest() - (node.squared >> 102));
            if (over > VOLTAGE_TOLERANCE) revert VoltageLimitBroken(flow.period, node.bus);
            if (under > VOLTAGE_TOLERANCE) revert VoltageLimitBroken(flow.period, node.bus);
            if (Cursor.unwrap(record) != flow.priced) return;
            int256 multiplier = _takeMultiplier(flow);
            int256 excess = multiplier > 0 ? over : under;
            if (excess < -VOLTAGE_TOLERANCE) revert InventedCongestion(flow.period, node.bus);
            // The one stands for the rounding of the limit.
            flow.voltageGap += (SignedMath.abs(multiplier) * (SignedMath.abs(excess) + 1)) >> 38;
            node.byMagnitude += multiplier;
        }
    }

    /// @dev A bus that holds its voltage supplies reactive power at no cost.
    function _checkSetpoint(Flow memory flow, Node memory node, Setpoint setpoint) private pure {
        if (_exceeds((node.squared >> 60) - setpoint.squared(), SETPOINT_TOLERANCE)) {
            revert VoltageLimitBroken(flow.period, node.bus);
        }
        if (node.costIm != 0) revert NotStationary(flow.period, node.bus);
    }

    /// @dev Counts a branch with a twist, which may stand in the way of `isGlobal`. Its sums are rounded up.
    function _addCurvature(Flow memory flow, int256 stiffness, int256 twist) private pure {
        if (stiffness <= 0 || _exceeds(twist, stiffness)) {
            flow.indefinite = true;
        } else {
            // The stiffness is between 2^16 and 2^150 here, and the twist is no larger.
            unchecked {
                uint256 size = SignedMath.abs(twist);
                uint256 ratio = (size << 64) / uint256(stiffness) + 1;
                flow.loopCompliance += (1 << 160) / uint256(stiffness) + 1;
                flow.loopTwist += ((ratio * size) >> 64) + 1;
            }
        }
    }

    /// @dev Returns the next multiplier's value, and moves past it.
    function _takeMultiplier(Flow memory flow) private pure returns (int256 value) {
        value = int128(int256(flow.multiplier.word()));
        flow.multiplier = flow.multiplier.skip(32);
        _findPriced(flow);
    }

    /// @dev Notes which record the next multiplier belongs to.
    function _findPriced(Flow memory flow) private pure {
        bool more = Cursor.unwrap(flow.multiplier) < Cursor.unwrap(flow.multipliersEnd);
        flow.priced = more ? Cursor.unwrap(flow.page.skip(flow.multiplier.word() >> 128)) : 0;
    }

    function _refusePower(Flow memory flow, Node memory node) private pure {
        revert PowerMismatch(flow.period, node.bus, node.realMismatch, node.reactiveMismatch);
    }

    /// @dev Returns conj(w) times a power, in Q32.
    function _weighted(int256 wRe, int256 wIm, int256 re, int256 im) private pure returns (int256, int256) {
        unchecked {
            return ((wRe * re + wIm * im) >> 104, (wRe * im - wIm * re) >> 104);
        }
    }

    /// @dev Returns whether |value| > tolerance. A sum below zero reads as a huge unsigned number.
    function _exceeds(int256 value, int256 tolerance) private pure returns (bool) {
        unchecked {
            return uint256(value + tolerance) > uint256(2 * tolerance);
        }
    }
}
