// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Role, Rule} from "../Types.sol";
import {Entry, Order, Wire} from "./Wire.sol";

/// @dev What one bid has traded on one side in one period.
struct Cell {
    uint256 quantityJ;
    int256 worstPrice; // the highest that it sold at, or the lowest that it bought at
}

/// @dev A round's rule and bounds, and the sums over one bid's fills. Values are exact; see `Money`. It is reused
/// from bid to bid.
struct Sums {
    Rule rule;
    uint256 periods;
    int256 priceFloor;
    int256 priceCap;
    Entry entry;
    int256 cash;
    int256 surplus; // over the orders in the earn split
    int256 storageSurplus;
    uint256 splitJ;
    Cell[] cells; // by `Wire.cell`; real energy only
    uint256 usedCells;
}

/// @title What each order is promised
/// @dev These run for every order, so they use `if` and `revert`: `require` builds its error even when it passes.
library FillRules {
    using Wire for bytes;

    /// @dev The price table is cut into pages so that a chunk need carry only those that it reads.
    uint256 internal constant PAGE_PRICES = 512;
    uint256 internal constant PRICE_BYTES = 6;

    error Overfilled(address account, uint256 index, uint256 filledJ, uint256 orderedJ);
    error LimitPriceBroken(address account, uint256 index, int256 price, int256 limit);
    error PriceOutOfBounds(address account, uint256 index, int256 price);
    error InTheMoneyUnfilled(address account, uint256 index, int256 price, int256 limit);
    error FixedLoadUnserved(address account, uint256 index);
    error IndivisibleOrderSplit(address account, uint256 index);
    error NotPaidAsBid(address account, uint256 index, int256 price, int256 limit);
    error PriceMissing(uint256 bus, uint256 period);

    /// @dev Tells whether fills are paid their bus's price, not a price of their own.
    function usesPriceTable(Rule rule) internal pure returns (bool) {
        return rule == Rule.Nodal || rule == Rule.DayAhead || rule == Rule.FlexUniform;
    }

    /// @dev Returns an order's price from the table. Every order at a bus in a period reads the same one.
    /// @param stride The prices of one bus. It is zero in a uniform flexibility round, which has one price for all.
    function tablePrice(bytes[] calldata pages, uint256 stride, Order order) internal pure returns (int256) {
        // The bus has 16 bits and the period 8.
        unchecked {
            uint256 place = order.bus() * stride + order.period();
            if (place / PAGE_PRICES >= pages.length) revert PriceMissing(order.bus(), order.period());
            (bytes calldata page, uint256 offset) =
                (pages[place / PAGE_PRICES], (place % PAGE_PRICES) * PRICE_BYTES);
            if (offset + PRICE_BYTES > page.length) revert PriceMissing(order.bus(), order.period());
            return page.signed(offset, PRICE_BYTES);
        }
    }

    /// @dev Checks an order that is not filled exactly whole. `price` matters only with a price table.
    /// @return stops Whether the rest of the bid must stay unfilled.
    function checkPartial(Sums memory sums, Order order, uint256 index, uint256 filledJ, int256 price)
        internal
        pure
        returns (bool stops)
    {
        address account = sums.entry.account();
        if (filledJ > order.quantity()) revert Overfilled(account, index, filledJ, order.quantity());
        stops = order.has(Wire.INDIVISIBLE);
        if (stops && filledJ != 0) revert IndivisibleOrderSplit(account, index);
        if ((sums.rule == Rule.Nodal || sums.rule == Rule.DayAhead) && !order.has(Wire.STORAGE)) {
            if (sums.entry.role() == uint256(Role.Retailer)) revert FixedLoadUnserved(account, index);
            bool inTheMoney = order.has(Wire.SELL) ? price > order.limit() : price < order.limit();
            if (inTheMoney) revert InTheMoneyUnfilled(account, index, price, order.limit());
        }
    }

    /// @dev Checks the price of a fill, or of one trade in it, and adds it to the sums. It must not be empty.
    function add(Sums memory sums, Order order, uint256 index, uint256 filledJ, int256 price) internal pure {
        if (price < sums.priceFloor) revert PriceOutOfBounds(sums.entry.account(), index, price);
        if (price > sums.priceCap) revert PriceOutOfBounds(sums.entry.account(), index, price);
        // Each term is a product of 49-bit numbers, and a block holds far fewer than 2^60 of them.
        unchecked {
            int256 direction = order.has(Wire.SELL) ? int256(1) : int256(-1);
            int256 exportJ = direction * int256(filledJ);
            int256 surplus = exportJ * (price - order.limit());
            if (order.has(Wire.STORAGE)) sums.storageSurplus += surplus;
            else if (surplus < 0) revert LimitPriceBroken(sums.entry.account(), index, price, order.limit());
            sums.cash += exportJ * price;
            if (!order.has(Wire.TAKER)) {
                sums.surplus += surplus;
                sums.splitJ += filledJ;
            }
            if (order.has(Wire.REACTIVE)) return;
            Cell memory cell = sums.cells[order.cell()];
            if (cell.quantityJ == 0) (cell.worstPrice, sums.usedCells) = (price, sums.usedCells + 1);
            else if (direction * (price - cell.worstPrice) > 0) cell.worstPrice = price;
            cell.quantityJ += filledJ;
        }
    }
}
