// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {OddDay, Role, Rule, Tariff, Terms} from "../../contracts/Types.sol";
import "./support/Encoding.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice The longest day, as full of rounds as it can be, closes and bills one account within a block of 16.7M
/// gas. The account has sold flexibility to 32 requesters, and falls into debt with each and with the supplier.
/// @dev The day is built in `setUp`, so that the run finds all storage cold.
abstract contract FullestDay is UnitTest {
    event log_named_uint(string key, uint256 val);

    function test_ClosingAndOneAccountsRunFitABlock() public {
        bytes memory readings = repeat(abi.encodePacked(int64(-0x0102030405060707)), 312);
        bytes memory data = _runCall(DAY, _prices(), alice, readings);
        _must(meter, address(metering), data);
        uint256 used = 21_000 + 16 * data.length + lastGas;
        if (used < 21_000 + 40 * data.length) used = 21_000 + 40 * data.length;
        emit log_named_uint("run", used);
        vm.assertLe(used, 2 ** 24, "gas");
        vm.assertTrue(exchange.owed(alice, dso) != 0, "in debt");
        vm.assertEq(_locked(alice), 0, "released");
    }

    /// @dev External, as is `deliver`, so that each round starts with fresh memory.
    function addRound(Terms memory terms, bytes memory orders, bytes memory fills) external {
        uint24 round = _open(terms);
        _bid(round, alice, orders);
        _clear(_result(round, fills, ""));
    }

    function deliver(uint24 round) external {
        _deliver(round);
    }

    function _fill(uint256 rounds, uint8 count, uint24 periodS) internal {
        Tariff memory tariff = _tariff();
        (tariff.intervalS, tariff.end, tariff.networkFee, tariff.tax) = (300, DAY + 26 hours, 1e9, 1e9);
        OddDay[] memory oddDays = new OddDay[](1);
        oddDays[0] = OddDay(DAY, tariff.end);
        _publish(tariff, oddDays);
        vm.prank(operator);
        periods.publishPrices(DAY, _prices());
        _join(alice);
        _addRequests();
        bytes memory orders;
        for (uint256 i = 0; i < count; ++i) {
            orders = bytes.concat(orders, order(SELL, i, 1, 1000, 0), order(BUY, i, 1, 1000, 0));
        }
        for (uint256 i = 0; i < rounds; ++i) {
            Terms memory terms = _soon(Rule.RealTime, DAY + 150, periodS);
            (terms.bidding.periods, terms.sponsorBond) = (count, 0);
            this.addRound(terms, orders, repeat(abi.encodePacked(fillJ(1000), price(0)), 2 * uint256(count)));
        }
        vm.warp(tariff.end);
        for (uint24 round = exchange.roundCount(); round != 0; --round) {
            this.deliver(round);
        }
    }

    function _addRequests() private {
        for (uint256 i = 0; i < 32; ++i) {
            _admit(requester = _person(1000 + i), Role.Requester, 0);
            bytes memory fills = bytes.concat(fillAt(1, 1), baseline(0));
            this.addRound(_soon(Rule.FlexPayAsBid, DAY, 32 * 300), _order(alice, SELL, 1, 1), fills);
        }
    }

    function _soon(Rule rule, uint32 start, uint24 periodS) private view returns (Terms memory terms) {
        terms = _terms(rule);
        (terms.bidding.gateCloses, terms.resultDeadline) = (uint32(block.timestamp + 1), DAY);
        (terms.deliveryStart, terms.bidding.periodS, terms.meterDeadline) = (start, periodS, DAY + 2 days);
    }

    function _prices() private pure returns (bytes memory) {
        return repeat(bytes.concat(price(12), price(-1)), 312);
    }
}

contract MostRoundsLimitsTest is FullestDay {
    function setUp() public override {
        super.setUp();
        _fill(455, 1, 299);
    }
}

contract WidestRoundsLimitsTest is FullestDay {
    function setUp() public override {
        super.setUp();
        _fill(15, 255, 1);
    }
}

/// @notice Dismissing a request fits a block, though it walks all the rounds of a full period twice.
contract DismissalLimitsTest is UnitTest {
    event log_named_uint(string key, uint256 val);

    function setUp() public override {
        super.setUp();
        this.addRound(Rule.FlexUniform, 2 hours);
        this.addRound(Rule.Nodal, 1 hours);
        for (uint256 i = 0; i < 454; ++i) {
            this.addRound(Rule.Nodal, 5 minutes);
        }
    }

    function test_DismissalFitsABlock() public {
        _must(operator, address(calendar), abi.encodeCall(calendar.dismiss, (1)));
        emit log_named_uint("dismiss", 22_000 + lastGas);
        vm.assertLe(22_000 + lastGas, 2 ** 24, "gas");
        vm.assertEq(periods.getPeriod(DAY).intervals, uint256(1), "intervals");
    }

    /// @dev External, so that each round starts with fresh memory.
    function addRound(Rule rule, uint24 lengthS) external {
        Terms memory terms = _terms(rule);
        (terms.deliveryStart, terms.bidding.periodS, terms.meterDeadline) = (DAY, lengthS, DAY + 1 days);
        if (rule == Rule.Nodal) terms.sponsorBond = 0;
        _open(terms);
    }
}
