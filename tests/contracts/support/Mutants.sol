// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {vm} from "./Vm.sol";

/// @title Runs other tests with one guard switched off, for tools/mutate.py
/// @dev Starting forge and deploying a market cost far more than a test, so one process tries many guards.
contract Mutants {
    struct Test {
        uint256 suite;
        bytes4 selector;
        uint256 gasLimit; // ends a loop that has lost its bound
    }

    struct Trial {
        uint160 guard;
        uint256[] tests;
    }

    address[] private suites;
    uint256[] private startTimes;

    event log_uint(uint256 value);

    error Outcome(bool passed);

    /// @notice Logs, for each trial, the place of its first test that fails, or the number of its tests.
    function test_EachGuardInThePlan() public {
        string memory path = vm.envOr("MUTATION_PLAN", "");
        vm.skip(bytes(path).length == 0);
        (string[] memory names, Test[] memory tests, Trial[] memory trials) =
            abi.decode(vm.parseJsonBytes(vm.readFile(path), ".plan"), (string[], Test[], Trial[]));
        for (uint256 i = 0; i < names.length; ++i) {
            suites.push(vm.deployCode(names[i], ""));
            (bool ok,) = suites[i].call(abi.encodeWithSignature("setUp()"));
            vm.assertTrue(ok, names[i]);
            startTimes.push(block.timestamp);
        }
        for (uint256 i = 0; i < trials.length; ++i) {
            uint256[] memory order = trials[i].tests;
            uint256 place = 0;
            while (place < order.length && _passes(tests[order[place]], trials[i].guard)) ++place;
            // The guard alone must have made the difference.
            if (place < order.length) {
                vm.assertTrue(_passes(tests[order[place]], 0), "a test fails here anyway");
            }
            emit log_uint(place);
        }
    }

    /// @dev Always reverts, which undoes the test.
    function attempt(Test memory test) external {
        (bool passed,) = suites[test.suite].call{gas: test.gasLimit}(bytes.concat(test.selector));
        revert Outcome(passed);
    }

    function _passes(Test memory test, uint160 guard) private returns (bool) {
        uint256 chain = block.chainid;
        vm.warp(startTimes[test.suite]);
        vm.coinbase(address(guard));
        (, bytes memory outcome) = address(this).call(abi.encodeCall(this.attempt, (test)));
        vm.chainId(chain);
        return keccak256(outcome) == keccak256(abi.encodeWithSelector(Outcome.selector, true));
    }
}
