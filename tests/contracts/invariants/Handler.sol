// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Period, Phase, Role, Rule, Terms, bookCloses} from "../../../contracts/Types.sol";
import {Approval} from "../../../contracts/interfaces/IClearing.sol";
import {NO_READING, repeat} from "../support/Encoding.sol";
import {E} from "../support/Errors.sol";
import {Result} from "../support/Fixture.sol";
import {vm} from "../support/Vm.sol";
import {Actions} from "./Actions.sol";

/// @title One random step of a market with several rounds under way
/// @notice The quorum signs whatever passes the checks, corrupted results included, and the meter may lie.
contract Handler is Actions {
    enum Stage {
        Bidding,
        Revealing,
        Clearing,
        Overdue,
        Cleared,
        Releasing,
        Over
    }

    struct Proposal {
        bytes result;
        bytes32 hash;
        bool corrupted;
        bool infeasible;
        uint256 voidings;
    }

    /// @notice Rounds that settled with someone paid for a fill, and those that were cancelled with bids.
    mapping(Rule rule => uint256) public settled;
    mapping(Rule rule => uint256) public cancelled;
    uint256 public corruptedAndAccepted;
    uint256 public corrections;
    uint256 public correctionsByProof;
    uint256 public runsUnderATariff;
    uint256 public runsWithNoTariff;

    mapping(uint24 round => Proposal[]) private proposals;
    mapping(uint24 round => bool) private traded;

    constructor(uint8 decimals, bool withTariff) {
        _setUp(decimals);
        Role[6] memory roles =
            [Role.Player, Role.Player, Role.Player, Role.Grid, Role.Retailer, Role.Requester];
        for (uint256 i = 0; i < roles.length; ++i) {
            roleOf[people[i]] = roles[i];
            _register(people[i], roles[i], busOf[people[i]], 2_000_000);
        }
        _fund(provider, 1000 * unit);
        vm.prank(provider);
        exchange.pledge(uint96(1000 * unit));
        (netDeposits, clock) = (8000 * unit, block.timestamp);
        if (withTariff) _publishTariff();
    }

    function step(uint256 seed) external {
        entropy = uint256(keccak256(abi.encode(entropy, seed)));
        vm.warp(clock += _below(40));
        actor = address(0);
        uint256[] memory before = new uint256[](people.length);
        for (uint256 i = 0; i < people.length; ++i) {
            // Anyone may have a debtor's balance go to its creditors.
            if (_debt(people[i]) == 0) before[i] = _free(people[i]);
        }
        delete billed;
        _act();
        for (uint256 i = 0; i < people.length; ++i) {
            if (!_mayPay(i)) vm.assertLe(before[i], _free(people[i]), "another's free balance fell");
        }
    }

    /// @dev Tells whether one of `people` agreed to this step, was billed in it, or is the other side of a bill.
    function _mayPay(uint256 index) private view returns (bool) {
        for (uint256 i = 0; i < billed.length; ++i) {
            if (billed[i] == people[index] || (index >= 5 && people[index] != stranger)) return true;
        }
        return people[index] == actor;
    }

    /// @dev Mostly the action suits the round. One time in eight it is any action, on any round ever opened.
    function _act() private {
        uint24[] memory live = _liveRounds();
        if (live.length == 0 || (live.length < 3 && _oneIn(6))) return _openRound();
        if (_oneIn(12)) return _moveMoney();
        if (_oneIn(30)) return _administer();
        if (_oneIn(20)) return _repay();
        if (_oneIn(30)) return _changeAccount();
        if (_oneIn(100)) return _publishPrices();
        if (billable.length != 0 && _oneIn(10)) return _runPeriod();
        bool astray = _oneIn(8);
        uint24 round = astray ? uint24(1 + _below(exchange.roundCount())) : live[_below(live.length)];
        Stage stage = astray ? Stage(_below(7)) : _stage(round);
        if (_oneIn(60)) {
            _attempt(operator, address(calendar), abi.encodeCall(calendar.dismiss, (round)));
        } else if (stage == Stage.Bidding) {
            _oneIn(7) ? _cancelBid(round) : _placeBid(round);
        } else if (stage == Stage.Revealing) {
            _reveal(round);
        } else if (stage == Stage.Over || _oneIn(10)) {
            _forfeit(round);
        } else if (stage == Stage.Clearing) {
            _serveAsOracle(round);
        } else if (stage == Stage.Overdue) {
            _cancelOverdue(round);
        } else if (stage == Stage.Cleared && _oneIn(12)) {
            _attempt(arbiter, address(clearing), abi.encodeCall(clearing.voidResult, (round, "")));
        } else if (stage == Stage.Cleared) {
            _oneIn(2) ? _readMeters(round) : _settleChunk(round);
        } else {
            _release(round);
        }
    }

    function _serveAsOracle(uint24 round) private {
        Proposal[] storage all = proposals[round];
        if (_stage(round) <= Stage.Revealing) {
            (Result memory early,) = _propose(round);
            vm.assertTrue(!_attempt(oracles[0], address(clearing), _postCall(early, 0)), "posted early");
            return;
        }
        if (all.length == 0 || _oneIn(12)) _addProposal(round);
        Proposal storage proposal = all[_oneIn(4) ? _below(all.length) : all.length - 1];
        Result memory result = abi.decode(proposal.result, (Result));
        uint256 next = positions[proposal.hash].length;
        if (next < result.books.length && !_oneIn(10)) return _postChunk(result, next, proposal);

        Approval[] memory approvals = new Approval[](1 + _below(3));
        for (uint256 i = 0; i < approvals.length; ++i) {
            approvals[i] = _approval(round, proposal.hash, oracles[_below(3)])[0];
        }
        bytes memory data = abi.encodeCall(clearing.approve, (round, proposal.hash, approvals));
        bool ok = _attempt(stranger, address(clearing), data);
        if (ok && proposal.corrupted && lives[round].phase == Phase.Cleared) ++corruptedAndAccepted;
    }

    function _addProposal(uint24 round) private {
        (Result memory result, uint256[] memory ends) = _propose(round);
        bytes memory target = _oneIn(4) ? result.pages[0] : result.fills[_below(ends.length)];
        bool corrupted = target.length != 0 && _oneIn(4);
        if (corrupted) target[_below(target.length)] ^= bytes1(uint8(1 << _below(8)));
        proposals[round].push(
            Proposal(
                abi.encode(result),
                _hash(result),
                corrupted,
                infeasible,
                successes[accounts.voidSignatures.selector]
            )
        );
        chunkEnds[_hash(result)] = ends;
    }

    /// @dev A right result, posted in time, fails only for want of supply, of the sponsor's bond or of a signature.
    function _postChunk(Result memory result, uint256 index, Proposal storage proposal) private {
        (bool ok, bytes memory reason) = _try(oracles[_below(3)], address(clearing), _postCall(result, index));
        if (ok) ++successes[clearing.post.selector];
        if (ok || _stage(result.round) != Stage.Clearing) return;
        if (
            !proposal.corrupted && !proposal.infeasible && bytes4(reason) != E.MoneyNotConserved.selector
                && !_voidedSince(proposal)
        ) {
            _rethrow(reason);
        }
        _addProposal(result.round);
    }

    function _readMeters(uint24 round) private {
        uint256[] storage ends = chunkEnds[clearing.accepted(round)];
        uint256 index = _below(ends.length + 1);
        if (!_oneIn(4)) index = lives[round].settledChunks;
        bytes memory readings;
        if (index < ends.length) {
            for (uint256 entry = index == 0 ? 0 : ends[index - 1]; entry < ends[index]; ++entry) {
                if (
                    books[round][entry].replaced
                        || uint8(books[round][entry].entry >> 24) != uint8(Role.Player)
                ) continue;
                for (uint256 left = calendar.getTerms(round).bidding.periods; left != 0; --left) {
                    readings = bytes.concat(readings, _anyReading());
                }
            }
        }
        if (index < ends.length && _oneIn(4)) {
            return _settleChunk(round, index, lives[round].meter, readings);
        }
        bytes memory data = abi.encodeCall(settlement.postReadings, (round, index, readings));
        _attempt(lives[round].meter, address(settlement), data);
    }

    function _settleChunk(uint24 round) private {
        bytes[] storage chunks = positions[clearing.accepted(round)];
        if (chunks.length == 0) return;
        Life storage life = lives[round];
        uint256 index = life.phase == Phase.Settled || _oneIn(4) ? _below(chunks.length) : life.settledChunks;
        _settleChunk(round, index, stranger, life.readings[index]);
    }

    function _settleChunk(uint24 round, uint256 index, address caller, bytes memory readings) private {
        if (!_attempt(caller, address(settlement), _settleCall(round, index, readings))) return;
        bytes[] storage chunks = positions[clearing.accepted(round)];
        // Bytes 33 to 44 of a position are its cash.
        for (uint256 i = 33; i < 45 && i < chunks[index].length; ++i) {
            if (chunks[index][i] != 0) traded[round] = true;
        }
        if (lives[round].phase == Phase.Settled && traded[round]) {
            ++settled[calendar.getTerms(round).bidding.rule];
        }
    }

    function _cancelOverdue(uint24 round) private {
        bool ok = _toExchange(stranger, abi.encodeCall(exchange.cancelRound, (round)));
        if (ok && books[round].length != 0) ++cancelled[calendar.getTerms(round).bidding.rule];
    }

    function _release(uint24 round) private {
        uint256 to = books[round].length - lives[round].releasedEntries;
        if (_oneIn(4)) to = _below(books[round].length + 1);
        _toExchange(stranger, _releaseCall(round, _below(to + 1) / 2, to));
    }

    function _forfeit(uint24 round) private {
        _attempt(stranger, address(bidding), abi.encodeCall(bidding.forfeit, (round, people[_below(5)])));
    }

    function _runPeriod() private {
        uint256 index = _oneIn(3) ? 0 : billable.length - 1 - _below(billable.length < 3 ? 1 : 3);
        (uint32 start, address account) = (billable[index], people[_below(3)]);
        Period memory period = periods.getPeriod(start);
        (address caller,) =
            registry.settlers(period.tariff == 0 ? period.committee : registry.currentCommittee());
        // A tariff's rounds are all in its last 14 intervals.
        bytes memory readings = repeat(NO_READING, period.tariff == 0 ? 0 : 274);
        while (readings.length < 7 * uint256(period.intervals)) {
            readings = bytes.concat(readings, _anyReading());
        }
        // A member's first bill is kept in a tree only if all its readings are actual.
        if (period.tariff != 0 && uint256(keccak256(readings)) % 2 == 0) {
            for (uint256 last = 6; last < readings.length; last += 7) {
                readings[last] = (readings[last] & 0xfc) | 0x01;
            }
        }
        if (_oneIn(6)) (caller, readings) = (stranger, "");
        bool corrects = bills[start][account].length != 0;
        bytes memory data = _runCall(start, dayPrices[start], account, readings);
        bool proves = inTree[start][account];
        if (!_attempt(caller, address(metering), data)) return;
        if (corrects) {
            ++corrections;
        } else {
            (bool again,) = _try(caller, address(metering), data);
            vm.assertTrue(!again, "a first run was taken twice");
        }
        if (proves) ++correctionsByProof;
        period.tariff == 0 ? ++runsWithNoTariff : ++runsUnderATariff;
    }

    /// @dev The debt of an absurd reading keeps a player out for long, so they are rare.
    function _anyReading() private returns (bytes memory) {
        return _randomReading(_oneIn(30) ? int256(1e9) : int256(10));
    }

    function _voidedSince(Proposal storage proposal) private view returns (bool) {
        return proposal.voidings != successes[accounts.voidSignatures.selector];
    }

    function _liveRounds() private view returns (uint24[] memory live) {
        live = new uint24[](exchange.roundCount());
        uint256 count = 0;
        for (uint24 round = 1; round <= live.length; ++round) {
            if (_stage(round) != Stage.Over) live[count++] = round;
        }
        assembly {
            mstore(live, count)
        }
    }

    function _stage(uint24 round) private view returns (Stage) {
        Life storage life = lives[round];
        if (life.phase == Phase.Cleared) return Stage.Cleared;
        if (life.phase == Phase.Cancelled && life.releasedEntries < books[round].length) {
            return Stage.Releasing;
        }
        if (life.phase != Phase.Open) return Stage.Over;
        Terms memory terms = calendar.getTerms(round);
        if (clock < terms.bidding.gateCloses) return Stage.Bidding;
        if (clock < bookCloses(terms.bidding)) return Stage.Revealing;
        return clock < terms.resultDeadline ? Stage.Clearing : Stage.Overdue;
    }
}
