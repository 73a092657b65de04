// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {BidTerms, Role, Rule, isFlexibility} from "../Types.sol";
import {Order, Wire} from "./Wire.sol";

/// @title What makes a bid acceptable, and what it must lock
/// @dev The loop uses `if` and `revert`, because `require` builds its error's arguments even when it passes.
library BidRules {
    using Wire for bytes;

    /// @dev What the operator has registered of an account.
    struct Bidder {
        Role role;
        uint256 bus;
        uint256 importW;
        uint256 exportW;
    }

    // These keep one bid small enough to post and to settle in a block.
    uint256 internal constant MAX_ORDERS = 1024;
    uint256 internal constant MAX_DETAILS_BYTES = 2048;
    uint256 private constant NO_BUS = 2 ** 16;

    error MalformedBid();
    error BadOrder(uint256 index);
    error WrongBus(uint256 index, uint256 bus, uint256 registeredBus);
    error PriceOutOfRange(uint256 index, int256 price, int256 floor, int256 cap);
    error OverCapacity(uint256 index, uint256 quantityJ, uint256 capacityJ);
    error AmendmentWeakensOrder(uint256 index);

    /// @dev Checks every order of a bid.
    /// @return value The worst-case payment plus a player's delivery bond; see `Money`.
    // slither-disable-next-line cyclomatic-complexity (a flat list of checks)
    function check(bytes calldata payload, BidTerms memory terms, Bidder memory bidder)
        internal
        pure
        returns (uint256 value)
    {
        uint256 count = payload.orderCount();
        require(count != 0 && count <= MAX_ORDERS, MalformedBid());
        // At most 1024 products of 49-bit numbers are summed.
        unchecked {
            uint256 ordersEnd = 2 + count * Wire.ORDER_BYTES;
            require(
                payload.length >= ordersEnd && payload.length <= ordersEnd + MAX_DETAILS_BYTES, MalformedBid()
            );
            // For each period: bought, sold, and then the same for reactive power.
            uint256[] memory totalsJ =
                new uint256[](uint256(terms.periods) * (terms.rule == Rule.RealTime ? 4 : 2));
            // Nothing more can be wrong with an unmarked order at this bus, which most orders are.
            uint256 plainBus = bidder.role == Role.Retailer || isFlexibility(terms.rule) ? NO_BUS : bidder.bus;
            uint256 bondPrice = bidder.role == Role.Player ? terms.bondPrice : 0;
            for (uint256 i = 0; i < count; ++i) {
                Order order = payload.orderAt(i);
                (uint256 quantityJ, int256 limit) = (order.quantity(), order.limit());
                if (quantityJ == 0) revert BadOrder(i);
                if (order.period() >= terms.periods) revert BadOrder(i);
                if (order.bus() >= terms.busCount) revert WrongBus(i, order.bus(), bidder.bus);
                if (limit < terms.priceFloor) _refusePrice(i, order, terms);
                if (limit > terms.priceCap) _refusePrice(i, order, terms);
                uint256 cell = order.cell();
                if (order.flags() > Wire.SELL || order.bus() != plainBus) {
                    _checkKind(i, order, terms, bidder);
                    if (order.has(Wire.REACTIVE)) cell += 2 * uint256(terms.periods);
                }

                uint256 capacityJ;
                if (order.has(Wire.SELL)) {
                    capacityJ = bidder.exportW * terms.periodS;
                    if (limit < 0) value += quantityJ * uint256(-limit);
                    if (!order.has(Wire.REACTIVE)) value += quantityJ * bondPrice;
                } else {
                    capacityJ = bidder.importW * terms.periodS;
                    if (limit > 0) value += quantityJ * uint256(limit);
                }
                uint256 totalJ = totalsJ[cell] += quantityJ;
                if (totalJ > capacityJ) revert OverCapacity(i, totalJ, capacityJ);
            }
        }
    }

    /// @dev Checks a change to a bid in a continuous auction, where an order may have traded already. So it keeps
    /// every order, at a price that still covers those trades. It may withdraw what remains of one, and add others.
    function checkAmendment(bytes calldata previous, bytes calldata payload) internal pure {
        uint256 count = previous.orderCount();
        require(payload.orderCount() >= count, AmendmentWeakensOrder(payload.orderCount()));
        for (uint256 i = 0; i < count; ++i) {
            (Order was, Order next) = (previous.orderAt(i), payload.orderAt(i));
            bool sameFlags = next.flags() == was.flags() || next.flags() == was.flags() | Wire.WITHDRAWN;
            bool sameBlock =
                next.period() == was.period() && next.bus() == was.bus() && next.quantity() == was.quantity();
            bool noWorse = was.has(Wire.SELL) ? next.limit() <= was.limit() : next.limit() >= was.limit();
            require(sameFlags && sameBlock && noWorse, AmendmentWeakensOrder(i));
        }
    }

    /// @dev Checks who may place such an order, where, and in which rounds.
    function _checkKind(uint256 index, Order order, BidTerms memory terms, Bidder memory bidder)
        private
        pure
    {
        if (bidder.role == Role.Retailer) {
            if (!order.has(Wire.TAKER)) revert BadOrder(index);
        } else if (order.bus() != bidder.bus) {
            revert WrongBus(index, order.bus(), bidder.bus);
        }
        if (isFlexibility(terms.rule)) {
            // Only a metered reduction can be paid for.
            if (order.flags() & ~Wire.INDIVISIBLE != Wire.SELL || bidder.role != Role.Player) {
                revert BadOrder(index);
            }
            return;
        }
        uint256 marks = order.flags() & ~(Wire.SELL | Wire.TAKER);
        if (marks != 0 && marks != _markOf(terms.rule)) revert BadOrder(index);
        if (!order.has(Wire.TAKER)) return;
        int256 bound = order.has(Wire.SELL) ? terms.priceFloor : terms.priceCap;
        if (order.limit() != bound || marks == Wire.STORAGE) revert BadOrder(index);
    }

    /// @dev Returns the one flag that an energy rule allows besides selling and price taking, if any.
    function _markOf(Rule rule) private pure returns (uint256) {
        if (rule == Rule.DayAhead) return Wire.STORAGE;
        if (rule == Rule.RealTime) return Wire.REACTIVE;
        return rule == Rule.Continuous ? Wire.WITHDRAWN : 0;
    }

    function _refusePrice(uint256 index, Order order, BidTerms memory terms) private pure {
        revert PriceOutOfRange(index, order.limit(), terms.priceFloor, terms.priceCap);
    }
}
