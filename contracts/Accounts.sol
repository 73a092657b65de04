// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {IERC20} from "@openzeppelin/contracts/token/ERC20/IERC20.sol";
import {IERC20Permit} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Permit.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {ReentrancyGuardTransient} from "@openzeppelin/contracts/utils/ReentrancyGuardTransient.sol";
import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Parts} from "./Types.sol";
import {Consent, IAccounts} from "./interfaces/IAccounts.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {IMetering} from "./interfaces/IMetering.sol";
import {IRegistry} from "./interfaces/IRegistry.sol";
import {Signatures} from "./libraries/Signatures.sol";

/// @title Who speaks for an account
contract Accounts is IAccounts, EIP712, ReentrancyGuardTransient {
    using SafeERC20 for IERC20;

    struct Recovery {
        address recovery;
        uint32 delayS;
        uint40 takeoverAt; // zero unless a recovery has been started
    }

    uint256 private constant LEAST_DELAY_S = 1 days;
    /// @dev An owner may sign several actions ahead. Voiding skips more nonces than it could ever have signed.
    uint256 private constant VOIDED_NONCES = 2 ** 32;

    bytes32 private constant WITHDRAWAL_TYPEHASH =
        keccak256("Withdrawal(address account,address to,uint96 amount,uint256 nonce,uint256 deadline)");
    bytes32 private constant JOINING_TYPEHASH = keccak256(
        "Joining(address account,uint8 tariff,uint32 from,uint32 importW,uint32 exportW,uint256 nonce,uint256 deadline)"
    );
    bytes32 private constant LEAVING_TYPEHASH =
        keccak256("Leaving(address account,uint256 nonce,uint256 deadline)");
    bytes32 private constant BIDDING_KEY_TYPEHASH =
        keccak256("BiddingKey(address account,address key,uint256 nonce,uint256 deadline)");
    bytes32 private constant RECOVERY_TYPEHASH =
        keccak256("Recovery(address account,address recovery,uint32 delayS,uint256 nonce,uint256 deadline)");
    bytes32 private constant VETO_TYPEHASH =
        keccak256("Veto(address account,uint256 nonce,uint256 deadline)");
    bytes32 private constant VOIDING_TYPEHASH =
        keccak256("Voiding(address account,uint256 nonce,uint256 deadline)");

    IExchange public immutable EXCHANGE;
    IRegistry public immutable REGISTRY;
    IMetering public immutable METERING;

    /// @notice The nonce that an account's next signed action must name.
    mapping(address account => uint256) public nonces;
    /// @notice An account's bidding key, or zero.
    mapping(address account => address) public biddingKeyOf;
    /// @notice An account's recovery address and delay, and when a takeover that has been started is due.
    mapping(address account => Recovery) public recoveryOf;
    mapping(address account => address) private _newOwners;

    constructor(Parts memory parts) EIP712("te-chain", "2") {
        (EXCHANGE, REGISTRY) = (IExchange(parts.exchange), IRegistry(parts.registry));
        METERING = IMetering(parts.metering);
    }

    /// @inheritdoc IAccounts
    function depositWithPermit(
        address account,
        uint256 amount,
        uint256 deadline,
        uint8 v,
        bytes32 r,
        bytes32 s
    ) external nonReentrant {
        IERC20 token = EXCHANGE.TOKEN();
        IERC20Permit permits = IERC20Permit(address(token));
        // Some tokens accept any call. Without this check, anyone could use an allowance that such a token holds.
        uint256 nonce = permits.nonces(account);
        permits.permit(account, address(this), amount, deadline, v, r, s);
        require(permits.nonces(account) > nonce, PermitNotUsed());
        uint256 before = token.balanceOf(address(this));
        // slither-disable-next-line arbitrary-send-erc20-permit (the permit has just been used)
        token.safeTransferFrom(account, address(this), amount);
        uint256 received = token.balanceOf(address(this)) - before;
        token.forceApprove(address(EXCHANGE), received);
        EXCHANGE.deposit(account, received);
    }

    /// @inheritdoc IAccounts
    function withdraw(address account, address to, uint96 amount, Consent calldata consent) external {
        _authorize(account, abi.encode(WITHDRAWAL_TYPEHASH, account, to, amount), consent);
        EXCHANGE.withdrawFor(account, to, amount);
    }

    /// @inheritdoc IAccounts
    function join(
        address account,
        uint8 tariff,
        uint32 from,
        uint32 importW,
        uint32 exportW,
        Consent calldata consent
    ) external {
        _authorize(account, abi.encode(JOINING_TYPEHASH, account, tariff, from, importW, exportW), consent);
        METERING.join(account, tariff, from, importW, exportW);
    }

    /// @inheritdoc IAccounts
    function giveNotice(address account, Consent calldata consent) external {
        // A member that has moved out may never give notice. A relayed signature is still used up.
        if (consent.deadline != 0 || msg.sender != REGISTRY.operator()) {
            _authorize(account, abi.encode(LEAVING_TYPEHASH, account), consent);
        }
        METERING.giveNotice(account);
    }

    /// @inheritdoc IAccounts
    function nameBiddingKey(address account, address key, Consent calldata consent) external {
        _authorize(account, abi.encode(BIDDING_KEY_TYPEHASH, account, key), consent);
        _nameBiddingKey(account, key);
    }

    /// @inheritdoc IAccounts
    function nameRecovery(address account, address recovery, uint32 delayS, Consent calldata consent)
        external
    {
        _authorize(account, abi.encode(RECOVERY_TYPEHASH, account, recovery, delayS), consent);
        require(recovery == address(0) || delayS >= LEAST_DELAY_S, BadRecoveryDelay(LEAST_DELAY_S));
        recoveryOf[account] = Recovery(recovery, delayS, 0);
        emit RecoveryNamed(account, recovery, delayS);
    }

    /// @inheritdoc IAccounts
    function vetoRecovery(address account, Consent calldata consent) external {
        _authorize(account, abi.encode(VETO_TYPEHASH, account), consent);
        recoveryOf[account].takeoverAt = 0;
        emit RecoveryVetoed(account);
    }

    /// @inheritdoc IAccounts
    function voidSignatures(address account, Consent calldata consent) external {
        _authorize(account, abi.encode(VOIDING_TYPEHASH, account), consent);
        _voidSignatures(account, false);
    }

    /// @inheritdoc IAccounts
    function startRecovery(address account) external {
        Recovery storage plan = _recoveryByCaller(account);
        plan.takeoverAt = SafeCast.toUint40(block.timestamp + plan.delayS);
        emit RecoveryStarted(account, plan.takeoverAt);
    }

    /// @inheritdoc IAccounts
    function finishRecovery(address account) external {
        uint256 takeoverAt = _recoveryByCaller(account).takeoverAt;
        require(takeoverAt != 0 && block.timestamp >= takeoverAt, RecoveryNotDue(takeoverAt));
        delete recoveryOf[account];
        _newOwners[account] = msg.sender;
        emit Recovered(account, msg.sender);
        _nameBiddingKey(account, address(0));
        _voidSignatures(account, true);
    }

    /// @inheritdoc IAccounts
    function isBidSignature(address account, bytes32 digest, bytes calldata signature)
        external
        view
        returns (bool)
    {
        address key = biddingKeyOf[account];
        return (key != address(0) && Signatures.isBy(key, digest, signature))
            || Signatures.isBy(ownerOf(account), digest, signature);
    }

    /// @inheritdoc IAccounts
    function ownerOf(address account) public view returns (address) {
        address newOwner = _newOwners[account];
        return newOwner == address(0) ? account : newOwner;
    }

    /// @dev Requires that the owner is the caller, or has signed the action. A signature works once.
    /// @param action The action's type hash and fields, encoded, without the nonce and the deadline.
    function _authorize(address account, bytes memory action, Consent calldata consent) private {
        address owner = ownerOf(account);
        if (consent.deadline == 0) {
            require(msg.sender == owner, NotOwner(account, msg.sender));
            return;
        }
        require(block.timestamp <= consent.deadline, SignatureExpired(consent.deadline));
        bytes32 hash = keccak256(bytes.concat(action, abi.encode(nonces[account]++, consent.deadline)));
        require(Signatures.isBy(owner, _hashTypedDataV4(hash), consent.signature), BadSignature(account));
    }

    function _nameBiddingKey(address account, address key) private {
        biddingKeyOf[account] = key;
        emit BiddingKeyNamed(account, key);
    }

    function _voidSignatures(address account, bool recovered) private {
        nonces[account] += VOIDED_NONCES;
        emit SignaturesVoided(account);
        EXCHANGE.voidSignatures(account, recovered);
    }

    function _recoveryByCaller(address account) private view returns (Recovery storage plan) {
        plan = recoveryOf[account];
        require(msg.sender == plan.recovery, NotRecovery(msg.sender));
    }
}
