"""What real networks do, staged by a proxy in front of anvil."""

import logging
import socket
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest

from te_chain.chain import Chain, Reorganised, Reverted, Tx, keccak
from te_chain.chain.signing import Fees, json_from_raw, sign
from te_chain.core.errors import ChainError, InputError
from tests.chain.probe import deploy, encode, funded, note, read, refused
from tests.chain.proxy import Hang, Refuse

SEND = "eth_sendRawTransaction"


def _values(chain, probe):
    return [int.from_bytes(log.topics[2]) for log in chain.logs(probe)]


def _hash(raw):
    return "0x" + keccak(bytes.fromhex(raw[2:])).hex()


@pytest.mark.parametrize("cap", ["range", "count", "silent count", "silent count, no block receipts"])
def test_capped_log_queries_still_give_every_log(net, cap):
    for block in range(6):
        net.direct.send_all((key, note(net.probe, block, 200_000)) for key in net.keys * (1 + block % 3))
        net.node("anvil_mine", 3)

    def capped(query):
        logs = net.node("eth_getLogs", query)
        if cap == "range" and int(query["toBlock"], 16) - int(query["fromBlock"], 16) > 2:
            raise Refuse("Requested range exceeds maximum RPC range limit")
        if cap == "count" and len(logs) > 4:
            raise Refuse("query returned more than 4 results")
        return logs if cap == "range" else logs[:4]

    net.rules["eth_getLogs"] = capped
    if "no block receipts" in cap:
        net.lacks("eth_getBlockReceipts")
    logs = list(Chain.connect(net.url).logs(net.probe))
    assert len(logs) == 36 and logs == list(net.direct.logs(net.probe))


def test_a_reorganisation_while_logs_are_read_is_reported(net):
    net.direct.send(net.key, note(net.probe, 1))

    def then_reorganise(query):
        net.node("anvil_reorg", 1, [])
        return net.node("eth_getLogs", query)

    net.once("eth_getLogs", then_reorganise)
    with pytest.raises(Reorganised):
        _values(Chain.connect(net.url), net.probe)


def test_order_holds_on_a_node_with_small_batches(net):
    net.max_batch = 2
    keys = [net.keys[i] for i in (0, 0, 0, 0, 0, 1, 2, 2, 0, 1)]
    Chain.connect(net.url).send_all(
        (key, Tx(net.probe, encode("noteAt(uint256)", i), 100_000)) for i, key in enumerate(keys)
    )
    assert read(net.direct, net.probe, "count()") == 10


def test_a_lost_nonce_race_takes_the_next_nonce(net):
    def rival_first(raw):
        net.direct.send(net.key, note(net.probe, 1))
        return net.node(SEND, raw)

    net.once(SEND, rival_first)
    Chain.connect(net.url).send(net.key, note(net.probe, 2))
    assert _values(net.direct, net.probe) == [1, 2]


@pytest.mark.parametrize("kind", ["anvil", "node"])
def test_programs_that_share_a_key_each_get_every_transaction_in_once(kind, request):
    url = request.getfixturevalue(kind)
    chain = Chain.connect(url)
    (key,) = funded(chain)
    probe = deploy(chain, key)

    def program(base):
        own = Chain.connect(url)
        return [own.send(key, note(probe, base + i)) for i in range(5)]

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(program, (100, 200, 300)))
    assert sorted(_values(chain, probe)) == [base + i for base in (100, 200, 300) for i in range(5)]


def test_a_lost_answer_and_a_late_receipt_do_not_send_twice(net):
    def mined_but_unanswered(raw):
        net.node("eth_sendRawTransactionSync", raw)
        raise Hang

    net.once(SEND, mined_but_unanswered)
    late = iter(range(4))
    net.rules["eth_getTransactionReceipt"] = lambda h: (
        net.node("eth_getTransactionReceipt", h) if next(late, None) is None else None
    )
    Chain.connect(net.url).send(net.key, note(net.probe, 1))
    assert _values(net.direct, net.probe) == [1]


def test_a_nonce_count_that_is_ahead_of_its_block_does_not_send_twice(net):
    def hold(raw):
        def mined_meanwhile(address, block):
            net.node("eth_sendRawTransactionSync", raw)
            return net.node("eth_getTransactionCount", address, "latest")

        net.once("eth_getTransactionCount", mined_meanwhile)
        return _hash(raw)

    net.once(SEND, hold)
    Chain.connect(net.url).send(net.key, note(net.probe, 1))
    assert _values(net.direct, net.probe) == [1]


def test_a_long_batch_of_one_sender_takes_one_block_on_anvil(net):
    receipts = net.direct.send_all([(net.key, note(net.probe, 1, 100_000))] * 40)
    assert len({receipt.block_number for receipt in receipts}) == 1


def test_a_dropped_transaction_is_sent_again_with_a_higher_fee(net):
    dropped = []
    net.once(SEND, lambda raw: dropped.append(json_from_raw(bytes.fromhex(raw[2:]))) or _hash(raw))
    receipt = Chain.connect(net.url, timeout_s=5).send(net.key, note(net.probe, 1))
    mined = net.node("eth_getTransactionByHash", receipt.tx_hash)
    assert mined["nonce"] == dropped[0]["nonce"]
    assert int(mined["maxFeePerGas"], 16) > 1.1 * int(dropped[0]["maxFeePerGas"], 16)


