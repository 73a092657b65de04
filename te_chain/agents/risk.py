"""Risk-based bidding: a target price from a risk factor and a moving average of trades."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, log

from te_chain.agents.needs import Need, Priority
from te_chain.agents.strategy import Strategy, View
from te_chain.core.orders import Side

# The risk that each group starts with, and its share of the agent's eagerness factor.
_FIRST_RISK = {Priority.CRITICAL: -0.2, Priority.FLEXIBLE: 0.0, Priority.SUPER_FLEXIBLE: 0.2}
_EAGERNESS_SHARE = {Priority.CRITICAL: 1.0, Priority.FLEXIBLE: 0.8, Priority.SUPER_FLEXIBLE: 0.6}
_INSIDE = 0.01  # of the gap between the tariffs


@dataclass(frozen=True, slots=True)
class TargetCurve:
    """The target price for each risk: the limit at -1, the estimate at 0, and the best case at 1."""

    side: Side
    limit: float
    estimate: float
    best_case: float  # the lowest price that a buyer could hope for, or the highest for a seller
    theta: float

    def target(self, risk: float) -> float:
        """Returns the target price for a risk from -1 to 1."""
        sign = self.side.sign
        # A trader who cannot afford the estimate aims from its own limit instead.
        margin = max(sign * (self.estimate - self.limit), 0.0)
        anchor = self.limit + sign * margin
        hope = max(sign * (self.best_case - anchor), 0.0)
        if risk >= 0:
            return anchor + sign * hope * risk * exp(self.theta * (risk - 1))
        if not margin:
            return self.limit
        # The exponent is chosen so that the two branches have the same slope at a risk of zero.
        slope = hope * exp(-self.theta) / margin
        if self.side is Side.BUY:
            conceded = 1 - (risk + 1) * exp(risk * (slope - 1))
        else:
            # With a slope above 1 the curve would dip under the seller's cost, so it is capped.
            conceded = min(-risk * exp(log(max(slope, 1e-9)) * (risk + 1)), 1.0)
        return anchor - sign * margin * conceded

    def risk(self, price: float) -> float:
        """Returns the risk whose target is nearest the price; of several, the one nearest zero."""
        sign = self.side.sign
        near, far = 0.0, (1.0 if sign * (price - self.target(0.0)) > 0 else -1.0)
        direction = sign * far
        goal = min(direction * price, direction * self.target(far))
        for _ in range(14):
            middle = (near + far) / 2
            near, far = (middle, far) if direction * self.target(middle) < goal else (near, middle)
        return near


@dataclass
class RiskBased(Strategy):
    """Aims near the recent price, learns its risk from trades, and grows eager as time runs out."""

    eagerness: float = 0.5  # EF
    eta: float = 2.0  # a quote closes 1/eta of the gap to its target
    theta: float = 1.0  # the bend of the target curve
    step: float = 0.05  # how far past the last trade the desired risk lies
    window: int = 8  # trades in the moving average

    def __post_init__(self) -> None:
        if not (0 < self.eagerness < 1 and 0 <= self.step <= 1):
            raise ValueError("eagerness and step must lie between 0 and 1")
        if not (self.eta >= 1 and -1 <= self.theta <= 20 and self.window >= 1):
            raise ValueError("eta and window must be at least 1, and theta from -1 to 20")
        self._risks = {(side, priority): _FIRST_RISK[priority] for side in Side for priority in Priority}
        self._past: deque[tuple[int, tuple[int, int] | None]] = deque(maxlen=self.window)

    def quote(self, need: Need, view: View) -> int | None:
        if view.last_call:
            return view.closing_price_nano(need)
        price = self._price(need, view)
        if price is None or view.sealed or view.tariffs_nano is None:
            return None if price is None else round(price)
        # The grid will still be there at the last call, so until then a quote stays between its tariffs.
        low, high = view.tariffs_nano
        return round(min(max(price, low + _INSIDE * (high - low)), high - _INSIDE * (high - low)))

    def _price(self, need: Need, view: View) -> float | None:
        sign = need.side.sign
        ours, theirs = view.best_quotes_nano(need.side)
        estimate = self._estimate(view)
        if estimate is None:
            if view.sealed:
                return need.limit_nano
            return ours + (need.bounded(theirs) - ours) / self.eta
        curve = self._curve(need, view, estimate)
        risk = self._risk(need, view, curve)
        # The need is still unserved, so the risk moves towards -1, faster as time runs out.
        risk += self._eagerness(need, view.progress) * (-1 - risk)
        target = curve.target(risk)
        if view.sealed:
            # A sealed round allows one bid, and a quote at the estimate would fail half the time.
            return need.limit_nano + (target - need.limit_nano) / self.eta
        if sign * (theirs - target) >= 0:
            return target
        if sign * (ours - target) <= 0 and view.standing_nano is not None:
            return None  # it would not lead the queue, so it is not worth a transaction
        return target if sign * (ours - target) <= 0 else ours + (target - ours) / self.eta

    def learn(self, needs: Sequence[Need], view: View) -> None:
        estimate = self._estimate(view)
        if estimate is not None:
            self._risks |= {
                (need.side, need.priority): self._risk(need, view, self._curve(need, view, estimate))
                for need in needs
            }
        self._past.extend((price, view.tariffs_nano) for price in view.trades_nano)

    def _estimate(self, view: View) -> float | None:
        """Returns the moving average of trades, with weights that rise evenly towards the latest."""
        past = [_rescale(price, tariffs, view.tariffs_nano) for price, tariffs in self._past]
        prices = [*past, *view.trades_nano][-self.window :]
        weights = range(1, len(prices) + 1)
        return sum(w * p for w, p in zip(weights, prices, strict=True)) / sum(weights) if prices else None

    def _curve(self, need: Need, view: View, estimate: float) -> TargetCurve:
        low, high = view.range_nano
        best_case, worst_case = (low, high) if need.side is Side.BUY else (high, low)
        # A nodal price may lie outside the tariffs, by its losses and congestion.
        limit = need.limit_nano if view.sealed else need.bounded(worst_case)
        return TargetCurve(need.side, limit, estimate, best_case, self.theta)

    def _risk(self, need: Need, view: View, curve: TargetCurve) -> float:
        """Returns the risk that the round started with, adjusted by each of the round's latest trades."""
        risk = self._risks[need.side, need.priority]
        for price in view.trades_nano[-self.window :]:
            shown = curve.risk(price)
            would_have_traded = need.side.sign * (price - curve.target(risk)) >= 0
            desired = shown + (1 if would_have_traded else -1) * self.step * abs(shown)
            risk += self._eagerness(need, 0.5) * (min(max(desired, -1.0), 1.0) - risk)
        return risk

    def _eagerness(self, need: Need, progress: float) -> float:
        """Returns how fast the risk adapts. It grows as the need's deadline or the gate draws near."""
        return self.eagerness * _EAGERNESS_SHARE[need.priority] * max(need.urgency, progress)


def _rescale(price: int, then: tuple[int, int] | None, now: tuple[int, int] | None) -> float:
    """Returns an old price, moved to the same relative place between the present tariffs."""
    if then is None or now is None:
        return price
    if then[0] >= then[1]:
        return price + now[1] - then[1]
    return now[0] + (price - then[0]) * (now[1] - now[0]) / (then[1] - then[0])
