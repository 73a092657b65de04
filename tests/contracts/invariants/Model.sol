// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Phase, Role, Terms} from "../../../contracts/Types.sol";
import {Placed} from "../support/Fixture.sol";
import {REACTIVE, field} from "../support/Encoding.sol";
import {Vm, vm} from "../support/Vm.sol";
import {RandomOracle} from "./RandomOracle.sol";

/// @title What ought to be true of the market, kept apart from it, and the properties that compare the two
abstract contract Model is RandomOracle {
    struct Life {
        Phase phase;
        address meter;
        uint256 bondUnits; // of a commitment
        uint256[] lockUnits; // for each entry
        uint256 settledChunks;
        uint256 settledEntries;
        uint256 releasedEntries;
        mapping(uint256 chunk => bytes) readings;
        mapping(address account => bytes) committed;
    }

    address[] internal people =
        [alice, bob, carol, grid, retailer, requester, dso, provider, stranger, operator, _person(400)];
    /// @dev The settlement periods that a run may have something to bill in.
    uint32[] internal billable;
    mapping(uint32 period => bool) private _isBillable;
    /// @dev Every debt, as the logs tell it.
    mapping(address debtor => mapping(address creditor => uint256)) private _debts;
    /// @dev The accounts whose meters this step has billed.
    address[] internal billed;
    mapping(uint24 round => Life) internal lives;
    mapping(bytes32 resultHash => uint256[]) internal chunkEnds;
    uint256 internal netDeposits;
    uint256 internal clock;

    /// @notice The escrow is solvent, money is conserved, locks equal the open commitments, and debts are as logged.
    function checkAccounts() external view {
        vm.assertEq(token.balanceOf(address(exchange)), netDeposits, "solvent");
        vm.assertEq(exchange.totalOwed(), netDeposits, "owed");
        int256 held = exchange.heldUnits();
        uint256[] memory committed = new uint256[](people.length);
        for (uint24 round = 1; round <= exchange.roundCount(); ++round) {
            _assertPhase(round, lives[round].phase);
            held += exchange.getRound(round).escrowUnits;
            _addCommitments(round, committed);
        }
        for (uint256 i = 0; i < people.length; ++i) {
            (uint256 free, uint256 locked, uint256 pledged,) = exchange.balances(people[i]);
            vm.assertEq(locked, committed[i] + _heldUnits(people[i]), "locks equal open commitments");
            _checkDebts(people[i]);
            held += int256(free + locked + pledged);
        }
        vm.assertEq(uint256(held), netDeposits, "conserved");
    }

    /// @notice After the deadlines, with no operator, oracle or meter, everyone leaves and nothing stays behind.
    function checkExit() external {
        for (uint256 i = 0; i < people.length; ++i) {
            vm.prank(people[i]);
            accounts.giveNotice(people[i], _inPerson());
        }
        vm.warp(clock + 3 days);
        for (uint24 round = 1; round <= exchange.roundCount(); ++round) {
            Life storage life = lives[round];
            if (life.phase == Phase.Open) _cancelRound(round);
            uint256 unreleased = books[round].length - life.releasedEntries;
            if (life.phase == Phase.Cancelled && unreleased != 0) {
                _must(stranger, address(exchange), _releaseCall(round, 0, unreleased));
            }
            while (life.phase == Phase.Cleared) {
                _settle(round, life.settledChunks, life.readings[life.settledChunks]);
            }
            for (uint256 i = 0; life.bondUnits != 0 && i < people.length; ++i) {
                if (life.committed[people[i]].length != 0) bidding.forfeit(round, people[i]);
            }
        }
        _releaseHeld();
        _endDebts();
        for (uint256 i = 0; i < people.length; ++i) {
            vm.prank(people[i]);
            exchange.pledge(0);
            uint96 all = uint96(_free(people[i]));
            vm.prank(people[i]);
            exchange.withdraw(people[i], all);
            vm.assertEq(_locked(people[i]), 0, "still locked");
        }
        vm.assertEq(token.balanceOf(address(exchange)), 0, "left behind");
    }

    /// @dev Each phase is entered once and from the right one, and each chunk is settled once.
    function _follow(Vm.Log memory log) internal virtual override {
        super._follow(log);
        if (log.topics.length < 2) return;
        (bytes32 name, uint24 round) = (log.topics[0], uint24(uint256(log.topics[1])));
        Life storage life = lives[round];
        _followBills(log);
        if (name == keccak256("BidPlaced(uint24,address,uint256,bytes)")) {
            life.lockUnits.push(_collateral(books[round][life.lockUnits.length], calendar.getTerms(round)));
        } else if (name == keccak256("CommitmentEnded(uint24,address,bool)")) {
            address account = address(uint160(uint256(log.topics[2])));
            vm.assertTrue(life.committed[account].length != 0, "a commitment ended twice");
            delete life.committed[account];
        } else if (name == keccak256("ResultAccepted(uint24,bytes32,uint32,bool)")) {
            _advance(life, Phase.Open, Phase.Cleared);
        } else if (name == keccak256("ReadingsPosted(uint24,uint256,bytes)")) {
            (uint256 index, bytes memory readings) = abi.decode(log.data, (uint256, bytes));
            life.readings[index] = readings;
        } else if (name == keccak256("ChunkSettled(uint24,uint256,bytes,uint256)")) {
            _advance(life, Phase.Cleared, Phase.Cleared);
            vm.assertEq(abi.decode(log.data, (uint256)), life.settledChunks, "settled out of turn");
            (uint32 period,) = periods.placeOf(round);
            _addBillable(period);
            life.settledEntries = chunkEnds[clearing.accepted(round)][life.settledChunks++];
        } else if (name == keccak256("Released(uint24,uint256)")) {
            _advance(life, Phase.Cancelled, Phase.Cancelled);
            life.releasedEntries += abi.decode(log.data, (uint256));
            vm.assertLe(life.releasedEntries, books[round].length, "released twice");
        } else if (name == keccak256("ResultVoided(uint24,string)")) {
            vm.assertEq(life.settledChunks, 0, "voided after a payout");
            _advance(life, Phase.Cleared, Phase.Open);
        } else if (name == keccak256("RoundDismissed(uint24)")) {
            vm.assertEq(life.settledChunks, 0, "dismissed after a payout");
            if (life.phase == Phase.Cleared) life.phase = Phase.Open;
        } else if (name == keccak256("RoundEnded(uint24,uint8,uint256,uint256)")) {
            Phase next = abi.decode(log.data, (Phase));
            _advance(life, next == Phase.Settled ? Phase.Cleared : Phase.Open, next);
        }
    }

    function _advance(Life storage life, Phase from, Phase to) internal {
        vm.assertEq(uint256(life.phase), uint256(from), "a step out of its phase");
        life.phase = to;
    }

    function _addBillable(uint32 period) internal {
        if (!_isBillable[period]) billable.push(period);
        _isBillable[period] = true;
    }

    function _lockUnit() internal view returns (uint256) {
        return unit > 1e6 ? unit / 1e6 : 1;
    }

    function _followBills(Vm.Log memory log) private {
        bytes32 name = log.topics[0];
        if (name == keccak256("ChunkSettled(uint24,uint256,bytes,uint256)")) {
            (, bytes memory payouts,) = abi.decode(log.data, (uint256, bytes, uint256));
            for (uint256 offset = 0; offset < payouts.length; offset += 52) {
                if (field(payouts, offset + 40, 12) != 0) {
                    billed.push(address(uint160(field(payouts, offset, 20))));
                }
            }
        }
        if (log.topics.length < 3) return;
        (address first, address second) =
            (address(uint160(uint256(log.topics[1]))), address(uint160(uint256(log.topics[2]))));
        if (name == keccak256("Billed(uint32,address,bytes,int96[])")) {
            billed.push(second);
        } else if (name == keccak256("DebtIncurred(address,address,uint256)")) {
            _debts[first][second] += abi.decode(log.data, (uint256));
        } else if (
            name == keccak256("Repaid(address,address,uint256)")
                || name == keccak256("DebtNetted(address,address,uint256)")
                || name == keccak256("Forgiven(address,address,uint256)")
        ) {
            _debts[first][second] -= abi.decode(log.data, (uint256));
        }
    }

    function _releaseHeld() private {
        for (uint256 i = 0; i < billable.length; ++i) {
            uint32 period = billable[i];
            for (uint256 j = 0; j < people.length; ++j) {
                if (legs[period][people[j]].length == 0 || bills[period][people[j]].length != 0) continue;
                _must(address(this), address(metering), _runCall(period, "", people[j], ""));
            }
            (uint32 held,) = metering.progress(period);
            vm.assertEq(held, uint256(0), "accounts still held");
        }
        vm.assertEq(exchange.heldUnits(), int256(0), "money still held");
    }

    /// @dev Repays what can be, which leaves a debtor with nothing. Debts can form a circle, so the rest is forgiven.
    function _endDebts() private {
        for (uint256 i = 0; i < people.length; ++i) {
            if (_debt(people[i]) == 0) continue;
            exchange.repay(people[i]);
            if (_debt(people[i]) == 0) continue;
            vm.assertEq(_free(people[i]) + _pledged(people[i]), 0, "a debtor keeps money");
            for (uint256 j = 0; j < people.length; ++j) {
                vm.prank(people[j]);
                exchange.forgive(people[i], type(uint96).max);
            }
        }
    }

    function _checkDebts(address debtor) private view {
        uint256 total = 0;
        for (uint256 i = 0; i < people.length; ++i) {
            uint256 debt = _debts[debtor][people[i]];
            if (debt == 0) continue;
            vm.assertEq(exchange.owed(debtor, people[i]), debt, "a debt");
            vm.assertEq(_debts[people[i]][debtor], 0, "mutual debts");
            total += debt;
        }
        vm.assertEq(_debt(debtor), total, "all debts");
    }

    function _heldUnits(address account) private view returns (uint256 units) {
        for (uint256 i = 0; i < billable.length; ++i) {
            units += heldMicro[billable[i]][account] * _lockUnit();
        }
    }

    function _addCommitments(uint24 round, uint256[] memory committed) private view {
        Life storage life = lives[round];
        for (uint256 i = 0; life.bondUnits != 0 && i < people.length; ++i) {
            if (life.committed[people[i]].length != 0) committed[i] += life.bondUnits;
        }
        for (
            uint256 entry = life.settledEntries; entry + life.releasedEntries < books[round].length; ++entry) {
            Placed storage placed = books[round][entry];
            for (uint256 i = 0; !placed.replaced && i < people.length; ++i) {
                if (uint160(people[i]) == placed.entry >> 96) committed[i] += life.lockUnits[entry];
            }
        }
    }

    function _collateral(Placed memory placed, Terms memory terms) private view returns (uint256) {
        Line[] memory lines = _decode(placed);
        bool player = uint8(placed.entry >> 24) == uint8(Role.Player);
        uint256 value = 0;
        for (uint256 i = 0; i < lines.length; ++i) {
            Line memory line = lines[i];
            int256 pays = _sells(line) ? -line.limit : line.limit;
            if (pays > 0) value += line.quantityJ * uint256(pays);
            if (player && _sells(line) && line.flags & REACTIVE == 0) {
                value += line.quantityJ * terms.bidding.bondPrice;
            }
        }
        uint256 step = 3.6e15 * _lockUnit();
        return (value * unit + step - 1) / step * _lockUnit();
    }
}
