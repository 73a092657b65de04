// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Phase, Role, Rule, Terms} from "../../contracts/Types.sol";
import {SignedBid} from "../../contracts/interfaces/IBidding.sol";
import "./support/Encoding.sol";
import {E, PANIC} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

contract BookTest is UnitTest {
    uint24 private round;

    function setUp() public override {
        super.setUp();
        round = _open(Rule.Nodal);
    }

    function test_BidLocksItsWorstPaymentAndAPlayersBond() public {
        _bid(round, alice, bytes.concat(_order(alice, BUY, 10, 7), _order(alice, BUY, 5, -1)));
        _bid(round, bob, bytes.concat(_order(bob, SELL, 10, 7), _order(bob, SELL, 5, -1)));
        _bid(round, grid, SELL, 10, 7);
        _bid(round, carol, order(BUY, 0, 3, 1, 1));
        vm.assertEq(_locked(alice), 70e6, "a buyer");
        vm.assertEq(_locked(bob), 15 * 2e6 + 5e6, "a seller");
        vm.assertEq(_locked(grid), 0, "the grid posts no bond");
        vm.assertEq(_locked(carol), 1, "rounded up");
    }

    function test_AFullBookTakesNoMore() public {
        // No test can send 2^24 bids, so the count is written into the one slot that holds this book.
        uint256 empty = uint208(exchange.bookState(round).hash);
        for (uint256 base = 0; base < 64; ++base) {
            bytes32 slot = keccak256(abi.encode(round, base));
            if (uint256(vm.load(address(exchange), slot)) != empty) continue;
            vm.store(address(exchange), slot, bytes32(empty | (uint256(2 ** 24 - 2) << 208)));
        }
        _bid(round, bob, BUY, 1, 1);
        vm.assertEq(exchange.bookState(round).entries, uint256(2 ** 24 - 1), "full");
        _badBid(alice, _order(alice, BUY, 1, 1), PANIC);
    }

    function test_BidNeedsItsCollateral() public {
        _badBid(alice, _order(alice, BUY, 51, 20), E.InsufficientFunds.selector);
    }

    function test_CollateralTooLargeToRecordIsRefused() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.bidding.priceCap = type(int48).max;
        round = _open(terms);
        _register(alice, Role.Player, 1, type(uint32).max);
        _fund(alice, 2 ** 90);
        _badBid(alice, order(BUY, 0, 1, 2 ** 40, type(int48).max), E.SafeCastOverflowedUintDowncast.selector);
    }

    function test_TotalCollateralCannotSpillOutOfItsField() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.bidding.priceCap = 3.6e13;
        _register(retailer, Role.Retailer, 0, type(uint32).max);
        _fund(retailer, 2 ** 60);
        // Each part locks all that one bid can, which is just under 2^48 millionths.
        bytes memory orders = order(TAKER, 0, 0, uint256(2 ** 48) / 10_000, 3.6e13);
        round = _open(terms);
        for (uint256 part = 0; part < 256; ++part) {
            vm.prank(retailer);
            exchange.bidPart(round, uint8(part), payload(orders));
        }
        round = _open(terms);
        _badBid(retailer, orders, PANIC);
    }

    function test_OnlyTradersBid() public {
        _badBid(stranger, _order(stranger, BUY, 1, 1), E.NotRegistered.selector);
        _badBid(requester, _order(requester, BUY, 1, 1), E.NotRegistered.selector);
    }

    function test_NothingChangesOnceTheGateCloses() public {
        bytes memory data = payload(_order(alice, BUY, 1, 1));
        _expect(alice, E.GateClosed.selector);
        exchange.bid(round + 1, data);
        vm.warp(block.timestamp + 599);
        _bid(round, alice, BUY, 1, 1);
        vm.warp(block.timestamp + 1);
        _expect(alice, E.GateClosed.selector);
        exchange.bid(round, data);
        _expect(alice, E.GateClosed.selector);
        exchange.bidPart(round, 0, data);
        _expect(alice, E.GateClosed.selector);
        exchange.amend(round, "", data);
        _expect(alice, E.GateClosed.selector);
        exchange.cancel(round, 0);
        _expect(stranger, E.GateClosed.selector);
        bidding.relay(round, _signedBid(round, alice, 0, data));
    }

    function test_MalformedPayloads() public {
        bytes memory one = order(BUY, 0, 1, 1, 1);
        _badBid(alice, "", E.MalformedBid.selector);
        _badBid(alice, repeat(one, 1025), E.MalformedBid.selector);
        _expect(alice, E.MalformedBid.selector);
        exchange.bid(round, abi.encodePacked(uint16(2), one));
        _expect(alice, E.MalformedBid.selector);
        exchange.bid(round, bytes.concat(payload(one), new bytes(2049)));
    }

    function test_BadOrders() public {
        _badBid(alice, order(BUY, 0, 1, 0, 1), E.BadOrder.selector);
        _badBid(alice, order(BUY, 1, 1, 1, 1), E.BadOrder.selector);
        _badBid(alice, _order(alice, BUY | TAKER, 1, 19), E.BadOrder.selector);
        _badBid(alice, _order(alice, SELL | TAKER, 1, 20), E.BadOrder.selector);
        _badBid(retailer, _order(retailer, BUY, 1, 20), E.BadOrder.selector);
        _badBid(retailer, _order(retailer, BUY | TAKER, 1, 19), E.BadOrder.selector);
        round = _open(Rule.DayAhead);
        _badBid(alice, _order(alice, BUY | TAKER | STORAGE, 1, 20), E.BadOrder.selector);
        round = _open(Rule.FlexUniform);
        _badBid(alice, _order(alice, BUY, 1, 1), E.BadOrder.selector);
        _badBid(grid, _order(grid, SELL, 1, 1), E.BadOrder.selector);
    }

    function test_EachFlagBelongsToItsOwnRules() public {
        uint8[7] memory allowed =
            [TAKER, TAKER | WITHDRAWN, TAKER | STORAGE, TAKER | REACTIVE, INDIVISIBLE, INDIVISIBLE, TAKER];
        for (uint256 rule = 0; rule < 7; ++rule) {
            Terms memory terms = _terms(Rule(rule));
            round = _open(terms);
            for (uint256 flag = 2; flag < 256; flag *= 2) {
                bytes memory one = order(SELL | flag, 0, 1, 1, terms.bidding.priceFloor);
                uint256 before = vm.snapshotState();
                if (allowed[rule] & flag == 0) _badBid(alice, one, E.BadOrder.selector);
                else _bid(round, alice, one);
                vm.revertToStateAndDelete(before);
            }
        }
    }

    function test_OnlyARetailerBidsAwayFromItsBusOrInParts() public {
        _badBid(alice, order(BUY, 0, 2, 1, 1), E.WrongBus.selector);
        _badBid(retailer, order(TAKER, 0, 4, 1, 20 * PRICE), E.WrongBus.selector);
        _expect(alice, E.MalformedBid.selector);
        exchange.bidPart(round, 1, payload(_order(alice, BUY, 1, 1)));
        for (uint8 part = 0; part < 3; ++part) {
            vm.prank(retailer);
            exchange.bidPart(round, 2 - part, payload(order(TAKER, 0, part, KWH, 20 * PRICE)));
        }
        vm.assertEq(_locked(retailer), 60e6, "all three parts stand");
    }

    function test_PricesStayWithinFloorAndCap() public {
        _badBid(alice, order(BUY, 0, 1, 1, 20 * PRICE + 1), E.PriceOutOfRange.selector);
        _badBid(alice, order(SELL, 0, 1, 1, -5 * PRICE - 1), E.PriceOutOfRange.selector);
    }

    function test_CapacityBindsEachDirectionPeriodAndKindApart() public {
        vm.prank(operator);
        registry.register(alice, Role.Player, 1, 3, 5, "", "");
        Terms memory terms = _terms(Rule.RealTime);
        terms.bidding.periods = 2;
        round = _open(terms);
        uint8[4] memory kinds = [BUY, SELL, BUY | REACTIVE, SELL | REACTIVE];
        bytes memory full;
        for (uint256 i = 0; i < 8; ++i) {
            full = bytes.concat(full, order(kinds[i % 4], i / 4, 1, (i % 2 == 0 ? 3 : 5) * 3600, 1));
        }
        _bid(round, alice, full);
        for (uint256 i = 0; i < 8; ++i) {
            _badBid(alice, bytes.concat(full, order(kinds[i % 4], i / 4, 1, 1, 1)), E.OverCapacity.selector);
        }
    }

    function test_LaterBidReplacesTheEarlierAcrossOverlappingRounds() public {
        uint24 other = _open(Rule.Nodal);
        _bid(round, alice, BUY, 10, 10);
        _bid(other, alice, BUY, 1, 10);
        _bid(round, alice, BUY, 2, 10);
        _bid(other, alice, BUY, 3, 10);
        vm.assertEq(_locked(alice), 50e6, "the standing bids");
        vm.prank(alice);
        exchange.cancel(round, 0);
        vm.prank(alice);
        exchange.cancel(round, 0);
        vm.assertEq(_locked(alice), 30e6, "freed once");
    }

    function test_RevisionsAreLimitedAndCancellingIsNot() public {
        for (uint256 i = 0; i < 255; ++i) {
            vm.prank(alice);
            exchange.bid(round, payload(_order(alice, BUY, 1, 1)));
        }
        _badBid(alice, _order(alice, BUY, 1, 1), E.TooManyRevisions.selector);
        vm.prank(alice);
        exchange.cancel(round, 0);
        _assertGain(alice, 0);
    }

    function test_RelayedBidWorksOnceInItsOwnRound() public {
        uint24 other = _open(Rule.Nodal);
        SignedBid[] memory bids = _signedBid(round, alice, 0, payload(_order(alice, BUY, 2, 5)));
        _expect(stranger, E.BadSignature.selector);
        bidding.relay(other, bids);
        bidding.relay(round, bids);
        vm.assertEq(_locked(alice), 10e6, "locked");
        _expect(stranger, E.BadSignature.selector);
        bidding.relay(round, bids);
        bidding.relay(round, _signedBid(round, alice, 1, ""));
        _assertGain(alice, 0);
    }

    function test_RelayerCannotAlterABidOrUseACancelledOne() public {
        SignedBid[] memory bids = _signedBid(round, alice, 0, payload(_order(alice, BUY, 2, 5)));
        bids[0].payload[17] ^= 0x01;
        _expect(stranger, E.BadSignature.selector);
        bidding.relay(round, bids);
        bids[0].payload[17] ^= 0x01;
        vm.prank(alice);
        exchange.cancel(round, 0);
        _expect(stranger, E.BadSignature.selector);
        bidding.relay(round, bids);
    }

    function test_PackedBidsAreTakenInOrderAndOnlyAtTheirRevision() public {
        bytes memory first = _packed(alice, 0, "", _order(alice, BUY, 2, 5));
        bytes memory second = _packed(alice, 1, "", _order(alice, BUY, 3, 5));
        _badPacked(second, E.BadSignature.selector);
        _badPacked(bytes.concat(first, first), E.BadSignature.selector);
        bidding.relayPacked(round, bytes.concat(first, _packed(bob, 0, "", _order(bob, BUY, 1, 5)), second));
        vm.assertEq(_locked(alice), 15e6, "the later bid");
        vm.assertEq(_locked(bob), 5e6, "the bid between");
        // A used signature is no good under another revision.
        first[21] = 0x02;
        _badPacked(first, E.BadSignature.selector);
        bytes memory third = _packed(alice, 2, "", _order(alice, BUY, 1, 5));
        vm.warp(block.timestamp + 600);
        _badPacked(third, E.GateClosed.selector);
    }

    function test_PackedBidAmendsAndMustBeWhole() public {
        round = _open(Rule.Continuous);
        bytes memory buy = _order(alice, BUY, 2, 5);
        bytes memory first = _packed(alice, 0, "", buy);
        _badPacked(bytes.concat(first, hex"00"), E.MalformedBid.selector);
        bidding.relayPacked(
            round, bytes.concat(first, _packed(alice, 1, payload(buy), bytes.concat(buy, buy)))
        );
        vm.assertEq(_locked(alice), 20e6, "amended");
    }

    function test_ABatchHasAtMost256Bids() public {
        _badPacked(repeat(_packed(alice, 0, "", _order(alice, BUY, 1, 1)), 256), E.BadSignature.selector);
        _badPacked(repeat(_packed(alice, 0, "", _order(alice, BUY, 1, 1)), 257), E.MalformedBid.selector);
    }

    function test_RelayRefusesAPieceThatItsLengthFieldCannotHold() public {
        SignedBid[] memory bids = _signedBid(round, alice, 0, payload(_order(alice, BUY, 1, 1)));
        bids[0].previous = new bytes(2 ** 16);
        _expect(stranger, E.SafeCastOverflowedUintDowncast.selector);
        bidding.relay(round, bids);
        bids = _signedBid(round, alice, 0, new bytes(2 ** 16));
        _expect(stranger, E.SafeCastOverflowedUintDowncast.selector);
        bidding.relay(round, bids);
    }

    function test_TheExchangeSealsNothingAfterTheGate() public {
        vm.warp(block.timestamp + 600);
        _expect(address(bidding), E.GateClosed.selector);
        exchange.seal(round, alice, 0);
    }

    function test_OnlyBiddingVouchesForASignature() public {
        bytes memory bid = _packed(bob, 0, "", _order(bob, BUY, 1, 1));
        _expect(alice, E.NotAuthorized.selector);
        exchange.placeSigned(round, bid, 0);
    }

    function test_ARegisteredBusMustBeInTheRound() public {
        _register(alice, Role.Player, 4, 1000);
        _badBid(alice, order(BUY, 0, 4, 1, 1), E.WrongBus.selector);
    }

    function test_ContinuousBidCanOnlyGrowStronger() public {
        round = _open(Rule.Continuous);
        (bytes memory buy, bytes memory sell) =
            (_order(alice, BUY, 2, 5), _order(alice, SELL | WITHDRAWN, 2, 9));
        _bid(round, alice, bytes.concat(buy, sell));
        _badBid(alice, bytes.concat(buy, sell), E.MustAmend.selector);
        _expect(alice, E.MustAmend.selector);
        exchange.cancel(round, 0);
        _expect(alice, E.MustAmend.selector);
        exchange.amend(round, payload(buy), payload(buy));

        _weakens(bytes.concat(_order(alice, BUY, 2, 4), sell));
        _weakens(bytes.concat(_order(alice, BUY, 1, 5), sell));
        _weakens(bytes.concat(_order(alice, SELL, 2, 5), sell));
        _weakens(bytes.concat(buy, _order(alice, SELL | WITHDRAWN, 2, 10)));
        _weakens(bytes.concat(buy, _order(alice, SELL, 2, 9)));
        // The second order is still there, but as details, where it would lock nothing.
        _expect(alice, E.AmendmentWeakensOrder.selector);
        exchange.amend(round, books[round][0].payload, bytes.concat(payload(buy), sell));

        vm.prank(alice);
        exchange.amend(
            round, books[round][0].payload, payload(bytes.concat(_order(alice, WITHDRAWN, 2, 6), sell, buy))
        );
        vm.assertEq(_locked(alice), 12e6 + 4e6 + 10e6, "locked");
    }

    function test_RoundIsCancelledOnlyAtItsDeadlineAndOnlyOnce() public {
        vm.warp(calendar.getTerms(round).resultDeadline - 1);
        _expect(stranger, E.DeadlineNotReached.selector);
        exchange.cancelRound(round);
        _cancelRound(round);
        _assertPhase(round, Phase.Cancelled);
        vm.assertEq(_pledged(dso), 1000e6, "the bond is pledged again");
        _expect(stranger, E.WrongPhase.selector);
        exchange.cancelRound(round);
    }

    function test_ReleaseFreesEachStandingBidOnce() public {
        _bid(round, alice, BUY, 10, 10);
        _bid(round, bob, BUY, 10, 10);
        _bid(round, alice, BUY, 5, 10);
        // Collateral in another round must not be touched by a second release.
        _bid(_open(Rule.Nodal), alice, BUY, 30, 10);
        _refusedCall(stranger, address(exchange), _releaseCall(round, 0, 3), E.WrongPhase.selector);
        _cancelRound(round);
        _refusedCall(stranger, address(exchange), _releaseCall(round, 0, 2), E.BookMismatch.selector);
        _must(stranger, address(exchange), _releaseCall(round, 2, 3));
        _refusedCall(stranger, address(exchange), _releaseCall(round, 2, 3), E.BookMismatch.selector);
        _must(stranger, address(exchange), _releaseCall(round, 0, 2));
        vm.assertEq(_locked(alice), 300e6, "the other round's");
        _assertGain(bob, 0);
    }

    function _badBid(address account, bytes memory orders, bytes4 selector) private {
        _expect(account, selector);
        exchange.bid(round, payload(orders));
    }

    function _packed(address account, uint16 revision, bytes memory previous, bytes memory orders)
        private
        view
        returns (bytes memory)
    {
        SignedBid memory bid = _signedBid(round, account, revision, payload(orders))[0];
        bytes memory lengths = abi.encodePacked(
            uint16(previous.length), uint16(bid.payload.length), uint16(bid.signature.length)
        );
        return abi.encodePacked(account, revision, lengths, previous, bid.payload, bid.signature);
    }

    function _badPacked(bytes memory bids, bytes4 selector) private {
        _expect(stranger, selector);
        bidding.relayPacked(round, bids);
    }

    function _weakens(bytes memory orders) private {
        _expect(alice, E.AmendmentWeakensOrder.selector);
        exchange.amend(round, books[round][0].payload, payload(orders));
    }
}
