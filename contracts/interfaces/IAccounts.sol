// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @dev An owner's consent to one action. It is empty if the owner sends the transaction itself. Otherwise the
/// owner signs the action's EIP-712 type, which ends in the account's nonce and this deadline.
struct Consent {
    uint256 deadline;
    bytes signature;
}

/// @title What an owner decides about its account, by transaction or by signature
/// @notice An account's owner is the account itself, until its recovery address takes over. Keys and contract
/// wallets (ERC-1271) can both sign.
interface IAccounts {
    /// @notice An account named a bidding key, or revoked it by naming the zero address.
    event BiddingKeyNamed(address indexed account, address key);
    /// @notice An account named a recovery address, or dropped it by naming the zero address.
    event RecoveryNamed(address indexed account, address recovery, uint32 delayS);
    /// @notice The recovery address asked to take over, and may from `takeoverAt` on.
    event RecoveryStarted(address indexed account, uint256 takeoverAt);
    /// @notice The owner stopped a recovery.
    event RecoveryVetoed(address indexed account);
    /// @notice The recovery address is now the account's owner.
    event Recovered(address indexed account, address owner);
    /// @notice Nothing that was signed for an account so far can be used any more.
    event SignaturesVoided(address indexed account);

    error NotOwner(address account, address caller);
    error BadSignature(address account);
    error SignatureExpired(uint256 deadline);
    error PermitNotUsed();
    error NotRecovery(address caller);
    error BadRecoveryDelay(uint256 leastS);
    error RecoveryNotDue(uint256 takeoverAt);

    /// @notice Deposits an account's own tokens by its ERC-2612 permit, so that it needs no gas. Anyone may.
    /// @param account Who signed the permit, pays the tokens and is credited.
    /// @param amount In token units, as in the permit, whose spender is this contract.
    /// @param deadline As in the permit.
    /// @param v Part of the permit's signature, as are `r` and `s`.
    function depositWithPermit(
        address account,
        uint256 amount,
        uint256 deadline,
        uint8 v,
        bytes32 r,
        bytes32 s
    ) external;

    /// @notice Sends tokens from an account's free balance; see `IEscrow.withdraw`.
    /// @dev `Withdrawal(address account,address to,uint96 amount,uint256 nonce,uint256 deadline)`
    function withdraw(address account, address to, uint96 amount, Consent calldata consent) external;

    /// @notice Accepts a tariff, so that every kWh of the account's meter is billed. Its cover must be free.
    /// @dev `Joining(address account,uint8 tariff,uint32 from,uint32 importW,uint32 exportW,uint256 nonce,uint256 deadline)`
    /// @param tariff The tariff's number.
    /// @param from Days that start at or after this time are billed.
    /// @param importW The registered capacity, as is `exportW`. No reading beyond it is billed.
    function join(
        address account,
        uint8 tariff,
        uint32 from,
        uint32 importW,
        uint32 exportW,
        Consent calldata consent
    ) external;

    /// @notice Leaves every tariff. Today is the last day billed, and the cover stays until its final date.
    /// @dev `Leaving(address account,uint256 nonce,uint256 deadline)`. The operator may also call it.
    function giveNotice(address account, Consent calldata consent) external;

    /// @notice Names a key that can sign the account's bids and trades, and do nothing else.
    /// @dev `BiddingKey(address account,address key,uint256 nonce,uint256 deadline)`
    /// @param key It replaces any earlier one. The zero address only revokes.
    function nameBiddingKey(address account, address key, Consent calldata consent) external;

    /// @notice Names an address that can take the account over, if the owner does not veto that in time.
    /// @dev `Recovery(address account,address recovery,uint32 delayS,uint256 nonce,uint256 deadline)`
    /// @param recovery It replaces any earlier one, and stops a recovery. The zero address names none.
    /// @param delayS How long the owner has to veto; at least a day.
    function nameRecovery(address account, address recovery, uint32 delayS, Consent calldata consent) external;

    /// @notice Stops a recovery that has been started.
    /// @dev `Veto(address account,uint256 nonce,uint256 deadline)`
    function vetoRecovery(address account, Consent calldata consent) external;

    /// @notice Voids every bid, trade and action that has been signed for the account and not yet used.
    /// @dev `Voiding(address account,uint256 nonce,uint256 deadline)`
    function voidSignatures(address account, Consent calldata consent) external;

    /// @notice Starts the delay before a takeover. Only the recovery address may.
    function startRecovery(address account) external;

    /// @notice Makes the recovery address the owner, once the delay has passed. Only it may.
    /// @dev The earlier owner, the bidding key and all signatures lose their power.
    function finishRecovery(address account) external;

    /// @notice Returns who decides for an account.
    function ownerOf(address account) external view returns (address);

    /// @notice Returns the key that may sign an account's bids and trades, or zero.
    function biddingKeyOf(address account) external view returns (address);

    /// @notice Tells whether an account's owner or its bidding key signed a digest.
    function isBidSignature(address account, bytes32 digest, bytes calldata signature)
        external
        view
        returns (bool);
}
