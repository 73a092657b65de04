// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Chunk, Header, Phase, Proof, Rule, Terms} from "../../contracts/Types.sol";
import {Approval} from "../../contracts/interfaces/IClearing.sol";
import {IResultVerifier} from "../../contracts/interfaces/IResultVerifier.sol";
import "./support/Encoding.sol";
import {E} from "./support/Errors.sol";
import {Result} from "./support/Fixture.sol";
import {UnitTest} from "./support/UnitTest.sol";
import {vm} from "./support/Vm.sol";

/// @notice How a result is posted and signed, whatever the rule.
contract ClearingTest is UnitTest {
    uint24 private round;

    function setUp() public override {
        super.setUp();
        round = _pair(Rule.Nodal);
    }

    function test_OnlyAnOraclePostsAndOnlyInTime() public {
        bytes memory data = _postCall(_atSeven(round), 0);
        vm.warp(block.timestamp + 599);
        _refusedCall(oracles[0], address(clearing), data, E.NotClearingTime.selector);
        vm.warp(block.timestamp + 1);
        _refusedCall(operator, address(clearing), data, E.NotOracle.selector);
        vm.warp(block.timestamp + 900);
        _refusedCall(oracles[0], address(clearing), data, E.NotClearingTime.selector);
    }

    function test_BidCannotBeDroppedAddedAlteredOrMoved() public {
        Result memory result = _atSeven(round);
        (result.books[0], result.fills[0]) = ("", "");
        _refused(result, E.BookIncomplete.selector);

        result = _atSeven(round);
        result.books[0] = repeat(result.books[0], 2);
        result.fills[0] = repeat(fill(10), 4);
        _refused(result, E.BookIncomplete.selector);

        result = _atSeven(round);
        result.books[0][49] ^= 0x01;
        _refused(result, E.BookIncomplete.selector);

        result = _atSeven(round);
        result.books[0] = bytes.concat(_book(round, 1, 2), _book(round, 0, 1));
        _refused(result, E.BookIncomplete.selector);
    }

    function test_ReplacedAndStandingBidsCannotSwapPlaces() public {
        _bid(round, bob, BUY, 10, 8);
        (books[round][1].replaced, books[round][2].replaced) = (false, true);
        _refused(_atSeven(round), E.BidNotReplaced.selector);
        books[round][2].replaced = false;
        _refused(
            _result(round, bytes.concat(fill(10), fill(10), fill(0)), repeat(price(9), 4)),
            E.BookIncomplete.selector
        );
        books[round][1].replaced = true;
        _finish(_atSeven(round));
        _assertGain(bob, -70);
    }

    function test_MalformedChunks() public {
        _bid(round, bob, BUY, 10, 10);
        Result memory result = _atSeven(round);
        result.fills[0] = bytes.concat(result.fills[0], hex"00");
        _refused(result, E.MalformedChunk.selector);

        result = _atSeven(round);
        result.books[0] = bytes.concat(result.books[0], bytes32(books[round][0].entry));
        _refused(result, E.MalformedChunk.selector);

        result = _atSeven(round);
        result.books[0] = abi.encodePacked(result.books[0], uint256(2), uint16(0));
        _refused(result, E.MalformedChunk.selector);

        // A replaced entry with no hash after it.
        result = _atSeven(round);
        result.books[0] = abi.encodePacked(result.books[0], books[round][1].entry | (1 << 16));
        _refused(result, E.MalformedChunk.selector);

        // A payload that counts more orders than it holds.
        result = _atSeven(round);
        result.books[0] = bytes.concat(_book(round, 0, 1), order(BUY, 0, 1, 1, 0));
        result.books[0][33] = 0x02;
        _refused(result, E.MalformedChunk.selector);

        // An order in a period that the round does not have.
        result = _atSeven(round);
        result.books[0][35] = 0x01;
        _refused(result, E.MalformedChunk.selector);

        result = _atSeven(round);
        result.lossesJ = new int256[](0);
        _refused(result, E.MalformedChunk.selector);
    }

    function test_ChunkMustBeAsTheHeaderCommitted() public {
        vm.warp(block.timestamp + 600);
        Result memory result = _atSeven(round);
        Header memory header = _header(result);
        Chunk memory chunk = Chunk(result.books[0], result.fills[0], result.pages);
        _notAsCommitted(header, chunk, "", "other evidence");
        _notAsCommitted(header, Chunk(chunk.book, repeat(fill(9), 2), chunk.pricePages), "", "");
        _notAsCommitted(header, Chunk(chunk.book, chunk.fills, new bytes[](2)), "", "");
        chunk.pricePages[0] = repeat(price(8), 4);
        _notAsCommitted(header, chunk, "", "");
        header.chunkHashes = new bytes32[](0);
        _notAsCommitted(header, chunk, "", "");
    }

    function test_ChunksComeInOrderOnceEachWithTheirTally() public {
        vm.warp(block.timestamp + 600);
        Result memory result = _atSeven(round);
        _split(result, 1, fill(10), fill(10));
        Chunk memory second = Chunk(result.books[1], fill(10), result.pages);
        _notAsCommitted(_header(result), second, "", "");
        _must(oracles[0], address(clearing), _postCall(result, 0));
        _refusedCall(oracles[0], address(clearing), _postCall(result, 0), E.ChunkOutOfTurn.selector);
        _notChecked(round, _hash(result));

        bytes memory tally = tallies[_hash(result)];
        _notAsCommitted(_header(result), second, tally, "late evidence");
        tally[159] ^= 0x01;
        _notAsCommitted(_header(result), second, tally, "");

        bytes memory last = _postCall(result, 1);
        _must(oracles[2], address(clearing), last);
        _approve(round, _hash(result), oracles[0]);
        // Posting it again would wipe that approval.
        _refusedCall(oracles[2], address(clearing), last, E.ChunkOutOfTurn.selector);
        _approve(round, _hash(result), oracles[1]);
        _assertPhase(round, Phase.Cleared);
    }

    function test_OneOracleCannotBlockTheOthers() public {
        Result memory skewed = _result(round, repeat(fill(10), 2), repeat(price(10), 4));
        _approve(round, _post(skewed), oracles[2]);
        _split(skewed, 1, fill(10), fill(11));
        _refused(skewed, E.Overfilled.selector);
        _finish(_atSeven(round));
        _assertGain(bob, -70);
    }

    function test_QuorumIsOfDifferentOraclesOnOneResult() public {
        bytes32 resultHash = _post(_atSeven(round));
        bytes32 rival = _post(_result(round, repeat(fill(10), 2), repeat(price(8), 4)));
        vm.recordLogs();
        _approve(round, resultHash, oracles[0]);
        _approve(round, resultHash, oracles[0]);
        vm.assertEq(vm.getRecordedLogs().length, 1, "approvals logged");
        _approve(round, rival, oracles[1]);
        _assertPhase(round, Phase.Open);
        vm.assertEq(_locked(bob), 100e6, "no money has moved");
        _approve(round, resultHash, oracles[2]);
        _expect(stranger, E.NotClearingTime.selector);
        clearing.approve(round, rival, _approval(round, rival, oracles[0]));
        vm.assertEq(uint256(clearing.accepted(round)), uint256(resultHash), "accepted");
    }

    function test_ApprovalIsForOneChainContractRoundAndResult() public {
        uint24 other = _pair(Rule.Nodal);
        bytes32 resultHash = _post(_atSeven(round));
        _notChecked(other, resultHash);
        _expect(stranger, E.NotOracle.selector);
        clearing.approve(round, resultHash, _approval(round, resultHash, operator));
        _badSignature(resultHash, _approval(other, resultHash, oracles[0]));
        _badSignature(resultHash, _approval(round, "another", oracles[0]));
        Approval[] memory approvals = _approval(round, resultHash, oracles[0]);
        uint256 chain = block.chainid;
        vm.chainId(5);
        _badSignature(resultHash, approvals);
        vm.chainId(chain);
        bytes32 kind = keccak256("Approval(uint24 round,bytes32 resultHash)");
        approvals[0].signature =
            _sign(oracles[0], address(exchange), keccak256(abi.encode(kind, round, resultHash)));
        _badSignature(resultHash, approvals);
    }

    function test_NoQuorumAfterTheDeadlineAndNoCancellingAfterAQuorum() public {
        uint24 late = _pair(Rule.Nodal);
        _clear(_atSeven(round));
        bytes32 resultHash = _post(_atSeven(late));
        vm.warp(block.timestamp + 900);
        _expect(stranger, E.NotClearingTime.selector);
        clearing.approve(late, resultHash, _approval(late, resultHash, oracles[0]));
        _expect(stranger, E.WrongPhase.selector);
        exchange.cancelRound(round);
    }

    function test_OracleThatSendsItsOwnApprovalNeedsNoSignature() public {
        bytes32 resultHash = _post(_atSeven(round));
        Approval[] memory approvals = new Approval[](1);
        approvals[0].oracle = oracles[1];
        _expect(oracles[0], E.BadSignature.selector);
        clearing.approve(round, resultHash, approvals);
        vm.prank(oracles[1]);
        clearing.approve(round, resultHash, approvals);
        _approve(round, resultHash, oracles[0]);
        _assertPhase(round, Phase.Cleared);
    }

    function test_OnlyTheArbiterVoidsAndOnlyInTheWindow() public {
        Terms memory terms = _terms(Rule.Nodal);
        terms.voidWindowS = 3 hours;
        round = _pair(terms);
        _notVoided(arbiter, E.WrongPhase.selector);
        _clear(_atSeven(round));
        uint256 payableAt = block.timestamp + 3 hours;
        _notVoided(operator, E.NotArbiter.selector);
        vm.warp(payableAt - 1);
        bytes memory readings = bytes.concat(reading(10), reading(-10));
        _refusedCall(
            meter, address(settlement), _settleCall(round, 0, readings), E.DeadlineNotReached.selector
        );

        uint256 before = vm.snapshotState();
        vm.warp(payableAt);
        _notVoided(arbiter, E.TooLateToVoid.selector);
        _must(meter, address(settlement), _settleCall(round, 0, readings));
        vm.revertToStateAndDelete(before);

        vm.prank(arbiter);
        clearing.voidResult(round, "invented congestion");
        _refusedCall(meter, address(settlement), _settleCall(round, 0, readings), E.NotCleared.selector);
        _refused(_result(round, repeat(fill(10), 2), repeat(price(8), 4)), E.NotClearingTime.selector);
        _must(stranger, address(exchange), _releaseCall(round, 0, 2));
        vm.assertEq(_free(bob), 900e6, "only the other round's collateral is out");
        vm.assertEq(_pledged(dso), 900e6, "only the other round's bond is out");
    }

    function test_WithNoArbiterAResultIsPayableAtOnce() public {
        arbiter = address(0);
        _appoint();
        Terms memory terms = _terms(Rule.Nodal);
        terms.voidWindowS = 3 hours;
        round = _pair(terms);
        _clear(_atSeven(round));
        vm.assertEq(exchange.getRound(round).payableAt, block.timestamp, "payable");
    }

    function test_EmptyBookSettles() public {
        _finish(_result(_open(Rule.Nodal), "", ""));
        vm.assertEq(_pledged(dso), 900e6, "only the other round's bond is out");
    }

    function _notAsCommitted(
        Header memory header,
        Chunk memory chunk,
        bytes memory tally,
        bytes memory evidence
    ) private {
        _expect(oracles[0], E.NotAsCommitted.selector);
        clearing.post(header, chunk, tally, evidence);
    }

    function _notVoided(address caller, bytes4 selector) private {
        _expect(caller, selector);
        clearing.voidResult(round, "");
    }

    function _notChecked(uint24 which, bytes32 resultHash) private {
        _expect(stranger, E.ResultNotChecked.selector);
        clearing.approve(which, resultHash, _approval(which, resultHash, oracles[0]));
    }

    function _badSignature(bytes32 resultHash, Approval[] memory approvals) private {
        _expect(stranger, E.BadSignature.selector);
        clearing.approve(round, resultHash, approvals);
    }
}

