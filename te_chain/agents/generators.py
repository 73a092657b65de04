"""Equipment that only produces."""

from itertools import pairwise

from te_chain.agents.clock import Period, peak
from te_chain.agents.config import GeneratorConfig
from te_chain.agents.device import Device
from te_chain.agents.needs import Need
from te_chain.core.orders import Side
from te_chain.core.units import to_nano


class Generator(Device):
    """Offers equal blocks, each at the mean of the marginal cost over it."""

    name = "generator"
    has_state = False

    def __init__(self, config: GeneratorConfig) -> None:
        self.config = config
        self.export_kw = peak(config.available_kw)

    def needs(self, period: Period) -> list[Need]:
        config = self.config
        blocks = config.blocks if config.cost_a else 1
        available_kw = period.mean(config.available_kw)
        return [
            Need(
                Side.SELL,
                period.energy_j(high_kw) - period.energy_j(low_kw),
                to_nano(config.cost_a * (low_kw + high_kw) + config.cost_b),
            )
            for low_kw, high_kw in pairwise(available_kw * edge / blocks for edge in range(blocks + 1))
        ]
