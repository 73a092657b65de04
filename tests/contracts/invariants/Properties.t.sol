// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule, Tariff, Terms} from "../../../contracts/Types.sol";
import "../support/Encoding.sol";
import {vm} from "../support/Vm.sol";
import {Dice} from "./Dice.sol";

/// @notice What holds of a day's bills, whatever the tariff, the trades and the readings.
/// forge-config: default.fuzz.runs = 48
contract BillingProperties is Dice {
    /// @dev The best price that Alice got, as a seller; a buyer's prices and readings are mirrored.
    int256 private bestPrice;
    int256 private tradedJ;

    function setUp() public {
        _setUp(6);
    }

    /// @dev Whatever part she delivers, she gets no more than that part at her best price. So none gets nothing.
    function testFuzz_WhatIsNotDeliveredNeverGains(uint256 seed, bool sells) public {
        _start(seed, false);
        bestPrice = type(int256).min;
        for (uint256 left = 1 + _below(4); left != 0; --left) {
            _trade(sells, DAY, 3600);
        }
        _endDay();
        int256 deliveredJ = _oneIn(2) ? int256(0) : _between(0, tradedJ);
        _run(DAY, alice, _day(readingJ(sells ? deliveredJ : -deliveredJ)));
        vm.assertTrue((_worth(alice) - 1000e6) * 3.6e9 <= deliveredJ * bestPrice, "gained");
    }

    function testFuzz_CorrectionsInAnyOrderEndAsOneRun(uint256 seed) public {
        _start(seed, true);
        for (uint256 left = _below(4); left != 0; --left) {
            _trade(_oneIn(2), DAY + uint32(_below(3600)), uint24(600 + _below(5000)));
        }
        for (uint256 left = _below(3); left != 0; --left) {
            _sellFlexibility();
        }
        _endDay();
        (bytes memory last, bytes memory bobsLast) = (_randomDay(), _randomDay());
        uint256 before = vm.snapshotState();
        _run(DAY, alice, last);
        _run(DAY, bob, bobsLast);
        bytes memory expected = _allWorths();
        vm.revertToStateAndDelete(before);
        for (uint256 left = 1 + _below(6); left != 0; --left) {
            _run(DAY, _oneIn(2) ? alice : bob, _randomDay());
        }
        _run(DAY, bob, bobsLast);
        _run(DAY, alice, last);
        vm.assertEq(_allWorths(), expected, "what each is worth");
    }

    /// @dev The contracts bill a member with no trades by a shorter path. Alice bids and is not filled.
    function testFuzz_MemberWithNoFillsPaysAsOneThatNeverBid(uint256 seed) public {
        _start(seed, true);
        uint24 round = _open(Rule.RealTime);
        _bid(round, alice, BUY, 1, 1);
        _clear(_result(round, fillAt(0, 0), ""));
        _endDay();
        bytes memory readings = _randomDay();
        _run(DAY, alice, readings);
        _run(DAY, bob, readings);
        vm.assertEq(abi.encode(bills[DAY][alice]), abi.encode(bills[DAY][bob]), "the bills");
    }

    function _start(uint256 seed, bool withFees) private {
        entropy = seed;
        Tariff memory tariff = _tariff();
        (tariff.importPrice, tariff.exportPrice) = (int48(_between(-5e9, 20e9)), int48(_between(-6e9, 10e9)));
        if (withFees) {
            (tariff.networkFee, tariff.tax) = (uint48(_below(3e9)), uint48(_below(3e9)));
            tariff.standingCharge = uint48(_below(9e9));
        }
        _publish(tariff);
        _join(alice);
        _join(bob);
    }

    function _trade(bool sells, uint32 start, uint24 periodS) private {
        uint24 round = _open(_soon(Rule.RealTime, start, periodS));
        (uint256 quantityJ, int256 agreed) = (1 + _below(5 * KWH), _between(-5e9, 20e9));
        _bid(round, alice, order(sells ? SELL : BUY, 0, 1, quantityJ, agreed));
        _bid(round, grid, order(sells ? BUY : SELL, 0, 0, quantityJ, agreed));
        _clear(_result(round, repeat(abi.encodePacked(WHOLE, int48(agreed)), 2), ""));
        tradedJ += int256(quantityJ);
        if (!sells) agreed = -agreed;
        if (agreed > bestPrice) bestPrice = agreed;
    }

    function _sellFlexibility() private {
        Terms memory terms = _soon(Rule.FlexUniform, DAY, uint24(3600 + 3600 * _below(2)));
        terms.downward = _oneIn(3);
        uint24 round = _open(terms);
        _bid(round, alice, SELL, 5, 1);
        _clear(_result(round, bytes.concat(fill(5), baseline(_between(-10, 10))), price(_between(1, 20))));
    }

    function _endDay() private {
        for (uint24 round = 1; round <= exchange.roundCount(); ++round) {
            _deliver(round);
        }
        vm.warp(DAY + 1 days);
    }

    /// @dev Some readings pass the capacity, and so leave the member or the supplier in debt.
    function _randomDay() private returns (bytes memory readings) {
        for (uint256 i = 0; i < 3; ++i) {
            readings = bytes.concat(readings, _randomReading(_oneIn(4) ? int256(150) : int256(8)));
        }
        // A first bill on actual readings is kept in another way.
        return _oneIn(2) ? _day(readings) : bytes.concat(readings, repeat(reading(0), 21));
    }

    function _soon(Rule rule, uint32 start, uint24 periodS) private view returns (Terms memory terms) {
        terms = _terms(rule);
        (terms.bidding.gateCloses, terms.resultDeadline) = (uint32(block.timestamp + 1), DAY);
        (terms.deliveryStart, terms.bidding.periodS) = (start, periodS);
    }

    function _allWorths() private view returns (bytes memory) {
        return abi.encode(_worth(alice), _worth(bob), _worth(dso), _worth(provider), _worth(requester));
    }

    /// @dev All that an account holds and is owed, less what it owes.
    function _worth(address account) private view returns (int256) {
        (uint256 free, uint256 locked, uint256 pledged, uint256 debt) = exchange.balances(account);
        address[5] memory debtors = [alice, bob, dso, provider, requester];
        for (uint256 i = 0; i < debtors.length; ++i) {
            free += exchange.owed(debtors[i], account);
        }
        return int256(free + locked + pledged) - int256(debt);
    }
}
