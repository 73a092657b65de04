// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {Wire} from "../libraries/Wire.sol";
import {Fingerprint} from "./Fingerprint.sol";
import {INodalProver, Segment} from "./INodalProver.sol";
import {Flow, Node, Physics} from "./Physics.sol";
import {Bus, Claim, Cursor, Load, Records} from "./Records.sol";

/// @notice How far a proof has come. It travels from one chunk to the next as the carry.
struct Progress {
    bytes32 resultHash;
    // From the round's terms and its network.
    bytes32 networkHash;
    uint256 periods;
    int256 priceFloor;
    int256 priceCap;
    // The power of one joule in a period, in per unit and Q144.
    int256 perJoule;
    // The next page of the price table, and of the network.
    uint256 pricePage;
    uint256 networkPage;
    // The running hashes of the segments' loads and claims.
    bytes32 loadsHash;
    bytes32 claimsHash;
    // The fingerprint of the claimed fills, and that of the claimed prices less the table's.
    int256 fills;
    int256 prices;
    // In this period: a price's own tolerance, the largest price, and the one that is furthest past its own.
    int256 priceParts;
    int256 largestPrice;
    int256 worstGap;
    uint256 worstBus;
    // Whether some period is not proven globally optimal.
    bool onlyStationary;
    Flow flow;
}