/// @notice The test is itself the round's verifier.
contract VerifierTest is UnitTest, IResultVerifier {
    uint24 private round;
    uint256 private lateAt;
    bytes32[] private seen;
    bool private refusing;
    Proof private verdict = Proof.Global;

    error Unphysical();

    function setUp() public override {
        super.setUp();
        Terms memory terms = _terms(Rule.Nodal);
        (terms.verifier, terms.voidWindowS) = (address(this), 60);
        (round, lateAt) = (_pair(terms), terms.bidding.gateCloses + 450);
    }

    function test_VerifierSeesEveryChunkInOrder() public {
        Result memory result = _atSeven(round);
        _split(result, 1, fill(10), fill(10));
        _finish(result);
        vm.assertEq(seen.length, 2, "chunks");
        for (uint256 i = 0; i < 2; ++i) {
            Chunk memory chunk = Chunk(result.books[i], result.fills[i], result.pages);
            bytes32 expected = keccak256(abi.encode(_header(result), i, chunk));
            vm.assertEq(uint256(seen[i]), uint256(expected), "what the verifier saw");
        }
    }

    function test_RefusalByTheVerifierCancelsTheRound() public {
        refusing = true;
        _refused(_atSeven(round), Unphysical.selector);
        _cancelRound(round);
        _must(stranger, address(exchange), _releaseCall(round, 0, 2));
        _assertGain(bob, 0);
    }

    function test_QuorumNeedsAProofThoughNotAGlobalOne() public {
        verdict = Proof.None;
        bytes32 resultHash = _post(_atSeven(round));
        _expect(stranger, E.ResultNotProven.selector);
        clearing.approve(round, resultHash, _approval(round, resultHash, oracles[0]));
        verdict = Proof.Stationary;
        _approve(round, resultHash, oracles[0]);
        _approve(round, resultHash, oracles[1]);
        _assertPhase(round, Phase.Cleared);
    }

    function test_StrangerPostsOnlyOnceTheOraclesAreLate() public {
        bytes memory data = _postCall(_atSeven(round), 0);
        vm.warp(lateAt - 1);
        _refusedCall(stranger, address(clearing), data, E.NotOracle.selector);
        vm.warp(lateAt);
        _must(stranger, address(clearing), data);
    }

    function test_GlobalProofStandsInForLateOracles() public {
        bytes32 resultHash = _post(_atSeven(round));
        vm.warp(lateAt - 1);
        _notAccepted(round, resultHash, E.OraclesNotLate.selector);
        vm.warp(lateAt);
        _notAccepted(round, "unchecked", E.ResultNotChecked.selector);
        verdict = Proof.Stationary;
        _notAccepted(round, resultHash, E.ResultNotProven.selector);
        verdict = Proof.Global;
        clearing.acceptProven(round, resultHash);
        vm.assertEq(exchange.getRound(round).payableAt, lateAt + 60, "the arbiter still has its window");
        _notAccepted(round, resultHash, E.NotClearingTime.selector);
        _read(round, 0, bytes.concat(reading(10), reading(-10)));
        _settle(round, 0, bytes.concat(reading(10), reading(-10)));
        _assertGain(alice, 70);
    }

    function test_RoundWithNoVerifierAlwaysNeedsItsOracles() public {
        uint24 plain = _pair(Rule.Nodal);
        vm.warp(lateAt);
        _refusedCall(stranger, address(clearing), _postCall(_atSeven(plain), 0), E.NotOracle.selector);
        _notAccepted(plain, _post(_atSeven(plain)), E.ResultNotProven.selector);
    }

    function verifyChunk(Header memory header, uint256 index, Chunk memory chunk) external {
        require(!refusing, Unphysical());
        seen.push(keccak256(abi.encode(header, index, chunk)));
    }

    function proofOf(bytes32) external view returns (Proof) {
        return verdict;
    }

    function _notAccepted(uint24 which, bytes32 resultHash, bytes4 selector) private {
        _expect(stranger, selector);
        clearing.acceptProven(which, resultHash);
    }
}
