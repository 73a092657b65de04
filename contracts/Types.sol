// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// Units throughout: energy is in joules, power in watts, and times in seconds since 1970, UTC. A price is in
// billionths of a token for one kWh. "Units" are the token's smallest, and "micro" is a millionth of a token, or
// one unit if that is larger.

/// @dev Which checks a round's result must pass.
enum Rule {
    Nodal,
    Continuous,
    DayAhead,
    RealTime,
    FlexUniform,
    FlexPayAsBid,
    Bilateral
}

/// @dev Only players are metered. Only a retailer bids away from its own bus. A requester does not bid.
enum Role {
    None,
    Player,
    Grid,
    Retailer,
    Requester
}

enum Phase {
    None,
    Open,
    Cleared,
    Settled,
    Cancelled
}

/// @dev What the verifier has shown of a result: nothing, the optimality conditions, or the global optimum.
enum Proof {
    None,
    Stationary,
    Global
}

/// @dev The addresses of one deployment. Each contract is made with the same list, and can never change it.
struct Parts {
    address registry;
    address accounts;
    address bidding;
    address calendar;
    address periods;
    address clearing;
    address settlement;
    address metering;
    address verifier;
    address exchange;
}

/// @dev All that a bid needs to know of an account, in one storage slot.
struct Member {
    Role role;
    uint16 bus;
    uint32 importW;
    uint32 exportW;
    uint32 acceptedImportW; // the capacity at its last bid, which bounds what its meter can bill
    uint32 acceptedExportW;
    uint40 coverMicro; // what must stay in its balance until `coverUntil`
    uint32 coverUntil;
    uint8 signatureEpoch; // counts how often it has voided its signatures
    bool recovered; // whether its recovery address has taken over
}

/// @dev The part of the terms that a bid needs, in one storage slot.
struct BidTerms {
    Rule rule;
    uint8 periods;
    uint24 periodS;
    uint16 busCount;
    uint32 gateCloses;
    uint24 revealWindowS; // zero where sealed bids are not taken
    int48 priceFloor;
    int48 priceCap;
    uint48 bondPrice; // locked for each kWh that a player offers
}

/// @dev Four z-scores in thousandths part five tiers, from the non-valuable player to the most valuable.
struct EarnTerms {
    int16[4] zBounds;
    uint16[5] keepBps;
}

/// @dev Fixed when a round opens.
struct Terms {
    BidTerms bidding;
    uint32 deliveryStart;
    uint32 resultDeadline;
    uint32 meterDeadline;
    int48 shortfallPrice; // in a flexibility round, the penalty
    int48 surplusPrice;
    uint48 maxLossJ;
    uint16 maxLossBps;
    uint48 requestJ;
    uint96 sponsorBond; // the DSO's bond, or a requester's escrow
    uint48 revealBondMicro;
    uint16 providerBps;
    uint24 voidWindowS; // how long an arbiter has to void the result, if there is an arbiter
    bool downward; // whether a flexibility round asks for less net export, not more
    EarnTerms earn;
    address verifier; // the deployment's verifier, or zero if the prices are not proven
    bytes32 networkHash; // the network that the verifier checks against
    bytes32 fixedLoadHash; // of abi.encode(payloads): what a retailer's standing bid places
}

/// @dev The running hash of every entry in order of arrival, and how many have been replaced or cancelled.
struct BookState {
    bytes26 hash;
    uint24 entries;
    uint24 replaced;
}

/// @dev A round's progress and its money.
struct Round {
    Phase phase;
    uint24 committee;
    uint32 openedAt;
    uint32 resultDeadline;
    uint32 payableAt; // set when a result is accepted; until then the arbiter may void it
    int128 escrowUnits; // the sponsor's bond, plus collateral consumed, less payouts made
    address sponsor;
    uint96 pledgedUnits; // how much of the bond came from the DSO's pledge
}

/// @dev Who serves a round. A round keeps the committee that it opened with.
struct Committee {
    address[] oracles;
    uint8 quorum;
    address meter;
    address dso;
    address provider;
    address supplier; // the other side of imbalances where there is no tariff
    address arbiter; // zero if there is none
}

