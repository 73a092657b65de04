// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";

import {Member} from "../Types.sol";

/// @title What an account does with its money
/// @notice Payouts are credited and never sent, so no account can hold up another. A charge comes out of the
/// free balance and then the pledge, and the rest is debt, which later credits repay first.
interface IEscrow {
    /// @notice Tokens arrived for an account.
    event Deposited(address indexed account, uint256 amount);
    /// @notice Tokens left an account.
    event Withdrawn(address indexed account, address to, uint256 amount);
    /// @notice An account set its pledge.
    event Pledged(address indexed account, uint256 total);
    /// @notice A charge was larger than the debtor's balance, by this much.
    event DebtIncurred(address indexed debtor, address indexed creditor, uint256 amount);
    /// @notice Part or all of a debt was paid from the debtor's balance.
    event Repaid(address indexed debtor, address indexed creditor, uint256 amount);
    /// @notice Part or all of a debt was set off against a charge that the creditor owed the debtor.
    event DebtNetted(address indexed debtor, address indexed creditor, uint256 amount);
    /// @notice The creditor gave up part or all of a debt.
    event Forgiven(address indexed debtor, address indexed creditor, uint256 amount);

    error UnsupportedToken();
    error BadRecipient();
    error InsufficientFunds(address account, uint256 needed, uint256 free);
    error CoverNeeded(address account, uint256 cover, uint256 spare);
    error InDebt(address account, uint256 debt);
    error AccountRecovered(address account);

    /// @notice Takes the caller's tokens and credits an account with what arrives, which a fee may make less.
    /// @param account Who is credited. Its debts are repaid first.
    /// @param amount In token units. The exchange needs an allowance for it.
    function deposit(address account, uint256 amount) external;

    /// @notice Sends tokens from the caller's free balance. Its debts are repaid first, and its cover stays.
    /// @param to Who receives them.
    /// @param amount In token units.
    function withdraw(address to, uint96 amount) external;

    /// @notice Sets how much of the caller's money stands ready for the DSO's bonds and the supplier's payments.
    /// @param total In token units.
    function pledge(uint96 total) external;

    /// @notice Pays an account's oldest debts from its balance, up to 64 at a time. Anyone may.
    /// @param debtor The account.
    function repay(address debtor) external;

    /// @notice Gives up some of what an account owes the caller.
    /// @param debtor The account.
    /// @param amount In token units. More than is owed forgives all of it.
    function forgive(address debtor, uint96 amount) external;

    /// @notice Returns an account's standing, in token units.
    /// @return free What it holds outside rounds, its cover included.
    /// @return locked Its collateral.
    /// @return pledged Its pledge.
    /// @return debt All that it owes.
    function balances(address account)
        external
        view
        returns (uint256 free, uint256 locked, uint256 pledged, uint256 debt);

    /// @notice Returns what one account owes another, in token units.
    function owed(address debtor, address creditor) external view returns (uint256);

    /// @notice Returns an account's registration and settings.
    function member(address account) external view returns (Member memory);

    /// @notice Returns the capacity that an account had at its last bid, in watts.
    function acceptedCapacity(address account) external view returns (uint256 importW, uint256 exportW);

    /// @notice Returns the token that the market settles in.
    function TOKEN() external view returns (IERC20Metadata);

    /// @notice Returns ten to the power of the token's decimals.
    function UNITS_PER_TOKEN() external view returns (uint256);

    /// @notice Returns the token units in one "micro", the unit of collateral and cover.
    function LOCK_UNIT() external view returns (uint256);
}
