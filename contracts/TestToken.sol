// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {ERC20Permit} from "@openzeppelin/contracts/token/ERC20/extensions/ERC20Permit.sol";

/// @title Play money
/// @notice Anyone can mint it, so it is worth nothing. A real market deploys with a real token.
contract TestToken is ERC20Permit {
    uint8 private immutable DECIMALS;

    constructor(uint8 places) ERC20("te-chain test token", "TEST") ERC20Permit("te-chain test token") {
        DECIMALS = places;
    }

    /// @notice Gives an account tokens.
    function mint(address account, uint256 amount) external {
        _mint(account, amount);
    }

    /// @notice Gives the caller tokens, and lets `spender` take as many.
    function mintAndApprove(address spender, uint256 amount) external {
        _mint(msg.sender, amount);
        _approve(msg.sender, spender, amount);
    }

    /// @notice Returns how many decimal places an amount has.
    function decimals() public view override returns (uint8) {
        return DECIMALS;
    }
}
