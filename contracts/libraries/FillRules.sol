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
    uint256 sharedFlags; // `Wire.TAKER` while every order is a price taker's
    bool stopped; // whether an indivisible order was left out, which ends the bid
}

/// @title What each order is promised
/// @dev These run for every order, so they use `if` and `revert`: `require` builds its error even when it passes.
library FillRules {
    error Overfilled(address account, uint256 index, uint256 filledJ, uint256 orderedJ);
    error LimitPriceBroken(address account, uint256 index, int256 price, int256 limit);
    error PriceOutOfBounds(address account, uint256 index, int256 price);
    error InTheMoneyUnfilled(address account, uint256 index, int256 price, int256 limit);
    error FixedLoadUnserved(address account, uint256 index);
    error IndivisibleOrderSplit(address account, uint256 index);
    error NotPaidAsBid(address account, uint256 index, int256 price, int256 limit);

    /// @dev Tells whether fills are paid their bus's price, not a price of their own.
    function usesPriceTable(Rule rule) internal pure returns (bool) {
        return rule == Rule.Nodal || rule == Rule.DayAhead || rule == Rule.FlexUniform;
    }

    /// @dev Checks how much of an order is filled. `price` matters only with a price table.
    function checkQuantity(Sums memory sums, Order order, uint256 index, uint256 filledJ, int256 price)
        internal
        pure
    {
        sums.sharedFlags &= order.flags();
        if (sums.stopped && filledJ != 0) revert IndivisibleOrderSplit(sums.entry.account(), index);
        if (filledJ != order.quantity()) _checkPartial(sums, order, index, filledJ, price);
    }

    /// @dev Checks the price of a fill, or of one trade in it, and adds it to the sums. It must not be empty.
    function add(Sums memory sums, Order order, uint256 index, uint256 filledJ, int256 price) internal pure {
        if (price < sums.priceFloor) revert PriceOutOfBounds(sums.entry.account(), index, price);
        if (price > sums.priceCap) revert PriceOutOfBounds(sums.entry.account(), index, price);
        // Each term is a product of 49-bit numbers, and a block holds far fewer than 2^60 of them.
        unchecked {
            int256 exportJ = order.has(Wire.SELL) ? int256(filledJ) : -int256(filledJ);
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
            else if (exportJ * (price - cell.worstPrice) > 0) cell.worstPrice = price;
            cell.quantityJ += filledJ;
        }
    }

    /// @dev Checks an order that is not filled exactly whole.
    function _checkPartial(Sums memory sums, Order order, uint256 index, uint256 filledJ, int256 price)
        private
        pure
    {
        address account = sums.entry.account();
        if (filledJ > order.quantity()) revert Overfilled(account, index, filledJ, order.quantity());
        if (order.has(Wire.INDIVISIBLE)) {
            if (filledJ != 0) revert IndivisibleOrderSplit(account, index);
            sums.stopped = true;
        }
        if ((sums.rule == Rule.Nodal || sums.rule == Rule.DayAhead) && !order.has(Wire.STORAGE)) {
            if (sums.entry.role() == uint256(Role.Retailer)) revert FixedLoadUnserved(account, index);
            bool inTheMoney = order.has(Wire.SELL) ? price > order.limit() : price < order.limit();
            if (inTheMoney) revert InTheMoneyUnfilled(account, index, price, order.limit());
        }
    }
}
