// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {SealedBids} from "./SealedBids.sol";
import {Parts, Role, Terms} from "./Types.sol";
import {IAccounts} from "./interfaces/IAccounts.sol";
import {ISignedBids, IStandingBids, RoundShape, SignedBid} from "./interfaces/IBidding.sol";
import {Signatures} from "./libraries/Signatures.sol";
import {Wire} from "./libraries/Wire.sol";

/// @title The ways to bid besides one's own open transaction: signed, standing and sealed
// The loops call only the deployment's own contracts.
// slither-disable-start calls-loop
contract Bidding is SealedBids, ISignedBids, IStandingBids, EIP712 {
    struct StandingBid {
        bytes32 payloadsHash;
        bool fixedLoad;
        uint48 mostLockMicro;
    }

    bytes32 private constant BID_TYPEHASH =
        keccak256("Bid(uint24 round,address account,uint16 revision,bytes payload)");

    IAccounts public immutable ACCOUNTS;

    mapping(address account => mapping(bytes32 shape => StandingBid)) private _standing;

    constructor(Parts memory parts) SealedBids(parts) EIP712("te-chain", "2") {
        ACCOUNTS = IAccounts(parts.accounts);
    }

    /// @inheritdoc ISignedBids
    function relay(uint24 round, SignedBid[] calldata bids) external {
        _checkGate(round, EXCHANGE.bidTerms(round));
        for (uint256 i = 0; i < bids.length; ++i) {
            SignedBid calldata signed = bids[i];
            (address account, bytes calldata payload) = (signed.account, signed.payload);
            (uint16 revision, bool recovered) = EXCHANGE.signingState(round, account);
            bytes32 digest = _hashTypedDataV4(
                keccak256(abi.encode(BID_TYPEHASH, round, account, revision, Wire.hash(payload)))
            );
            // The account's own key is tried first, which spares most bids the call to `Accounts`.
            if (recovered || !Signatures.isByKey(account, digest, signed.signature)) {
                require(ACCOUNTS.isBidSignature(account, digest, signed.signature), BadSignature(account));
            }
            // slither-disable-next-line unused-return (any collateral that is free will do)
            EXCHANGE.placeFor(round, account, 0, signed.previous, payload);
        }
    }

    /// @inheritdoc IStandingBids
    function leaveStandingBid(
        address account,
        RoundShape calldata shape,
        bytes[] calldata payloads,
        bool fixedLoad,
        uint48 mostLockMicro
    ) external {
        require(msg.sender == ACCOUNTS.ownerOf(account), IAccounts.NotOwner(account, msg.sender));
        if (fixedLoad || payloads.length != 0) _checkRole(account);
        _standing[account][keccak256(abi.encode(shape))] =
            StandingBid(keccak256(abi.encode(payloads)), fixedLoad, mostLockMicro);
        emit StandingBidLeft(account, shape, payloads, fixedLoad, mostLockMicro);
    }

    /// @inheritdoc IStandingBids
    function placeStandingBid(uint24 round, address account, bytes[] calldata payloads) external {
        _checkRole(account);
        Terms memory terms = CALENDAR.getTerms(round);
        _checkGate(round, terms.bidding);
        RoundShape memory shape = RoundShape(terms.bidding.rule, terms.bidding.periods, terms.bidding.periodS);
        StandingBid memory standing = _standing[account][keccak256(abi.encode(shape))];
        bytes32 expected = standing.fixedLoad ? terms.fixedLoadHash : standing.payloadsHash;
        require(payloads.length != 0 && keccak256(abi.encode(payloads)) == expected, NoStandingBid(account));
        uint256 lockMicro = 0;
        for (uint256 i = 0; i < payloads.length; ++i) {
            (uint8 part, bytes calldata payload) = (SafeCast.toUint8(i), payloads[i]);
            require(EXCHANGE.nextRevision(round, account, part) % 256 == 0, AlreadyBid(account));
            lockMicro += EXCHANGE.placeFor(round, account, part, payload[:0], payload);
        }
        require(
            lockMicro <= standing.mostLockMicro,
            StandingBidTooLarge(account, lockMicro, standing.mostLockMicro)
        );
    }

    /// @dev Refuses a metered account, because a bid in its name would sign it up for imbalance charges.
    function _checkRole(address account) private view {
        Role role = EXCHANGE.member(account).role;
        require(role == Role.Grid || role == Role.Retailer, NotGridOrRetailer(account));
    }
}
// slither-disable-end calls-loop
