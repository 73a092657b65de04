// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Parts, Phase, Round, Summary, Terms, deliveryEnds, isFlexibility} from "./Types.sol";
import {ICalendar} from "./interfaces/ICalendar.sol";
import {CheckedChunk, IClearing} from "./interfaces/IClearing.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {HeldLeg, IMetering} from "./interfaces/IMetering.sol";
import {IPeriods} from "./interfaces/IPeriods.sol";
import {IRegistry} from "./interfaces/IRegistry.sol";
import {ISettlement} from "./interfaces/ISettlement.sol";
import {Imbalance, Sheet} from "./libraries/Imbalance.sol";
import {Leg, Legs} from "./libraries/Legs.sol";
import {Money} from "./libraries/Money.sol";
import {Payouts} from "./libraries/Payouts.sol";
import {Claim, Holder, Positions} from "./libraries/Positions.sol";
import {Tiers} from "./libraries/Tiers.sol";
import {Wire} from "./libraries/Wire.sol";

/// @title Works out the payouts of a round
contract Settlement is ISettlement {
    using Imbalance for Sheet;
    using Positions for bytes;
    using Tiers for Tiers.Scale;
    using Wire for bytes;

    /// @dev A cleared round, and the state of paying one of its chunks.
    struct Context {
        uint24 round;
        Terms terms;
        Summary summary;
        CheckedChunk chunk;
        address meter;
        address provider;
        address counterparty; // the supplier, or the requester of flexibility
        uint32 period;
        bool alone;
        Leg leg;
        Tiers.Scale scale;
        Sheet sheet;
        uint256 lockUnit;
        uint256 toProvider;
        HeldLeg[] held;
        uint256 metered; // how many of the chunk's metered positions are done
    }

    IExchange public immutable EXCHANGE;
    IRegistry public immutable REGISTRY;
    ICalendar public immutable CALENDAR;
    IPeriods public immutable PERIODS;
    IClearing public immutable CLEARING;
    IMetering public immutable METERING;

    mapping(uint24 round => uint256) private _settledChunks;
    mapping(uint24 round => mapping(uint256 index => bytes32)) private _readingsHash;

    constructor(Parts memory parts) {
        (EXCHANGE, REGISTRY) = (IExchange(parts.exchange), IRegistry(parts.registry));
        (CALENDAR, PERIODS) = (ICalendar(parts.calendar), IPeriods(parts.periods));
        (CLEARING, METERING) = (IClearing(parts.clearing), IMetering(parts.metering));
    }

    // These call only the deployment's own contracts, none of which calls back.
    // slither-disable-start reentrancy-no-eth,reentrancy-benign,reentrancy-events,calls-loop

    /// @inheritdoc ISettlement
    function postReadings(uint24 round, uint256 index, bytes calldata readings) external {
        Context memory context = _load(round, index);
        require(msg.sender == context.meter, NotMeter(msg.sender));
        require(index >= _settledChunks[round] && index < context.summary.chunks, ChunkNotPending(index));
        _takeReadings(context, index, readings);
        _readingsHash[round][index] = keccak256(readings);
    }

    /// @inheritdoc ISettlement
    function settle(uint24 round, uint256 index, bytes calldata positions, bytes calldata readings) external {
        Context memory context = _load(round, index);
        require(index == _settledChunks[round], ChunkNotPending(index));
        require(bytes30(positions.hash()) == context.chunk.hash, WrongPositions());
        bytes32 posted = _readingsHash[round][index];
        if (posted == 0 ? readings.length != 0 : readings.hash() != posted) {
            require(msg.sender == context.meter, WrongReadings());
            _takeReadings(context, index, readings);
        }
        // Settling closes the period of a round that is alone, which must not keep out a round inside its time.
        require(block.timestamp >= deliveryEnds(context.terms), NotDelivered(deliveryEnds(context.terms)));

        bytes memory payouts = _payouts(context, positions, readings);
        bool last = index + 1 == context.summary.chunks;
        // After the last chunk the round's phase guards it, and the slot is not needed.
        if (!last) _settledChunks[round] = index + 1;
        emit ChunkSettled(round, index, payouts, context.toProvider);
        // The provider's share is money in the escrow, which fits 96 bits.
        EXCHANGE.pay(round, payouts, context.counterparty, context.provider, uint96(context.toProvider), last);
    }

    function _load(uint24 round, uint256 index) private returns (Context memory context) {
        Round memory state = EXCHANGE.getRound(round);
        require(state.phase == Phase.Cleared, NotCleared(round, state.phase));
        (context.round, context.terms) = (round, CALENDAR.getTerms(round));
        (context.summary, context.chunk) = CLEARING.acceptedChunk(round, index);
        (context.meter, context.provider) = REGISTRY.settlers(state.committee);
        (context.period, context.alone, context.counterparty) = PERIODS.closeIfAlone(round);
        if (isFlexibility(context.terms.bidding.rule)) context.counterparty = state.sponsor;
    }

    function _takeReadings(Context memory context, uint256 index, bytes calldata readings) private {
        require(context.alone, NotAlone(context.round, context.period));
        (uint256 from, uint256 until) = (deliveryEnds(context.terms), context.terms.meterDeadline);
        require(block.timestamp >= from && block.timestamp < until, NotMeteringTime(from, until));
        uint256 count = uint256(context.chunk.metered) * context.terms.bidding.periods;
        require(Imbalance.fits(readings.length, count), WrongReadings());
        emit ReadingsPosted(context.round, index, readings);
    }

    function _payouts(Context memory context, bytes calldata positions, bytes calldata readings)
        private
        returns (bytes memory payouts)
    {
        _begin(context);
        // slither-disable-next-line divide-before-multiply (a count of whole positions)
        payouts = new bytes(Payouts.BYTES * (positions.length / Positions.HEAD_BYTES) + 32);
        uint256 length = 0;
        // Offsets stay within the positions, whose hash was checked, and the readings, whose length was.
        unchecked {
            // slither-disable-next-line divide-before-multiply (every account has as many bytes)
            uint256 meterBytes = readings.length == 0 ? 0 : readings.length / context.chunk.metered;
            bool flexibility = context.leg.isFlexibility();
            for (uint256 offset = 0; offset < positions.length; length += Payouts.BYTES) {
                bytes calldata position = positions.positionAt(offset, flexibility);
                offset += position.length;
                (Holder holder, Claim claim) = (position.holder(), position.claim());
                (uint256 dueUnits, uint256 tier) = _payTrades(context, holder, claim);
                (uint256 flags, int256 imbalanceUnits) = (0, 0);
                if (claim.has(Positions.METERED)) {
                    Leg leg = context.leg.withPosition(dueUnits, position.length);
                    uint256 index = context.metered++;
                    if (context.alone) {
                        (flags, imbalanceUnits) =
                            _meter(context, leg, position, readings.slice(index * meterBytes, meterBytes));
                    } else {
                        // Its payout is left to its first settlement run.
                        HeldLeg memory held = context.held[index];
                        (held.account, held.hash, flags) =
                        (holder.account(), leg.hash(position.hash()), Payouts.HELD);
                    }
                }
                Payouts.write(
                    payouts,
                    length,
                    holder.account(),
                    dueUnits,
                    holder.lockMicro(),
                    tier,
                    flags,
                    imbalanceUnits
                );
            }
        }
        payouts.truncate(length);
        if (context.held.length != 0) METERING.hold(context.period, context.held);
    }

    // slither-disable-end reentrancy-no-eth,reentrancy-benign,reentrancy-events,calls-loop

    /// @dev Works out what every position of the chunk needs.
    function _begin(Context memory context) private view {
        Terms memory terms = context.terms;
        (uint24 periodS, uint8 periods) = (terms.bidding.periodS, terms.bidding.periods);
        (int8 direction, int48 penaltyPrice) = (0, 0);
        if (isFlexibility(terms.bidding.rule)) {
            (direction, penaltyPrice) = (terms.downward ? int8(-1) : int8(1), terms.shortfallPrice);
        }
        context.leg =
            Legs.ofRound(context.round, terms.deliveryStart, periodS, periods, direction, penaltyPrice);
        context.scale = Tiers.scale(context.summary, terms.earn.zBounds);
        context.lockUnit = EXCHANGE.LOCK_UNIT();
        if (!context.alone) {
            context.held = new HeldLeg[](context.chunk.metered);
            return;
        }
        context.sheet = Imbalance.newSheet(
            EXCHANGE, terms.deliveryStart, periodS, periods, terms.shortfallPrice, terms.surplusPrice
        );
    }

    /// @dev Returns a metered account's flags for its payout, and its imbalance or its non-delivery charge.
    function _meter(Context memory context, Leg leg, bytes calldata position, bytes calldata readings)
        private
        view
        returns (uint256 flags, int256 imbalanceUnits)
    {
        Sheet memory sheet = context.sheet;
        sheet.begin(position.holder().account(), true);
        sheet.clearTrades();
        if (leg.isFlexibility()) {
            imbalanceUnits = -int256(sheet.nonDelivery(leg, position, readings, new int256[](2)));
        } else {
            sheet.addTrades(leg, position);
            // slither-disable-next-line unused-return (only a tariff has fees on imports)
            (int256 value,) = sheet.energyValue(readings);
            imbalanceUnits = Money.toInt96(Money.toUnitsDown(value, sheet.unitsPerToken));
        }
        flags = sheet.flags;
        if (flags == 0 || block.timestamp >= context.terms.meterDeadline) return (flags, imbalanceUnits);
        bool estimatesSuffice = flags == Payouts.ESTIMATED && msg.sender == context.meter;
        require(estimatesSuffice, ReadingsMissing(sheet.account, context.terms.meterDeadline));
    }

    /// @dev Returns what an account is due for its trades after the earn split, and its tier there.
    function _payTrades(Context memory context, Holder holder, Claim claim)
        private
        pure
        returns (uint256 dueUnits, uint256 tier)
    {
        // Every amount has at most 96 bits. A fill within its limit costs no more than its collateral, even with
        // the whole earning withheld, so what is due is not negative.
        unchecked {
            dueUnits = uint256(int256(holder.lockMicro() * context.lockUnit) + claim.cash());
            if (!claim.has(Positions.IN_SPLIT)) return (dueUnits, Payouts.NO_TIER);
            tier = context.scale.tier(holder.earn());
            (uint256 withheld, uint256 provider) =
                Money.split(claim.earning(), context.terms.earn.keepBps[tier], context.terms.providerBps);
            dueUnits -= withheld;
            context.toProvider += provider;
        }
    }
}
