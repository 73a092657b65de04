"""How the explorer shows a day-ahead round."""

from te_chain.markets.display import Wording

WORDING = Wording("Day-ahead market", prices="Each order is paid the price of its own bus.")
