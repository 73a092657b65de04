// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {OddDay, Period, Tariff, Terms} from "../Types.sol";

/// @title How an account agrees to be the supplier, the other side of every imbalance
/// @notice A supplier pays from all that it holds, and owes the rest. So it chooses whose readings it pays on, and
/// the most that it pays for a kWh. Only the operator can be the supplier without an offer.
interface ISuppliers {
    /// @notice A supplier made, changed or withdrew its offer.
    event SupplyOffered(address indexed supplier, address meter, uint48 highestPrice);

    /// @notice Sets what an account accepts, as supplier, in the tariffs and rounds that are still to be published.
    /// Only its owner may.
    /// @param meter The meter agent whose readings it pays on, or zero to withdraw the offer. The operator can also
    /// appoint it, for good, to the supplier's tariffs that are published by now.
    /// @param highestPrice The most that it pays for a kWh. The largest number accepts any price, but no tariff.
    function offerSupply(address supplier, address meter, uint48 highestPrice) external;

    /// @notice Returns a supplier's offer. Its meter agent is zero if there is none.
    function supplyOffer(address supplier) external view returns (address meter, uint48 highestPrice);
}

/// @title How the operator publishes tariffs and their daily prices
/// @notice Under a tariff, each local day is a settlement period.
interface ITariffs is ISuppliers {
    /// @notice A tariff was published. Its document gives its time zone and currency.
    event TariffPublished(uint8 number, Tariff tariff, OddDay[] oddDays, bytes document);
    /// @notice A tariff now ends earlier.
    event TariffEnded(uint8 number, uint32 end);
    /// @notice A day has prices of its own.
    event PricesPublished(uint32 indexed period, uint8 tariff, bytes prices);

    error NotOperator(address account);
    error BadTariff();
    error SupplierUnwilling(address supplier, address meter, uint256 highestPrice);
    error TariffTooEarly(uint256 earliest);
    error NoSuchDay(uint256 start);
    error WrongPrices();
    error PricesFixed(uint32 periodStart);
    error PriceOutsideTariff(uint256 interval, int256 price, int256 lowest, int256 highest);

    /// @notice Publishes a tariff, and ends the one before it. Only the operator may. Members must accept it anew.
    /// @param tariff It starts after every period that has a round. Its supplier is the operator, or has offered to
    /// pay its highest export price, and for a kWh imported its fee and its tax, plus its lowest price if negative.
    /// @param oddDays The days on which the clocks change, in order; at most 32.
    /// @param document For clients.
    /// @return number The tariff's number, from one.
    function publishTariff(Tariff memory tariff, OddDay[] calldata oddDays, bytes calldata document)
        external
        returns (uint8 number);

    /// @notice Ends the tariff that is in force at a time. The operator or its supplier may.
    /// @param end A midnight that is still to come, after every period that has a round.
    function endTariff(uint32 end) external;

    /// @notice Sets a day's prices, once, before its first settlement run. Only the operator may.
    /// @param day The day's start.
    /// @param prices For each interval, the import and the export price (6 bytes each, signed), within the bounds.
    function publishPrices(uint32 day, bytes calldata prices) external;

    /// @notice Returns how many tariffs have been published.
    function tariffCount() external view returns (uint8);

    /// @notice Returns the latest end of any period that has a round.
    function horizon() external view returns (uint256);

    /// @notice Returns a tariff by its number.
    function getTariff(uint8 number) external view returns (Tariff memory);

    /// @notice Returns the hash of a day's prices, or zero if it has only its tariff's default prices.
    function pricesHash(uint8 tariff, uint32 day) external view returns (bytes32);
}

/// @title Which settlement period each round belongs to
/// @notice Periods never overlap, so no kWh is settled twice. With no tariff, a period is the delivery time of
/// the first energy round, widened to take in the requests that it overlaps. Later rounds inside that time join it.
interface IPeriods is ITariffs {
    /// @notice A round joined a period. A flexibility round can move once more, to a period that takes it over.
    event RoundPlaced(uint24 indexed round, uint32 indexed period, Period state);
    /// @notice A period with no tariff ends earlier, because a request was dismissed.
    event PeriodShortened(uint32 indexed period, uint16 intervals);

    error NotAuthorized(address caller);
    error Straddles(uint32 periodStart);
    error NotWholeIntervals(uint24 round, uint256 intervalS);
    error PeriodClosed(uint32 periodStart);
    error PeriodFull(uint32 periodStart);
    error ResultTooLate(uint256 meterDeadline);
    error NoSuchPeriod(uint32 periodStart);
    error PeriodNotOver(uint256 end);
    error RoundUnpaid(uint24 round);
    error NotInPeriod(uint24 round);

    /// @notice `Calendar` puts a new round in its period.
    /// @param supplier Its committee's supplier. The operator stands in for one whose offer does not cover the round.
    function place(uint24 round, Terms memory terms, uint24 committee, address supplier) external;

    /// @notice `Calendar` takes a dismissed request out of its period. A period with no round left is deleted.
    function remove(uint24 round, Terms memory terms) external;

    /// @notice `Settlement` learns a round's period, and closes the period if the round is alone in it.
    /// @return start The period's start.
    /// @return alone Whether there is no tariff and no other round, so that the round settles its own readings.
    /// @return supplier The other side of its imbalances.
    function closeIfAlone(uint24 round) external returns (uint32 start, bool alone, address supplier);

    /// @notice `Metering` closes a period that has ended, and whose rounds are all paid or cancelled.
    function close(uint32 start) external returns (Period memory);

    /// @notice Returns the period that starts at a time, also a tariff's day that nothing has happened in yet.
    function getPeriod(uint32 start) external view returns (Period memory);

    /// @notice Returns the meter agent that may run a period, or zero if its supplier has not accepted the one that
    /// is appointed. A tariff's day is corrected for weeks, so it follows a change of meter agent.
    function meterOf(uint32 start) external view returns (address);

    /// @notice Returns the start of a round's period, and the round that joined it before; zero for the first.
    function placeOf(uint24 round) external view returns (uint32 period, uint24 previous);
}
