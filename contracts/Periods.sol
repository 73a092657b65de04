// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {Tariffs} from "./Tariffs.sol";
import {Parts, Period, Phase, Round, Terms, deliveryEnds, isFlexibility, periodEnds} from "./Types.sol";
import {ICalendar} from "./interfaces/ICalendar.sol";
import {IEscrow} from "./interfaces/IEscrow.sol";
import {IPeriods} from "./interfaces/IPeriods.sol";

/// @title Settlement periods, and the rounds in each
// The loops call only views of the deployment's own contracts, and the limits below bound them.
// Remainders and equalities here are of calendar times that callers give, and none is a random number.
// slither-disable-start calls-loop,weak-prng,incorrect-equality
contract Periods is Tariffs, IPeriods {
    struct Place {
        uint32 period;
        uint24 previous;
    }

    // Within these limits, one connection's period can be settled in one transaction, whatever it has bid.
    uint256 private constant MAX_INTERVALS = 320;
    uint256 private constant MAX_WORK = 8192;
    uint256 private constant MAX_REQUESTS = 32;
    uint256 private constant INTERVALS_OF_A_REQUEST = 32;

    ICalendar public immutable CALENDAR;
    address public immutable SETTLEMENT;
    address public immutable METERING;

    /// @inheritdoc IPeriods
    mapping(uint24 round => Place) public placeOf;

    modifier only(address part) {
        require(msg.sender == part, NotAuthorized(msg.sender));
        _;
    }

    constructor(Parts memory parts) Tariffs(parts) {
        (CALENDAR, SETTLEMENT, METERING) = (ICalendar(parts.calendar), parts.settlement, parts.metering);
    }

    /// @inheritdoc IPeriods
    function place(uint24 round, Terms memory terms, uint24 committee, address supplier)
        external
        only(address(CALENDAR))
    {
        uint8 tariff = _tariffDuring(terms.deliveryStart, deliveryEnds(terms));
        (uint32 start, Period memory period) =
            tariff == 0 ? _periodWithoutTariff(terms, committee, supplier) : _day(tariff, terms.deliveryStart);
        require(!period.closed, PeriodClosed(start));
        // No reading can be taken until every round is paid.
        require(
            uint256(terms.resultDeadline) + terms.voidWindowS < period.meterDeadline,
            ResultTooLate(period.meterDeadline)
        );
        if (tariff != 0 && period.lastRound == 0) {
            uint32 later;
            (later, period.previous) = _around(start);
            _link(later, start);
        }
        _add(start, period, round, terms);
        _periods[start] = period;
    }

    /// @inheritdoc IPeriods
    function remove(uint24 round, Terms memory terms) external only(address(CALENDAR)) {
        (uint32 start, uint24 previous) = (placeOf[round].period, placeOf[round].previous);
        Period storage period = _periods[start];
        // A round that is left alone settles in another way, so none may have begun to.
        require(period.tariff != 0 || block.timestamp < start, PeriodClosed(start));
        uint24 next = 0;
        for (uint24 other = period.lastRound; other != round; other = placeOf[other].previous) {
            require(other != 0, NotInPeriod(round));
            next = other;
        }
        if (next == 0) period.lastRound = previous;
        else placeOf[next].previous = previous;
        period.requests -= _requestCount(terms, period.intervalS);
        if (period.lastRound == 0) {
            (uint32 later,) = _around(uint256(start) + 1);
            _link(later, period.previous);
            delete _periods[start];
        } else if (period.tariff == 0) {
            _shorten(start, period);
        }
    }

    /// @inheritdoc IPeriods
    function closeIfAlone(uint24 round)
        external
        only(SETTLEMENT)
        returns (uint32 start, bool alone, address supplier)
    {
        start = placeOf[round].period;
        Period storage period = _periods[start];
        alone = period.tariff == 0 && period.lastRound == round && placeOf[round].previous == 0;
        if (alone) period.closed = true;
        return (start, alone, period.supplier);
    }

    /// @inheritdoc IPeriods
    function close(uint32 start) external only(METERING) returns (Period memory period) {
        period = getPeriod(start);
        if (period.closed) return period;
        require(block.timestamp >= periodEnds(period, start), PeriodNotOver(periodEnds(period, start)));
        for (uint24 round = period.lastRound; round != 0; round = placeOf[round].previous) {
            Phase phase = _phaseOf(round);
            require(phase == Phase.Settled || phase == Phase.Cancelled, RoundUnpaid(round));
        }
        period.closed = true;
        _periods[start] = period;
    }

    /// @inheritdoc IPeriods
    function meterOf(uint32 start) external view returns (address meter) {
        Period memory period = getPeriod(start);
        if (period.tariff == 0) return _meterOf(period.committee);
        meter = _meterOf(REGISTRY.currentCommittee());
        bool accepted =
            period.tariff <= _acceptedUpTo[period.supplier][meter] || _isOperators(period.supplier);
        return accepted ? meter : address(0);
    }

    /// @inheritdoc IPeriods
    function getPeriod(uint32 start) public view returns (Period memory period) {
        if (_periods[start].intervals != 0) return _periods[start];
        uint8 tariff = _tariffDuring(start, uint256(start) + 1);
        require(tariff != 0, NoSuchPeriod(start));
        uint32 midnight;
        (midnight, period) = _day(tariff, start);
        require(midnight == start, NoSuchPeriod(start));
    }

    /// @dev Returns the period of an energy round that this one overlaps, or else makes a new period.
    function _periodWithoutTariff(Terms memory terms, uint24 committee, address supplier)
        private
        returns (uint32 start, Period memory period)
    {
        (uint32 later, uint32 nearest) = _around(deliveryEnds(terms));
        // Flexibility rounds set no imbalance prices, so the new period takes in those that it overlaps.
        (uint256 from, uint256 until) = (terms.deliveryStart, deliveryEnds(terms));
        uint32 earlier = nearest;
        for (
            ;
            periodEnds(_periods[earlier], earlier) > terms.deliveryStart;
            earlier = _periods[earlier].previous
        ) {
            if (!_hasLiveRound(earlier)) continue;
            if (_periods[earlier].supplier != address(0)) return (earlier, _periods[earlier]);
            (from, until) = (Math.min(from, earlier), Math.max(until, periodEnds(_periods[earlier], earlier)));
        }

        start = uint32(from);
        period = _newPeriod(terms, from, until);
        (period.committee, period.previous) = (committee, earlier);
        if (!isFlexibility(terms.bidding.rule)) _supply(period, terms, supplier);
        while (nearest != earlier) {
            nearest = _takeOver(start, period, nearest);
        }
        _link(later, start);
    }

    /// @dev Ends a period with the last of its rounds, which frees the time that a dismissed request added after them.
    function _shorten(uint32 start, Period storage period) private {
        (uint256 end, uint256 oldEnd) = (start, periodEnds(period, start));
        for (uint24 round = period.lastRound; round != 0; round = placeOf[round].previous) {
            end = Math.max(end, deliveryEnds(CALENDAR.getTerms(round)));
            if (end == oldEnd) return;
        }
        period.intervals = uint16(Math.ceilDiv(end - start, period.intervalS));
        emit PeriodShortened(start, period.intervals);
    }

    /// @dev Makes a period the one before `later`, or the latest of all if that is zero.
    function _link(uint32 later, uint32 start) private {
        if (later == 0) _latest = start;
        else _periods[later].previous = start;
    }

    /// @dev Of the periods that have a round, returns the first that starts from a time on, and the last before it.
    function _around(uint256 time) private view returns (uint32 later, uint32 earlier) {
        for (earlier = _latest; earlier >= time; earlier = _periods[earlier].previous) {
            later = earlier;
        }
    }

    /// @dev Moves the live rounds of an old period into a new one, deletes it, and returns the period before it.
    function _takeOver(uint32 start, Period memory period, uint32 old) private returns (uint32 earlier) {
        uint24 round = _periods[old].lastRound;
        earlier = _periods[old].previous;
        delete _periods[old];
        while (round != 0) {
            uint24 previous = placeOf[round].previous;
            if (_phaseOf(round) != Phase.Cancelled) {
                Terms memory terms = CALENDAR.getTerms(round);
                // Once it has delivered, it may have been paid in its old period.
                require(block.timestamp < deliveryEnds(terms), PeriodClosed(old));
                // A request must not put off the deadline of a market's trades.
                if (period.supplier == address(0) && terms.meterDeadline > period.finalAt) {
                    (period.meterDeadline, period.finalAt) = (terms.meterDeadline, terms.meterDeadline);
                }
                _add(start, period, round, terms);
            }
            round = previous;
        }
    }

    /// @dev Adds a round to a period in memory, which the caller stores.
    function _add(uint32 start, Period memory period, uint24 round, Terms memory terms) private {
        (uint256 from, uint256 until) = (terms.deliveryStart, deliveryEnds(terms));
        require(from >= start && until <= periodEnds(period, start), Straddles(start));
        if (isFlexibility(terms.bidding.rule)) {
            // A baseline can only be compared with readings of the same time.
            require(
                (from - start) % period.intervalS == 0 && (until - start) % period.intervalS == 0,
                NotWholeIntervals(round, period.intervalS)
            );
            // Requests have a budget of their own, so that a requester cannot crowd out the market.
            period.requests += _requestCount(terms, period.intervalS);
            require(period.requests <= MAX_REQUESTS, PeriodFull(start));
        } else {
            // A bid can buy and sell in each period, and each of those reaches some intervals.
            uint256 work = period.work + 16 + 2 * (terms.bidding.periods + (until - from) / period.intervalS);
            require(work <= MAX_WORK, PeriodFull(start));
            period.work = uint16(work);
        }
        placeOf[round] = Place(start, period.lastRound);
        period.lastRound = round;
        emit RoundPlaced(round, start, period);
    }

    /// @dev Makes a period with a round's intervals and its time to meter.
    function _newPeriod(Terms memory terms, uint256 from, uint256 until)
        private
        pure
        returns (Period memory period)
    {
        uint256 intervalS = terms.bidding.periodS;
        require(
            (terms.deliveryStart - from) % intervalS == 0 && (until - from) % intervalS == 0,
            Straddles(uint32(from))
        );
        require(until - from <= MAX_INTERVALS * intervalS, PeriodFull(uint32(from)));
        (period.intervalS, period.intervals) = (uint24(intervalS), uint16((until - from) / intervalS));
        uint32 deadline = SafeCast.toUint32(terms.meterDeadline + until - deliveryEnds(terms));
        (period.meterDeadline, period.finalAt) = (deadline, deadline);
    }

    /// @dev Gives a new period an energy round's imbalance prices, and a supplier that has agreed to them.
    function _supply(Period memory period, Terms memory terms, address supplier) private view {
        (period.importPrice, period.exportPrice) = (terms.shortfallPrice, terms.surplusPrice);
        int256 price = SignedMath.max(terms.surplusPrice, -int256(terms.shortfallPrice));
        if (!_hasOffered(supplier, _meterOf(period.committee), price)) {
            supplier = REGISTRY.operator();
            require(_isOperators(supplier), IEscrow.AccountRecovered(supplier));
        }
        period.supplier = supplier;
    }

    /// @dev Returns how much of a period's budget of requests a flexibility round takes.
    function _requestCount(Terms memory terms, uint256 intervalS) private pure returns (uint8) {
        // It lies within the period, which has at most 320 intervals.
        return uint8(Math.ceilDiv(terms.bidding.periodS / intervalS, INTERVALS_OF_A_REQUEST));
    }

    /// @dev Returns a round's phase. One that is past its deadline with no result counts as cancelled.
    function _phaseOf(uint24 round) private view returns (Phase) {
        Round memory state = EXCHANGE.getRound(round);
        return
            state.phase == Phase.Open && block.timestamp >= state.resultDeadline
                ? Phase.Cancelled
                : state.phase;
    }

    function _hasLiveRound(uint32 start) private view returns (bool) {
        for (uint24 round = _periods[start].lastRound; round != 0; round = placeOf[round].previous) {
            if (_phaseOf(round) != Phase.Cancelled) return true;
        }
        return false;
    }
}
// slither-disable-end calls-loop,weak-prng,incorrect-equality
