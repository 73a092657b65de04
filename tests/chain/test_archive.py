import json
import random
from contextlib import closing, suppress
from dataclasses import replace

import pytest
from eth_account import Account

from te_chain.chain import ArchiveError, Chain, Reverted, Tx, export, keccak, read_archive, replay
from te_chain.chain.archive import ArchiveWriter
from te_chain.chain.store import Store
from te_chain.core.errors import ChainError, InputError
from tests.chain.probe import PROBE, deploy, encode, funded, note, read
from tests.chain.processes import run_anvil


@pytest.fixture
def recorded(tmp_path):
    chain, path = Chain.embedded(), tmp_path / "ledger.jsonl"
    chain.record(path)
    keys = funded(chain, 4)
    probe = deploy(chain, keys[0])
    chain.send_all((key, note(probe, 1)) for key in keys)
    return chain, path


def test_every_line_is_a_transaction(recorded):
    chain, path = recorded
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [line["last"] for line in lines] == [False] * 4 + [True]
    assert all(line["format"] == "te-chain-ledger/1" and line["block_time"] == chain.now() for line in lines)
    assert all(Account.recover_transaction(line["raw"]) and line["gas_used"] > 21_000 for line in lines)


def test_a_replay_carries_on_after_it_is_stopped_and_as_the_archive_grows(recorded, tmp_path):
    chain, path = recorded

    def lines_run(stop_at=None):
        lines = []

        def progress(line, _):
            if line == stop_at:
                raise KeyboardInterrupt
            lines.append(line)

        with closing(Store(tmp_path / "kept", durable=False)) as store, suppress(KeyboardInterrupt):
            assert replay(path, progress, store).head() == replay(path).head()
        return lines

    assert lines_run(stop_at=1) == []
    assert lines_run(stop_at=4) == [1, 2, 3]
    assert lines_run() == [3, 4, 5]
    shorter = path.read_bytes()
    chain.send(chain.faucet, Tx(None, PROBE.bytecode))
    assert lines_run() == [5, 6]
    path.write_bytes(shorter)
    with pytest.raises(InputError, match="shortened or rewritten"):
        lines_run()


def test_a_block_that_does_not_replay_is_not_kept(recorded, tmp_path):
    chain, path = recorded
    mined = [
        (raw := bytes.fromhex(e.raw[2:]), chain.receipt("0x" + keccak(raw).hex())) for e in read_archive(path)
    ]
    mined[2] = (mined[2][0], replace(mined[2][1], logs=()))
    ArchiveWriter(path, chain.chain_id, overwrite=True).append(mined)
    for _ in range(3):
        with closing(Store(tmp_path / "kept")) as store, pytest.raises(ArchiveError, match=r"line 3.*events"):
            replay(path, None, store)


def _edit(line, **changes):
    return json.dumps(json.loads(line) | changes) + "\n"


@pytest.mark.parametrize(
    ("damage", "line", "words"),
    [
        (lambda a: a[:2] + a[3:], 3, "dropped"),
        (lambda a: a[1:], 1, "dropped"),
        (lambda a: [a[0], a[2], a[1], *a[3:]], 2, "moved"),
        (lambda a: a[:2] + a[1:], 3, "added"),
        (lambda a: a[:-1], 4, "cut off after"),
        (lambda a: a[:1], 1, "cut off after"),
        (lambda a: [*a[:-1], a[-1][:100]], 5, "cut off in"),
        (lambda a: [], 1, "empty"),
        (lambda a: a + a[-1:], 6, "after the line that is marked as the last"),
        (lambda a: [a[0], _edit(a[1], raw=json.loads(a[2])["raw"]), *a[2:]], 2, "changed"),
        (lambda a: [a[0], _edit(a[1], block_time=1), *a[2:]], 2, "changed"),
        (lambda a: [a[0], _edit(a[1], gas_used="1"), *a[2:]], 2, "gas_used"),
        (lambda a: [_edit(a[0], format="te-chain-ledger/2"), *a[1:]], 1, "format"),
        (lambda a: [a[0], "[" * 200_000 + "\n", *a[1:]], 2, "not a line of JSON"),
    ],
)
def test_damage_is_found_and_its_line_named(recorded, damage, line, words):
    _, path = recorded
    path.write_text("".join(damage(path.read_text().splitlines(keepends=True))))
    with pytest.raises(ArchiveError, match=f"ledger.jsonl, line {line}: .*{words}"):
        replay(path)