/// @title Walks the network bus by bus, and holds a result's claims to the physics
library Walk {
    using Physics for Flow;
    using Wire for bytes;

    // A price may differ from its marginal cost by one part in `priceParts` of itself, plus one part in
    // `LARGEST_PRICE_PARTS` of the period's largest price, plus `PRICE_ROUNDING` units of the table. Rounding the
    // fills to the joule moves the costs more where little flows, so `priceParts` is a tenth of the period's losses
    // in joules, held between these two.
    int256 private constant FEWEST_PRICE_PARTS = 250_000;
    int256 private constant MOST_PRICE_PARTS = 1_000_000;
    int256 private constant LARGEST_PRICE_PARTS = 10_000_000;
    int256 private constant PRICE_ROUNDING = 10;

    /// @dev The declared losses may be off by one part in this many, besides the network's allowance for rounding.
    uint256 private constant LOSS_PARTS = 50_000;
    /// @dev Voltage limits that are priced, but not quite met, may hide one part in this many of the turnover.
    uint256 private constant TURNOVER_PARTS = 50_000;

    uint256 private constant STATE_BYTES = Records.VOLTAGE_BYTES + Records.COST_BYTES;

    /// @notice A bus's price is not its marginal cost, held to the cap and the floor.
    error WrongPrice(uint256 period, uint256 bus);
    /// @notice A voltage limit is too far from binding for the price that it is given.
    error VoltagePriceTooHigh(uint256 period);
    /// @notice A multiplier belongs to no limit of the network, or the multipliers are out of order.
    error UnknownLimit(uint256 period);

    /// @notice Sets the tolerances that depend on a period's losses.
    /// @param progress A proof that is about to pass a period's first page.
    /// @param lossesJ The losses that the result declares for the period.
    /// @param roundingJ The network's allowance for rounding in the losses.
    function startPeriod(Progress memory progress, int256 lossesJ, uint256 roundingJ) internal pure {
        int256 toleranceJ = SafeCast.toInt256(SignedMath.abs(lossesJ) / LOSS_PARTS + roundingJ);
        progress.flow.slackTolerance = (toleranceJ * progress.perJoule) >> 64;
        progress.priceParts =
            SignedMath.min(SignedMath.max(lossesJ / 10, FEWEST_PRICE_PARTS), MOST_PRICE_PARTS);
    }

    /// @notice Checks one period at the buses of one page.
    /// @param progress The proof so far, which this advances.
    /// @param page The page, whose hash the caller has checked.
    /// @param segment The period's figures for the page.
    function checkSegment(Progress memory progress, bytes calldata page, Segment calldata segment)
        internal
        pure
    {
        Flow memory flow = progress.flow;
        flow.startPage(page, segment.multipliers);
        (Cursor loads, Cursor claims) = (Records.start(segment.loads), Records.start(segment.claims));
        (Cursor states, Cursor record) = (Records.start(segment.states), Records.start(page));
        uint256 end = Cursor.unwrap(record.skip(page.length));
        while (Cursor.unwrap(record) < end) {
            record = _checkBus(progress, record, Load.wrap(loads.word()), Claim.wrap(claims.word()), states);
            (loads, claims) = (loads.skip(Records.LOAD_BYTES), claims.skip(Records.CLAIM_BYTES));
            states = states.skip(STATE_BYTES);
        }
        require(flow.priced == 0, UnknownLimit(flow.period));
        require(
            loads.isEndOf(segment.loads) && claims.isEndOf(segment.claims) && states.isEndOf(segment.states)
                && segment.multipliers.length % 32 == 0,
            INodalProver.MalformedProof()
        );
        progress.loadsHash = keccak256(abi.encode(progress.loadsHash, segment.loads.hash()));
        progress.claimsHash = keccak256(abi.encode(progress.claimsHash, segment.claims.hash()));
    }

    /// @notice Makes the checks that need a whole period, and moves on to the next.
    /// @dev The buses stay in their slots, where the next period closes them once more, to no effect.
    /// @param progress A proof that has just passed a period's last page.
    function endPeriod(Progress memory progress) internal pure {
        Flow memory flow = progress.flow;
        for (uint256 slot = 0; slot < flow.nodes.length; ++slot) {
            Node memory node = flow.nodes[slot];
            flow.close(node);
            // The next period's tolerance for the slack bus may be smaller.
            node.realMismatch = 0;
        }
        require(
            progress.worstGap <= PRICE_ROUNDING + progress.largestPrice / LARGEST_PRICE_PARTS,
            WrongPrice(flow.period, progress.worstBus)
        );
        // Next to a bus that holds its voltage, a limit can be within its tolerance whatever the dispatch. A huge
        // multiplier there would move prices, so the distance to the limit must also be worth next to nothing.
        // The second term, the largest price times 2^-19 per unit, serves a period in which nothing flows.
        require(
            flow.voltageGap <= flow.turnover / TURNOVER_PARTS + (uint256(progress.largestPrice) << 14),
            VoltagePriceTooHigh(flow.period)
        );
        (flow.voltageGap, flow.turnover) = (0, 0);
        if (!flow.isGlobal()) progress.onlyStationary = true;
        (progress.largestPrice, progress.worstGap, flow.loopCompliance, flow.loopTwist) = (0, 0, 0, 0);
        ++flow.period;
    }

    /// @dev Checks a bus and its branches to earlier ones, and returns where the next bus's record starts.
    function _checkBus(Progress memory progress, Cursor record, Load load, Claim claim, Cursor state)
        private
        pure
        returns (Cursor next)
    {
        Flow memory flow = progress.flow;
        Bus bus = Bus.wrap(record.word());
        Node memory node = flow.nodes[bus.slot()];
        // The energy is under 2^64, and `perJoule` at most 2^132, so the power is under 2^132.
        unchecked {
            int256 real = ((claim.tradedJ() - load.energyJ()) * progress.perJoule) >> 64;
            next = flow.open(node, record, state, real, -(load.reactivePower() << 32));
            _addClaim(progress, node, load, claim);
            for (uint256 left = bus.branchCount(); left != 0; --left) {
                next = flow.addBranch(node, next);
            }
        }
    }

    /// @dev Adds a bus's claim to the fingerprints, and measures its price against its marginal cost.
    function _addClaim(Progress memory progress, Node memory node, Load load, Claim claim) private pure {
        unchecked {
            (bytes32 seed, int256 price) = (progress.resultHash, claim.price());
            uint256 cell = node.bus * progress.periods + progress.flow.period;
            int256 weight = Fingerprint.weight(seed, Fingerprint.LOAD_OR_PRICE + cell);
            progress.prices += price * weight;
            int256 fills = load.energyJ() * weight;
            int256 amount = claim.tradedJ();
            if (amount != 0) fills += amount * Fingerprint.weight(seed, Fingerprint.TRADED + cell);

            // A cost past the cap is paid as the cap, if the orders at the cap inject all that they can. The
            // clearing contract has held every other order to its bus's price. The floor is alike.
            int256 gap = (node.costRe >> 56) - price;
            amount = claim.spareAtCap();
            if (amount != 0) fills += amount * Fingerprint.weight(seed, Fingerprint.SPARE_AT_CAP + cell);
            else if (price == progress.priceCap) gap = SignedMath.min(gap, 0);
            amount = claim.spareAtFloor();
            if (amount != 0) fills += amount * Fingerprint.weight(seed, Fingerprint.SPARE_AT_FLOOR + cell);
            else if (price == progress.priceFloor) gap = SignedMath.max(gap, 0);
            progress.fills += fills;

            if (price < 0) price = -price;
            if (price > progress.largestPrice) progress.largestPrice = price;
            gap = (gap < 0 ? -gap : gap) - price / progress.priceParts;
            if (gap > progress.worstGap) (progress.worstGap, progress.worstBus) = (gap, node.bus);
        }
    }
}
