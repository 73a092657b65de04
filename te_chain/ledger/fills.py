"""How much of an order is filled, as a chunk carries it.

One byte says none, all, or that the quantity follows. Version 1 always has the quantity, and no such byte.
"""

from te_chain.core.orders import Order
from te_chain.ledger.wire import Reader

_NONE, _WHOLE, _PART = range(3)
_QUANTITY_BYTES = 6


def encode_quantity(filled_j: int, order: Order, version: int) -> bytes:
    if version == 1:
        return filled_j.to_bytes(_QUANTITY_BYTES)
    if filled_j in (0, order.quantity_j):
        return bytes([_WHOLE if filled_j else _NONE])
    return bytes([_PART]) + filled_j.to_bytes(_QUANTITY_BYTES)


def read_quantity_j(reader: Reader, order: Order, version: int) -> int:
    mark = _PART if version == 1 else reader.unsigned(1)
    if mark == _NONE:
        return 0
    return order.quantity_j if mark == _WHOLE else reader.unsigned(_QUANTITY_BYTES)
