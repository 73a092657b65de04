// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {
    Committee,
    Member,
    OddDay,
    Phase,
    Role,
    Rule,
    Tariff,
    Terms,
    isFlexibility
} from "../../../contracts/Types.sol";
import {Consent} from "../../../contracts/interfaces/IAccounts.sol";
import {RoundShape, SignedBid} from "../../../contracts/interfaces/IBidding.sol";
import "../support/Encoding.sol";
import {vm} from "../support/Vm.sol";
import {Model} from "./Model.sol";

/// @title What the operator and the participants do, with random arguments that are often wrong
abstract contract Actions is Model {
    /// @notice How often each function has succeeded.
    mapping(bytes4 selector => uint256) public successes;
    /// @dev The account that agreed to this step.
    address internal actor;
    mapping(address account => Role) internal roleOf;
    mapping(uint32 day => bytes) internal dayPrices;
    Terms private scheduled;
    uint32 private nextSlot;

    function _moveMoney() internal {
        actor = people[_below(people.length)];
        address other = people[_below(people.length)];
        uint96 amount = uint96(_below(_free(actor) / (_oneIn(8) ? 1 : 4) + 2));
        uint256 kind = _below(6);
        if (kind <= 1) {
            amount = uint96(_below(1000 * unit));
            vm.prank(other);
            token.mintAndApprove(address(exchange), amount);
            if (_toExchange(other, abi.encodeCall(exchange.deposit, (actor, amount)))) netDeposits += amount;
        } else if (kind == 2) {
            if (_toExchange(actor, abi.encodeCall(exchange.withdraw, (other, amount)))) {
                netDeposits -= amount;
            }
        } else if (kind == 3) {
            Consent memory consent = _signedWithdrawal(actor, other, amount);
            bytes memory data = abi.encodeCall(accounts.withdraw, (actor, other, amount, consent));
            if (_attempt(stranger, address(accounts), data)) netDeposits -= amount;
            vm.assertTrue(!_attempt(stranger, address(accounts), data), "a signature worked twice");
        } else if (kind == 4) {
            actor = _oneIn(2) ? dso : provider;
            _toExchange(actor, abi.encodeCall(exchange.pledge, (uint96(_below(2000 * unit)))));
        } else {
            _repay();
        }
    }

    function _repay() internal {
        for (uint256 i = 0; i < people.length; ++i) {
            if (_debt(people[i]) == 0) continue;
            _toExchange(stranger, abi.encodeCall(exchange.repay, (people[i])));
            if (_oneIn(2)) continue;
            uint96 amount = uint96(_below(2 * _debt(people[i]) + 1));
            _toExchange(
                _oneIn(2) ? dso : people[_below(8)], abi.encodeCall(exchange.forgive, (people[i], amount))
            );
        }
    }

    function _changeAccount() internal {
        actor = people[_below(3)];
        uint256 kind = _below(6);
        bytes memory data = abi.encodeCall(accounts.giveNotice, (actor, _inPerson()));
        if (kind <= 3) {
            Member memory member = exchange.member(actor);
            data = abi.encodeCall(
                accounts.join, (actor, periods.tariffCount(), 0, member.importW, member.exportW, _inPerson())
            );
        } else if (kind == 4) {
            data = abi.encodeCall(accounts.voidSignatures, (actor, _inPerson()));
        }
        _attempt(actor, address(accounts), data);
    }

    /// @dev A tariff of one day, which ends about halfway through a run.
    function _publishTariff() internal {
        Tariff memory tariff = _tariff();
        (tariff.start, tariff.end, tariff.intervalS) = (NOW + 4200 - 1 days, NOW + 4200, 300);
        (tariff.meteringS, tariff.finalS, tariff.coverMicro) = (1500, 3000, uint40(50 * unit / _lockUnit()));
        (tariff.standingCharge, tariff.networkFee, tariff.tax) = (1e9, 0.3e9, 0.1e9);
        _attempt(
            operator, address(periods), abi.encodeCall(periods.publishTariff, (tariff, new OddDay[](0), ""))
        );
        _addBillable(tariff.start);
    }

    function _publishPrices() internal {
        bytes memory prices =
            repeat(abi.encodePacked(int48(_between(-5e9, 20e9)), int48(_between(-6e9, 10e9))), 288);
        uint32 day = periods.getTariff(1).start;
        if (_attempt(operator, address(periods), abi.encodeCall(periods.publishPrices, (day, prices)))) {
            dayPrices[day] = prices;
        }
    }

    function _administer() internal {
        uint256 kind = _below(6);
        if (kind <= 2) {
            address account = _oneIn(2) ? carol : stranger;
            (roleOf[account], busOf[account]) = (Role(_oneIn(2) ? 1 : _below(5)), uint16(_below(4)));
            uint32 capacityW = uint32(_below(2e6));
            _attempt(
                operator,
                address(registry),
                abi.encodeCall(
                    registry.register,
                    (account, roleOf[account], busOf[account], capacityW, capacityW, "", "")
                )
            );
        } else if (kind == 3) {
            (dso, provider, meter) = (provider, dso, _person(300 + _below(9)));
            Committee memory next =
                Committee(oracles, uint8(1 + _below(3)), meter, dso, provider, dso, arbiter);
            _attempt(operator, address(registry), abi.encodeCall(registry.appoint, (next)));
            // The tariff's supplier is one of these two. It cannot be run until that one accepts the new meter agent.
            if (!_oneIn(4)) _offerSupply(dso);
            if (!_oneIn(4)) _offerSupply(provider);
        } else if (kind == 4) {
            address next = people[9 + _below(2)];
            _attempt(operator, address(registry), abi.encodeCall(registry.transferOwnership, (next)));
            if (_attempt(next, address(registry), abi.encodeCall(registry.acceptOwnership, ()))) {
                operator = next;
            }
        } else {
            _attempt(stranger, address(calendar), abi.encodeCall(calendar.publish, (abi.encode(_below(3)))));
        }
    }

    function _openRound() internal {
        Terms memory terms = _randomTerms();
        if (isFlexibility(terms.bidding.rule)) actor = requester;
        if (_oneIn(4) && actor != requester) {
            bytes32 id = keccak256(abi.encode(scheduled, 900, ""));
            _attempt(operator, address(calendar), abi.encodeCall(calendar.unschedule, (id)));
            _attempt(operator, address(calendar), abi.encodeCall(calendar.schedule, (terms, 900, "")));
            (scheduled, nextSlot) = (terms, 0);
        } else if (!_oneIn(6)) {
            return _opened(actor == requester ? actor : operator, abi.encodeCall(calendar.open, (terms, "")));
        }
        _opened(stranger, abi.encodeCall(calendar.openScheduled, (scheduled, 900, "", nextSlot++)));
    }

    function _placeBid(uint24 round) internal {
        Terms memory terms = calendar.getTerms(round);
        bool flexibility = isFlexibility(terms.bidding.rule);
        actor = people[_below(_oneIn(8) ? people.length : flexibility ? 3 : 5)];
        bytes memory orders = _randomOrders(terms);
        bytes memory previous;
        uint256 seat = standing[round][actor][0];
        if (terms.bidding.rule == Rule.Continuous && seat != 0) {
            previous = books[round][seat - 1].payload;
            if (previous.length > 8 * 16) return;
            for (uint256 i = previous.length; i > 2; --i) {
                orders = bytes.concat(previous[i - 1], orders);
            }
        }
        _send(round, previous, payload(orders), terms.bidding.revealWindowS != 0);
    }

    function _cancelBid(uint24 round) internal {
        actor = people[_below(5)];
        uint256 kind = _below(3);
        if (kind == 0) _toExchange(actor, abi.encodeCall(exchange.cancel, (round, uint8(_below(4) / 3))));
        else if (kind == 1) _relay(round, "", "");
        else _attempt(actor, address(bidding), abi.encodeCall(bidding.uncommit, (round)));
    }

    function _reveal(uint24 round) internal {
        actor = people[_below(5)];
        _attempt(
            actor,
            address(bidding),
            abi.encodeCall(bidding.reveal, (round, lives[round].committed[actor], "salt"))
        );
    }

    function _toExchange(address caller, bytes memory data) internal returns (bool) {
        return _attempt(caller, address(exchange), data);
    }

    /// @dev The call may be refused, but only with a named error.
    function _attempt(address caller, address target, bytes memory data) internal returns (bool) {
        (bool ok, bytes memory reason) = _try(caller, target, data);
        if (ok) ++successes[bytes4(data)];
        else if (reason.length < 4 || bytes4(reason) == bytes4(keccak256("Panic(uint256)"))) _rethrow(reason);
        return ok;
    }

    function _send(uint24 round, bytes memory previous, bytes memory data, bool sealable) private {
        if (sealable && _oneIn(2)) {
            if (_attempt(
                    actor,
                    address(bidding),
                    abi.encodeCall(bidding.commit, (round, _seal(round, actor, data)))
                )) {
                lives[round].committed[actor] = data;
            }
        } else if (_oneIn(4)) {
            _relay(round, previous, data);
        } else if (previous.length != 0) {
            _toExchange(actor, abi.encodeCall(exchange.amend, (round, previous, data)));
        } else if (roleOf[actor] == Role.Retailer) {
            _toExchange(actor, abi.encodeCall(exchange.bidPart, (round, uint8(_below(2)), data)));
        } else if (actor == grid && _oneIn(2)) {
            _stand(round, data);
        } else {
            _toExchange(actor, abi.encodeCall(exchange.bid, (round, data)));
        }
    }

    function _stand(uint24 round, bytes memory data) private {
        Terms memory terms = calendar.getTerms(round);
        RoundShape memory shape = RoundShape(terms.bidding.rule, terms.bidding.periods, terms.bidding.periodS);
        bytes[] memory parts = new bytes[](1);
        parts[0] = data;
        _attempt(
            actor,
            address(bidding),
            abi.encodeCall(bidding.leaveStandingBid, (actor, shape, parts, false, type(uint48).max))
        );
        _attempt(stranger, address(bidding), abi.encodeCall(bidding.placeStandingBid, (round, actor, parts)));
    }

    function _relay(uint24 round, bytes memory previous, bytes memory data) private {
        uint16 revision = exchange.nextRevision(round, actor, 0);
        SignedBid[] memory bids = _signedBid(round, actor, revision, data);
        bids[0].previous = previous;
        bytes memory head =
            abi.encodePacked(actor, revision, uint16(previous.length), uint16(data.length), uint16(65));
        bytes[2] memory calls = [
            abi.encodeCall(bidding.relay, (round, bids)),
            abi.encodeCall(
                bidding.relayPacked, (round, bytes.concat(head, previous, data, bids[0].signature))
            )
        ];
        _attempt(stranger, address(bidding), calls[_below(2)]);
        vm.assertTrue(!_attempt(stranger, address(bidding), calls[_below(2)]), "relayed twice");
    }

    function _opened(address caller, bytes memory data) private {
        if (!_attempt(caller, address(calendar), data)) return;
        Life storage life = lives[exchange.roundCount()];
        _advance(life, Phase.None, Phase.Open);
        life.meter = meter;
        life.bondUnits = calendar.getTerms(exchange.roundCount()).revealBondMicro * _lockUnit();
    }

    function _randomTerms() private returns (Terms memory terms) {
        terms = _terms(Rule(_below(7)));
        if (!isFlexibility(terms.bidding.rule)) {
            terms.bidding.periods = uint8(1 + _below(2));
            terms.sponsorBond = uint96(_oneIn(5) ? 0 : _below(200 * unit));
            terms.surplusPrice = int48(_between(-5 * PRICE, 12 * PRICE));
        }
        if (_oneIn(3)) (terms.bidding.revealWindowS, terms.revealBondMicro) = (250, uint48(1 + _below(9)));
        terms.bidding.periodS = 300;
        terms.resultDeadline = terms.bidding.gateCloses + terms.bidding.revealWindowS + 400;
        // Deliveries keep to a grid of five minutes, so that rounds often share a settlement period.
        terms.deliveryStart = terms.resultDeadline - (terms.resultDeadline % 300) + 300;
        (terms.meterDeadline, terms.voidWindowS) = (terms.deliveryStart + 1200, _oneIn(3) ? 200 : 0);
        terms.downward = _oneIn(4);
        terms.providerBps = uint16(_below(10_001));
        for (uint256 i = 0; i < 5; ++i) {
            terms.earn.keepBps[i] = uint16(_oneIn(4) ? 0 : _below(10_001));
        }
    }

    function _randomOrders(Terms memory terms) private returns (bytes memory orders) {
        uint8[7] memory extras = [0, WITHDRAWN, STORAGE, REACTIVE, INDIVISIBLE, INDIVISIBLE, 0];
        bool flexibility = isFlexibility(terms.bidding.rule);
        for (uint256 left = 1 + _below(3); left != 0; --left) {
            uint256 flags = flexibility || _oneIn(2) ? SELL : BUY;
            int256 limit = _between(terms.bidding.priceFloor, terms.bidding.priceCap);
            uint256 quantityJ = 1 + _below(_oneIn(8) ? 9 : 10 * KWH);
            if (roleOf[actor] == Role.Retailer) (flags, quantityJ) = (BUY, 1 + quantityJ / 8);
            if (roleOf[actor] == Role.Retailer || (!flexibility && _oneIn(6))) {
                limit = flags == SELL ? terms.bidding.priceFloor : terms.bidding.priceCap;
                flags |= TAKER;
            } else if (_oneIn(3)) {
                flags |= extras[uint256(terms.bidding.rule)];
            }
            orders = bytes.concat(
                orders, order(flags, _below(terms.bidding.periods), busOf[actor], quantityJ, limit)
            );
        }
    }
}
