"""Transactions on each kind of chain, beside eth-tester's own backend with gas and fees given."""

import tempfile
import time
from pathlib import Path

from eth_tester import EthereumTester, PyEVMBackend

from te_chain.chain import Chain, replay
from te_chain.chain.views import log_json
from te_chain.cli.output import print_table
from te_chain.ledger.compiled import artifact
from te_chain.ledger.contract import Contract, creation
from tests.chain.probe import PROBE, deploy, funded, note
from tests.chain.processes import run_anvil, run_node


def _seconds_each(count, action, clock=time.process_time):
    start = clock()
    action()
    return (clock() - start) / count


def _stock(count):
    tester = EthereumTester(PyEVMBackend())
    fields = {"from": tester.get_accounts()[0], "gas": 10**6, "gas_price": 10**10}
    created = tester.send_transaction(fields | {"data": "0x" + PROBE.bytecode.hex()})
    probe = tester.get_transaction_receipt(created)["contract_address"]
    call = fields | {"to": probe, "data": "0x" + note(probe, 1).data.hex()}
    return _seconds_each(
        count, lambda: [tester.get_transaction_receipt(tester.send_transaction(call)) for _ in range(count)]
    )


def _sends(chain, count):
    keys = funded(chain, count)
    tx = note(deploy(chain, keys[0]), 1, 100_000)
    return [(key, tx) for key in keys]


def _remote(server, count):
    with server as running:
        chain = Chain.connect(running.url)
        sends = _sends(chain, count)
        return _seconds_each(count, lambda: chain.send_all(sends), time.perf_counter)


def encoding(count: int = 300) -> list[dict]:
    """CPU microseconds to encode a call and to decode an event, by eth-abi and by web3's contract objects."""
    from web3 import Web3

    chain = Chain.embedded()
    (key,) = funded(chain)
    address = chain.send(key, creation("TestToken", 6)).contract_address
    ours, theirs = Contract(chain, "TestToken", address), Web3().eth.contract(abi=artifact("TestToken").abi)
    log = chain.send(key, ours.tx("approve", address, 5)).logs[0]
    fields, event = log_json(log, 0) | {"topics": log.topics}, theirs.events.Approval()
    actions = {
        "a call": (
            lambda: ours.tx("approve", address, 5),
            lambda: theirs.encode_abi("approve", [address, 5]),
        ),
        "an event": (lambda: ours.event(log), lambda: event.process_log(fields)),
    }
    rows = []
    for name, pair in actions.items():
        ours_s, web3_s = (_seconds_each(count, lambda f=f: [f() for _ in range(count)]) for f in pair)
        rows.append({"work": name, "us": ours_s * 1e6, "web3_us": web3_s * 1e6, "ratio": web3_s / ours_s})
    return rows


def run(count: int = 1000) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        archive, chain = Path(folder) / "ledger.jsonl", Chain.embedded()
        chain.record(archive)
        sends, stock = _sends(chain, count), _stock(50)
        seconds = {
            "eth-tester's own backend (CPU)": stock,
            "embedded, one by one (CPU)": _seconds_each(count, lambda: [chain.send(*one) for one in sends]),
            "embedded, send_all (CPU)": _seconds_each(count, lambda: chain.send_all(sends)),
            "replay (CPU)": _seconds_each(2 * count, lambda: replay(archive)),
            "te-chain node, send_all (elapsed)": _remote(run_node(folder), count),
            "anvil, send_all (elapsed)": _remote(run_anvil(), count),
        }
    return [{"chain": name, "per_second": round(1 / s), "ratio": stock / s} for name, s in seconds.items()]


if __name__ == "__main__":
    print_table("Transactions", run())
    print_table("Encoding", encoding())
