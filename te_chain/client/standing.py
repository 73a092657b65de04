"""Standing bids: the grid or the retailer leaves one, and the oracles place it in each round."""

from dataclasses import dataclass

from te_chain.chain import Key, Receipt
from te_chain.client.following import follow
from te_chain.client.funds import tokens
from te_chain.client.members import member_of
from te_chain.client.orders import Orders, bid_of, can_stand, check_bid, is_fixed_load
from te_chain.client.published import read_notice
from te_chain.core.errors import InputError
from te_chain.core.money import MAX_LOCKS, collateral_units, lock_unit
from te_chain.core.orders import Bid, Role
from te_chain.ledger import standing
from te_chain.ledger.ledger import Ledger
from te_chain.ledger.wire import encode_payloads
from te_chain.markets.auction import Auction

# The fixed load and the price cap can differ from round to round.
_ROOM_FOR_FIXED_LOAD = 2


@dataclass(frozen=True)
class Left:
    """A standing bid as it was left. Its bid is the one that it would make in the model round."""

    auction: Auction
    bid: Bid
    most_units: int
    receipts: list[Receipt]


def leave_standing(
    ledger: Ledger,
    key: Key,
    orders: Orders,
    number: int | None = None,
    most_units: int | None = None,
    account: str | None = None,
) -> Left:
    """Leaves orders for every round with the rule and periods of round `number`.

    By default that is the schedule's round, or the newest. `most_units` bounds the collateral in a round.
    """
    account, (auction, currency) = account or key.address, _model_round(ledger, number)
    member, terms = member_of(ledger, account), auction.terms
    if member.role not in (Role.GRID, Role.RETAILER):
        raise InputError(
            "only the grid and a retailer can leave a standing bid, since a bid commits a player's meter. "
            "Run `te-chain agent` to bid in every round"
        )
    bid = bid_of(orders, member, auction, currency)
    check_bid(bid, member, auction)
    if not can_stand(orders, terms.rule):
        raise InputError(f"these orders cannot stand in the {auction.market} market")
    payloads, unit, follows_load = encode_payloads(bid), lock_unit(ledger.decimals), is_fixed_load(orders)
    # Each part of a bid is rounded up by itself.
    needed_units = collateral_units(bid, terms, ledger.decimals) + (len(payloads) - 1) * unit
    if most_units is None:
        most_units = needed_units * (_ROOM_FOR_FIXED_LOAD if follows_load else 1)
    if most_units < needed_units:
        raise InputError(f"the bid locks {tokens(ledger, needed_units):f}, which is more than the most given")
    most_micro = min(most_units // unit, MAX_LOCKS)
    tx = standing.leave_standing_tx(
        ledger,
        account,
        standing.shape_of(terms),
        [] if follows_load else payloads,
        fixed_load=follows_load,
        most_lock_micro=most_micro,
    )
    return Left(auction, bid, most_micro * unit, [ledger.send(key, tx)])


def drop_standing(
    ledger: Ledger, key: Key, number: int | None = None, account: str | None = None
) -> list[Receipt]:
    """Ends a standing bid. Rounds in which it has been placed keep it."""
    account, shape = account or key.address, standing.shape_of(_model_round(ledger, number)[0].terms)
    if (account, shape) not in ledger.directory().standing_bids:
        raise InputError(f"{ledger.directory().name(account)} has no standing bid for such rounds")
    return [ledger.send(key, standing.leave_standing_tx(ledger, account, shape))]


def _model_round(ledger: Ledger, number: int | None) -> tuple[Auction, str]:
    """Returns a round that shows which rounds are meant, and its currency."""
    ledger.require_version_2("A standing bid")
    follower = follow(ledger)
    if number is None and len(follower.schedules) > 1:
        raise InputError("several schedules are in force. Name one of the rounds that you mean, with --round")
    if number is None and follower.schedules:
        (schedule,) = follower.schedules.values()
        terms, document = schedule.first.terms, schedule.document
    elif number is None and not follower.newest:
        raise InputError("there is no round or schedule yet, so the periods of a standing bid are not known")
    else:
        record = ledger.round(follower.newest if number is None else number)
        terms, document = record.opening.terms, record.document
    notice = read_notice(ledger, document)
    return notice.auction(terms), notice.currency
