// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Member, Parts, Role, Tariff} from "./Types.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {IMemberships, Membership} from "./interfaces/IMetering.sol";
import {IPeriods} from "./interfaces/IPeriods.sol";

/// @title Joining and leaving tariffs, and the cover that they ask for
// These call only the deployment's own contracts, none of which calls back, and there are at most 255 tariffs.
// slither-disable-start calls-loop,reentrancy-events
abstract contract Memberships is IMemberships {
    using SafeCast for uint256;

    uint32 private constant NOT_LEFT = type(uint32).max;
    uint256 private constant LONGEST_DAY_S = 26 hours;

    IExchange public immutable EXCHANGE;
    IPeriods public immutable PERIODS;
    address public immutable ACCOUNTS;

    mapping(uint8 tariff => mapping(address account => Membership)) internal _memberships;
    uint32 private _lastNumber;

    modifier only(address part) {
        require(msg.sender == part, NotAuthorized(msg.sender));
        _;
    }

    constructor(Parts memory parts) {
        (EXCHANGE, PERIODS, ACCOUNTS) = (IExchange(parts.exchange), IPeriods(parts.periods), parts.accounts);
    }

    /// @inheritdoc IMemberships
    function join(address account, uint8 number, uint32 from, uint32 importW, uint32 exportW)
        external
        only(ACCOUNTS)
    {
        Tariff memory tariff = PERIODS.getTariff(number);
        require(tariff.start < tariff.end, NoSuchTariff(number));
        Member memory member = EXCHANGE.member(account);
        require(member.role == Role.Player, NotMetered(account));
        require(
            member.importW == importW && member.exportW == exportW,
            CapacityChanged(account, member.importW, member.exportW)
        );
        Membership memory was = _memberships[number][account];
        // The days that it has been billed for are marked under its number, so that must never change.
        Membership memory next =
            Membership(from, NOT_LEFT, importW, exportW, was.number == 0 ? ++_lastNumber : was.number);
        uint256 finalAt = _finalAt(tariff, was);
        // Joining again must not lower the bills of days that can still be corrected.
        if (block.timestamp < finalAt) {
            require(from <= was.until, RejoinLeavesGap(was.until, finalAt));
            next.from = uint32(Math.min(from, was.from));
            next.importW = uint32(Math.max(importW, was.importW));
            next.exportW = uint32(Math.max(exportW, was.exportW));
        }
        _memberships[number][account] = next;
        emit Joined(account, number, next);

        uint256 cover = _renewCover(account) * EXCHANGE.LOCK_UNIT();
        // slither-disable-next-line unused-return (only the free balance can be cover)
        (uint256 free,,,) = EXCHANGE.balances(account);
        require(free >= cover, CoverMissing(account, cover, free));
    }

    /// @inheritdoc IMemberships
    function giveNotice(address account) external only(ACCOUNTS) {
        // A day that starts at this very second has begun, so it is billed.
        uint32 until = (block.timestamp + 1).toUint32();
        for (uint8 number = PERIODS.tariffCount(); number != 0; --number) {
            if (_memberships[number][account].until != NOT_LEFT) continue;
            _memberships[number][account].until = until;
            emit Left(account, number, until);
        }
        _renewCover(account);
    }

    /// @inheritdoc IMemberships
    function membership(uint8 tariff, address account) external view returns (Membership memory) {
        return _memberships[tariff][account];
    }

    /// @dev Sets an account's cover to the largest that its tariffs ask for, until the last of their days is final.
    function _renewCover(address account) private returns (uint256 coverMicro) {
        uint256 until = 0;
        for (uint8 number = PERIODS.tariffCount(); number != 0; --number) {
            Membership memory held = _memberships[number][account];
            if (held.until == 0) continue;
            Tariff memory tariff = PERIODS.getTariff(number);
            uint256 finalAt = _finalAt(tariff, held);
            if (block.timestamp >= finalAt || tariff.coverMicro == 0) continue;
            (coverMicro, until) = (Math.max(coverMicro, tariff.coverMicro), Math.max(until, finalAt));
        }
        uint32 coverUntil = uint32(Math.min(until, type(uint32).max));
        emit CoverSet(account, uint40(coverMicro), coverUntil);
        EXCHANGE.setCover(account, uint40(coverMicro), coverUntil);
    }

    /// @dev Returns a time by which every day of a membership is final, or zero if it has no day.
    function _finalAt(Tariff memory tariff, Membership memory held) private pure returns (uint256) {
        if (Math.max(held.from, tariff.start) >= Math.min(held.until, tariff.end)) return 0;
        uint256 lastDayEnds = Math.min(held.until + LONGEST_DAY_S, tariff.end);
        return Math.max(lastDayEnds, tariff.publishedAt) + tariff.finalS;
    }
}
// slither-disable-end calls-loop,reentrancy-events
