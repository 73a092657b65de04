// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Role, Rule, Terms} from "../../contracts/Types.sol";
import {RoundShape} from "../../contracts/interfaces/IBidding.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

contract StandingBidsTest is UnitTest {
    RoundShape private shape = RoundShape(Rule.Nodal, 1, 3600);
    bytes[] private offer;
    bytes[] private load;
    uint24 private round;

    /// @dev The grid has left an offer. The round's fixed load has two parts, which lock 100 tokens together.
    function setUp() public override {
        super.setUp();
        offer.push(payload(_order(grid, SELL, 10, 7)));
        load.push(payload(order(TAKER, 0, 1, 2 * KWH, 20 * PRICE)));
        load.push(payload(order(TAKER, 0, 2, 3 * KWH, 20 * PRICE)));
        vm.prank(grid);
        bidding.leaveStandingBid(grid, shape, offer, false, 0);
        Terms memory terms = _terms(Rule.Nodal);
        terms.fixedLoadHash = keccak256(abi.encode(load));
        round = _open(terms);
    }

    function test_AnyonePlacesStandingBidsOnceAndTheySettle() public {
        _leaveFixedLoad(100e6);
        _must(stranger, address(bidding), abi.encodeCall(bidding.placeStandingBid, (round, grid, offer)));
        _must(stranger, address(bidding), abi.encodeCall(bidding.placeStandingBid, (round, retailer, load)));
        _notPlaced(grid, offer, E.AlreadyBid.selector);
        _finish(_result(round, bytes.concat(fill(5), fill(2), fill(3)), repeat(price(7), 4)));
        _assertGain(grid, 35);
        _assertGain(retailer, -35);
    }

    function test_OnlyTheOwnerLeavesOneAndNeverForAMeter() public {
        _expect(operator, E.NotOwner.selector);
        bidding.leaveStandingBid(grid, shape, load, false, 0);
        _expect(alice, E.NotGridOrRetailer.selector);
        bidding.leaveStandingBid(alice, shape, offer, false, 0);
        _expect(alice, E.NotGridOrRetailer.selector);
        bidding.leaveStandingBid(alice, shape, new bytes[](0), true, 0);
        _register(grid, Role.Player, 0, CAPACITY_W);
        _notPlaced(grid, offer, E.NotGridOrRetailer.selector);
    }

    function test_ItIsPlacedOnlyAsLeftInItsShapeAndBeforeTheGate() public {
        _notPlaced(grid, load, E.NoStandingBid.selector);
        _notPlaced(retailer, load, E.NoStandingBid.selector);
        round = _open(Rule.DayAhead);
        _notPlaced(grid, offer, E.NoStandingBid.selector);
        round = _open(Rule.Nodal);
        vm.warp(NOW + 600);
        _notPlaced(grid, offer, E.GateClosed.selector);
    }

    function test_OwnersOwnBidOrCancellationComesFirst() public {
        _bid(round, grid, SELL, 1, 9);
        _notPlaced(grid, offer, E.AlreadyBid.selector);
        round = _open(Rule.Nodal);
        vm.prank(grid);
        exchange.cancel(round, 0);
        _notPlaced(grid, offer, E.AlreadyBid.selector);
    }

    function test_DroppedBidIsGoneEvenAfterRemoval() public {
        _register(grid, Role.None, 0, 0);
        vm.prank(grid);
        bidding.leaveStandingBid(grid, shape, new bytes[](0), false, 0);
        _register(grid, Role.Grid, 0, CAPACITY_W);
        _notPlaced(grid, offer, E.NoStandingBid.selector);
        _notPlaced(grid, new bytes[](0), E.NoStandingBid.selector);
    }

    function test_FixedLoadLocksNoMoreThanTheRetailerAllowed() public {
        _leaveFixedLoad(100e6 - 1);
        _notPlaced(retailer, load, E.StandingBidTooLarge.selector);
    }

    function test_FixedLoadHasAtMost256Parts() public {
        _leaveFixedLoad(type(uint48).max);
        bytes[] memory parts = new bytes[](257);
        for (uint256 i = 0; i < parts.length; ++i) {
            parts[i] = payload(order(TAKER, 0, 1, 1, 20 * PRICE));
        }
        Terms memory terms = _terms(Rule.Nodal);
        terms.fixedLoadHash = keccak256(abi.encode(parts));
        round = _open(terms);
        _notPlaced(retailer, parts, E.SafeCastOverflowedUintDowncast.selector);
    }

    function _leaveFixedLoad(uint48 mostLockMicro) private {
        vm.prank(retailer);
        bidding.leaveStandingBid(retailer, shape, new bytes[](0), true, mostLockMicro);
    }

    function _notPlaced(address account, bytes[] memory payloads, bytes4 selector) private {
        _expect(stranger, selector);
        bidding.placeStandingBid(round, account, payloads);
    }
}
