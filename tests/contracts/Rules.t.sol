// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule, Terms} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {Result} from "./support/Fixture.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice Under each market rule, wrong results are refused by name, and the right one then settles.
contract RulesTest is UnitTest {
    uint24 private round;

    function test_Nodal_FillPastItsOrder() public {
        round = _pair(Rule.Nodal);
        _refusedWith(
            _result(round, abi.encodePacked(fillJ(10 * KWH + 1), fill(10)), _prices(7, 7)),
            abi.encodeWithSelector(E.Overfilled.selector, alice, 0, 10 * KWH + 1, 10 * KWH)
        );
    }

    function test_Nodal_AFillMayBeMarkedAsWhole() public {
        round = _pair(Rule.Nodal);
        _finish(_result(round, bytes.concat(WHOLE, fill(10)), _prices(7, 7)));
        _assertGain(alice, 70);
        _assertGain(bob, -70);
    }

    function test_Nodal_PricesAreReadFromEachPageInAnyOrder() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.bidding.busCount = 514;
        round = _open(terms);
        _bid(round, retailer, bytes.concat(_load(513), _load(511), _load(512)));
        _bid(round, grid, SELL, 3, 4);
        Result memory result = _result(round, repeat(WHOLE, 4), "");
        result.pages = new bytes[](2);
        // What a page holds past 512 prices belongs to no bus.
        (result.pages[0], result.pages[1]) = (repeat(price(5), 514), price(6));
        _refusedWith(result, abi.encodeWithSelector(E.PriceMissing.selector, 513, 0));
        result.pages[1] = bytes.concat(price(6), price(8));
        _finish(result);
        _assertGain(retailer, -19);
        _assertGain(grid, 15);
        vm.assertEq(positions[_hash(result)][0].length, 2 * 59, "no deliveries without a meter");
    }

    function test_RealTime_FillsOfOnePeriodAndSideMakeOneDeliveryAtTheWorstPrice() public {
        round = _open(Rule.RealTime);
        bytes memory orders = bytes.concat(_order(alice, SELL, 1, 1), _order(alice, BUY, 1, 9));
        _bid(round, alice, repeat(orders, 3));
        _bid(round, bob, repeat(_order(bob, BUY, 1, 9), 2));
        bytes memory fills = bytes.concat(fillAt(1, 3), fillAt(1, 8), fillAt(1, 4), fillAt(1, 6));
        fills = bytes.concat(fills, fillAt(1, 2), fillAt(1, 7), fillAt(0, 0), fillAt(0, 0));
        bytes memory chunk = positions[_post(_result(round, fills, ""))][0];
        vm.assertEq(chunk.length, 2 * 59 + 2 * 16, "two deliveries, and none for an unfilled bid");
        bytes memory sold = abi.encodePacked(uint16(1), uint56(3 * KWH), int56(4 * PRICE));
        bytes memory bought = abi.encodePacked(uint16(0), uint56(3 * KWH), int56(6 * PRICE));
        vm.assertTrue(
            keccak256(slice(chunk, 57, 34)) == keccak256(bytes.concat(hex"0002", sold, bought)), "deliveries"
        );
        vm.assertEq(field(chunk, 91 + 32, 1), 3, "an unfilled bid is metered, and in the split");
    }

    function test_Nodal_PricePastALimit() public {
        round = _pair(Rule.Nodal);
        _refusedWith(
            _result(round, repeat(fill(10), 2), _prices(3, 7)),
            abi.encodeWithSelector(E.LimitPriceBroken.selector, alice, 0, 3 * PRICE, 4 * PRICE)
        );
        _refused(_result(round, repeat(fill(10), 2), _prices(7, 11)), E.LimitPriceBroken.selector);
    }

    function test_Nodal_PricePastTheCapOrFloor() public {
        round = _pair(Rule.Nodal);
        _refused(_result(round, repeat(fill(10), 2), _prices(21, 7)), E.PriceOutOfBounds.selector);
        _refused(_result(round, repeat(fill(10), 2), _prices(7, -6)), E.PriceOutOfBounds.selector);
    }

    function test_Nodal_OrderInTheMoneyLeftUnfilled() public {
        round = _pair(Rule.Nodal);
        _refusedWith(
            _result(round, repeat(fill(9), 2), _prices(5, 10)),
            abi.encodeWithSelector(E.InTheMoneyUnfilled.selector, alice, 0, 5 * PRICE, 4 * PRICE)
        );
        _refused(_result(round, repeat(fill(0), 2), _prices(4, 9)), E.InTheMoneyUnfilled.selector);
        _finish(_result(round, repeat(fill(9), 2), _prices(4, 10)));
        _assertGain(alice, 36);
        _assertGain(bob, -90);
        _assertGain(dso, 54);
    }

    function test_Nodal_TwoPricesAtOneBusCannotBeStated() public {
        round = _pair(Rule.Nodal);
        _refused(
            _result(round, bytes.concat(fill(10), fill(10), price(8)), _prices(7, 7)),
            E.MalformedChunk.selector
        );
    }

    function test_Nodal_PriceMissing() public {
        round = _pair(Rule.Nodal);
        _refused(_result(round, repeat(fill(10), 2), ""), E.PriceMissing.selector);
        _refused(_result(round, repeat(fill(10), 2), repeat(price(7), 2)), E.PriceMissing.selector);
    }

    function test_Nodal_PageMissingIsNotReadFromOtherMemory() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.bidding.periods = 6;
        round = _open(terms);
        _bid(round, grid, BUY, 1, 1);
        _refused(_result(round, fill(0), ""), E.PriceMissing.selector);
    }

    function test_Nodal_FixedLoadUnserved() public {
        round = _open(Rule.Nodal);
        _bid(round, alice, SELL, 10, 4);
        _bid(round, retailer, order(TAKER, 0, 2, 11 * KWH, 20 * PRICE));
        _refused(_result(round, repeat(fill(10), 2), _prices(20, 20)), E.FixedLoadUnserved.selector);
    }

    function test_Nodal_EnergyMustBalanceWithinTheLossBound() public {
        round = _pair(Rule.Nodal);
        _refusedWith(
            _result(round, bytes.concat(fill(10), fill(9)), _prices(7, 10)),
            abi.encodeWithSelector(E.EnergyImbalance.selector, 0, KWH, 0)
        );
        _refused(
            _withLosses(bytes.concat(fill(9), fill(10)), _prices(4, 10), -1), E.LossesOutOfBounds.selector
        );
        // The bound is half a kWh and 5% of the 10 sold.
        Result memory result = _result(round, abi.encodePacked(fill(10), fillJ(9 * KWH - 1)), _prices(7, 10));
        result.lossesJ[0] = int256(KWH + 1);
        _refusedWith(result, abi.encodeWithSelector(E.LossesOutOfBounds.selector, 0, KWH + 1, KWH));
        _finish(_withLosses(bytes.concat(fill(10), fill(9)), _prices(7, 10), 1));
        _assertGain(dso, 20);
    }

    function test_Nodal_EnergyCannotMoveBetweenPeriods() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.bidding.periods = 2;
        round = _open(terms);
        _bid(round, alice, SELL, 10, 4);
        _bid(round, bob, order(BUY, 1, 2, 10 * KWH, 10 * PRICE));
        _refused(_result(round, repeat(fill(10), 2), repeat(price(7), 8)), E.EnergyImbalance.selector);
    }

    function test_Nodal_NegativeRentStopsAtTheBond() public {
        round = _pair(Rule.Nodal);
        _refusedWith(
            _result(round, repeat(fill(10), 2), _prices(18, 7)),
            abi.encodeWithSelector(E.MoneyNotConserved.selector, 110e6, 100e6)
        );
        _finish(_result(round, repeat(fill(10), 2), _prices(17, 7)));
        _assertGain(alice, 170);
        _assertGain(dso, -100);
    }

    function test_Nodal_NegativePricesAreOrdinary() public {
        round = _open(Rule.Nodal);
        _bid(round, alice, SELL | TAKER, 10, -5);
        _bid(round, bob, BUY, 10, -1);
        _finish(_result(round, repeat(fill(10), 2), _prices(-3, -2)));
        _assertGain(alice, -30);
        _assertGain(bob, 20);
        _assertGain(dso, 10);
    }

    function test_DayAhead_StorageGetsItsUpliftExactly() public {
        Terms memory terms = _terms(Rule.DayAhead);
        terms.bidding.periods = 2;
        round = _open(terms);
        // At 7 in both hours, Alice loses 30 on charging and gains 10 on discharging.
        _bid(
            round,
            alice,
            bytes.concat(_order(alice, STORAGE, 10, 4), order(SELL | STORAGE, 1, 1, 20 * KWH, 6e9))
        );
        _bid(round, grid, bytes.concat(_order(grid, SELL, 10, 7), order(BUY, 1, 0, 10 * KWH, 7e9)));
        _refused(_withUplift(0), E.WrongUplift.selector);
        _refused(_withUplift(20 * KWH * 1e9 + 1), E.WrongUplift.selector);
        _finish(_withUplift(20 * KWH * 1e9));
        _assertGain(alice, 20);
        _assertGain(dso, -20);
    }

    function test_DayAhead_OtherOrdersKeepTheNodalPromises() public {
        round = _pair(Rule.DayAhead);
        bytes memory whole = repeat(abi.encodePacked(fill(10), uint128(0)), 2);
        _refused(_result(round, whole, _prices(3, 7)), E.LimitPriceBroken.selector);
        bytes memory part = repeat(abi.encodePacked(fill(9), uint128(0)), 2);
        _refused(_result(round, part, _prices(7, 7)), E.InTheMoneyUnfilled.selector);
    }

    function test_Continuous_TradesPayForThemselvesWithNoLosses() public {
        round = _pair(Rule.Continuous);
        _refused(_result(round, bytes.concat(fillAt(5, 8), fillAt(5, 7)), ""), E.MoneyNotConserved.selector);
        _refused(_withLosses(bytes.concat(fillAt(10, 7), fillAt(9, 9)), "", 1), E.LossesOutOfBounds.selector);
        _refused(_result(round, repeat(fillAt(5, 11), 2), ""), E.LimitPriceBroken.selector);
        _refused(_result(round, repeat(fillAt(11, 7), 2), ""), E.Overfilled.selector);
        _finish(_result(round, repeat(fillAt(5, 7), 2), ""));
        _assertGain(alice, 35);
        _assertGain(bob, -35);
    }

    function test_RealTime_OrderOutsideTheRoundsPeriods() public {
        Result memory result = _result(_pair(Rule.RealTime), repeat(fillAt(10, 7), 2), "");
        result.books[0][35] = 0x01;
        _refused(result, E.MalformedChunk.selector);
    }

    function test_RealTime_LossesMayFallAndReactivePowerIsOnlyPaidFor() public {
        round = _pair(Rule.RealTime);
        _bid(round, carol, SELL | REACTIVE, 50, 1);
        bytes memory fills = bytes.concat(fillAt(9, 7), fillAt(10, 7), fillAt(50, 1));
        // Had reactive power counted as sold, it would have widened the bound.
        _refused(_withLosses(fills, "", -1), E.LossesOutOfBounds.selector);
        _refused(_withLosses(fills, "", 49), E.EnergyImbalance.selector);
        Result memory result =
            _result(round, abi.encodePacked(fillJ(9.5 * 3.6e6), price(8), fillAt(10, 8), fillAt(50, 1)), "");
        result.lossesJ[0] = -int256(KWH / 2);
        _clear(result);
        bytes memory readings = bytes.concat(readingJ(9.5 * 3.6e6), reading(-10), reading(0));
        _read(round, 0, readings);
        _settle(round, 0, readings);
        _assertGain(alice, 76);
        _assertGain(carol, 50);
        _assertGain(dso, -46);
    }

    function test_FlexUniform_OnePriceWithinTheRequest() public {
        _offers(Rule.FlexUniform);
        _refusedWith(
            _result(round, _flexFills(fill(3), fill(3)), price(6)),
            abi.encodeWithSelector(E.RequestExceeded.selector, 6 * KWH, 5 * KWH)
        );
        _refused(_result(round, _flexFills(fill(3), fill(2)), price(5)), E.LimitPriceBroken.selector);
        _refused(_result(round, _flexFills(fill(3), fill(2)), price(21)), E.PriceOutOfBounds.selector);
        _refused(_withLosses(_flexFills(fill(3), fill(2)), price(6), 5), E.LossesOutOfBounds.selector);
        _finish(_result(round, _flexFills(fill(3), fill(2)), price(6)));
        _assertGain(alice, 18);
        _assertGain(bob, 12);
        _assertGain(requester, -30);
    }

    function test_FlexPayAsBid_EachGetsItsOwnPrice() public {
        _offers(Rule.FlexPayAsBid);
        _refused(_result(round, _flexFills(fillAt(3, 6), fillAt(2, 6)), ""), E.NotPaidAsBid.selector);
        _finish(_result(round, _flexFills(fillAt(3, 4), fillAt(2, 6)), ""));
        _assertGain(alice, 12);
        _assertGain(requester, -24);
    }

    function test_FlexPayAsBid_RejectedOfferNeedsNoPrice() public {
        _offers(Rule.FlexPayAsBid);
        _finish(_result(round, bytes.concat(fillAt(3, 4), baseline(-8), fillAt(0, 0), baseline(0)), ""));
        _assertGain(bob, 0);
    }

    function test_Flex_IndivisibleOrderIsTakenWholeOrStopsItsBid() public {
        round = _open(Rule.FlexUniform);
        _bid(round, alice, bytes.concat(_order(alice, SELL | INDIVISIBLE, 3, 4), _order(alice, SELL, 1, 5)));
        _bid(round, bob, SELL, 3, 6);
        bytes4 split = E.IndivisibleOrderSplit.selector;
        _refused(_result(round, _flexFills(bytes.concat(fill(2), fill(0)), fill(1)), price(6)), split);
        _refused(_result(round, _flexFills(bytes.concat(fill(0), fill(1)), fill(1)), price(6)), split);
        _finish(_result(round, _flexFills(repeat(fill(0), 2), fill(3)), price(6)));
        _assertGain(alice, 0);
        _assertGain(bob, 18);
    }

    function test_Bilateral_ChargeGoesToTheDso() public {
        round = _pair(Rule.Bilateral);
        _finish(_traded(round, _trade(6, 2)));
        _assertGain(alice, 30);
        _assertGain(bob, -40);
        _assertGain(dso, 10);
    }

    function test_Bilateral_TradeKeepsBothLimits() public {
        round = _pair(Rule.Bilateral);
        _refused(_traded(round, _trade(3, 2)), E.LimitPriceBroken.selector);
        _refused(_traded(round, _trade(9, 2)), E.LimitPriceBroken.selector);
        Trade memory trade = _trade(6, 2);
        trade.quantityJ = uint48(11 * KWH);
        _refused(_traded(round, trade), E.Overfilled.selector);
    }

    function test_Bilateral_BothPartiesSignTheSameTrade() public {
        round = _pair(Rule.Bilateral);
        _refused(_mismatched(_trade(6, 2), _trade(7, 2)), E.TradeUnmatched.selector);
        Trade memory forged = _trade(6, 2);
        forged.buyer = carol;
        _refused(_mismatched(_trade(6, 2), forged), E.TradeNotSigned.selector);
        // The oracle raises the charge on both sides.
        Result memory result = _traded(round, _trade(6, 2));
        result.fills[0][43] ^= 0x01;
        result.fills[0][111 + 43] ^= 0x01;
        _refused(result, E.TradeNotSigned.selector);
    }

    function test_Bilateral_GarbageIsNotTheZeroAddressSignature() public {
        round = _pair(Rule.Bilateral);
        books[round][0].entry = uint96(books[round][0].entry);
        bytes memory fills = abi.encodePacked(uint16(1), new bytes(44), uint16(0));
        _refused(_result(round, fills, ""), E.TradeNotSigned.selector);
    }

    function test_Bilateral_TradeCountsOnceAndInItsOwnRound() public {
        round = _pair(Rule.Bilateral);
        uint24 other = _pair(Rule.Bilateral);
        Result memory result = _traded(round, _trade(6, 2));
        bytes memory once = result.fills[0];
        (bytes memory sold, bytes memory bought) = (slice(once, 2, 109), slice(once, 113, 109));
        result.fills[0] = abi.encodePacked(uint16(2), sold, sold, uint16(2), bought, bought);
        _refused(result, E.TradeRepeated.selector);
        result.fills[0] = abi.encodePacked(uint16(2), sold);
        _refused(result, E.MalformedChunk.selector);
        result = _traded(other, _trade(6, 2));
        result.fills[0] = once;
        _refused(result, E.TradeNotSigned.selector);
    }

    function test_Bilateral_RenegotiationVoidsEarlierSignatures() public {
        round = _pair(Rule.Bilateral);
        Result memory earlier = _traded(round, _trade(6, 2));
        Result memory later = _traded(round, _trade(5, 2));
        // An oracle adds the abandoned trade to the new one.
        bytes memory sold = bytes.concat(slice(earlier.fills[0], 2, 109), slice(later.fills[0], 2, 109));
        bytes memory bought = bytes.concat(slice(earlier.fills[0], 113, 109), slice(later.fills[0], 113, 109));
        later.fills[0] = abi.encodePacked(uint16(2), sold, uint16(2), bought);
        _refused(later, E.TradeNotSigned.selector);
        // Nor can it leave out a trade that the parties counted on.
        earlier.fills[0] = new bytes(4);
        _refused(earlier, E.TradeUnmatched.selector);
    }

    function _offers(Rule rule) private {
        round = _open(rule);
        _bid(round, alice, SELL, 3, 4);
        _bid(round, bob, SELL, 3, 6);
    }

    function _load(uint256 bus) private pure returns (bytes memory) {
        return order(TAKER, 0, bus, KWH, 20 * PRICE);
    }

    function _withLosses(bytes memory fills, bytes memory prices, int256 kwh)
        private
        view
        returns (Result memory result)
    {
        result = _result(round, fills, prices);
        result.lossesJ[0] = kwh * int256(KWH);
    }

    function _withUplift(uint256 value) private view returns (Result memory) {
        bytes memory both = repeat(fill(10), 2);
        return _result(round, abi.encodePacked(both, uint128(value), both, uint128(0)), repeat(price(7), 8));
    }

    function _trade(int256 tokens, int256 charge) private view returns (Trade memory) {
        return Trade(0, alice, bob, 0, uint48(5 * KWH), int48(tokens * PRICE), int48(charge * PRICE));
    }

    function _mismatched(Trade memory sold, Trade memory bought) private view returns (Result memory result) {
        result = _traded(round, sold);
        bytes memory side = _side(round, result.tradesHash, bought, false);
        result.fills[0] = bytes.concat(slice(result.fills[0], 0, 113), side);
    }

    /// @dev The price table, given Alice's and Bob's buses.
    function _prices(int256 first, int256 second) private pure returns (bytes memory) {
        return bytes.concat(price(0), price(first), price(second), price(0));
    }

    function _flexFills(bytes memory first, bytes memory second) private pure returns (bytes memory) {
        return bytes.concat(first, baseline(-8), second, baseline(-8));
    }
}
