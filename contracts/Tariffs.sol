// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {Suppliers} from "./Suppliers.sol";
import {Bounds, OddDay, Parts, Period, Tariff, periodEnds} from "./Types.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {ITariffs} from "./interfaces/IPeriods.sol";
import {TermsRules} from "./libraries/TermsRules.sol";
import {Wire} from "./libraries/Wire.sol";

/// @title Tariffs, their local days and their prices
/// @dev Tariffs follow one another and never overlap. A day needs no opening, so billing outlives the operator.
// Remainders and equalities here are of calendar times that callers give, and none is a random number.
// slither-disable-start weak-prng,incorrect-equality
abstract contract Tariffs is Suppliers, ITariffs {
    using SafeCast for uint256;
    using Wire for bytes;

    uint256 private constant LEAST_INTERVAL_S = 5 minutes;
    uint256 private constant MAX_ODD_DAYS = 32;
    uint256 private constant MAX_CLOCK_CHANGE_S = 2 hours;
    uint256 private constant MAX_FINAL_S = 731 days;

    IExchange public immutable EXCHANGE;

    /// @inheritdoc ITariffs
    uint8 public tariffCount;
    /// @dev The start of the latest period that has a round. Each leads to the one before.
    uint32 internal _latest;

    /// @inheritdoc ITariffs
    mapping(uint8 tariff => mapping(uint32 day => bytes32)) public pricesHash;
    mapping(uint32 start => Period) internal _periods;
    mapping(uint8 number => Tariff) private _tariffs;
    mapping(uint8 number => OddDay[]) private _oddDays;

    modifier onlyOperator() {
        _checkOperator();
        _;
    }

    constructor(Parts memory parts) Suppliers(parts) {
        EXCHANGE = IExchange(parts.exchange);
    }

    /// @inheritdoc ITariffs
    function publishTariff(Tariff memory tariff, OddDay[] calldata oddDays, bytes calldata document)
        external
        onlyOperator
        returns (uint8 number)
    {
        _checkTariff(tariff);
        require(tariff.start >= horizon(), TariffTooEarly(horizon()));
        uint8 last = _tariffDuring(tariff.start, type(uint32).max);
        if (last != 0) _endTariff(last, tariff.start);
        number = ++tariffCount;
        _engageSupplier(tariff);
        tariff.publishedAt = block.timestamp.toUint32();
        _tariffs[number] = tariff;
        _storeOddDays(number, tariff, oddDays);
        emit TariffPublished(number, tariff, oddDays, document);
    }

    /// @inheritdoc ITariffs
    function endTariff(uint32 end) external {
        uint8 number = _tariffDuring(end, uint256(end) + 1);
        require(number != 0, NoSuchDay(end));
        if (msg.sender != ACCOUNTS.ownerOf(_tariffs[number].supplier)) _checkOperator();
        _endTariff(number, end);
    }

    /// @inheritdoc ITariffs
    function publishPrices(uint32 day, bytes calldata prices) external onlyOperator {
        uint8 number = _tariffDuring(day, uint256(day) + 1);
        require(number != 0, NoSuchDay(day));
        (uint32 start, Period memory period) = _day(number, day);
        require(start == day, NoSuchDay(day));
        require(pricesHash[number][day] == 0 && !period.closed, PricesFixed(day));
        require(prices.length == 12 * uint256(period.intervals), WrongPrices());
        (Bounds memory imports, Bounds memory exports) =
            (_tariffs[number].importBounds, _tariffs[number].exportBounds);
        for (uint256 i = 0; i < period.intervals; ++i) {
            _checkPrice(i, prices.signed(12 * i, 6), imports);
            _checkPrice(i, prices.signed(12 * i + 6, 6), exports);
        }
        pricesHash[number][day] = keccak256(prices);
        emit PricesPublished(day, number, prices);
    }

    /// @inheritdoc ITariffs
    function getTariff(uint8 number) external view returns (Tariff memory) {
        return _tariffs[number];
    }

    /// @inheritdoc ITariffs
    function horizon() public view returns (uint256) {
        return periodEnds(_periods[_latest], _latest);
    }

    function _newestTariff() internal view override returns (uint8) {
        return tariffCount;
    }

    /// @dev Returns the number of the latest tariff that is in force at some time of a span, or zero.
    function _tariffDuring(uint256 from, uint256 until) internal view returns (uint8 number) {
        for (number = tariffCount; number != 0; --number) {
            Tariff storage tariff = _tariffs[number];
            if (Math.max(from, tariff.start) < Math.min(until, tariff.end)) break;
        }
    }

    /// @dev Returns a tariff's day that contains a time, or its first day if the time is earlier.
    function _day(uint8 number, uint256 time) internal view returns (uint32 start, Period memory period) {
        Tariff storage tariff = _tariffs[number];
        uint256 end;
        (start, end) = _dayBounds(number, Math.max(time, tariff.start));
        if (_periods[start].intervals != 0) return (start, _periods[start]);
        // A tariff may cover the past, to replay history. Its deadlines then count from its publication.
        uint256 over = Math.max(end, tariff.publishedAt);
        (period.intervalS, period.intervals) = (tariff.intervalS, uint16((end - start) / tariff.intervalS));
        (period.meterDeadline, period.finalAt) =
        ((over + tariff.meteringS).toUint32(), (over + tariff.finalS).toUint32());
        (period.tariff, period.supplier) = (number, tariff.supplier);
        (period.importPrice, period.exportPrice) = (tariff.importPrice, tariff.exportPrice);
    }

    /// @dev Requires the consent of the newest tariff's supplier. The operator gives its own by publishing.
    function _engageSupplier(Tariff memory tariff) private {
        (address supplier, address meter) = (tariff.supplier, _meterOf(REGISTRY.currentCommittee()));
        _acceptedUpTo[supplier][meter] = tariffCount;
        if (_isOperators(supplier)) return;
        // The supplier passes on the fee and the tax even if the member never pays them.
        int256 forImport =
            int256(uint256(tariff.networkFee) + tariff.tax) - SignedMath.min(tariff.importBounds.lowest, 0);
        int256 price = SignedMath.max(forImport, tariff.exportBounds.highest);
        require(
            _hasOffered(supplier, meter, price) && supplyOffer[supplier].highestPrice != ANY_PRICE,
            SupplierUnwilling(supplier, meter, uint256(price))
        );
    }

    /// @dev Cuts short a tariff that lasts beyond `end`. A day that has begun or has a round keeps its tariff.
    function _endTariff(uint8 number, uint32 end) private {
        Tariff storage tariff = _tariffs[number];
        uint256 earliest = Math.max(Math.max(block.timestamp, horizon()), tariff.start);
        require(end >= earliest, TariffTooEarly(earliest));
        _checkMidnight(number, end);
        tariff.end = end;
        emit TariffEnded(number, end);
    }

    function _storeOddDays(uint8 number, Tariff memory tariff, OddDay[] calldata oddDays) private {
        require(oddDays.length <= MAX_ODD_DAYS, BadTariff());
        uint256 midnight = tariff.start;
        for (uint256 i = 0; i < oddDays.length; ++i) {
            (uint256 start, uint256 end) = (oddDays[i].start, oddDays[i].end);
            require(start >= midnight && (start - midnight) % 1 days == 0, BadTariff());
            require(
                end + MAX_CLOCK_CHANGE_S >= start + 1 days && end <= start + 1 days + MAX_CLOCK_CHANGE_S,
                BadTariff()
            );
            require((end - start) % tariff.intervalS == 0, BadTariff());
            _oddDays[number].push(oddDays[i]);
            midnight = end;
        }
        _checkMidnight(number, tariff.end);
    }

    /// @dev Returns the start and the end of the local day that contains a time from the tariff's start on.
    function _dayBounds(uint8 number, uint256 time) private view returns (uint32 start, uint256 end) {
        uint256 midnight = _tariffs[number].start;
        OddDay[] storage oddDays = _oddDays[number];
        uint256 count = oddDays.length;
        for (uint256 i = 0; i < count; ++i) {
            OddDay memory odd = oddDays[i];
            if (time < odd.start) break;
            if (time < odd.end) return (odd.start, odd.end);
            midnight = odd.end;
        }
        start = (time - (time - midnight) % 1 days).toUint32();
        return (start, uint256(start) + 1 days);
    }

    function _checkMidnight(uint8 number, uint32 time) private view {
        (uint32 start,) = _dayBounds(number, time);
        require(start == time, NoSuchDay(time));
    }

    function _checkOperator() private view {
        require(msg.sender == REGISTRY.operator(), NotOperator(msg.sender));
    }

    function _checkTariff(Tariff memory tariff) private pure {
        require(tariff.start != 0 && tariff.start < tariff.end, BadTariff());
        require(tariff.intervalS >= LEAST_INTERVAL_S && 1 days % uint256(tariff.intervalS) == 0, BadTariff());
        require(tariff.meteringS != 0 && tariff.meteringS <= TermsRules.MAX_DURATION_S, BadTariff());
        require(tariff.meteringS <= tariff.finalS && tariff.finalS <= MAX_FINAL_S, BadTariff());
        require(tariff.dso != address(0) && tariff.taxAccount != address(0), BadTariff());
        _checkPrice(0, tariff.importPrice, tariff.importBounds);
        _checkPrice(0, tariff.exportPrice, tariff.exportBounds);
    }

    function _checkPrice(uint256 interval, int256 price, Bounds memory bounds) private pure {
        if (price < bounds.lowest || price > bounds.highest) {
            revert PriceOutsideTariff(interval, price, bounds.lowest, bounds.highest);
        }
    }
}
// slither-disable-end weak-prng,incorrect-equality