@pytest.mark.parametrize(("rival", "values"), [("faster", [1]), ("another", [2, 1]), ("cancel", [])])
def test_a_replaced_transaction(net, rival, values):
    tx = {"faster": note(net.probe, 1), "another": note(net.probe, 2), "cancel": Tx(net.key.address)}[rival]
    replacement = sign(net.key, tx, chain_id=31337, nonce=0, gas=300_000, fees=Fees(10**12, 10**11))
    net.once(SEND, lambda raw: net.node(SEND, "0x" + replacement.hex()) and _hash(raw))
    chain = Chain.connect(net.url)
    if rival == "cancel":
        with pytest.raises(ChainError, match="cancelled by its sender"):
            chain.send(net.key, note(net.probe, 1))
    else:
        assert chain.send(net.key, note(net.probe, 1)).logs[0].topics[2][-1] == 1
    assert _values(net.direct, net.probe) == values


def test_a_transaction_that_is_never_mined_times_out_by_name(net):
    net.node("evm_setAutomine", False)
    with pytest.raises(ChainError, match=r"0x\w{64} was not mined within 0.5 s"):
        Chain.connect(net.url, timeout_s=0.5).send(net.key, note(net.probe, 1))
    net.node("evm_mine")
    assert _values(net.direct, net.probe) == [1]


def test_confirmations_outlast_a_reorganisation(net):
    net.node("anvil_mine", 2)
    chain, lost = Chain.connect(net.url, confirmations=2, timeout_s=10), []

    def receipt_then_next_block(tx_hash):
        receipt = net.node("eth_getTransactionReceipt", tx_hash)
        if receipt and not lost:
            lost.append(int(receipt["blockNumber"], 16))
            net.node("anvil_reorg", 1, [])
        elif receipt:
            net.node("evm_mine")
        return receipt

    net.rules["eth_getTransactionReceipt"] = receipt_then_next_block
    receipt = chain.send(net.key, note(net.probe, 1))
    assert lost[0] < receipt.block_number <= chain.head().number == net.direct.head().number - 2
    net.direct.send(net.key, note(net.probe, 2))
    assert (_values(chain, net.probe), read(chain, net.probe, "count()")) == ([1], 1)
    assert _values(net.direct, net.probe) == [1, 2]


def test_proof_of_authority_with_old_fees_and_no_tracing(net):
    def header(*params):
        block = net.node("eth_getBlockByNumber", *params)
        del block["baseFeePerGas"]
        return block | {"extraData": "0x" + "ab" * 400}

    net.rules["eth_getBlockByNumber"] = header
    net.lacks("debug_traceTransaction", "eth_maxPriorityFeePerGas")
    chain = Chain.connect(net.url)
    receipt = chain.send(net.key, note(net.probe, 1))
    assert net.node("eth_getTransactionByHash", receipt.tx_hash)["type"] == "0x0"
    assert chain.head() == net.direct.head()
    net.rules["eth_estimateGas"] = lambda *_: hex(100_000)  # as if the state changed after the estimate
    with pytest.raises(Reverted) as error:
        chain.send(net.key, note(net.probe, 13, 100_000))
    assert error.value.tx_hash
    assert error.value.data == refused(13)


def test_a_real_network_funds_nobody_and_its_clock_is_waited_for(net):
    chain = Chain.connect(net.url)
    with pytest.raises(ChainError, match="cannot fund accounts"):
        chain.fund([net.key.address])
    net.node("evm_setIntervalMining", 1)
    target = chain.now() + 1
    chain.wait_until(target)
    assert chain.head().time >= target and "evm_mine" not in net.seen


def test_the_wrong_chain_is_refused(anvil):
    with pytest.raises(ChainError, match="on chain 31337, not chain 1337"):
        Chain.connect(anvil, chain_id=1337)


def test_a_busy_node_is_tried_again(net):
    net.statuses += [429, 503]
    assert Chain.connect(net.url).chain_id == 31337


@pytest.mark.parametrize("fault", ["closed", 401, 200, "echo"])
def test_credentials_never_reach_a_message(net, fault, caplog):
    caplog.set_level(logging.DEBUG, logger="web3")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{unused.getsockname()[1]}" if fault == "closed" else net.url[7:]
        url = f"http://SECRETuser:SECRET%40word@{host}/v3/SECRETpath?key=SECRETquery"

        def echo():
            raise Refuse(f"no such project: {url} SECRET@word")

        net.rules["eth_chainId"] = echo
        net.statuses += [fault] if isinstance(fault, int) else []
        with pytest.raises(ChainError) as error:
            Chain.connect(url)
    assert host in str(error.value) and error.value.__context__ is None
    assert "SECRET" not in "".join(traceback.format_exception(error.value)) + caplog.text


@pytest.mark.parametrize(
    "url", ["", "SECRET", "ws://127.0.0.1/SECRET", "http://a:SECRET/x@127.0.0.1", "http://["]
)
def test_a_malformed_address_is_not_echoed(url):
    with pytest.raises(InputError, match="must look like") as error:
        Chain.connect(url)
    assert "SECRET" not in str(error.value)
