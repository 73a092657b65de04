// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule, Terms} from "../../../contracts/Types.sol";
import {BUY, SELL, fill, price, repeat} from "./Encoding.sol";
import {Billing} from "./Billing.sol";
import {Result} from "./Fixture.sol";
import {vm} from "./Vm.sol";

/// @title A market on a token of six decimals, and the usual assertions
abstract contract UnitTest is Billing {
    function setUp() public virtual {
        _setUp(6);
    }

    /// @dev Alice sells 10 kWh at 4 or more, and Bob buys 10 kWh at 10 or less.
    function _pair(Terms memory terms) internal returns (uint24 round) {
        round = _open(terms);
        _bid(round, alice, SELL, 10, 4);
        _bid(round, bob, BUY, 10, 10);
    }

    function _pair(Rule rule) internal returns (uint24) {
        return _pair(_terms(rule));
    }

    /// @dev The right result for a nodal `_pair`: both filled at 7.
    function _atSeven(uint24 round) internal view returns (Result memory) {
        return _result(round, repeat(fill(10), 2), repeat(price(7), 4));
    }

    /// @dev The next call, made by `caller`, must fail with this error.
    function _expect(address caller, bytes4 selector) internal {
        vm.expectPartialRevert(selector);
        vm.prank(caller);
    }

    function _refusedCall(address caller, address target, bytes memory data, bytes4 selector) internal {
        (bool ok, bytes memory reason) = _try(caller, target, data);
        _assertRefused(ok, reason, selector);
    }

    function _refused(Result memory result, bytes4 selector) internal returns (bytes memory reason) {
        bool ok;
        (ok, reason) = _tryPost(result);
        _assertRefused(ok, reason, selector);
    }

    function _refusedWith(Result memory result, bytes memory expected) internal {
        vm.assertEq(_refused(result, bytes4(expected)), expected, "the error's values");
    }

    /// @dev Nothing is locked or owed, and the account has gained this many tokens since it joined.
    function _assertGain(address account, int256 tokens) internal view {
        vm.assertEq(_locked(account), 0, "locked");
        vm.assertEq(_debt(account), 0, "debt");
        vm.assertEq(_free(account) + _pledged(account), uint256(1000 + tokens) * unit, "balance");
    }

    function _assertRefused(bool ok, bytes memory reason, bytes4 selector) private pure {
        vm.assertTrue(!ok, "the call was not refused");
        vm.assertEq(bytes.concat(bytes4(reason)), bytes.concat(selector), "the error");
    }
}
