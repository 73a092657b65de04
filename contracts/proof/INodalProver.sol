// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Header, Proof} from "../Types.sol";

/// @notice What a round's `networkHash` commits to, as the hash of its ABI encoding.
struct Network {
    // The watts in one per unit of power.
    uint256 baseW;
    // How many buses are open at once.
    uint256 slots;
    // What rounding may add to the error of the declared losses.
    uint256 lossToleranceJ;
    // Chains the hashes of every segment's `loads`.
    bytes32 loadsHash;
    // A page is a run of `Bus` records, each with its branches. The slack bus comes first.
    bytes32[] pageHashes;
}

/// @notice One period at the buses of one page of the network, in the page's order.
struct Segment {
    // A `Load` for each bus.
    bytes loads;
    // A `Claim` for each bus. The header's `proofHash` chains the hashes of these.
    bytes claims;
    // A `Voltage` and a `Cost` for each bus.
    bytes states;
    // See `Physics.startPage`.
    bytes multipliers;
}

/// @notice As much of a proof as fits one transaction.
struct ProofChunk {
    // The next pages of the result's price table.
    bytes[] pricePages;
    // Every page of the network. One that these segments do not read may be empty.
    bytes[] networkPages;
    // The next segments, by period and then by page.
    Segment[] segments;
}

/// @title What someone who proves a nodal result needs
interface INodalProver {
    /// @notice A chunk of a proof has passed, and more are due.
    /// @param round The result's round.
    /// @param resultHash The result.
    /// @param prover Who may send the next chunk.
    /// @param carry What to pass with it.
    event ProofAdvanced(uint24 indexed round, bytes32 indexed resultHash, address prover, bytes carry);

    /// @notice A whole proof has passed.
    /// @param round The result's round.
    /// @param resultHash The result.
    /// @param prover Who sent the proof.
    /// @param proof What this proof shows.
    event ResultProven(uint24 indexed round, bytes32 indexed resultHash, address prover, Proof proof);

    /// @notice The network, or one of its pages, is not the one that the round committed to.
    error WrongNetwork();
    /// @notice The fixed loads are not the ones that the round committed to for these periods.
    error WrongFixedLoad();
    /// @notice The carry is not the one that the sender's last chunk gave.
    error WrongCarry();
    /// @notice The claims or a page of prices are not the ones that the result's header committed to.
    error ProofOfAnotherResult();
    /// @notice The proof has too many segments or pages, or a segment does not fit its page.
    error MalformedProof();
    /// @notice Not every chunk of the result has passed the clearing contract.
    error ResultIncomplete();
    /// @notice The proven injections are not the result's fills, or the retailers did not bid the fixed load.
    error FillsNotProven();
    /// @notice The proven prices are not the result's price table.
    error PricesNotProven();

    /// @notice Checks the next chunk of a proof. Anyone may call it. Each sender's progress is kept apart, so a
    /// wrong or unfinished proof is never in the way of a right one.
    /// @param header The result, all of which must have passed the clearing contract before the last chunk.
    /// @param network What the round's `networkHash` commits to.
    /// @param chunk The next part of the proof.
    /// @param carry Empty to start, or to start again. After that, as the last `ProofAdvanced` gave it.
    function prove(
        Header calldata header,
        Network calldata network,
        ProofChunk calldata chunk,
        bytes calldata carry
    ) external;
}
