// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {IEscrow} from "./interfaces/IEscrow.sol";

/// @title What each account holds and owes
/// @dev Nothing here can revert for want of money, so that a settlement never fails. `_debit` would, and so
/// must be given no more than `_spare`.
abstract contract Balances is IEscrow {
    /// @dev One storage slot, so that a bid writes no other for its account. `Book` explains the cached bid.
    struct Account {
        uint96 free;
        uint56 lockedMicro;
        uint40 cachedLockMicro;
        uint24 cachedRound;
        uint32 booksCloseAt;
        bool inDebt; // spares every credit a look at `_debtors`
    }

    /// @dev An account's creditors form a ring, oldest first. `newest` points at the last, and so leads to the first.
    struct Debtor {
        uint96 totalUnits;
        address newest;
    }

    struct Debt {
        uint96 units;
        address next; // zero if the creditor is not in the ring
    }

    /// @dev How many debts one deposit or `repay` pays. A credit in a settlement pays one, to bound its gas.
    uint256 private constant MAX_REPAYMENTS = 64;

    mapping(address account => Account) internal _accounts;
    mapping(address account => uint96) internal _pledged;
    mapping(address debtor => Debtor) internal _debtors;
    mapping(address debtor => mapping(address creditor => Debt)) private _debts;

    /// @inheritdoc IEscrow
    function repay(address debtor) external {
        _repayMany(debtor);
    }

    /// @inheritdoc IEscrow
    function owed(address debtor, address creditor) external view returns (uint256) {
        return _debts[debtor][creditor].units;
    }

    /// @dev Writes both sums. The compiler makes that one write only if no other code assigns `lockedMicro`.
    function _setFunds(Account storage balance, uint96 free, uint56 lockedMicro) internal {
        (balance.free, balance.lockedMicro) = (free, lockedMicro);
    }

    /// @dev Adds to a free balance, and repays the account's oldest debt from it.
    function _credit(address account, uint96 units) internal {
        Account storage balance = _accounts[account];
        balance.free += units;
        if (balance.inDebt) _repayOldest(account);
    }

    /// @dev Has `payer` pay `payee`, or the reverse if the amount is negative. What cannot be paid is debt.
    function _transfer(address payer, address payee, int256 signedUnits) internal {
        if (signedUnits == 0 || payer == payee) return;
        if (signedUnits < 0) (payer, payee) = (payee, payer);
        uint256 units = SignedMath.abs(signedUnits);
        if (_accounts[payee].inDebt) {
            uint256 netted = _reduceDebt(payee, payer, units);
            if (netted != 0) emit DebtNetted(payee, payer, netted);
            units -= netted;
        }
        uint96 paid = _take(payer, units);
        if (paid != units) _addDebt(payer, payee, units - paid);
        if (paid != 0) _credit(payee, paid);
    }

    /// @dev Returns the most that `_debit` may take from an account. If it is in debt, no amount is low enough,
    /// because even what it receives must go through `_transfer`.
    function _spare(Account storage balance) internal view returns (int256 units) {
        units = int256(uint256(balance.free));
        if (balance.inDebt) units = type(int256).min;
    }

    /// @dev Takes `units` from a free balance, or adds them if they are negative.
    function _debit(Account storage balance, int256 units) internal {
        // A negative difference wraps around, and so fails the cast.
        unchecked {
            if (units != 0) balance.free = SafeCast.toUint96(balance.free - uint256(units));
        }
    }

    /// @dev Pays an account's debts, oldest first, as far as its balance and `MAX_REPAYMENTS` go.
    function _repayMany(address debtor) internal {
        for (uint256 i = 0; i < MAX_REPAYMENTS && _accounts[debtor].inDebt; ++i) {
            if (!_repayOldest(debtor)) return;
        }
    }

    /// @dev Pays the oldest debt of an account that is in debt, and tells whether its balance was enough.
    function _repayOldest(address debtor) internal returns (bool) {
        Debtor storage ring = _debtors[debtor];
        Debt storage newest = _debts[debtor][ring.newest];
        address creditor = newest.next;
        Debt storage oldest = _debts[debtor][creditor];
        uint96 paid = _take(debtor, oldest.units);
        if (paid != 0) {
            _reduceDebt(debtor, creditor, paid);
            // The creditor's own debts are not followed, or there would be no bound on the gas. It cannot spend
            // this while it has any, and anyone can call `repay`.
            _accounts[creditor].free += paid;
            emit Repaid(debtor, creditor, paid);
        }
        if (oldest.units != 0) return false;
        if (creditor == ring.newest) ring.newest = address(0);
        else newest.next = oldest.next;
        oldest.next = address(0);
        return true;
    }

    /// @dev Lowers a debt by up to `mostUnits`, and returns by how much. Its creditor stays in the ring.
    function _reduceDebt(address debtor, address creditor, uint256 mostUnits)
        internal
        returns (uint96 units)
    {
        Debt storage debt = _debts[debtor][creditor];
        units = uint96(Math.min(debt.units, mostUnits));
        debt.units -= units;
        _debtors[debtor].totalUnits -= units;
        _accounts[debtor].inDebt = _debtors[debtor].totalUnits != 0;
    }

    /// @dev Takes up to `mostUnits` from an account's free balance and then its pledge, and returns how much.
    function _take(address account, uint256 mostUnits) private returns (uint96 taken) {
        Account storage balance = _accounts[account];
        taken = uint96(Math.min(balance.free, mostUnits));
        balance.free -= taken;
        if (taken == mostUnits) return taken;
        uint96 fromPledge = uint96(Math.min(_pledged[account], mostUnits - taken));
        _pledged[account] -= fromPledge;
        return taken + fromPledge;
    }

    function _addDebt(address debtor, address creditor, uint256 unpaidUnits) private {
        (Debtor storage ring, Debt storage debt) = (_debtors[debtor], _debts[debtor][creditor]);
        // A debt stops at 2^96 units, which is more than the escrow can ever hold.
        uint96 units = uint96(Math.min(unpaidUnits, type(uint96).max - ring.totalUnits));
        if (debt.next == address(0)) {
            if (ring.newest == address(0)) {
                debt.next = creditor;
            } else {
                Debt storage newest = _debts[debtor][ring.newest];
                (debt.next, newest.next) = (newest.next, creditor);
            }
            ring.newest = creditor;
        }
        debt.units += units;
        ring.totalUnits += units;
        _accounts[debtor].inDebt = true;
        emit DebtIncurred(debtor, creditor, units);
    }
}
