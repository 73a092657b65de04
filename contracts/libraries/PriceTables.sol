// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";

import {Buffers} from "./Buffers.sol";
import {Order} from "./Wire.sol";

/// @dev A chunk's pages of prices, and the one that is open. Orders that follow each other mostly read the same page.
struct PriceTable {
    uint256 first; // the place of the open page's first price
    uint256 count; // the prices on the open page
    bytes page;
    bytes[] pages;
}

using PriceTables for PriceTable global;

/// @title The prices of a result, by bus and then period
/// @dev The table is cut into pages so that a chunk need carry only those that it reads.
library PriceTables {
    using Buffers for bytes;

    uint256 internal constant PAGE_PRICES = 512;
    uint256 internal constant PRICE_BYTES = 6;

    error PriceMissing(uint256 bus, uint256 period);

    /// @dev Returns the price at a place in the table. `order` is the one that needs it.
    function priceAt(PriceTable memory table, uint256 place, Order order) internal pure returns (int256) {
        // A place before the open page wraps round, and so is past its end too.
        unchecked {
            uint256 index = place - table.first;
            if (index >= table.count) index = _open(table, place, order);
            return table.page.signedAt(index * PRICE_BYTES, PRICE_BYTES);
        }
    }

    /// @dev Opens the page that has a place, and returns the place's index on it.
    function _open(PriceTable memory table, uint256 place, Order order) private pure returns (uint256 index) {
        uint256 number = place / PAGE_PRICES;
        if (number >= table.pages.length) revert PriceMissing(order.bus(), order.period());
        index = place % PAGE_PRICES;
        (table.page, table.first) = (table.pages[number], place - index);
        table.count = Math.min(table.page.length / PRICE_BYTES, PAGE_PRICES);
        if (index >= table.count) revert PriceMissing(order.bus(), order.period());
    }
}
