// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @dev An account's acceptance of one tariff. A day is billed if it starts from `from` on and before `until`.
struct Membership {
    uint32 from;
    uint32 until; // the largest number, until the member leaves; zero if it never joined
    uint32 importW;
    uint32 exportW;
    uint32 number; // counts from 1 in the order of joining, and stays if the account joins this tariff again
}

/// @dev A position that waits for its account's first run.
struct HeldLeg {
    address account;
    bytes32 hash; // of its `Leg` and the position; see `Legs.hash`
}

/// @dev One connection in a settlement run.
struct MeterRecord {
    address account;
    /// One for each interval of the period, or none; see `Imbalance`. They replace all earlier readings.
    bytes readings;
    /// The account's positions in the order in which their rounds were paid, each after its `Leg`.
    bytes legs;
    /// The account's last bill for the period, as `Billed` gave it; empty for its first run.
    int96[] lastBill;
    /// The Merkle proof of the last bill, if only a tree has it; see `BillsCommitted`. It is ignored otherwise.
    bytes32[] proof;
}

/// @title Who has accepted which tariff
interface IMemberships {
    /// @notice An account accepted a tariff, or changed its acceptance. This is its membership now.
    event Joined(address indexed account, uint8 tariff, Membership membership);
    /// @notice An account left a tariff. Days that start before `until` are still billed.
    event Left(address indexed account, uint8 tariff, uint32 until);
    /// @notice This much of an account's balance must stay until a time.
    event CoverSet(address indexed account, uint40 coverMicro, uint32 until);

    error NotAuthorized(address caller);
    error NoSuchTariff(uint8 tariff);
    error NotMetered(address account);
    error CapacityChanged(address account, uint32 importW, uint32 exportW);
    error RejoinLeavesGap(uint256 leftAt, uint256 finalAt);
    error CoverMissing(address account, uint256 cover, uint256 free);

    /// @notice `Accounts` accepts a tariff for an owner; see `IAccounts.join`.
    function join(address account, uint8 tariff, uint32 from, uint32 importW, uint32 exportW) external;

    /// @notice `Accounts` ends an account's memberships; see `IAccounts.giveNotice`.
    function giveNotice(address account) external;

    /// @notice Returns an account's acceptance of a tariff.
    function membership(uint8 tariff, address account) external view returns (Membership memory);
}

/// @title What the meter agent does: settlement runs and their corrections
/// @notice A run bills each connection for one period: its meter against its trades in all of the period's rounds.
/// The first run also pays what those rounds held. A later run pays the difference between two bills, so any order
/// of corrections ends where one run on the last readings would.
interface IMetering is IMemberships {
    /// @notice A connection was billed. `bill` is its whole bill for the period, not the change, in token units
    /// and negative where it pays: the imbalance, the standing charge, the network fee, the tax, and then the
    /// non-delivery charge of each flexibility round, in the order of their numbers.
    event Billed(uint32 indexed period, address indexed account, bytes readings, int96[] bill);
    /// @notice The last `count` bills, which are all those of one call, are the leaves of a `BillTree`. A member's
    /// first bill is kept only there if all its readings are actual, and its first correction must prove it.
    event BillsCommitted(uint32 indexed period, bytes32 root, uint256 count);

    error NotMeter(address account);
    error PastFinalDate(uint32 periodStart, uint256 finalAt);
    error WrongPrices();
    error WrongReadings();
    error WrongRecord(address account);
    error NothingToBill(address account);
    error BillIsFinal(address account);

    /// @notice Bills connections for a period that has ended, and whose rounds are all paid or cancelled.
    /// @dev The meter agent may until the final date. With no tariff, a bill on actual readings is final at once.
    /// From the meter deadline on, anyone may make the first run of an account that has money held, with no readings.
    /// @param period The period's start.
    /// @param prices The day's published prices, if it has any and the caller is the meter agent.
    /// @param records Any of the period's connections, in any order.
    function run(uint32 period, bytes calldata prices, MeterRecord[] calldata records) external;

    /// @notice `Settlement` holds a chunk's metered positions for their accounts' first runs.
    function hold(uint32 period, HeldLeg[] calldata legs) external;

    /// @notice Returns how many accounts still have money held in a period, and how many bills it has had.
    function progress(uint32 period) external view returns (uint32 held, uint32 bills);
}
