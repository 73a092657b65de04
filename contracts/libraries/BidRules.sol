// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {BidTerms, Member, Role, Rule} from "../Types.sol";
import {Order, Wire} from "./Wire.sol";

/// @title What makes a bid acceptable, and what it must lock
/// @dev The loop uses `if` and `revert`, because `require` builds its error's arguments even when it passes.
library BidRules {
    using Wire for bytes;
    using Wire for uint256[];

    /// @dev A round's terms, as they bind one bidder. The fields are whole words, which are the cheapest to read.
    struct Limits {
        uint256 periods;
        int256 floor;
        uint256 spread; // the cap less the floor
        uint256 plainBus; // nothing more can be wrong with an unmarked order at this bus, which most orders are
        uint256 loadFlags; // nor with one that has these flags and bids the cap, as a retailer's load does
        uint256 importJ;
        uint256 exportJ;
        int256 cap;
        uint256 busCount;
        uint256 bus;
        uint256 role;
        uint256 rule;
    }

    // These keep one bid small enough to post and to settle in a block.
    uint256 internal constant MAX_ORDERS = 1024;
    uint256 internal constant MAX_DETAILS_BYTES = 2048;
    uint256 private constant NONE = 2 ** 16; // matches no order's bus or flags

    error MalformedBid();
    error BadOrder(uint256 index);
    error WrongBus(uint256 index, uint256 bus, uint256 registeredBus);
    error PriceOutOfRange(uint256 index, int256 price, int256 floor, int256 cap);
    error OverCapacity(uint256 index, uint256 quantityJ, uint256 capacityJ);
    error AmendmentWeakensOrder(uint256 index);

    /// @dev Checks every order of a bid.
    /// @return value The worst-case payment plus a player's delivery bond; see `Money`.
    function check(bytes calldata payload, BidTerms storage terms, Member storage bidder, uint256 role)
        internal
        view
        returns (uint256 value)
    {
        (uint256 rule, uint256 bus, uint256 periodS) = (uint256(terms.rule), bidder.bus, terms.periodS);
        (uint256 plainBus, uint256 loadFlags) = (bus, NONE);
        if (_isFlexibility(rule)) plainBus = NONE;
        else if (role == uint256(Role.Retailer)) (plainBus, loadFlags) = (NONE, Wire.TAKER);
        else if (bus >= terms.busCount) plainBus = NONE;
        // Watts have 32 bits, and seconds 24. No round opens with its cap below its floor.
        unchecked {
            Limits memory limits = Limits({
                periods: terms.periods,
                floor: terms.priceFloor,
                spread: uint256(int256(terms.priceCap) - terms.priceFloor),
                plainBus: plainBus,
                loadFlags: loadFlags,
                importJ: bidder.importW * periodS,
                exportJ: bidder.exportW * periodS,
                cap: terms.priceCap,
                busCount: terms.busCount,
                bus: bus,
                role: role,
                rule: rule
            });
            uint256 bondPrice = terms.bondPrice;
            uint256 soldJ;
            (value, soldJ) = _checkOrders(payload, limits);
            if (role == uint256(Role.Player)) value += soldJ * bondPrice;
        }
    }

    /// @dev Checks a change to a bid in a continuous auction, where an order may have traded already. So it keeps
    /// every order, at a price that still covers those trades. It may withdraw what remains of one, and add others.
    /// @return amends The hash of the previous payload, as its seat holds it, or zero if none is given.
    function checkAmendment(bytes calldata previous, bytes calldata payload)
        internal
        pure
        returns (bytes23 amends)
    {
        if (previous.length == 0) return 0;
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
        return bytes23(previous.hash());
    }

    /// @dev Checks each order, and each period's sums against the connection.
    /// @return value The worst-case payment.
    /// @return soldJ The energy offered, on which a player's bond is due.
    // slither-disable-next-line cyclomatic-complexity (a flat list of checks)
    function _checkOrders(bytes calldata payload, Limits memory limits)
        private
        pure
        returns (uint256 value, uint256 soldJ)
    {
        // At most 1024 products of 49-bit numbers are summed.
        unchecked {
            uint256 count = _countOrders(payload);
            // What is bought in each period, then what is sold, and then the same for reactive power.
            uint256[] memory totalsJ =
                Wire.zeros(limits.periods * (limits.rule == uint256(Rule.RealTime) ? 4 : 2));
            for (uint256 i = 0; i < count; ++i) {
                Order order = payload.orderAt(i);
                uint256 quantityJ = order.quantity();
                if (quantityJ == 0) revert BadOrder(i);
                uint256 cell = order.period();
                if (cell >= limits.periods) revert BadOrder(i);
                int256 limit = order.limit();
                // Below the floor, the difference wraps around.
                if (uint256(limit - limits.floor) > limits.spread) {
                    revert PriceOutOfRange(i, limit, limits.floor, limits.cap);
                }
                if (!order.isUnmarkedAt(limits.plainBus)) {
                    if (order.bus() >= limits.busCount) revert WrongBus(i, order.bus(), limits.bus);
                    if (order.flags() != limits.loadFlags || limit != limits.cap) {
                        _checkKind(i, order, limits);
                        if (order.has(Wire.REACTIVE)) cell += 2 * limits.periods;
                    }
                }
                if (order.has(Wire.SELL)) {
                    if (!order.has(Wire.REACTIVE)) soldJ += quantityJ;
                    if (limit < 0) value += quantityJ * uint256(-limit);
                    uint256 totalJ = totalsJ.addAt(cell + limits.periods, quantityJ);
                    if (totalJ > limits.exportJ) revert OverCapacity(i, totalJ, limits.exportJ);
                } else {
                    if (limit > 0) value += quantityJ * uint256(limit);
                    uint256 totalJ = totalsJ.addAt(cell, quantityJ);
                    if (totalJ > limits.importJ) revert OverCapacity(i, totalJ, limits.importJ);
                }
            }
            totalsJ.discard(); // or a batch of bids would pay for ever more memory
        }
    }

    /// @dev Returns how many orders a payload has, if its length agrees.
    function _countOrders(bytes calldata payload) private pure returns (uint256 count) {
        count = payload.orderCount();
        if (count == 0) revert MalformedBid();
        if (count > MAX_ORDERS) revert MalformedBid();
        // The count has 16 bits.
        unchecked {
            uint256 ordersEnd = 2 + count * Wire.ORDER_BYTES;
            if (payload.length < ordersEnd) revert MalformedBid();
            if (payload.length > ordersEnd + MAX_DETAILS_BYTES) revert MalformedBid();
        }
    }

    /// @dev Checks who may place such an order, where, and in which rounds.
    // slither-disable-next-line cyclomatic-complexity (a flat list of checks)
    function _checkKind(uint256 index, Order order, Limits memory limits) private pure {
        if (limits.role == uint256(Role.Retailer)) {
            if (!order.has(Wire.TAKER)) revert BadOrder(index);
        } else if (order.bus() != limits.bus) {
            revert WrongBus(index, order.bus(), limits.bus);
        }
        if (_isFlexibility(limits.rule)) {
            // Only a metered reduction can be paid for.
            if (order.flags() & ~Wire.INDIVISIBLE != Wire.SELL) revert BadOrder(index);
            if (limits.role != uint256(Role.Player)) revert BadOrder(index);
            return;
        }
        uint256 marks = order.flags() & ~(Wire.SELL | Wire.TAKER);
        if (marks != 0) {
            if (marks != _markOf(Rule(limits.rule))) revert BadOrder(index);
            if (order.flags() & ~Wire.SELL == (Wire.TAKER | Wire.STORAGE)) revert BadOrder(index);
        }
        if (order.has(Wire.TAKER)) {
            if (order.limit() != (order.has(Wire.SELL) ? limits.floor : limits.cap)) revert BadOrder(index);
        }
    }

    /// @dev Does as `isFlexibility`, for a rule that is held as a whole word, with no call and no branch.
    function _isFlexibility(uint256 rule) private pure returns (bool) {
        return ((1 << rule) & ((1 << uint256(Rule.FlexUniform)) | (1 << uint256(Rule.FlexPayAsBid)))) != 0;
    }

    /// @dev Returns the one flag that an energy rule allows besides selling and price taking, if any.
    function _markOf(Rule rule) private pure returns (uint256) {
        if (rule == Rule.DayAhead) return Wire.STORAGE;
        if (rule == Rule.RealTime) return Wire.REACTIVE;
        return rule == Rule.Continuous ? Wire.WITHDRAWN : 0;
    }
}
