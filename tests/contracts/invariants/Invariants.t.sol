// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule} from "../../../contracts/Types.sol";
import {IAccounts} from "../../../contracts/interfaces/IAccounts.sol";
import {ISealedBids, ISignedBids, IStandingBids} from "../../../contracts/interfaces/IBidding.sol";
import {IBook, IRounds} from "../../../contracts/interfaces/IBook.sol";
import {ICalendar, IDocuments} from "../../../contracts/interfaces/ICalendar.sol";
import {IClearing} from "../../../contracts/interfaces/IClearing.sol";
import {IEscrow} from "../../../contracts/interfaces/IEscrow.sol";
import {IMetering} from "../../../contracts/interfaces/IMetering.sol";
import {ITariffs} from "../../../contracts/interfaces/IPeriods.sol";
import {IRegistry} from "../../../contracts/interfaces/IRegistry.sol";
import {ISettlement} from "../../../contracts/interfaces/ISettlement.sol";
import {Registry} from "../support/Api.sol";
import {vm} from "../support/Vm.sol";
import {Handler} from "./Handler.sol";

/// @dev Loaded by name, so that the handler is compiled once.
function newHandler(uint8 decimals, bool withTariff) returns (Handler) {
    return Handler(vm.deployCode("Handler.sol:Handler", abi.encode(decimals, withTariff)));
}

abstract contract Invariants {
    struct FuzzSelector {
        address addr;
        bytes4[] selectors;
    }

    Handler internal handler;

    /// @dev Forge runs this after every step, and throws away what it changes.
    function invariant_MoneyIsSafeAndEveryoneCanLeave() public {
        handler.checkAccounts();
        handler.checkExit();
    }

    function targetContracts() public view returns (address[] memory targets) {
        targets = new address[](1);
        targets[0] = address(handler);
    }

    function targetSelectors() public view returns (FuzzSelector[] memory targets) {
        targets = new FuzzSelector[](1);
        targets[0] = FuzzSelector(address(handler), new bytes4[](1));
        targets[0].selectors[0] = Handler.step.selector;
    }
}

contract NoDecimalsInvariants is Invariants {
    function setUp() public {
        handler = newHandler(0, true);
    }
}

contract SixDecimalsInvariants is Invariants {
    function setUp() public {
        handler = newHandler(6, false);
    }
}

contract EighteenDecimalsInvariants is Invariants {
    function setUp() public {
        handler = newHandler(18, true);
    }
}

/// @notice Invariants prove little if the steps go nowhere. These are runs of the same steps, and as deep.
contract ReachInvariants {
    Handler[] private runs;

    function test_StepsReachTheirActionsAndBothEndsOfEveryRule() public {
        for (uint256 run = 0; run < 12; ++run) {
            Handler handler = newHandler(uint8(run % 3 == 2 ? 18 : (run % 3) * 6), run % 2 == 0);
            runs.push(handler);
            for (uint256 i = 0; i < 400; ++i) {
                handler.step(run);
            }
            handler.checkAccounts();
            handler.checkExit();
        }
        for (uint256 rule = 0; rule < 7; ++rule) {
            _reached(abi.encodeWithSignature("settled(uint8)", Rule(rule)), "a rule never settled");
            _reached(abi.encodeWithSignature("cancelled(uint8)", Rule(rule)), "a rule was never cancelled");
        }
        _reached(abi.encodeWithSignature("corruptedAndAccepted()"), "no corrupted result was accepted");
        _reached(abi.encodeWithSignature("corrections()"), "no bill was corrected");
        _reached(abi.encodeWithSignature("correctionsByProof()"), "no bill in a tree was corrected");
        _reached(abi.encodeWithSignature("runsUnderATariff()"), "no day was billed");
        _reached(abi.encodeWithSignature("runsWithNoTariff()"), "no shared period was billed");
        bytes4[41] memory actions = [
            IRegistry.register.selector,
            IRegistry.appoint.selector,
            Registry.transferOwnership.selector,
            Registry.acceptOwnership.selector,
            IEscrow.deposit.selector,
            IEscrow.withdraw.selector,
            IEscrow.pledge.selector,
            IEscrow.repay.selector,
            IEscrow.forgive.selector,
            IAccounts.withdraw.selector,
            IAccounts.join.selector,
            IAccounts.giveNotice.selector,
            IAccounts.voidSignatures.selector,
            IBook.bid.selector,
            IBook.bidPart.selector,
            IBook.amend.selector,
            IBook.cancel.selector,
            IBook.release.selector,
            IRounds.cancelRound.selector,
            ISignedBids.relay.selector,
            ISignedBids.relayPacked.selector,
            ISealedBids.commit.selector,
            ISealedBids.uncommit.selector,
            ISealedBids.reveal.selector,
            ISealedBids.forfeit.selector,
            IStandingBids.leaveStandingBid.selector,
            IStandingBids.placeStandingBid.selector,
            ICalendar.open.selector,
            ICalendar.dismiss.selector,
            ICalendar.schedule.selector,
            ICalendar.unschedule.selector,
            ICalendar.openScheduled.selector,
            IDocuments.publish.selector,
            ITariffs.publishTariff.selector,
            ITariffs.publishPrices.selector,
            IClearing.post.selector,
            IClearing.approve.selector,
            IClearing.voidResult.selector,
            ISettlement.postReadings.selector,
            ISettlement.settle.selector,
            IMetering.run.selector
        ];
        for (uint256 i = 0; i < actions.length; ++i) {
            _reached(abi.encodeWithSignature("successes(bytes4)", actions[i]), "an action never succeeded");
        }
    }

    function _reached(bytes memory query, string memory what) private view {
        uint256 total = 0;
        for (uint256 i = 0; i < runs.length; ++i) {
            (, bytes memory answer) = address(runs[i]).staticcall(query);
            total += abi.decode(answer, (uint256));
        }
        vm.assertTrue(total != 0, what);
    }
}
