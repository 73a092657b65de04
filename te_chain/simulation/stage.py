"""Every role of a market in one process, each with its own key."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

from te_chain.chain import Chain, Key, Receipt, Tx, keccak
from te_chain.client.members import register_tx
from te_chain.client.opening import Draft
from te_chain.client.published import ample_bond_units
from te_chain.client.trades import signed_result
from te_chain.core.errors import InputError
from te_chain.core.money import MAX_LOCKS, collateral_units, lock_unit
from te_chain.core.orders import Bid, Member, Role
from te_chain.core.results import Result
from te_chain.core.terms import Rule, Terms
from te_chain.core.units import format_units
from te_chain.ledger import bidding, posting, settling
from te_chain.ledger.deployment import Committee, deploy
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.opening import Opening
from te_chain.ledger.records import Phase, RoundRecord
from te_chain.ledger.signatures import TradeTerms, trade_digest
from te_chain.ledger.wire import encode_payloads
from te_chain.markets.auction import Auction
from te_chain.simulation.treasury import Treasury

_ORACLES = ("oracle 1", "oracle 2", "oracle 3")
_QUORUM = 2
_STAFF = ("operator", "meter", "dso", "provider", *_ORACLES)
# What a funder gives each of the staff. A participant gets a twentieth.
_GAS_MONEY_WEI = 10**18 // 2
# Where the clock can jump, each step of a round may take this long. Elsewhere it is fitted to the work.
_WINDOW_S = 900
_SECONDS_FOR_A_TRANSACTION = 6


def _need_units(bid: Bid, terms: Terms, decimals: int) -> int:
    parts, units = len(encode_payloads(bid)), collateral_units(bid, terms, decimals)
    if units > (most := parts * MAX_LOCKS * lock_unit(decimals)):
        needed, allowed = format_units(units, decimals), format_units(most, decimals)
        raise InputError(
            f"the bid of {bid.participant!r} would lock {needed} tokens, and the contracts hold at most "
            f"{allowed} for it. Lower its quantity or price, or set a lower price_cap in the scenario"
        )
    # Each part of a retailer's bid is rounded up by itself.
    return units + (parts > 1) * int(10**decimals)


class Stage:
    """The keys guard only a test token. They follow from the funder's key, or else from public seeds."""

    def __init__(
        self, chain: Chain, members: Sequence[Member], decimals: int, funder: Key | None = None
    ) -> None:
        secret = funder.sign_hash(keccak(b"te-chain run")) if funder else b""
        self.staff = {name: Key.from_seed(secret + b"staff " + name.encode()) for name in _STAFF}
        self.keys = {
            member.name: Key.from_seed(secret + b"member " + member.name.encode()) for member in members
        }
        self.gas = dict.fromkeys(("setup", "bids", "clearing", "settlement"), 0)
        self._treasury = Treasury(self.staff["dso"])
        self.payouts_units = self._treasury.payouts_units  # by address
        self._members, self._chain = members, chain
        self._fund(funder)
        oracles = tuple(self.staff[name].address for name in _ORACLES)
        committee = Committee(
            oracles, _QUORUM, *(self.staff[name].address for name in ("meter", "dso", "provider"))
        )
        deployment, receipts = deploy(chain, self.staff["operator"], committee, decimals=decimals)
        self._count("setup", receipts)
        self.ledger = Ledger(chain, deployment)

    def register(self, bus_names: Sequence[str]) -> None:
        txs = (
            register_tx(self.ledger, self.keys[member.name].address, member, bus_names[member.bus])
            for member in self._members
        )
        self._send("setup", [(self.staff["operator"], tx) for tx in txs])

    def open(self, auction: Auction, currency: str | None = None, spare: int = 1) -> int:
        """Opens a round once all have deposited for it. Whoever is short deposits `spare` times its need."""
        ledger, terms, operator = self.ledger, auction.terms, self.staff["operator"]
        bond_units = ample_bond_units(auction, ledger.decimals)
        needs: Counter[str] = Counter()
        for bid in self._sendable(auction):
            needs[bid.participant] = max(needs[bid.participant], _need_units(bid, terms, ledger.decimals))
        opener = operator
        if terms.rule.is_flexibility:
            requester = next(member.name for member in self._members if member.role is Role.REQUESTER)
            needs[requester], opener = bond_units, self.keys[requester]
        else:
            self._send("setup", self._treasury.pledge(ledger, bond_units, spare))
        needs_units = {self.keys[name]: units for name, units in needs.items()}
        self._send("setup", self._treasury.provide(ledger, ledger.round_count() + 1, needs_units, spare))
        number, receipts = Draft(auction, self._opening(auction, bond_units), currency).open(ledger, opener)
        self._count("setup", receipts)
        return number

    def bid(self, number: int, auction: Auction, relayed: bool = False) -> None:
        """Sends the book's history, in order."""
        standing: dict[str, bytes] = {}
        revisions: Counter[str] = Counter()
        sends, signed = [], []
        quote = self.ledger.opening(number).bidding_word
        for bid in self._sendable(auction):
            key, payloads = self.keys[bid.participant], encode_payloads(bid) or [b""]
            previous = standing.get(bid.participant, b"") if auction.terms.rule is Rule.CONTINUOUS else b""
            if relayed and len(payloads) == 1:
                signed.append(
                    bidding.sign_bid(
                        self.ledger, key, number, revisions[bid.participant], payloads[0], previous
                    )
                )
            else:
                sends += [(key, tx) for tx in bidding.bid_txs(self.ledger, number, bid, previous, quote)]
            standing[bid.participant] = payloads[0]
            revisions[bid.participant] += 1
        batches = (bidding.relay_tx(self.ledger, number, batch) for batch in bidding.relay_batches(signed))
        self._send("bids", [*((self.staff["operator"], tx) for tx in batches), *sends])

    def close(self, number: int) -> RoundRecord:
        record = self.ledger.round(number)
        self._chain.wait_until(record.opening.book_closes)
        return record

    def post(
        self, record: RoundRecord, auction: Auction, result: Result, refusing: Iterable[str] = ()
    ) -> Result:
        """Has the result signed, checked and accepted. It comes back without the trades of those refusing."""
        willing = {key.address: key for name, key in self.keys.items() if name not in refusing}

        @cache
        def ask(address: str, deal: TradeTerms) -> bytes | None:
            return (
                willing[address].sign_hash(trade_digest(self.ledger.clearing, deal))
                if address in willing
                else None
            )

        result, signatures = signed_result(self.ledger, record, auction, result, ask)
        prepared = posting.prepare(record, auction.book, result, signatures)
        oracles = [self.staff[name] for name in _ORACLES[:_QUORUM]]
        self._count("clearing", posting.post(self.ledger, oracles[0], record, prepared))
        self._send(
            "clearing",
            [(oracles[0], posting.approve_tx(self.ledger, oracles, record.number, prepared.result_hash))],
        )
        return result

    def settle(
        self, number: int, read_meters: Callable[[dict[str, list[int]]], Mapping[str, Sequence[int | None]]]
    ) -> RoundRecord:
        """`read_meters` turns each player's scheduled readings into its real ones, by name."""
        ledger, record = self.ledger, self.ledger.round(number)
        self._chain.wait_until(record.opening.terms.end_utc_s)
        name = ledger.directory().name
        readings_j = read_meters(
            {name(account): own for account, own in settling.scheduled_readings_j(record).items()}
        )
        by_address = {self.keys[player].address: own for player, own in readings_j.items()}
        txs = settling.readings_txs(ledger, record, by_address, settle=True)
        self._send("settlement", [(self.staff["meter"], tx) for tx in txs])
        record = ledger.round(number)
        if record.phase is not Phase.SETTLED:
            self._chain.wait_until(record.opening.meter_deadline)
            txs = settling.finishing_txs(ledger, record, self._chain.now())
            self._send("settlement", [(self.staff["operator"], tx) for tx in txs])
            record = ledger.round(number)
        self._treasury.settled(ledger, record)
        return record

    def overlaps(self, earlier: Terms, later: Terms) -> bool:
        """Whether the later round takes its bids while the earlier one is still being delivered."""
        opens = later.start_utc_s - 2 * _WINDOW_S
        return self._chain.can_jump and self._chain.now() <= opens < earlier.end_utc_s <= later.start_utc_s

    def _sendable(self, auction: Auction) -> list[Bid]:
        """An empty bid from one who is no member cancels nothing."""
        return [bid for bid in auction.book.history if bid.orders or bid.participant in self.keys]

    def _opening(self, auction: Auction, bond_units: int) -> Opening:
        chain, terms = self._chain, auction.terms
        if chain.can_jump:
            chain.wait_until(terms.start_utc_s - 2 * _WINDOW_S)
        paced_s = _SECONDS_FOR_A_TRANSACTION * (len(auction.book.history) + 5)
        gate = chain.now() + (_WINDOW_S if chain.can_jump else paced_s // 6 if chain.can_fund else paced_s)
        deadline = gate + (_WINDOW_S if chain.can_jump else 120 + paced_s // 6)
        if terms.rule.is_flexibility and terms.start_utc_s < deadline:
            terms = replace(terms, start_utc_s=deadline)
        return Opening(
            terms=terms,
            bus_count=len(auction.bus_names),
            gate_closes=gate,
            result_deadline=deadline,
            meter_deadline=max(deadline, terms.end_utc_s) + deadline - gate,
            sponsor_bond_units=bond_units,
        )

    def _fund(self, funder: Key | None) -> None:
        wanted_wei = {key.address: _GAS_MONEY_WEI for key in self.staff.values()}
        wanted_wei |= {key.address: _GAS_MONEY_WEI // 20 for key in self.keys.values()}
        if funder:
            gaps_wei = {address: wei - self._chain.balance(address) for address, wei in wanted_wei.items()}
            self._chain.send_all(
                (funder, Tx(to, gas=21_000, value=wei)) for to, wei in gaps_wei.items() if wei > 0
            )
        elif self._chain.can_fund:
            self._chain.fund(wanted_wei)
        else:
            raise InputError(
                "this node gives no gas money. Name the keystore of an account that has some, with --key"
            )

    def _send(self, purpose: str, sends: Sequence[tuple[Key, Tx]]) -> None:
        if sends:
            self._count(purpose, self.ledger.send_all(sends))

    def _count(self, purpose: str, receipts: Iterable[Receipt]) -> None:
        self.gas[purpose] += sum(receipt.gas_used for receipt in receipts)
