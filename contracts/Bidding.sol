// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {SealedBids} from "./SealedBids.sol";
import {Parts, Role, Terms} from "./Types.sol";
import {IAccounts} from "./interfaces/IAccounts.sol";
import {ISignedBids, IStandingBids, RoundShape, SignedBid} from "./interfaces/IBidding.sol";
import {BidRules} from "./libraries/BidRules.sol";
import {Signatures} from "./libraries/Signatures.sol";
import {SignedBids} from "./libraries/SignedBids.sol";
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
        _checkGate(round);
        bytes32 domain = _domainSeparatorV4();
        for (uint256 i = 0; i < bids.length; ++i) {
            SignedBid calldata bid = bids[i];
            uint16 revision = EXCHANGE.nextRevision(round, bid.account, 0);
            bool byOwnKey = _checkSignature(domain, round, bid.account, revision, bid.payload, bid.signature);
            EXCHANGE.placeSigned(round, SignedBids.pack(bid, revision), byOwnKey ? 1 : 0);
        }
    }

    /// @inheritdoc ISignedBids
    function relayPacked(uint24 round, bytes calldata bids) external {
        _checkGate(round);
        (bytes32 domain, uint256 byOwnKeys, uint256 offset) = (_domainSeparatorV4(), 0, 0);
        for (uint256 bit = 1; offset < bids.length; bit <<= 1) {
            // slither-disable-next-line unused-return (the previous payload is not signed)
            (
                address account,
                uint16 revision,,
                bytes calldata payload,
                bytes calldata signature,
                uint256 next
            ) = SignedBids.read(bids, offset);
            // After 256 bids, the bit has left its word.
            require(next <= bids.length && bit != 0, BidRules.MalformedBid());
            offset = next;
            if (_checkSignature(domain, round, account, revision, payload, signature)) byOwnKeys |= bit;
        }
        EXCHANGE.placeSigned(round, bids, byOwnKeys);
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
        _checkGate(round);
        RoundShape memory shape = RoundShape(terms.bidding.rule, terms.bidding.periods, terms.bidding.periodS);
        StandingBid memory standing = _standing[account][keccak256(abi.encode(shape))];
        bytes32 expected = standing.fixedLoad ? terms.fixedLoadHash : standing.payloadsHash;
        require(payloads.length != 0 && keccak256(abi.encode(payloads)) == expected, NoStandingBid(account));
        uint256 lockMicro = 0;
        for (uint256 i = 0; i < payloads.length; ++i) {
            (uint8 part, bytes calldata payload) = (SafeCast.toUint8(i), payloads[i]);
            require(EXCHANGE.nextRevision(round, account, part) % 256 == 0, AlreadyBid(account));
            lockMicro += EXCHANGE.placeFor(round, account, part, payload);
        }
        require(
            lockMicro <= standing.mostLockMicro,
            StandingBidTooLarge(account, lockMicro, standing.mostLockMicro)
        );
    }

    /// @dev Refuses a bid that was not signed for its account, and tells whether the account's own key signed it.
    function _checkSignature(
        bytes32 domain,
        uint24 round,
        address account,
        uint16 revision,
        bytes calldata payload,
        bytes calldata signature
    ) private view returns (bool byOwnKey) {
        bytes32 digest = MessageHashUtils.toTypedDataHash(
            domain, keccak256(abi.encode(BID_TYPEHASH, round, account, revision, Wire.hash(payload)))
        );
        // The account's own key is tried first, which spares most bids the call to `Accounts`.
        byOwnKey = Signatures.isByKey(account, digest, signature);
        if (!byOwnKey) require(ACCOUNTS.isBidSignature(account, digest, signature), BadSignature(account));
    }

    /// @dev Refuses a metered account, because a bid in its name would sign it up for imbalance charges.
    function _checkRole(address account) private view {
        Role role = EXCHANGE.member(account).role;
        require(role == Role.Grid || role == Role.Retailer, NotGridOrRetailer(account));
    }
}
// slither-disable-end calls-loop
