// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Rule} from "../../contracts/Types.sol";
import {MeterRecord} from "../../contracts/interfaces/IMetering.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice A member's first bill on actual readings is kept only in a Merkle tree. Nobody is billed twice for that,
/// and no other bill passes for it.
contract BillTreeTest is UnitTest {
    uint32 private constant NEXT_DAY = DAY + 1 days;

    /// @dev Alice, Bob and Carol are members. Alice has sold Bob 10 kWh at 7 on the first day, and two have passed.
    function setUp() public override {
        super.setUp();
        _publish(_tariff());
        _join(alice);
        _join(bob);
        _join(carol);
        _pay(_atSeven(_pair(Rule.Nodal)));
        vm.warp(DAY + 2 days);
    }

    function test_EachBillOfACallIsCorrectedWithItsProofAndThenWithout() public {
        _runAll(DAY);
        vm.assertEq(proofs[DAY][alice].length, uint256(2), "a paired leaf");
        vm.assertEq(proofs[DAY][carol].length, uint256(1), "the odd leaf");
        for (int256 kwh = 2; kwh <= 3; ++kwh) {
            _run(DAY, carol, _used(kwh));
            _run(DAY, alice, _used(kwh));
            _run(DAY, bob, _used(10 + kwh));
            _assertGain(carol, -12 * kwh);
            _assertGain(alice, 70 - 120 - 12 * kwh);
            _assertGain(bob, -70 - 12 * kwh);
        }
        vm.assertEq(exchange.heldUnits(), int256(0), "nothing is held");
    }

    function test_FirstRunCannotBeRepeatedInAnyOrderOfDays() public {
        MeterRecord memory first = _record(DAY, carol, _used(1));
        MeterRecord memory withLegs = _record(DAY, alice, _used(1));
        _runAll(NEXT_DAY);
        _runAll(DAY);
        _refuse(DAY, first);
        _refuse(NEXT_DAY, first);
        _refuse(DAY, withLegs);
        withLegs.legs = "";
        _refuse(DAY, withLegs);
        _assertGain(carol, -24);
    }

    function test_StrangerCannotReleaseAgainWhatABillInATreeReleased() public {
        bytes memory release = _runCall(DAY, "", alice, "");
        _runAll(DAY);
        vm.warp(DAY + 3 days);
        _refusedCall(stranger, address(metering), release, E.NotMeter.selector);
    }

    function test_LeafCannotBeReplayedAfterACorrection() public {
        _runAll(DAY);
        MeterRecord memory record = _record(DAY, carol, _used(0));
        _run(DAY, carol, _used(0));
        _refuse(DAY, record);
        _assertGain(carol, 0);
    }

    function test_LeafOfAnotherPeriodIsRefused() public {
        _run(DAY, carol, _used(1));
        _run(NEXT_DAY, carol, _used(5));
        _refuse(DAY, _record(NEXT_DAY, carol, _used(0)));
    }

    function test_LeafOfAnotherAccountIsRefused() public {
        _run(NEXT_DAY, carol, _used(1));
        _run(NEXT_DAY, bob, _used(5));
        MeterRecord memory record = _record(NEXT_DAY, bob, _used(0));
        record.account = carol;
        _refuse(NEXT_DAY, record);
    }

    function test_ForgedBillLegsOrProofIsRefused() public {
        _runAll(DAY);
        MeterRecord memory record = _record(DAY, alice, _used(0));
        record.lastBill[0] -= 1;
        _refuse(DAY, record);
        record = _record(DAY, alice, _used(0));
        record.legs = "";
        _refuse(DAY, record);
        record = _record(DAY, alice, _used(0));
        record.proof = new bytes32[](0);
        _refuse(DAY, record);
    }

    function test_AccountCannotHaveTwoFirstRunsOrUseOneLeafTwiceInOneCall() public {
        MeterRecord[] memory records = new MeterRecord[](2);
        records[0] = records[1] = _record(DAY, carol, _used(1));
        _refuseAll(DAY, records);
        records[0] = records[1] = _record(DAY, alice, _used(1));
        _refuseAll(DAY, records);
        _runAll(DAY);
        records[0] = records[1] = _record(DAY, carol, _used(0));
        _refuseAll(DAY, records);
    }

    function test_MemberWhoJoinsAgainIsNotBilledAgain() public {
        MeterRecord memory first = _record(DAY, carol, _used(1));
        _run(DAY, carol, _used(1));
        vm.prank(carol);
        accounts.giveNotice(carol, _inPerson());
        _join(carol);
        _refuse(DAY, first);
        _run(DAY, carol, _used(2));
        _assertGain(carol, -24);
    }

    function test_BillThatWaitsForActualReadingsNeedsNoProof() public {
        bytes[2] memory waiting = [repeat(estimate(-1), 24), bytes("")];
        for (uint256 i = 0; i < waiting.length; ++i) {
            uint256 before = vm.snapshotState();
            MeterRecord[] memory records = new MeterRecord[](3);
            records[0] = _record(DAY, alice, waiting[i]);
            records[1] = _record(DAY, bob, _used(1));
            records[2] = _record(DAY, carol, waiting[i]);
            _must(meter, address(metering), abi.encodeCall(metering.run, (DAY, "", records)));
            delete proofs[DAY][alice];
            delete proofs[DAY][carol];
            _run(DAY, alice, _used(1));
            _run(DAY, carol, _used(1));
            _assertGain(alice, 70 - 132);
            _assertGain(carol, -12);
            vm.revertToStateAndDelete(before);
        }
    }

    /// @dev Bills all three in one call, for 1 kWh each.
    function _runAll(uint32 day) private {
        MeterRecord[] memory records = new MeterRecord[](3);
        (records[0], records[1], records[2]) =
        (_record(day, alice, _used(1)), _record(day, bob, _used(1)), _record(day, carol, _used(1)));
        _must(meter, address(metering), abi.encodeCall(metering.run, (day, "", records)));
    }

    function _refuse(uint32 day, MeterRecord memory record) private {
        MeterRecord[] memory records = new MeterRecord[](1);
        records[0] = record;
        _refuseAll(day, records);
    }

    function _refuseAll(uint32 day, MeterRecord[] memory records) private {
        bytes memory data = abi.encodeCall(metering.run, (day, "", records));
        _refusedCall(meter, address(metering), data, E.WrongRecord.selector);
    }

    /// @dev A day of actual readings, with all its use in the first hour.
    function _used(int256 kwh) private pure returns (bytes memory) {
        return bytes.concat(reading(-kwh), repeat(reading(0), 23));
    }
}
