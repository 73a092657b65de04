// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Documents} from "./Documents.sol";
import {Parts, Phase, Rule, Terms, isFlexibility} from "./Types.sol";
import {ICalendar} from "./interfaces/ICalendar.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {IPeriods} from "./interfaces/IPeriods.sol";
import {IRegistry} from "./interfaces/IRegistry.sol";
import {StoredTerms, TermsStorage} from "./libraries/StoredTerms.sol";
import {TermsRules} from "./libraries/TermsRules.sol";

/// @title Opens rounds, and keeps their terms
contract Calendar is Documents, ICalendar {
    using TermsStorage for StoredTerms;

    /// @dev Sellers prepare for a reduction that they have sold, so it stands from this long before.
    uint256 private constant DISMISSAL_NOTICE_S = 1 days;

    IExchange public immutable EXCHANGE;
    IRegistry public immutable REGISTRY;
    IPeriods public immutable PERIODS;
    address public immutable VERIFIER;

    /// @inheritdoc ICalendar
    mapping(bytes32 schedule => uint256) public scheduleCursor;
    mapping(uint24 round => StoredTerms) private _terms;

    modifier onlyOperator() {
        _checkOperator();
        _;
    }

    constructor(Parts memory parts) {
        (EXCHANGE, REGISTRY) = (IExchange(parts.exchange), IRegistry(parts.registry));
        (PERIODS, VERIFIER) = (IPeriods(parts.periods), parts.verifier);
    }

    /// @inheritdoc ICalendar
    function open(Terms memory terms, bytes calldata document) external returns (uint24) {
        if (!isFlexibility(terms.bidding.rule)) _checkOperator();
        return _open(terms, document);
    }

    /// @inheritdoc ICalendar
    function dismiss(uint24 round) external onlyOperator {
        Terms memory terms = getTerms(round);
        require(isFlexibility(terms.bidding.rule), NotARequest(round));
        uint256 deadline = terms.deliveryStart;
        if (EXCHANGE.getRound(round).phase == Phase.Cleared) deadline -= DISMISSAL_NOTICE_S;
        require(block.timestamp < deadline, TooLateToDismiss(round, deadline));
        emit RoundDismissed(round);
        PERIODS.remove(round, terms);
        EXCHANGE.dismiss(round);
    }

    /// @inheritdoc ICalendar
    function schedule(Terms memory first, uint32 everyS, bytes calldata document) external onlyOperator {
        require(everyS != 0 && !isFlexibility(first.bidding.rule), TermsRules.BadTimetable());
        _checkTerms(first);
        bytes32 id = keccak256(abi.encode(first, everyS, document));
        if (scheduleCursor[id] == 0) scheduleCursor[id] = 1;
        emit Scheduled(id, first, everyS, document);
    }

    /// @inheritdoc ICalendar
    function unschedule(bytes32 id) external onlyOperator {
        delete scheduleCursor[id];
        emit Unscheduled(id);
    }

    /// @inheritdoc ICalendar
    function openScheduled(Terms memory terms, uint32 everyS, bytes calldata document, uint32 slot)
        external
        returns (uint24)
    {
        bytes32 id = keccak256(abi.encode(terms, everyS, document));
        uint256 cursor = scheduleCursor[id];
        uint32 shiftS = slot * everyS;
        terms.bidding.gateCloses += shiftS;
        terms.deliveryStart += shiftS;
        terms.resultDeadline += shiftS;
        terms.meterDeadline += shiftS;
        require(cursor != 0 && slot + 1 >= cursor, SlotNotDue(slot));
        require(slot == 0 || block.timestamp + everyS >= terms.bidding.gateCloses, SlotNotDue(slot));
        scheduleCursor[id] = uint256(slot) + 2;
        return _open(terms, document);
    }

    /// @inheritdoc ICalendar
    function getTerms(uint24 round) public view returns (Terms memory terms) {
        terms = _terms[round].read(VERIFIER);
        terms.bidding = EXCHANGE.bidTerms(round);
    }

    // slither-disable-next-line reentrancy-benign,reentrancy-events (`start` calls no other contract)
    function _open(Terms memory terms, bytes calldata document) private returns (uint24 round) {
        _checkTerms(terms);
        uint24 id = REGISTRY.currentCommittee();
        (address dso, address supplier) = REGISTRY.backers(id);
        address sponsor = isFlexibility(terms.bidding.rule) ? msg.sender : dso;
        round = EXCHANGE.start(sponsor, id, terms.bidding, terms.resultDeadline, terms.sponsorBond);
        _terms[round].write(terms);
        emit RoundOpened(round, id, sponsor, terms, document);
        PERIODS.place(round, terms, id, supplier);
    }

    function _checkTerms(Terms memory terms) private view {
        TermsRules.check(terms, EXCHANGE.UNITS_PER_TOKEN());
        // A proof can stand in for the oracles, so no round may choose who judges one.
        require(
            terms.verifier == address(0) || (terms.verifier == VERIFIER && terms.bidding.rule == Rule.Nodal),
            BadVerifier()
        );
    }

    function _checkOperator() private view {
        require(msg.sender == REGISTRY.operator(), NotOperator(msg.sender));
    }
}
