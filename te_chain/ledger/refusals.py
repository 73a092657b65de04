"""A contract's refusal as a sentence that says what to do."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from eth_abi.exceptions import DecodingError

from te_chain.chain import Reverted
from te_chain.core.errors import ChainError
from te_chain.core.units import format_units, to_kwh, to_price
from te_chain.ledger.compiled import VERSION
from te_chain.ledger.contract import items, unpack
from te_chain.ledger.deployment import CONTRACTS_BY_VERSION
from te_chain.ledger.records import Phase

_TOO_LARGE = "an amount is larger than the contracts can hold. Use a smaller one."
_AGAIN = "Clear the round again from its book on the ledger."
_BUS = "the bus of index {bus}"

SENTENCES = {
    # Money
    "InsufficientFunds": "{account} needs {needed} but has {free} free. Deposit more, or ask for less.",
    "InsufficientPledge": (
        "the DSO has pledged {pledged}, and the round needs a bond of {needed}. The DSO must add "
        "the rest with `te-chain deposit AMOUNT --pledge`."
    ),
    "InDebt": "{account} owes {debt} and must pay that first. Run `te-chain deposit --repay`.",
    "BadRecipient": "tokens cannot go to that address. Name an ordinary account.",
    "UnsupportedToken": "the token has more than 18 decimals. Choose another.",
    "SafeERC20FailedOperation": (
        "the token refused the transfer. Check the balance, and that the account is not blocked."
    ),
    "ERC20InsufficientBalance": (
        "{sender} holds {balance} of the token and needs {needed}. Get more, or deposit less."
    ),
    "ERC20InsufficientAllowance": "the escrow may take {allowance} and needs {needed}. Approve it for more.",
    "SafeCastOverflowedUintDowncast": f"{_TOO_LARGE} One bid locks at most 2^48 millionths of a token.",
    "SafeCastOverflowedIntDowncast": _TOO_LARGE,
    "SafeCastOverflowedUintToInt": _TOO_LARGE,
    "BadSignature": (
        "the signature of {account} does not fit. It was used already, or was made for another round, "
        "deployment or chain. Sign again."
    ),
    "SignatureExpired": "the signature ran out at {deadline}. Sign again.",
    "CoverNeeded": (
        "{account} must keep {cover} as its tariff's cover, so it can use only {spare}. Deposit more, or ask "
        "for less. The cover is freed once it has left and its days are final."
    ),
    "PermitNotUsed": "the token has no ERC-2612 permits. Approve the escrow and deposit by transaction.",
    "ERC2612ExpiredSignature": "the permit ran out at {deadline}. Sign again.",
    "ERC2612InvalidSigner": "the permit was used already, or names another amount. Sign again.",
    # Accounts
    "NotOwner": "{caller} is not the owner of {account}. Use the owner's key.",
    "AccountRecovered": "the recovery address of {account} has taken it over. Use that key.",
    "NotRecovery": "{caller} is not this account's recovery address. Use that key.",
    "BadRecoveryDelay": "a recovery's delay is at least {leastS} s, so that the owner can veto it.",
    "RecoveryNotDue": "the takeover is not due (its time: {takeoverAt}). Start it, and wait for its delay.",
    # Tariffs
    "BadTariff": (
        "a tariff runs from one local midnight to a later one, with intervals of at least five minutes that "
        "fill each day. It waits at most 90 days for readings, and is final after that and within two years."
    ),
    "SupplierUnwilling": (
        "{supplier} has not offered to supply on these terms, with {meter} as the meter agent. It does so "
        "with `te-chain supply --highest-price {highestPrice}`."
    ),
    "TariffTooEarly": (
        "a tariff cannot start or end before {earliest}, as a day before then has begun or has a round. "
        "Choose a later day. If a flexibility request is in the way, see `te-chain dismiss`."
    ),
    "NoSuchDay": "no day of the tariff starts at {start}. Check the date and the time zone.",
    "NoSuchTariff": "there is no tariff {tariff}. See `te-chain status`.",
    "WrongPrices": "these are not the day's prices, one pair for each interval. Run the command again.",
    "PricesFixed": "the day from {periodStart} has its prices or has been settled, so they cannot change.",
    "PriceOutsideTariff": (
        "the price {price} in interval {interval} is outside the tariff's bounds, {lowest} to {highest}. "
        "Wider bounds need a new tariff, which members must accept."
    ),
    "NotMetered": "{account} is not registered as a player, so it has no meter to bill. Ask the operator.",
    "CapacityChanged": "the registered capacity of {account} has changed. Check it, and join again.",
    "RejoinLeavesGap": (
        "this account left at {leftAt}, and those days can be corrected until {finalAt}. Join from the time "
        "of leaving, or wait until then."
    ),
    "CoverMissing": "the tariff asks {account} for a cover of {cover}, and it has {free} free. Deposit more.",
    # Settlement periods
    "Straddles": (
        "the round would lie partly in the settlement period from {periodStart}, and partly outside it. Keep "
        "it within one day of the tariff, or within or apart from the rounds that are open."
    ),
    "NotWholeIntervals": (
        "flexibility round {round} must cover whole metering intervals of {intervalS} s. Change the times, "
        "or see `te-chain dismiss` if that round is in the way."
    ),
    "PeriodClosed": "the settlement period from {periodStart} is under way, so its rounds are fixed.",
    "NotARequest": "round {round} is not a flexibility request, and only those can be dismissed.",
    "NotInPeriod": "round {round} is cancelled already, and is in no settlement period.",
    "TooLateToDismiss": "round {round} could be dismissed only until {deadline}.",
    "PeriodFull": "the period from {periodStart} has as many rounds as can be settled. Use longer rounds.",
    "ResultTooLate": (
        "the round's result must be final before its settlement period's meter deadline, {meterDeadline}."
    ),
    "NoSuchPeriod": "no settlement period starts at {periodStart}.",
    "PeriodNotOver": "this settlement period is metered once it ends, at {end}.",
    "RoundUnpaid": "round {round} must end before its period is metered. Run `te-chain settle`.",
    "PastFinalDate": "the period from {periodStart} has been final since {finalAt}, and takes no readings.",
    "WrongRecord": "the record of {account} is out of date. Run the command again.",
    "NothingToBill": "{account} has neither accepted the tariff for this day nor bid in it.",
    "BillIsFinal": "{account} has been billed on actual readings, which is final where there is no tariff.",
    # Roles
    "CannotRenounce": "a market must keep an operator. Transfer the ownership instead.",
    "NotArbiter": "{account} is not this round's arbiter. Use the key of the one that was when it opened.",
    "OwnableUnauthorizedAccount": "{account} is not the operator. Use the operator's key.",
    "NotOperator": "{account} is not the operator. Use the operator's key.",
    "NotRequester": (
        "{account} is not registered as a requester, who opens and pays for a flexibility round. Use a "
        "requester's key, or ask the operator to register this one with `--role requester`."
    ),
    "NotOracle": "{account} is not an oracle of this round. Use the key of one that was when it opened.",
    "NotMeter": "{account} is not this round's meter agent. Use the key of the one that was when it opened.",
    "NotRegistered": "{account} is not registered to bid. Ask the operator to run `te-chain register`.",
    "NotAuthorized": "only te-chain's own contracts may call this. Use the commands instead.",
    "BadCommittee": (
        "a committee needs 1 to 32 distinct oracles, a quorum among them, a meter agent, a DSO and a "
        "provider."
    ),
    "ForeignPart": "another transaction of the operator's came between the contracts. Deploy again.",
    # Opening
    "BadPeriods": "a round needs at least one period, of at most a day. Change the period length.",
    "BadPrices": (
        "the price floor is above the cap, or the surplus price above the shortfall price. Change them."
    ),
    "BadTimetable": (
        "the times are out of order. The gate must be in the future, then come the result deadline and "
        "the meter deadline, which follows delivery and is within 90 days. A flexibility event starts "
        "after its result deadline."
    ),
    "BadEarnSplit": (
        "the tiers' bounds must rise through zero, and no share may pass 100%. Change the earn split."
    ),
    "BadRequest": (
        "a flexibility round has one period, no negative prices, and an escrow of its request times its "
        "reward."
    ),
    "BadVerifier": "only a nodal round can be proven, and only by the deployment's own verifier.",
    "SlotNotDue": "round {slot} of the schedule is open already, is not due yet, or is no longer scheduled.",
    # Bidding
    "GateClosed": (
        "round {round} takes no bids (its gate: {closedAt}). See `te-chain status` for one that is open."
    ),
    "WrongTerms": "round {round} does not have the terms that the bid quotes. Read it again, and bid again.",
    "MalformedBid": "a bid has 1 to 1,024 orders and at most 2,048 bytes of details. Make it smaller.",
    "BadOrder": (
        "order {index} has no quantity, or a period, side or kind that this round does not have. Correct it."
    ),
    "WrongBus": (
        "order {index} is not at the participant's own bus in this round's network. Bid at the registered"
        " bus, or ask the operator to change the registration."
    ),
    "PriceOutOfRange": (
        "order {index} has a price of {price}, outside the round's {floor} to {cap}. Change the price."
    ),
    "OverCapacity": (
        "with order {index} the bid comes to {quantityJ} in a period, and the connection allows "
        "{capacityJ}. Bid less, or ask the operator for more capacity."
    ),
    "TooManyRevisions": "{account} has changed its bid 255 times in this round. It can still cancel.",
    "MustAmend": (
        "{account}'s orders may have traded already. Amend the standing bid instead of replacing it."
    ),
    "AmendmentWeakensOrder": (
        "order {index} may have traded already, so it must stay, at a price no worse. Withdraw what "
        "remains of it instead."
    ),
    "BidIsSealed": "{account} has a sealed bid in this round. Cancel that before bidding openly.",
    "NotGridOrRetailer": "{account} is neither the grid nor a retailer, so it cannot leave a standing bid.",
    "NoStandingBid": "{account} has left no such standing bid for a round of this kind and length.",
    "AlreadyBid": "{account} has bid or cancelled in this round, so its standing bid does not apply.",
    "StandingBidTooLarge": "the standing bid of {account} would lock more than it allows for one round.",
    "NotSealed": "round {round} takes no sealed bids. Bid openly.",
    "NoCommitment": "{account} has no sealed bid waiting in this round.",
    "CommitmentMismatch": (
        "these orders are not the ones that were sealed. Reveal the same file with the same key."
    ),
    "NotRevealTime": "sealed bids are revealed from {from} until {until}.",
    # Results
    "NotClearingTime": (
        "round {round} takes results only between the close of its book and its deadline, until one is "
        "accepted."
    ),
    "ChunkOutOfTurn": "chunk {index} of this result is posted already. Go on with the next.",
    "NotAsCommitted": f"this chunk is not the one that the result's header names. {_AGAIN}",
    "MalformedChunk": f"the chunk's fills do not match its orders. {_AGAIN}",
    "ChunkTooLarge": "the chunk could not be settled in one block. Post it in smaller ones.",
    "BidNotReplaced": f"the result leaves out the standing bid of {{account}}. {_AGAIN}",
    "BookIncomplete": f"the result does not cover exactly the bids submitted. {_AGAIN}",
    "Overfilled": f"{{account}}'s order {{index}} of {{orderedJ}} is filled with {{filledJ}}. {_AGAIN}",
    "LimitPriceBroken": (
        f"{{account}}'s order {{index}} trades at {{price}}, past its limit of {{limit}}. {_AGAIN}"
    ),
    "PriceOutOfBounds": (
        f"{{account}}'s order {{index}} trades at {{price}}, outside the floor and cap. {_AGAIN}"
    ),
    "InTheMoneyUnfilled": (
        f"{{account}}'s order {{index}} at {{limit}} is not filled whole at a price of {{price}}. {_AGAIN}"
    ),
    "FixedLoadUnserved": f"{{account}}'s order {{index}} is fixed load, and is not filled whole. {_AGAIN}",
    "IndivisibleOrderSplit": f"{{account}}'s order {{index}} is filled below its minimum quantity. {_AGAIN}",
    "NotPaidAsBid": f"{{account}}'s order {{index}} is paid {{price}} and asked {{limit}}. {_AGAIN}",
    "PriceMissing": f"the result has no price for one of the orders. {_AGAIN}",
    "WrongUplift": f"the uplift of {{account}} is not what makes its storage whole. {_AGAIN}",
    "TradeNotSigned": "{account} did not sign trade {index}. Leave that party's trades out.",
    "TradeRepeated": f"{{account}}'s side of trade {{index}} appears twice. {_AGAIN}",
    "TradeUnmatched": f"a trade appears for only one of its parties. {_AGAIN}",
    "EnergyImbalance": (
        f"in period {{period}} energy sold less bought is {{soldLessBoughtJ}}, and the declared losses are"
        f" {{declaredJ}}. {_AGAIN}"
    ),
    "LossesOutOfBounds": (
        "the losses of {declaredJ} in period {period} are outside the round's bound of {boundJ}. If they "
        "are right, open rounds with a wider bound."
    ),
    "RequestExceeded": f"the result accepts {{acceptedJ}}, and {{requestJ}} was requested. {_AGAIN}",
    "MoneyNotConserved": (
        "the result pays out {paidOut} more than it takes in, and the bond covers {bond}. If it is right,"
        " open rounds with a larger DSO bond."
    ),
    "ResultNotChecked": "that result has not been posted whole for this round. Post all its chunks first.",
    "ResultNotProven": "the verifier has not proven that result. Post its proof first.",
    "OraclesNotLate": "a result needs the oracles' signatures until {lateAt}.",
    "TooLateToVoid": "round {round} has been payable since {payableAt}, so its result stands.",
    # Proofs
    "PowerMismatch": f"in period {{period}}, the proof's power flow does not balance at {_BUS}. {_AGAIN}",
    "FalseLosses": f"the losses declared for period {{period}} are not the power flow's. {_AGAIN}",
    "VoltageLimitBroken": f"in period {{period}}, the voltage at {_BUS} is outside its limits. {_AGAIN}",
    "LineLimitBroken": f"in period {{period}}, a line at {_BUS} carries more than its limit. {_AGAIN}",
    "InventedCongestion": f"in period {{period}}, a limit at {_BUS} is priced but does not bind. {_AGAIN}",
    "VoltagePriceTooHigh": f"in period {{period}}, a voltage limit is priced but does not bind. {_AGAIN}",
    "UnknownLimit": f"in period {{period}}, the proof prices a limit that the network lacks. {_AGAIN}",
    "MultiplierOutOfRange": f"in period {{period}}, a shadow price at {_BUS} is too large. {_AGAIN}",
    "NotStationary": f"in period {{period}}, the proof's costs at {_BUS} are not marginal costs. {_AGAIN}",
    "WrongPrice": f"in period {{period}}, the price at {_BUS} is not its marginal cost. {_AGAIN}",
    "FillsNotProven": f"the proof is for other fills, or the retailer did not bid the fixed load. {_AGAIN}",
    "PricesNotProven": f"the proof is for other prices than the result's. {_AGAIN}",
    "ProofOfAnotherResult": f"the proof is not the one that the result's header names. {_AGAIN}",
    "WrongNetwork": "the proof's network is not the one that the round commits to. Run `te-chain audit`.",
    "WrongFixedLoad": "the proof's fixed load is not the one that the round names. Run `te-chain audit`.",
    "WrongCarry": "this part of the proof does not follow the sender's last. Send the proof from its start.",
    "MalformedProof": "the proof does not fit the round's network and periods. Build it again.",
    "ResultIncomplete": "a result is proven only once all its chunks are posted. Post the rest first.",
    "NotFromClearing": "only the clearing contract shows results to the verifier. Post the result there.",
    "NotNodal": "round {round} is not a nodal round, so it cannot be proven.",
    # Settling
    "NotDelivered": "a round is paid out once its delivery ends, at {deliveryEnds}.",
    "NotAlone": "round {round} is metered with its whole period, from {periodStart}. Run the command again.",
    "WrongPhase": "round {round} is {phase}, so this cannot be done. See `te-chain status`.",
    "NotCleared": (
        "round {round} is {phase}, and only a cleared round is metered or pays out. See `te-chain status`."
    ),
    "DeadlineNotReached": "this must wait until {deadline}.",
    "NotMeteringTime": "readings are taken from the end of delivery, {from}, until {until}.",
    "ChunkNotPending": "chunk {index} is settled already, or is not the next. Run the command again.",
    "WrongReadings": "these are not the readings last posted for the chunk. Run the command again.",
    "WrongPositions": "these are not the positions of the next chunk. Run the command again.",
    "ReadingsMissing": "a reading of {account} is missing or estimated. Wait for it, or until {deadline}.",
    "BookMismatch": "someone else has freed part of this book meanwhile. Run the command again.",
}

_ACCOUNTS = {"account", "sender", "caller", "supplier"}
_AMOUNTS = {"needed", "free", "pledged", "debt", "balance", "allowance", "paidOut", "bond", "cover", "spare"}
_PRICES = {"price", "limit", "floor", "cap", "lowest", "highest"}
_TIMES = {"deadline", "closedAt", "from", "until", "earliest", "start", "end", "deliveryEnds", "periodStart"}
_TIMES |= {"payableAt", "lateAt", "finalAt", "leftAt", "takeoverAt", "meterDeadline"}


class RefusedError(ChainError):
    """A contract refused with the named `error`. `index` is the transaction's place in its batch."""

    def __init__(
        self, message: str, error: str = "", values: dict[str, Any] | None = None, index: int = 0
    ) -> None:
        super().__init__(message)
        self.error, self.values, self.index = error, values or {}, index


