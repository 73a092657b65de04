// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Chunk, Header, Parts, Proof, Role, Rule, Terms} from "../Types.sol";
import {ICalendar} from "../interfaces/ICalendar.sol";
import {IResultVerifier} from "../interfaces/IResultVerifier.sol";
import {Fills} from "../libraries/Fills.sol";
import {PriceTables} from "../libraries/PriceTables.sol";
import {Entry, Order, Wire} from "../libraries/Wire.sol";
import {Fingerprint} from "./Fingerprint.sol";
import {INodalProver, Network, ProofChunk} from "./INodalProver.sol";
import {Node, Physics} from "./Physics.sol";
import {Progress, Walk} from "./Walk.sol";

/// @title Proves that a nodal result's prices are the network's marginal prices for its dispatch
/// @notice The clearing contract shows it each chunk of a result, of which it keeps a fingerprint. Anyone then
/// sends a proof: each bus's voltage and marginal cost, and a multiplier for each limit that binds. This contract
/// checks the AC power flow, the limits and the optimality conditions, and records what it has proven. It holds no
/// money, and has no owner.
contract NodalVerifier is INodalProver, IResultVerifier {
    using Walk for Progress;
    using Wire for bytes;

    /// @notice What is known of a result, in one storage slot.
    struct Record {
        // The fingerprint of the fills in its first `chunks` chunks.
        int216 fills;
        uint32 chunks;
        Proof proof;
    }

    /// @notice What reading a chunk's orders needs.
    struct Reading {
        bytes32 resultHash;
        uint256 periods;
        int256 priceFloor;
        int256 priceCap;
    }

    uint256 private constant PAGE_PRICES = PriceTables.PAGE_PRICES;
    uint256 private constant PRICE_BYTES = PriceTables.PRICE_BYTES;
    /// @dev The fewest joules that one per unit may be in a period, which bounds every injection.
    uint256 private constant LEAST_BASE_J = 1 << 12;

    /// @notice Keeps each round's terms.
    ICalendar public immutable CALENDAR;
    /// @notice The only contract that may show results.
    address public immutable CLEARING;

    mapping(bytes32 resultHash => Record) private _records;
    mapping(bytes32 resultHash => mapping(address prover => bytes32)) private _carryHashes;

    /// @notice Only the clearing contract may call this, once for each chunk and in order.
    error NotFromClearing();
    /// @notice The round does not run under the nodal rule.
    error NotNodal(uint24 round);

    /// @notice Binds the verifier to one deployment.
    /// @param parts The deployment's addresses.
    constructor(Parts memory parts) {
        (CALENDAR, CLEARING) = (ICalendar(parts.calendar), parts.clearing);
    }

    /// @inheritdoc IResultVerifier
    function verifyChunk(Header calldata header, uint256 index, Chunk calldata chunk) external {
        bytes32 resultHash = keccak256(abi.encode(header));
        Record memory record = _records[resultHash];
        require(msg.sender == CLEARING && index == record.chunks, NotFromClearing());
        Terms memory terms = CALENDAR.getTerms(header.round);
        require(terms.bidding.rule == Rule.Nodal, NotNodal(header.round));
        Reading memory reading =
            Reading(resultHash, terms.bidding.periods, terms.bidding.priceFloor, terms.bidding.priceCap);
        int256 fills = record.fills + _fingerprintFills(reading, chunk.book, chunk.fills);
        _records[resultHash] = Record(SafeCast.toInt216(fills), record.chunks + 1, Proof.None);
    }

    /// @inheritdoc INodalProver
    function prove(
        Header calldata header,
        Network calldata network,
        ProofChunk calldata chunk,
        bytes calldata carry
    ) external {
        Progress memory progress = _resume(header, network, carry);
        for (uint256 i = 0; i < chunk.pricePages.length; ++i) {
            _addPricePage(progress, header, chunk.pricePages[i]);
        }
        require(chunk.networkPages.length == network.pageHashes.length, WrongNetwork());
        for (uint256 i = 0; i < chunk.networkPages.length; ++i) {
            bytes calldata page = chunk.networkPages[i];
            require(page.length == 0 || page.hash() == network.pageHashes[i], WrongNetwork());
        }
        for (uint256 i = 0; i < chunk.segments.length; ++i) {
            bytes calldata page = chunk.networkPages[progress.networkPage];
            require(page.length != 0 && progress.flow.period < progress.periods, MalformedProof());
            if (progress.networkPage == 0) {
                progress.startPeriod(header.lossesJ[progress.flow.period], network.lossToleranceJ);
            }
            progress.checkSegment(page, chunk.segments[i]);
            if (++progress.networkPage == network.pageHashes.length) {
                progress.networkPage = 0;
                progress.endPeriod();
            }
        }

        if (progress.flow.period == progress.periods && progress.pricePage == header.pageHashes.length) {
            _conclude(progress, header, network);
        } else {
            bytes memory nextCarry = abi.encode(progress);
            _carryHashes[progress.resultHash][msg.sender] = keccak256(nextCarry);
            emit ProofAdvanced(header.round, progress.resultHash, msg.sender, nextCarry);
        }
    }

    /// @inheritdoc IResultVerifier
    function proofOf(bytes32 resultHash) external view returns (Proof) {
        return _records[resultHash].proof;
    }

    /// @dev Ties the claims that have passed the physics to the result, and records the proof.
    function _conclude(Progress memory progress, Header calldata header, Network calldata network) private {
        Record storage record = _records[progress.resultHash];
        require(progress.loadsHash == network.loadsHash, WrongFixedLoad());
        // The fingerprints' weights depend on this hash, so the claims were fixed before the weights were known.
        require(progress.claimsHash == header.proofHash, ProofOfAnotherResult());
        require(record.chunks != 0 && record.chunks == header.chunkHashes.length, ResultIncomplete());
        require(progress.fills == record.fills, FillsNotProven());
        require(progress.prices == 0, PricesNotProven());

        Proof proof = progress.onlyStationary ? Proof.Stationary : Proof.Global;
        if (proof > record.proof) record.proof = proof;
        emit ResultProven(header.round, progress.resultHash, msg.sender, proof);
    }

    /// @dev Starts a proof, or takes up the sender's from its carry.
    function _resume(Header calldata header, Network calldata network, bytes calldata carry)
        private
        view
        returns (Progress memory progress)
    {
        bytes32 resultHash = keccak256(abi.encode(header));
        if (carry.length != 0) {
            require(carry.hash() == _carryHashes[resultHash][msg.sender], WrongCarry());
            progress = abi.decode(carry, (Progress));
            require(keccak256(abi.encode(network)) == progress.networkHash, WrongNetwork());
            return progress;
        }
        Terms memory terms = CALENDAR.getTerms(header.round);
        uint256 baseJ = network.baseW * terms.bidding.periodS;
        require(keccak256(abi.encode(network)) == terms.networkHash && baseJ >= LEAST_BASE_J, WrongNetwork());
        require(header.lossesJ.length == terms.bidding.periods, ResultIncomplete());
        (progress.resultHash, progress.networkHash) = (resultHash, terms.networkHash);
        (progress.priceFloor, progress.priceCap) = (terms.bidding.priceFloor, terms.bidding.priceCap);
        (progress.periods, progress.perJoule) = (terms.bidding.periods, int256((1 << 144) / baseJ));
        progress.flow.nodes = new Node[](network.slots);
        // A branch's twist in a radial feeder is the sum of the residuals of the buses behind it.
        progress.flow.negligible = Physics.GRADIENT_TOLERANCE * int256(uint256(terms.bidding.busCount));
    }

    /// @dev Takes the next page of the price table off the fingerprint of the claimed prices.
    function _addPricePage(Progress memory progress, Header calldata header, bytes calldata page)
        private
        pure
    {
        uint256 index = progress.pricePage++;
        require(index < header.pageHashes.length, MalformedProof());
        require(page.hash() == header.pageHashes[index], ProofOfAnotherResult());
        // A longer page would reach into the next one's cells.
        require(page.length <= PAGE_PRICES * PRICE_BYTES && page.length % PRICE_BYTES == 0, MalformedProof());
        (bytes32 seed, int256 sum) = (progress.resultHash, 0);
        unchecked {
            uint256 key = Fingerprint.LOAD_OR_PRICE + index * PAGE_PRICES;
            for (uint256 offset = 0; offset < page.length; offset += PRICE_BYTES) {
                sum += page.signed(offset, PRICE_BYTES) * Fingerprint.weight(seed, key++);
            }
        }
        progress.prices -= sum;
    }

    /// @dev Returns the fingerprint of a chunk's fills. The clearing contract has checked the chunk's form.
    function _fingerprintFills(Reading memory reading, bytes calldata book, bytes calldata fills)
        private
        pure
        returns (int256 sum)
    {
        unchecked {
            uint256 fillsAt = 0;
            for (uint256 offset = 0; offset < book.length;) {
                Entry entry = Entry.wrap(book.unsigned(offset, 32));
                if (entry.claimsReplaced()) {
                    offset += 64;
                    continue;
                }
                bytes calldata payload = book.slice(offset + 32, entry.payloadLength());
                offset += 32 + payload.length;
                bool isRetailer = entry.role() == uint256(Role.Retailer);
                uint256 count = payload.orderCount();
                for (uint256 i = 0; i < count; ++i) {
                    Order order = payload.orderAt(i);
                    uint256 filledJ = order.quantity();
                    if (Fills.isWhole(fills, fillsAt)) ++fillsAt;
                    else (filledJ, fillsAt) = Fills.read(fills, fillsAt, order);
                    sum += _orderTerms(reading, order, filledJ, isRetailer);
                }
            }
        }
    }

    /// @dev Returns what one order adds to the fingerprint. `Walk` adds the same terms for each claim.
    function _orderTerms(Reading memory reading, Order order, uint256 filledJ, bool isRetailer)
        private
        pure
        returns (int256 sum)
    {
        unchecked {
            bytes32 seed = reading.resultHash;
            uint256 cell = order.bus() * reading.periods + order.period();
            bool sells = order.has(Wire.SELL);
            int256 boughtJ = int256(filledJ);
            if (sells) boughtJ = -boughtJ;
            if (isRetailer) return boughtJ * Fingerprint.weight(seed, Fingerprint.LOAD_OR_PRICE + cell);

            sum = -boughtJ * Fingerprint.weight(seed, Fingerprint.TRADED + cell);
            if (order.limit() == reading.priceCap && filledJ != (sells ? order.quantity() : 0)) {
                sum += Fingerprint.weight(seed, Fingerprint.SPARE_AT_CAP + cell);
            }
            if (order.limit() == reading.priceFloor && filledJ != (sells ? 0 : order.quantity())) {
                sum += Fingerprint.weight(seed, Fingerprint.SPARE_AT_FLOOR + cell);
            }
        }
    }
}