def test_any_changed_byte_or_cut_is_found(recorded):
    _, path = recorded
    whole, rng = path.read_bytes(), random.Random(3)
    for _ in range(300):
        at = rng.randrange(len(whole) - 1)
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ArchiveError):
                list(read_archive(path))


def test_windows_line_ends_are_harmless(recorded):
    chain, path = recorded
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert replay(path).head().number == chain.head().number


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (lambda m: [m[0], *m[2:]], "line 2: on replay it uses"),
        (lambda m: [*m, m[-1]], "line 6: .*nonce too low"),
        (lambda m: [*m[:2], (m[3][0], m[2][1])], "line 3: on replay it emits other events"),
        (lambda m: [*m[:2], (b"", m[2][1])], "line 3: .*cannot be mined"),
        (lambda m: [*m[:2], (m[2][0][:-1], m[2][1])], "line 3: .*cannot be mined"),
        (lambda m: [m[1], m[0]], "line 2: its block is earlier"),
    ],
)
def test_a_forger_who_redoes_the_running_hash_is_caught_by_execution(recorded, forge, words):
    chain, path = recorded
    raws = [bytes.fromhex(entry.raw[2:]) for entry in read_archive(path)]
    mined = [(raw, chain.receipt("0x" + keccak(raw).hex())) for raw in raws]
    ArchiveWriter(path, chain.chain_id, overwrite=True).append(forge(mined))
    with pytest.raises(ArchiveError, match=words):
        replay(path)


def test_nothing_is_overwritten_or_turned_back(recorded):
    chain, path = recorded
    for action in (lambda: Chain.embedded().record(path), lambda: export(chain, [], path)):
        with pytest.raises(InputError, match="already exists"):
            action()
    with pytest.raises(ChainError, match="cannot be turned back"):
        chain.snapshot()
    with pytest.raises(InputError, match="No such file"):
        replay(path.with_name("missing"))


def test_export_with_nonce_gaps_high_fees_failures_and_every_wallet_type(tmp_path):
    with run_anvil("--chain-id", 987_654_321, "--base-fee", 10**13) as server:
        chain = Chain.connect(server.url)
        (key,) = funded(chain)
        chain.send(key, Tx(key.address))
        created = chain.send(key, Tx(None, PROBE.bytecode))
        probe, hashes = created.contract_address, [created.tx_hash]
        chain.send_all([(key, Tx(key.address, gas=21_000))] * 3)
        with pytest.raises(Reverted) as error:
            chain.send(key, note(probe, 13, 100_000))
        hashes.append(error.value.tx_hash)
        wallet = Account.create()
        chain.fund([wallet.address])
        listed = {"accessList": [{"address": probe, "storageKeys": ["0x" + "00" * 32]}]}
        dynamic = {"maxFeePerGas": 10**14, "maxPriorityFeePerGas": 7}
        authority = Account.create().sign_authorization({"chainId": 0, "address": probe, "nonce": 0})
        kinds = [
            {"gasPrice": 10**14, "chainId": None},
            {"gasPrice": 10**14},
            {"gasPrice": 10**14} | listed,
            dynamic | listed,
            dynamic | {"authorizationList": [authority]},
        ]
        for nonce, kind in enumerate(kinds):
            tx = {"to": probe, "data": encode("note(uint256)", 1), "gas": 200_000, "chainId": chain.chain_id}
            raw = wallet.sign_transaction(tx | kind | {"nonce": nonce}).raw_transaction
            hashes.append(chain.rpc("eth_sendRawTransactionSync", raw.to_0x_hex())["transactionHash"])
        export(chain, hashes, tmp_path / "ledger.jsonl")
        copy = replay(tmp_path / "ledger.jsonl")
        assert read(copy, probe, "count()") == 5
        assert read(copy, probe, "history()") == read(chain, probe, "history()")
        assert copy.transactions(hashes) == chain.transactions(hashes)
        assert not copy.receipt(hashes[1]).succeeded
