// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {Role, Rule} from "../Types.sol";
import {Buffers} from "./Buffers.sol";
import {Deliveries, Delivery} from "./Deliveries.sol";
import {Entry, Order, Wire} from "./Wire.sol";

/// @dev A round's rule and bounds, and what the fills of one bid come to. Values are exact; see `Money`. It is reused
/// from bid to bid.
struct Sums {
    int256 cash;
    int256 surplus; // over the orders in the earn split
    int256 storageSurplus;
    uint256 splitJ;
    bool limitLeft; // whether some of an order with a limit price was left unfilled
    bool stopped; // whether an indivisible order was left out, which ends the bid
    Entry entry;
    bool metered;
    bytes positions; // the chunk's, of which this bid's is the last
    uint256 positionsEnd;
    uint256 deliveriesAt; // where this bid's deliveries start in the positions
    uint256[] latestAt; // by `Wire.cell`: where its latest delivery is, which may be an earlier bid's
    uint256[] tradedJ; // by `Wire.cell`: the real energy of the whole result
    Rule rule;
    uint256 periods;
    int256 priceFloor;
    uint256 priceRange; // the cap less the floor
}

/// @title What each order is promised
/// @dev These run for every order, so they use `if` and `revert`: `require` builds its error even when it passes.
library FillRules {
    using Buffers for bytes;
    using Buffers for uint256[];
    using Wire for bytes;
    using Wire for uint256[];

    error Overfilled(address account, uint256 index, uint256 filledJ, uint256 orderedJ);
    error LimitPriceBroken(address account, uint256 index, int256 price, int256 limit);
    error PriceOutOfBounds(address account, uint256 index, int256 price);
    error InTheMoneyUnfilled(address account, uint256 index, int256 price, int256 limit);
    error FixedLoadUnserved(address account, uint256 index);
    error IndivisibleOrderSplit(address account, uint256 index);
    error NotPaidAsBid(address account, uint256 index, int256 price, int256 limit);

    /// @dev Checks the price of a fill, or of one trade in it, and adds it to the sums. It must not be empty, and its
    /// period must be one of the round's.
    function add(Sums memory sums, Order order, uint256 index, uint256 filledJ, int256 price) internal pure {
        // Each term is a product of 49-bit numbers, and a block holds far fewer than 2^60 of them.
        unchecked {
            // A price below the floor wraps round, and so is out of range too.
            if (uint256(price - sums.priceFloor) > sums.priceRange) {
                revert PriceOutOfBounds(sums.entry.account(), index, price);
            }
            int256 exportJ = int256(filledJ) * (2 * int256(order.flags() & Wire.SELL) - 1);
            sums.cash += exportJ * price;
            int256 surplus = exportJ * (price - order.limit());
            if (surplus < 0) {
                if (!order.has(Wire.STORAGE)) {
                    revert LimitPriceBroken(sums.entry.account(), index, price, order.limit());
                }
            }
            if (!order.has(Wire.TAKER)) {
                sums.surplus += surplus;
                sums.splitJ += filledJ;
            }
            // No order is both.
            if (order.has(Wire.STORAGE | Wire.REACTIVE)) {
                if (order.has(Wire.REACTIVE)) return;
                sums.storageSurplus += surplus;
            }
            uint256 cell = order.cell();
            // slither-disable-next-line unused-return (the total is checked once the result is whole)
            sums.tradedJ.addAt(cell, filledJ);
            if (!sums.metered) return;
            uint256[] memory latestAt = sums.latestAt;
            uint256 offset = latestAt.get(cell);
            if (offset >= sums.deliveriesAt) return _addToDelivery(sums, offset, filledJ, price);
            offset = sums.positionsEnd;
            latestAt.set(cell, offset);
            sums.positionsEnd = offset + Deliveries.BYTES;
            sums.positions
                .write(offset, Deliveries.BYTES, Delivery.unwrap(Deliveries.pack(cell, filledJ, price)));
        }
    }

    /// @dev Checks an order that is not filled exactly whole. `price` matters only with nodal prices.
    function checkPartial(Sums memory sums, Order order, uint256 index, uint256 filledJ, int256 price)
        internal
        pure
    {
        address account = sums.entry.account();
        if (filledJ > order.quantity()) revert Overfilled(account, index, filledJ, order.quantity());
        if (!order.has(Wire.TAKER)) sums.limitLeft = true;
        if (order.has(Wire.INDIVISIBLE)) {
            if (filledJ != 0) revert IndivisibleOrderSplit(account, index);
            sums.stopped = true;
        }
        if (hasNodalPrices(sums.rule) && !order.has(Wire.STORAGE)) {
            if (sums.entry.role() == uint256(Role.Retailer)) revert FixedLoadUnserved(account, index);
            bool inTheMoney = order.has(Wire.SELL) ? price > order.limit() : price < order.limit();
            if (inTheMoney) revert InTheMoneyUnfilled(account, index, price, order.limit());
        }
    }

    /// @dev Adds a bid's uplift to its sums. It also spreads the uplift over the energy to deliver, as a premium that makes
    /// the worst prices worse, so that it is taken back with whatever is not delivered.
    function addUplift(Sums memory sums, uint256 uplift) internal pure {
        // The uplift has at most 128 bits, a cell at most 2^58 J, and a price with its premium 50 bits.
        unchecked {
            sums.cash += int256(uplift);
            sums.surplus += int256(uplift);
            // Only the net energy of each period needs delivering, so orders that cancel out must not thin the premium.
            uint256 netJ = 0;
            for (uint256 cell = 0; cell < sums.latestAt.length; cell += 2) {
                netJ += SignedMath.abs(_quantityJ(sums, cell) - _quantityJ(sums, cell + 1));
            }
            int256 premium = int256(Math.min(Math.ceilDiv(uplift, Math.max(netJ, 1)), sums.priceRange));
            for (uint256 offset = sums.deliveriesAt; offset < sums.positionsEnd; offset += Deliveries.BYTES) {
                Delivery delivery = _deliveryAt(sums, offset);
                int256 price = delivery.worstPrice() + (delivery.sells() ? premium : -premium);
                sums.positions.overwrite(offset, Deliveries.BYTES, Delivery.unwrap(delivery.withPrice(price)));
            }
        }
    }

    /// @dev Tells whether there is one price for each bus and period.
    function hasNodalPrices(Rule rule) internal pure returns (bool) {
        return rule == Rule.Nodal || rule == Rule.DayAhead;
    }

    /// @dev Adds a further fill to one of the bid's deliveries.
    function _addToDelivery(Sums memory sums, uint256 offset, uint256 filledJ, int256 price) private pure {
        Delivery delivery = Delivery.wrap(sums.positions.unsignedAt(offset, Deliveries.BYTES)).plus(filledJ);
        if (price != delivery.worstPrice()) {
            if ((price > delivery.worstPrice()) == delivery.sells()) delivery = delivery.withPrice(price);
        }
        sums.positions.overwrite(offset, Deliveries.BYTES, Delivery.unwrap(delivery));
    }

    /// @dev Returns the energy that the bid is to deliver in a cell.
    function _quantityJ(Sums memory sums, uint256 cell) private pure returns (int256) {
        uint256 offset = sums.latestAt.get(cell);
        return offset < sums.deliveriesAt ? int256(0) : _deliveryAt(sums, offset).quantityJ();
    }

    function _deliveryAt(Sums memory sums, uint256 offset) private pure returns (Delivery) {
        return Delivery.wrap(sums.positions.unsignedAt(offset, Deliveries.BYTES));
    }
}
