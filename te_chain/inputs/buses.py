"""A bus, as a user names it."""

from te_chain.core.errors import InputError
from te_chain.grid.network import Network
from te_chain.inputs.messages import quoted, suggestion


def find_bus(network: Network, text: str) -> int:
    """Returns the index of the bus with that number or name, in any letter case. Raises InputError."""
    index = network.bus_index
    if text in index:
        return index[text]
    whole, mark, zeros = text.replace(",", ".").partition(".")
    spelling = whole if mark and zeros in ("0", "00") else text  # a spreadsheet's 3.0
    if network.circuit and whole.isdigit() and zeros in ("1", "2", "3"):
        spelling = f"{whole}.{zeros}"  # a spreadsheet takes a phase for a decimal, and may write 675,1
    found = {bus for name, bus in index.items() if name.casefold() == spelling.casefold()}
    if len(found) != 1:
        hint = "" if text.isdigit() else suggestion(text, index)
        if mark and whole in index and not network.circuit:
            hint = "; to name a phase, set `phases: 3` in the scenario"
        raise InputError(f"the network has no bus {quoted(text)} in service{hint}")
    return found.pop()
