// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {ChunkChecker, Tally} from "./ChunkChecker.sol";
import {
    BPS,
    BookState,
    Chunk,
    Header,
    Parts,
    Phase,
    Proof,
    Round,
    Rule,
    Summary,
    Terms,
    bookCloses,
    isFlexibility,
    oraclesLateAt
} from "./Types.sol";
import {ICalendar} from "./interfaces/ICalendar.sol";
import {Approval, CheckedChunk, IClearing} from "./interfaces/IClearing.sol";
import {IRegistry, Seat} from "./interfaces/IRegistry.sol";
import {IResultVerifier} from "./interfaces/IResultVerifier.sol";
import {Signatures} from "./libraries/Signatures.sol";
import {Wire} from "./libraries/Wire.sol";

/// @title Takes results, checks them, and counts the oracles' signatures
/// @dev Wallets are only ever called statically, and the verifier is one of the deployment's own contracts, so
/// nothing can re-enter.
contract Clearing is ChunkChecker, IClearing {
    using SafeCast for uint256;
    using Wire for bytes;

    /// @dev What accepting a checked result needs, so that an approval reads no terms.
    struct Vote {
        uint32 approvals; // a bit for each oracle
        address verifier;
        uint24 voidWindowS;
        uint32 oraclesLateAt;
    }

    bytes32 private constant APPROVAL_TYPEHASH = keccak256("Approval(uint24 round,bytes32 resultHash)");
    /// @dev Rounding each bus's fills to whole joules can leave a lossless nodal result this much short at each.
    uint256 private constant ROUNDING_J = 2;

    IRegistry public immutable REGISTRY;
    ICalendar public immutable CALENDAR;

    /// @inheritdoc IClearing
    mapping(uint24 round => bytes32) public accepted;
    mapping(bytes32 resultHash => mapping(uint256 index => CheckedChunk)) private _checked;
    mapping(bytes32 resultHash => bytes32) private _tallyHash;
    mapping(bytes32 resultHash => Summary) private _summaries;
    mapping(bytes32 resultHash => Vote) private _votes;

    constructor(Parts memory parts) ChunkChecker(parts) {
        (REGISTRY, CALENDAR) = (IRegistry(parts.registry), ICalendar(parts.calendar));
    }

    /// @inheritdoc IClearing
    function post(Header calldata header, Chunk calldata chunk, bytes calldata tally, bytes calldata evidence)
        external
    {
        Terms memory terms = CALENDAR.getTerms(header.round);
        _checkPoster(header.round, terms);
        // slither-disable-next-line uninitialized-local (it starts as zeros, and is filled in by steps)
        Context memory context;
        (context.round, context.tradesHash) = (header.round, header.tradesHash);
        context.resultHash = keccak256(abi.encode(header));
        _resume(context, terms.bidding.periods, header, tally, evidence);
        uint256 index = context.tally.chunks++;
        _checkCommitted(header, chunk, index);

        _checkChunk(context, terms.bidding, chunk);
        _checked[context.resultHash][index] =
            CheckedChunk(bytes30(keccak256(context.sums.positions)), uint16(context.metered));
        bytes memory nextTally = "";
        if (context.tally.chunks == header.chunkHashes.length) {
            _conclude(context, terms, header.lossesJ);
        } else {
            nextTally = abi.encode(context.tally);
            _tallyHash[context.resultHash] = keccak256(nextTally);
        }
        emit ChunkChecked(
            context.round, context.resultHash, index, chunk.fills, context.sums.positions, nextTally
        );
        if (terms.verifier != address(0)) IResultVerifier(terms.verifier).verifyChunk(header, index, chunk);
    }

    /// @inheritdoc IClearing
    function approve(uint24 round, bytes32 resultHash, Approval[] calldata approvals) external {
        (uint24 committee, Vote storage vote) = _openVote(round, resultHash);
        require(
            vote.verifier == address(0) || IResultVerifier(vote.verifier).proofOf(resultHash) != Proof.None,
            ResultNotProven(resultHash)
        );
        bytes32 digest = _hashTypedDataV4(keccak256(abi.encode(APPROVAL_TYPEHASH, round, resultHash)));
        (uint32 bits, bool hasQuorum) = (vote.approvals, false);
        for (uint256 i = 0; i < approvals.length; ++i) {
            address oracle = approvals[i].oracle;
            Seat memory seat = _seatOf(committee, oracle);
            require(
                oracle == msg.sender || Signatures.isBy(oracle, digest, approvals[i].signature),
                BadSignature(oracle)
            );
            if (bits & seat.bit == 0) emit ResultApproved(round, resultHash, oracle);
            bits |= seat.bit;
            hasQuorum = _countBits(bits) >= seat.quorum;
        }
        vote.approvals = bits;
        if (hasQuorum) _accept(round, resultHash, committee, true);
    }

    /// @inheritdoc IClearing
    function acceptProven(uint24 round, bytes32 resultHash) external {
        (uint24 committee, Vote storage vote) = _openVote(round, resultHash);
        require(block.timestamp >= vote.oraclesLateAt, OraclesNotLate(vote.oraclesLateAt));
        require(
            vote.verifier != address(0) && IResultVerifier(vote.verifier).proofOf(resultHash) == Proof.Global,
            ResultNotProven(resultHash)
        );
        _accept(round, resultHash, committee, false);
    }

    /// @inheritdoc IClearing
    function voidResult(uint24 round, string calldata reason) external {
        address arbiter = REGISTRY.arbiter(EXCHANGE.getRound(round).committee);
        require(msg.sender == arbiter, NotArbiter(msg.sender));
        emit ResultVoided(round, reason);
        EXCHANGE.voidRound(round);
    }

    /// @inheritdoc IClearing
    function acceptedChunk(uint24 round, uint256 index)
        external
        view
        returns (Summary memory, CheckedChunk memory)
    {
        bytes32 resultHash = accepted[round];
        return (_summaries[resultHash], _checked[resultHash][index]);
    }

    /// @dev Starts a result's tally, or takes it back from the poster.
    function _resume(
        Context memory context,
        uint256 periods,
        Header calldata header,
        bytes calldata tally,
        bytes calldata evidence
    ) private {
        if (tally.length == 0) {
            require(evidence.hash() == header.evidenceHash, NotAsCommitted());
            context.tally.bookHash = bytes26(keccak256(abi.encode(header.round)));
            context.tally.tradedJ = new uint256[](2 * periods);
            emit ResultProposed(header.round, context.resultHash, msg.sender, header, evidence);
        } else {
            require(tally.hash() == _tallyHash[context.resultHash] && evidence.length == 0, NotAsCommitted());
            context.tally = abi.decode(tally, (Tally));
        }
        uint256 index = context.tally.chunks;
        require(_checked[context.resultHash][index].hash == 0, ChunkOutOfTurn(index));
    }

    /// @dev Makes the checks that need the whole result, and opens it to approvals.
    function _conclude(Context memory context, Terms memory terms, int256[] calldata lossesJ) private {
        (Tally memory tally, BookState memory book) = (context.tally, EXCHANGE.bookState(context.round));
        require(tally.bookHash == book.hash && tally.replaced == book.replaced, BookIncomplete());
        require(tally.unmatchedTrades == 0 && tally.tradesHash == context.tradesHash, TradeUnmatched());
        _checkEnergy(tally, terms, lossesJ);
        // Matched trades pay for themselves, so a continuous auction may not draw on the bond.
        uint256 bond = terms.bidding.rule == Rule.Continuous ? 0 : terms.sponsorBond;
        require(tally.cash <= int256(bond), MoneyNotConserved(tally.cash, bond));
        _summaries[context.resultHash] = Summary({
            round: context.round,
            chunks: tally.chunks.toUint16(),
            earnCount: tally.earnCount.toUint24(),
            earnSum: tally.earnSum.toUint72(),
            earnSquares: tally.earnSquares.toUint120()
        });
        _votes[context.resultHash] = Vote(0, terms.verifier, terms.voidWindowS, uint32(oraclesLateAt(terms)));
    }

    function _accept(uint24 round, bytes32 resultHash, uint24 committee, bool byQuorum) private {
        uint256 windowS = _votes[resultHash].voidWindowS;
        if (windowS != 0 && REGISTRY.arbiter(committee) == address(0)) windowS = 0;
        uint32 payableAt = (block.timestamp + windowS).toUint32();
        accepted[round] = resultHash;
        emit ResultAccepted(round, resultHash, payableAt, byQuorum);
        EXCHANGE.markCleared(round, payableAt);
    }

    /// @dev Requires that the book has closed, and that the caller is an oracle unless a proof could replace them.
    function _checkPoster(uint24 round, Terms memory terms) private view {
        uint24 committee = _committeeOfOpen(round);
        if (terms.verifier == address(0) || block.timestamp < oraclesLateAt(terms)) {
            _seatOf(committee, msg.sender);
        }
        require(block.timestamp >= bookCloses(terms.bidding), NotClearingTime(round));
    }

    /// @dev Returns the committee of a round that awaits a result, and the vote on one of its checked results.
    function _openVote(uint24 round, bytes32 resultHash)
        private
        view
        returns (uint24 committee, Vote storage)
    {
        committee = _committeeOfOpen(round);
        require(_summaries[resultHash].round == round, ResultNotChecked(resultHash));
        return (committee, _votes[resultHash]);
    }

    function _committeeOfOpen(uint24 round) private view returns (uint24) {
        Round memory state = EXCHANGE.getRound(round);
        require(state.phase == Phase.Open && block.timestamp < state.resultDeadline, NotClearingTime(round));
        return state.committee;
    }

    /// @dev Requires that an account is one of a committee's oracles.
    function _seatOf(uint24 committee, address account) private view returns (Seat memory seat) {
        // slither-disable-next-line calls-loop (the registry is fixed, and this is a view)
        seat = REGISTRY.seat(committee, account);
        require(seat.bit != 0, NotOracle(account));
    }

    function _checkCommitted(Header calldata header, Chunk calldata chunk, uint256 index) private pure {
        bytes32 hash = keccak256(abi.encode(chunk.book.hash(), chunk.fills.hash()));
        require(index < header.chunkHashes.length && hash == header.chunkHashes[index], NotAsCommitted());
        require(chunk.pricePages.length == header.pageHashes.length, NotAsCommitted());
        for (uint256 i = 0; i < header.pageHashes.length; ++i) {
            bytes calldata page = chunk.pricePages[i];
            require(page.length == 0 || page.hash() == header.pageHashes[i], NotAsCommitted());
        }
    }

    /// @dev Checks that energy sold less energy bought is the declared losses, and that those are within bounds.
    function _checkEnergy(Tally memory tally, Terms memory terms, int256[] calldata lossesJ) private pure {
        Rule rule = terms.bidding.rule;
        require(lossesJ.length == terms.bidding.periods, MalformedChunk());
        if (isFlexibility(rule)) {
            require(tally.tradedJ[1] <= terms.requestJ, RequestExceeded(tally.tradedJ[1], terms.requestJ));
            require(lossesJ[0] == 0, LossesOutOfBounds(0, lossesJ[0], 0));
            return;
        }
        bool lossless = rule == Rule.Continuous || rule == Rule.Bilateral;
        // A book has at most 2^34 orders of 48 bits.
        unchecked {
            uint256 roundingJ = rule == Rule.Nodal ? ROUNDING_J * terms.bidding.busCount : 0;
            for (uint256 period = 0; period < lossesJ.length; ++period) {
                (int256 declaredJ, uint256 soldJ) = (lossesJ[period], tally.tradedJ[2 * period + 1]);
                int256 netJ = int256(soldJ) - int256(tally.tradedJ[2 * period]);
                require(netJ == declaredJ, EnergyImbalance(period, netJ, declaredJ));
                uint256 boundJ = lossless ? 0 : terms.maxLossJ + (soldJ * terms.maxLossBps) / BPS;
                // Real-time trades are changes to a flow that has losses already, and may lessen them.
                uint256 gainJ = rule == Rule.RealTime ? boundJ : roundingJ;
                require(
                    declaredJ >= -int256(gainJ) && declaredJ <= int256(boundJ),
                    LossesOutOfBounds(period, declaredJ, boundJ)
                );
            }
        }
    }

    function _countBits(uint32 bits) private pure returns (uint256 count) {
        for (; bits != 0; bits &= bits - 1) {
            ++count;
        }
    }
}
