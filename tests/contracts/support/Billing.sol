// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Bounds, OddDay, Tariff, Terms, deliveryEnds, isFlexibility} from "../../../contracts/Types.sol";
import {MeterRecord} from "../../../contracts/interfaces/IMetering.sol";
import {NO_READING, PRICE, field, repeat, slice} from "./Encoding.sol";
import {Fixture, Result} from "./Fixture.sol";
import {Vm, vm} from "./Vm.sol";

/// @title Publishes tariffs and makes settlement runs as a client would, from the logs alone
abstract contract Billing is Fixture {
    /// @dev The first day of the usual tariff. The first round delivers in its first hour.
    uint32 internal constant DAY = NOW + 1800;

    mapping(uint32 period => mapping(address account => bytes)) internal legs;
    mapping(uint32 period => mapping(address account => int96[])) internal bills;
    /// @dev The collateral, in millionths, that waits for an account's first run.
    mapping(uint32 period => mapping(address account => uint256)) internal heldMicro;

    /// @dev The Merkle proof of an account's last bill, and whether its call made a tree at all.
    mapping(uint32 period => mapping(address account => bytes32[])) internal proofs;
    mapping(uint32 period => mapping(address account => bool)) internal inTree;
    /// @dev Every bill so far: its account and its leaf.
    address[] private _billedAccounts;
    bytes32[] private _leaves;

    /// @dev A year of hourly intervals, in which a shortfall costs 12 and a surplus earns 1, with no other charge.
    /// A day waits 2 days for readings, and is final after 35.
    function _tariff() internal view returns (Tariff memory tariff) {
        (tariff.start, tariff.end, tariff.intervalS) = (DAY, DAY + 365 days, 3600);
        (tariff.meteringS, tariff.finalS) = (2 days, 35 days);
        (tariff.importPrice, tariff.importBounds) = (int48(12 * PRICE), Bounds(-5e9, 20e9));
        (tariff.exportPrice, tariff.exportBounds) = (int48(PRICE), Bounds(-6e9, 10e9));
        (tariff.supplier, tariff.dso, tariff.taxAccount) = (supplier, dso, provider);
    }

    function _publish(Tariff memory tariff) internal {
        _publish(tariff, new OddDay[](0));
    }

    function _publish(Tariff memory tariff, OddDay[] memory oddDays) internal {
        vm.prank(operator);
        periods.publishTariff(tariff, oddDays, "");
    }

    /// @dev Joins the newest tariff from its start.
    function _join(address account) internal {
        (uint8 number, uint32 capacityW) = (periods.tariffCount(), exchange.member(account).importW);
        vm.prank(account);
        accounts.join(account, number, 0, capacityW, capacityW, _inPerson());
    }

    /// @dev Clears a round that shares its period, and has a stranger pay it after delivery.
    function _pay(Result memory result) internal {
        _clear(result);
        _deliver(result.round);
    }

    function _deliver(uint24 round) internal {
        _waitUntil(deliveryEnds(calendar.getTerms(round)));
        for (uint256 i = 0; i < positions[clearing.accepted(round)].length; ++i) {
            _settle(round, i, "");
        }
    }

    function _run(uint32 period, address account, bytes memory readings) internal {
        _must(meter, address(metering), _runCall(period, "", account, readings));
    }

    function _runCall(uint32 period, bytes memory prices, address account, bytes memory readings)
        internal
        view
        returns (bytes memory)
    {
        MeterRecord[] memory records = new MeterRecord[](1);
        records[0] = _record(period, account, readings);
        return abi.encodeCall(metering.run, (period, prices, records));
    }

    function _record(uint32 period, address account, bytes memory readings)
        internal
        view
        returns (MeterRecord memory)
    {
        return MeterRecord(
            account, readings, legs[period][account], bills[period][account], proofs[period][account]
        );
    }

    /// @dev Makes a charge as a settlement run would.
    function _charge(address payer, address payee, int256 tokens) internal {
        vm.prank(address(metering));
        exchange.transfer(payer, payee, tokens * int256(unit));
    }

    /// @dev A day of 24 readings that starts with these, and lacks the rest.
    function _day(bytes memory first) internal pure returns (bytes memory) {
        return bytes.concat(first, repeat(NO_READING, 24 - first.length / 7));
    }

    function _follow(Vm.Log memory log) internal virtual override {
        super._follow(log);
        if (log.topics[0] == keccak256("ChunkSettled(uint24,uint256,bytes,uint256)")) {
            (uint256 index, bytes memory payouts,) = abi.decode(log.data, (uint256, bytes, uint256));
            uint24 round = uint24(uint256(log.topics[1]));
            _keepLegs(round, positions[clearing.accepted(round)][index], payouts);
        } else if (log.topics[0] == keccak256("Billed(uint32,address,bytes,int96[])")) {
            (uint32 period, address account) =
                (uint32(uint256(log.topics[1])), address(uint160(uint256(log.topics[2]))));
            (, bills[period][account]) = abi.decode(log.data, (bytes, int96[]));
            heldMicro[period][account] = 0;
            delete proofs[period][account];
            inTree[period][account] = false;
            _billedAccounts.push(account);
            _leaves.push(_leaf(period, account));
        } else if (log.topics[0] == keccak256("BillsCommitted(uint32,bytes32,uint256)")) {
            (bytes32 root, uint256 count) = abi.decode(log.data, (bytes32, uint256));
            vm.assertEq(
                abi.encode(_keepProofs(uint32(uint256(log.topics[1])), count)), abi.encode(root), "root"
            );
        }
    }

    function _leaf(uint32 period, address account) private view returns (bytes32) {
        bytes memory all = legs[period][account];
        bytes31 hash;
        for (uint256 offset = 0; offset < all.length;) {
            uint256 size = field(all, offset + 30, 2);
            bytes32 position = keccak256(slice(all, offset + 32, size));
            hash = bytes31(
                keccak256(abi.encode(hash, keccak256(bytes.concat(slice(all, offset, 32), position))))
            );
            offset += 32 + size;
        }
        hash = bytes31(keccak256(abi.encodePacked(hash, bills[period][account])));
        return keccak256(abi.encode(period, account, hash));
    }

    /// @dev Builds the tree of the last `count` bills, keeps their proofs, and returns its root.
    function _keepProofs(uint32 period, uint256 count) private returns (bytes32) {
        uint256 first = _leaves.length - count;
        bytes32[] memory nodes = new bytes32[](count);
        for (uint256 i = 0; i < count; ++i) {
            nodes[i] = _leaves[first + i];
            inTree[period][_billedAccounts[first + i]] = true;
        }
        // A node stays in the place of its first leaf.
        for (uint256 width = 1; width < count; width *= 2) {
            for (uint256 i = 0; i < count; ++i) {
                uint256 sibling = ((i / width) ^ 1) * width;
                if (sibling < count) proofs[period][_billedAccounts[first + i]].push(nodes[sibling]);
            }
            for (uint256 i = 0; i + width < count; i += 2 * width) {
                (bytes32 a, bytes32 b) = (nodes[i], nodes[i + width]);
                nodes[i] = keccak256(a < b ? abi.encode(a, b) : abi.encode(b, a));
            }
        }
        return nodes[0];
    }

    /// @dev Keeps the leg and the position of each payout that is marked as held.
    function _keepLegs(uint24 round, bytes memory chunk, bytes memory payouts) private {
        Terms memory terms = calendar.getTerms(round);
        (uint32 period,) = periods.placeOf(round);
        uint256 offset = 0;
        for (uint256 paid = 0; paid < payouts.length; paid += 52) {
            uint256 size =
                59 + 16 * field(chunk, offset + 57, 2) + (isFlexibility(terms.bidding.rule) ? 7 : 0);
            if (field(payouts, paid + 39, 1) == 2) {
                address account = address(uint160(field(payouts, paid, 20)));
                bytes memory leg = _leg(round, terms, field(payouts, paid + 20, 12));
                leg = abi.encodePacked(leg, uint16(size), slice(chunk, offset, size));
                _append(legs[period][account], leg);
                heldMicro[period][account] += field(payouts, paid + 32, 6);
            }
            offset += size;
        }
    }

    function _append(bytes storage whole, bytes memory piece) private {
        for (uint256 i = 0; i < piece.length; ++i) {
            whole.push(piece[i]);
        }
    }

    function _leg(uint24 round, Terms memory terms, uint256 dueUnits) private pure returns (bytes memory) {
        bytes memory request = new bytes(7);
        if (isFlexibility(terms.bidding.rule)) {
            request = abi.encodePacked(terms.downward ? int8(-1) : int8(1), terms.shortfallPrice);
        }
        bytes memory times =
            abi.encodePacked(terms.deliveryStart, terms.bidding.periodS, terms.bidding.periods);
        return abi.encodePacked(round, times, uint96(dueUnits), request);
    }
}
