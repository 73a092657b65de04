"""Reads logs from nodes that cap a query's range or size, whether or not they say so."""

from collections.abc import Iterator, Sequence

from eth_bloom.bloom import BloomFilter

from te_chain.chain.rpc import Rpc, RpcError, log_from_json
from te_chain.chain.values import Log, Reorganised, from_hex, matches, to_hex
from te_chain.core.errors import ChainError

_MAX_SPAN = 2000
_PAGE_LOGS = 5000
_LAG_BLOCKS = 4
_STEADY_PAGES = 50  # how many pages keep to a range that worked, after a larger one was refused


class LogReader:
    def __init__(self, rpc: Rpc) -> None:
        self._rpc = rpc

    def read(
        self, addresses: Sequence[str], topics: Sequence[Sequence[bytes]], first: int, last: int
    ) -> Iterator[Log]:
        # A node that lacks the last block would answer with no logs for it. The block's hash also covers
        # all before it, so while it stands every page is from the same history.
        anchor = self._rpc.block(last)["hash"]
        query = {
            "address": list(addresses),
            "topics": [[to_hex(t) for t in any_of] or None for any_of in topics],
        }
        span, worked, steady = _MAX_SPAN, 0, 0
        while first <= last:
            end = min(last, first + span - 1)
            try:
                found = self._rpc("eth_getLogs", query | {"fromBlock": hex(first), "toBlock": hex(end)})
            except RpcError:
                # Nodes word their caps in many ways, so any refusal is met with a smaller range.
                if end > first:
                    if 0 < worked <= end - first:
                        span, worked, steady = worked, 0, _STEADY_PAGES
                    else:
                        span, worked, steady = (end - first + 1) // 2, 0, 0
                    continue
                page = self._from_receipts(first, addresses, topics)
            else:
                page, worked = self._checked(found, first, end), span
                if page:
                    # A page may have been cut short in silence, so its final block is read from the
                    # receipts and the next page starts right after it.
                    end = page[-1].block_number
                    whole = self._from_receipts(end, addresses, topics)
                    page = [log for log in page if log.block_number < end] + whole
            if page or end == last:
                current = self._rpc("eth_getBlockByNumber", hex(last), False)
                if not current or current["hash"] != anchor:
                    raise Reorganised
            yield from page
            first = end + 1
            # Growing slowly means that few queries are wasted on a node with a cap.
            if len(page) > _PAGE_LOGS:
                span = max(1, span // 2)
            elif (steady := steady - 1) < 0:
                span = min(_MAX_SPAN, span + span // 8 + 1)

    def read_to_keep(self, addresses: Sequence[str], first: int, last: int) -> Iterator[Log]:
        """Yields all logs of the addresses, and checks the newest blocks against their headers' blooms.

        A provider may pass a log query to a node that is a few blocks behind, which finds nothing there.
        """
        unchecked = max(first, last + 1 - _LAG_BLOCKS)
        for log in self.read(addresses, (), first, last):
            unchecked = max(unchecked, log.block_number + 1)
            yield log
        for header in self._rpc.blocks(range(unchecked, last + 1)):
            bloom = BloomFilter(int(header.get("logsBloom") or "0x0", 16))
            if any(from_hex(address) in bloom for address in addresses):
                yield from self._from_receipts(int(header["number"], 16), addresses, ())

    def _checked(self, found: object, first: int, end: int) -> list[Log]:
        if not isinstance(found, list):
            raise ChainError(
                f"The node at {self._rpc.name} gave no list of logs for blocks {first} to {end}."
            )
        if any(fields.get("removed") for fields in found):
            raise Reorganised
        logs = {(log.block_number, log.log_index): log for log in map(log_from_json, found)}
        return [logs[place] for place in sorted(logs) if first <= place[0] <= end]

    def _from_receipts(
        self, block: int, addresses: Sequence[str], topics: Sequence[Sequence[bytes]]
    ) -> list[Log]:
        receipts = self._rpc.block_receipts(block)
        logs = (log_from_json(fields) for receipt in receipts for fields in receipt["logs"])
        return [
            log for log in logs if (not addresses or log.address in addresses) and matches(log.topics, topics)
        ]