def utc_text(time_s: int) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def explain(
    reverted: Reverted, name: Callable[[str], str], amount: Callable[[int], str], version: int = VERSION
) -> RefusedError:
    """Turns a revert into a sentence. `name` and `amount` spell accounts and token units."""
    for contract in (*CONTRACTS_BY_VERSION[version], "TestToken"):
        for item in items(contract, "error", version).values():
            if item.digest[:4] != reverted.data[:4]:
                continue
            try:
                values = unpack(item.inputs, reverted.data[4:])
            except DecodingError:
                continue
            shown = {key: _show(key, value, name, amount) for key, value in values.items()}
            sentence = SENTENCES.get(item.name, "it gave the reason in brackets.").format_map(shown)
            return RefusedError(
                f"the contract refused: {sentence} [{item.name}]", item.name, values, reverted.index
            )
    return RefusedError(str(reverted), index=reverted.index)


def _show(key: str, value: Any, name: Callable[[str], str], amount: Callable[[int], str]) -> str:
    if key in _ACCOUNTS:
        return name(value)
    if key in _AMOUNTS:
        return amount(value)
    if key == "highestPrice":  # It is to be typed in, so it keeps every digit.
        return format_units(value, 9)
    if key in _PRICES:
        return f"{to_price(value):g}"
    if key in _TIMES:
        return utc_text(value) if value else "never opened"
    if key == "phase":
        return Phase(value).name.lower() if value else "not open yet"
    if key.endswith("J"):
        return f"{to_kwh(value):,.6f}".rstrip("0").rstrip(".") + " kWh"
    return str(value + 1 if key in ("index", "period", "interval") else value)
