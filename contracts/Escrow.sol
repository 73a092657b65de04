// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {ReentrancyGuardTransient} from "@openzeppelin/contracts/utils/ReentrancyGuardTransient.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Balances} from "./Balances.sol";
import {Member} from "./Types.sol";
import {IEscrow} from "./interfaces/IEscrow.sol";

/// @title Tokens in and out
/// @dev `totalOwed` equals all free, locked and pledged balances, plus the rounds' escrows, plus `heldUnits`. It
/// fits 96 bits, so no credit can overflow.
abstract contract Escrow is Balances, ReentrancyGuardTransient {
    using SafeERC20 for IERC20Metadata;
    using SafeCast for uint256;

    /// @inheritdoc IEscrow
    IERC20Metadata public immutable TOKEN;
    /// @inheritdoc IEscrow
    uint256 public immutable UNITS_PER_TOKEN;
    /// @inheritdoc IEscrow
    uint256 public immutable LOCK_UNIT;

    mapping(address account => Member) internal _members;
    // These two come last, so that they share a slot with `roundCount`.
    /// @notice All that was deposited and not withdrawn, in token units.
    uint96 public totalOwed;
    /// @notice What accounts that await their first settlement run are due, less their collateral, in token units.
    int128 public heldUnits;

    modifier notRecovered() {
        _checkNotRecovered(msg.sender);
        _;
    }

    constructor(IERC20Metadata token) {
        uint256 decimals = token.decimals();
        require(decimals <= 18, UnsupportedToken());
        TOKEN = token;
        UNITS_PER_TOKEN = 10 ** decimals;
        LOCK_UNIT = decimals > 6 ? 10 ** (decimals - 6) : 1;
    }

    /// @inheritdoc IEscrow
    function deposit(address account, uint256 amount) external nonReentrant {
        _checkRecipient(account);
        uint256 before = TOKEN.balanceOf(address(this));
        TOKEN.safeTransferFrom(msg.sender, address(this), amount);
        uint96 received = (TOKEN.balanceOf(address(this)) - before).toUint96();
        totalOwed += received;
        _accounts[account].free += received;
        emit Deposited(account, received);
        _repayMany(account);
    }

    /// @inheritdoc IEscrow
    function withdraw(address to, uint96 amount) external notRecovered {
        _withdraw(msg.sender, to, amount);
    }

    /// @inheritdoc IEscrow
    function pledge(uint96 total) external notRecovered {
        _pledge(msg.sender, total);
    }

    /// @inheritdoc IEscrow
    function forgive(address debtor, uint96 amount) external notRecovered {
        emit Forgiven(debtor, msg.sender, _reduceDebt(debtor, msg.sender, amount));
    }

    /// @inheritdoc IEscrow
    function balances(address account)
        external
        view
        returns (uint256 free, uint256 locked, uint256 pledged, uint256 debt)
    {
        Account storage balance = _accounts[account];
        return (balance.free, _toUnits(balance.lockedMicro), _pledged[account], _debtors[account].totalUnits);
    }

    /// @inheritdoc IEscrow
    function member(address account) external view returns (Member memory) {
        return _members[account];
    }

    /// @inheritdoc IEscrow
    function acceptedCapacity(address account) external view returns (uint256 importW, uint256 exportW) {
        return (_members[account].acceptedImportW, _members[account].acceptedExportW);
    }

    function _withdraw(address account, address to, uint96 amount) internal nonReentrant {
        _checkRecipient(to);
        _spend(account, amount);
        totalOwed -= amount;
        emit Withdrawn(account, to, amount);
        TOKEN.safeTransfer(to, amount);
    }

    function _pledge(address account, uint96 total) internal {
        _accounts[account].free += _pledged[account];
        _pledged[account] = 0;
        if (total != 0) _spend(account, total);
        _pledged[account] = total;
        emit Pledged(account, total);
    }

    /// @dev Takes money that an account chooses to use from its free balance.
    function _spend(address account, uint256 units) internal {
        Account storage balance = _accounts[account];
        balance.free = _leftAfter(account, balance, units);
    }

    /// @dev Moves free money into collateral.
    function _lock(address account, uint48 micro) internal {
        Account storage balance = _accounts[account];
        uint96 free = _leftAfter(account, balance, _toUnits(micro));
        _setFunds(balance, free, balance.lockedMicro + micro);
    }

    /// @dev Ends a lock, and credits it to `to`.
    function _unlock(address account, uint48 micro, address to) internal {
        Account storage balance = _accounts[account];
        _setFunds(balance, balance.free, balance.lockedMicro - micro);
        // The lock was once part of a 96-bit balance.
        _credit(to, uint96(_toUnits(micro)));
    }

    /// @dev Converts collateral or cover, which has at most 56 bits, to token units, which then have at most 96.
    function _toUnits(uint256 micro) internal view returns (uint256) {
        unchecked {
            return micro * LOCK_UNIT;
        }
    }

    /// @dev Returns what is free once an account has spent `units`, if it may. Debts come first, and cover stays.
    function _leftAfter(address account, Account storage balance, uint256 units) private returns (uint96) {
        uint256 free = balance.free;
        if (balance.inDebt) {
            _repayMany(account);
            require(!balance.inDebt, InDebt(account, _debtors[account].totalUnits));
            free = balance.free;
        }
        if (units > free) revert InsufficientFunds(account, units, free);
        Member storage settings = _members[account];
        unchecked {
            if (block.timestamp < settings.coverUntil) {
                uint256 cover = _toUnits(settings.coverMicro);
                if (free - units < cover) {
                    revert CoverNeeded(account, cover, free > cover ? free - cover : 0);
                }
            }
            return uint96(free - units);
        }
    }

    /// @dev Refuses the key of an account that its recovery address has taken over.
    function _checkNotRecovered(address account) internal view {
        require(!_members[account].recovered, AccountRecovered(account));
    }

    /// @dev Refuses the two addresses whose money nobody could ever move.
    function _checkRecipient(address account) private view {
        require(account != address(0) && account != address(this), BadRecipient());
    }
}
