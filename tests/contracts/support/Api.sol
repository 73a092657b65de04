// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {IAccounts} from "../../../contracts/interfaces/IAccounts.sol";
import {ISealedBids, ISignedBids, IStandingBids} from "../../../contracts/interfaces/IBidding.sol";
import {IExchange} from "../../../contracts/interfaces/IExchange.sol";
import {IPeriods} from "../../../contracts/interfaces/IPeriods.sol";
import {IRegistry} from "../../../contracts/interfaces/IRegistry.sol";

// The tests deploy the artifacts that ship, and import only interfaces, so they never compile a contract. These
// add the functions that the contracts' own interfaces leave out.

interface Token {
    function mintAndApprove(address spender, uint256 amount) external;
    function balanceOf(address account) external view returns (uint256);
    function decimals() external view returns (uint8);
    function nonces(address account) external view returns (uint256);
    function DOMAIN_SEPARATOR() external view returns (bytes32);
}

interface Registry is IRegistry {
    function transferOwnership(address next) external;
    function acceptOwnership() external;
    function renounceOwnership() external;
}

interface Exchange is IExchange {
    function roundCount() external view returns (uint24);
    function totalOwed() external view returns (uint96);
    function heldUnits() external view returns (int128);
}

interface Accounts is IAccounts {
    function nonces(address account) external view returns (uint256);
}

interface Bidding is ISealedBids, ISignedBids, IStandingBids {}

interface Periods is IPeriods {}
