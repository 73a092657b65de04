// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {BidTerms, Role} from "../Types.sol";
import {IBook, IRounds} from "./IBook.sol";
import {IEscrow} from "./IEscrow.sol";

/// @title What the other contracts of a deployment may ask of the exchange
/// @notice Each function names the one contract that may call it.
interface IExchange is IEscrow, IRounds, IBook {
    error NotAuthorized(address caller);
    error ForeignPart(address part);

    /// @notice `Registry` sets an account's role, bus and capacity.
    function setConnection(address account, Role role, uint16 bus, uint32 importW, uint32 exportW) external;

    /// @notice `Accounts` withdraws for an owner, as `withdraw` would.
    function withdrawFor(address account, address to, uint96 amount) external;

    /// @notice `Accounts` voids the bids and trades that an account has signed so far.
    /// @param recovered Whether its own key has lost its powers too. Its pledge then returns to its free balance.
    function voidSignatures(address account, bool recovered) external;

    /// @notice `Bidding` withdraws an account's open bid and locks its reveal bond. No open bid is taken meanwhile.
    function seal(uint24 round, address account, uint48 bondMicro) external;

    /// @notice `Bidding` ends a sealed bid, and credits its bond to `to`.
    function unseal(uint24 round, address account, address to) external;

    /// @notice `Bidding` places a bid for an account. It has checked the time.
    /// @return lockMicro The collateral that the bid took.
    function placeFor(uint24 round, address account, uint8 part, bytes calldata payload)
        external
        returns (uint256 lockMicro);

    /// @notice `Bidding` places or cancels bids whose signatures and time it has checked. The exchange checks that
    /// each names its account's `nextRevision`.
    /// @param bids As in `relayPacked`.
    /// @param byOwnKeys A bit for each bid, lowest first: whether the account's own key signed it. That key loses
    /// its power when the account is recovered.
    function placeSigned(uint24 round, bytes calldata bids, uint256 byOwnKeys) external;

    /// @notice `Calendar` starts a round, and takes the sponsor's bond: a requester's from its free balance, and
    /// the DSO's from its pledge.
    function start(
        address sponsor,
        uint24 committee,
        BidTerms calldata bidding,
        uint32 resultDeadline,
        uint96 bond
    ) external returns (uint24 round);

    /// @notice `Calendar` cancels a request that the operator dismisses, unless it is cancelled already.
    /// @dev Its gate and its reveal window become zero, so that its book cannot change once it can be released.
    function dismiss(uint24 round) external;

    /// @notice `Clearing` records that a round has its result, which is paid no sooner than `payableAt`.
    function markCleared(uint24 round, uint32 payableAt) external;

    /// @notice `Clearing` cancels a cleared round for the arbiter, before it is payable.
    function voidRound(uint24 round) external;

    /// @notice `Settlement` pays out one chunk of a round.
    /// @param payouts See `Payouts`. One that is marked as held waits for `payHeld`.
    /// @param counterparty The other side of their imbalances.
    /// @param last Whether this ends the round.
    function pay(
        uint24 round,
        bytes calldata payouts,
        address counterparty,
        address provider,
        uint96 toProvider,
        bool last
    ) external;

    /// @notice `Metering` ends an account's held collateral, credits what it is due, and settles its bill.
    /// @param gainUnits What `counterparty` owes the account, or is owed by it if negative.
    function payHeld(
        address account,
        uint56 lockMicro,
        uint96 dueUnits,
        address counterparty,
        int256 gainUnits
    ) external;

    /// @notice `Metering` has `payer` pay `payee`, or the reverse if the amount is negative.
    function transfer(address payer, address payee, int256 units) external;

    /// @notice `Metering` sets what must stay in an account's balance, and until when.
    function setCover(address account, uint40 coverMicro, uint32 until) external;
}

/// @title What every other contract of a deployment has in common
interface IExchangePart {
    /// @notice Returns the exchange that it was made for.
    function EXCHANGE() external view returns (IExchange);
}
