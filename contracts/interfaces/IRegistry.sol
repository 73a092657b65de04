// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Committee, Role} from "../Types.sol";

/// @dev All that counting an oracle's approval needs, in one storage slot. It is zero for any other account.
struct Seat {
    uint32 bit; // a different one for each oracle of the committee
    uint8 quorum;
}

/// @title What the operator decides: who may bid, and who serves the rounds
/// @notice The operator has no power over a balance, or over the terms, committee and bids of an open round.
/// It can dismiss a flexibility round; see `ICalendar`.
interface IRegistry {
    /// @notice An account was admitted, changed or removed.
    event Registered(
        address indexed account,
        Role role,
        uint16 bus,
        uint32 importW,
        uint32 exportW,
        string name,
        string busName
    );
    /// @notice A committee serves the rounds that open from now on.
    event Appointed(uint256 indexed id, Committee committee);

    error BadCommittee();
    error CannotRenounce();

    /// @notice Admits, changes or removes a participant. Only the operator may.
    /// @param account The participant. If it is removed, its bids stand and its money stays its own.
    /// @param role What it may do. `Role.None` removes it.
    /// @param bus An index into the buses of the rounds' network.
    /// @param importW The most that it may buy, in watts.
    /// @param exportW The most that it may sell, in watts.
    /// @param name What statements call it. This is public.
    /// @param busName The bus's name in the network.
    function register(
        address account,
        Role role,
        uint16 bus,
        uint32 importW,
        uint32 exportW,
        string calldata name,
        string calldata busName
    ) external;

    /// @notice Sets the committee of the rounds that open from now on. Only the operator may.
    /// @param next Its oracles must be in ascending order, and at most 32.
    function appoint(Committee memory next) external;

    /// @notice Returns the operator.
    function operator() external view returns (address);

    /// @notice Returns how often the operator has registered an account.
    function registrationCount(address account) external view returns (uint256);

    /// @notice Returns the number of the newest committee.
    function currentCommittee() external view returns (uint24);

    /// @notice Returns a committee by its number.
    function committee(uint256 id) external view returns (Committee memory);

    /// @notice Returns an account's seat among a committee's oracles, for less gas than `committee`.
    function seat(uint256 id, address account) external view returns (Seat memory);

    /// @notice Returns a committee's arbiter, or zero, likewise.
    function arbiter(uint256 id) external view returns (address);

    /// @notice Returns who meters a committee's rounds and who shares in their earn split, likewise.
    function settlers(uint256 id) external view returns (address meter, address provider);

    /// @notice Returns who gives the bond of a committee's market rounds and who supplies them, likewise.
    function backers(uint256 id) external view returns (address dso, address supplier);
}