/// @dev Commits to the whole of a result. The result's hash is that of abi.encode(header).
struct Header {
    uint24 round;
    bytes32[] chunkHashes; // each of abi.encode(hash of the book, hash of the fills)
    bytes32[] pageHashes;
    int256[] lossesJ;
    bytes32 evidenceHash;
    bytes32 tradesHash; // the running hash of all bilateral trades, which each party signs
    bytes32 proofHash; // for the verifier
}

/// @dev A run of the book's entries, and what the result gives them.
struct Chunk {
    /// Each entry's word and payload; for a replaced entry, its word and its payload's hash.
    bytes book;
    /// For each standing order: its fill (see `Fills`), and its price (6 bytes) where there is no price table. In a
    /// bilateral round, a count (2) and the trades. After a bid's orders: in a day-ahead round the value of its
    /// uplift (16), and in a flexibility round its baseline (7).
    bytes fills;
    /// Prices (6 bytes each) by bus and then period. A page that this chunk does not read may be empty.
    bytes[] pricePages;
}

/// @dev What settlement needs of a checked result, besides the positions: the sums behind the earn split.
struct Summary {
    uint24 round;
    uint16 chunks;
    uint24 earnCount;
    uint72 earnSum;
    uint120 earnSquares;
}

/// @dev The lowest and the highest price that a tariff's days may have.
struct Bounds {
    int48 lowest;
    int48 highest;
}

/// @dev A local day that is not 24 hours long, because the clocks change.
struct OddDay {
    uint32 start;
    uint32 end;
}

/// @dev The terms that a member accepts. Only `end` can change, and only to an earlier day that is still to come.
struct Tariff {
    uint32 start; // a local midnight, as is `end`
    uint32 end;
    uint32 publishedAt; // set by the contract
    uint24 intervalS;
    uint24 meteringS; // from a day's end until anyone may pay out its trades without readings
    uint32 finalS; // from a day's end until no reading is taken any more
    uint40 coverMicro;
    Bounds importBounds;
    Bounds exportBounds;
    address supplier;
    int48 importPrice; // these two hold on a day for which no prices are published
    int48 exportPrice;
    address dso; // receives the network fee
    uint48 networkFee; // for each kWh imported
    uint48 standingCharge; // billionths of a token for each day
    address taxAccount;
    uint48 tax; // for each kWh imported
}

/// @dev A span of metering intervals that is settled as one. It is known by its start time.
struct Period {
    uint24 intervalS;
    uint16 intervals;
    uint8 tariff; // the number of the tariff whose day this is, or zero
    uint24 committee; // with no tariff, the one whose meter agent reads it
    uint32 meterDeadline; // from then on, anyone may settle without readings
    uint32 finalAt; // from then on, no reading is taken
    uint32 previous; // the start of the latest earlier period that has a round
    uint24 lastRound; // the newest of its rounds
    uint16 work; // bounds the gas of settling one connection
    uint8 requests; // its flexibility rounds, of which a long one counts as several
    bool closed; // once settlement has begun, no round can join and no price can be published
    address supplier; // zero while it has only flexibility rounds
    int48 importPrice; // what a shortfall costs, unless the day has prices of its own
    int48 exportPrice;
}

uint256 constant BPS = 10_000;

/// @dev Tells whether a rule trades reductions in demand, not energy.
function isFlexibility(Rule rule) pure returns (bool) {
    return rule == Rule.FlexUniform || rule == Rule.FlexPayAsBid;
}

/// @dev Returns the time from which nothing more can join the book, not even a sealed bid.
function bookCloses(BidTerms memory terms) pure returns (uint256) {
    return uint256(terms.gateCloses) + terms.revealWindowS;
}

/// @dev Returns the time from which a proven result needs no oracle: halfway through the time to clear.
function oraclesLateAt(Terms memory terms) pure returns (uint256) {
    return (bookCloses(terms.bidding) + terms.resultDeadline) / 2;
}

/// @dev Returns the end of a round's last period.
function deliveryEnds(Terms memory terms) pure returns (uint256) {
    return terms.deliveryStart + uint256(terms.bidding.periods) * terms.bidding.periodS;
}

/// @dev Returns the end of the settlement period that begins at `start`.
function periodEnds(Period memory period, uint256 start) pure returns (uint256) {
    return start + uint256(period.intervals) * period.intervalS;
}
