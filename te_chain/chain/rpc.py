"""JSON-RPC over web3's HTTP provider. No message from here holds the credentials in an address.

Answers skip web3's formatters, which are slow and refuse proof-of-authority headers.
"""

import logging
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import unquote, urlsplit

import requests
from web3 import HTTPProvider
from web3.exceptions import Web3Exception

from te_chain.chain.recursion import restore_recursion_limit
from te_chain.chain.values import (
    Log,
    MissingHistory,
    Receipt,
    Reverted,
    Tx,
    Unreachable,
    checksummed,
    from_hex,
    to_hex,
)
from te_chain.core.errors import ChainError, InputError

restore_recursion_limit()

Call = tuple[str, Sequence[Any]]
_PAUSES_S = (0.1, 0.4, 1.5)
PATIENCE_S = 90.0  # how long one request waits for a rate limit to lift
_TIMEOUT_S = (10, 120)  # to connect, and to answer
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_RATE_WORDS = re.compile(r"rate.?limit|request rate|too many requests|requests? (count|limit)|per second")
# Besu and Infura also give EIP-1474's code for "limit exceeded" to caps that no waiting lifts.
_LIMIT_EXCEEDED = -32005
_CAP_WORDS = ("range", "results", "size", "batch", "gas", "filters")
# How geth, Reth, Besu and Erigon say that they no longer keep something.
_PRUNED = (
    *("pruned", "missing trie node", "historical state", "header not found", "indexing is in progress"),
    *("state is not available", "state unavailable", "state not available", "block not found"),
)


class RpcError(ChainError):
    """The node answered, with an error."""

    def __init__(self, method: str, message: str, data: object = None) -> None:
        super().__init__(method, message, data)
        self.method, self.message, self.data = method, message, data

    def __str__(self) -> str:
        return f"The node refused {self.method}: {self.message}"

    def says(self, *phrases: str) -> bool:
        return any(phrase in self.message.lower() for phrase in phrases)

    def revert(self) -> Reverted | None:
        """Returns the contract's revert, in whichever of the clients' spellings it came."""
        data = self.data.get("data") if isinstance(self.data, dict) else self.data
        if isinstance(data, str) and (found := re.search(r"0x(?:[0-9a-fA-F]{2})+$", data)):
            return Reverted(from_hex(found[0]))
        if self.says("out of gas", "outofgas", "gas required exceeds"):
            return Reverted(b"", "out of gas")
        return Reverted(b"") if self.says("revert", "invalid opcode", "evm error") else None


class _Pruned(RpcError, MissingHistory):
    """The node answered that it does not keep what was asked for."""


class _RateLimited(RpcError):
    """The node answered that it must be asked again later. `data` is how many seconds later, if it says."""


def _is_rate_limit(error: RpcError, code: object) -> bool:
    if error.says("revert"):
        return False
    if code == 429 or _RATE_WORDS.search(error.message.lower()):
        return True
    # A log query is first tried with a smaller range, since some nodes say no more than "limit exceeded".
    return code == _LIMIT_EXCEEDED and error.method != "eth_getLogs" and not error.says(*_CAP_WORDS)


def _retry_after_s(response: requests.Response) -> float | None:
    text = response.headers.get("Retry-After", "").strip()
    try:
        return int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    except (ValueError, OverflowError):
        return None


def _error_body(response: requests.Response) -> Any:
    """Returns the JSON-RPC answer that some providers put in an HTTP error, or else names the status."""
    with suppress(ValueError, RecursionError, KeyError, TypeError):
        body = response.json()
        if isinstance(body, list):
            return sorted(body, key=lambda answer: answer["id"])
        if body["error"]:
            return body
    return {"error": f"HTTP status {response.status_code}"}


class Rpc:
    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url.strip())
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        # An @ after the host means that a password held a / ? or #, and was taken for the host.
        if not is_valid or "@" in parts.path + parts.query + parts.fragment:
            raise InputError(
                "The RPC address must look like http://HOST:PORT or https://HOST/PATH, "
                "with any special characters in a password percent-encoded."
            )
        self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        words = [word for word in re.split(r"[/&=]", f"{parts.path}/{parts.query}") if len(word) > 5]
        words += filter(None, (parts.username, parts.password))
        self._secrets = sorted({*words, *map(unquote, words)}, key=len, reverse=True)
        session = requests.Session()
        session.trust_env = parts.hostname not in _LOOPBACK
        self._provider: Any = HTTPProvider(
            url.strip(), {"timeout": _TIMEOUT_S}, session, exception_retry_configuration=None
        )
        self._provider.logger = logging.Logger("unheard", logging.CRITICAL)  # It would log the address.
        self._batch_size = 250

    def __call__(self, method: str, *params: Any) -> Any:
        return self.all([(method, params)])[0]

    def all(self, calls: Sequence[Call]) -> list[Any]:
        results = self.attempt(calls)
        for result in results:
            if isinstance(result, RpcError):
                raise result
        return results

    def attempt(self, calls: Sequence[Call]) -> list[Any]:
        """Returns each call's result, or its RpcError. Raises Unreachable if a rate limit does not lift."""
        results: dict[int, Any] = {}
        waiting, waited_s, most = list(range(len(calls))), 0.0, len(calls)
        while places := waiting[: min(most, self._batch_size)]:
            answers = self._ask([calls[place] for place in places])
            if answers is None:
                self._batch_size = len(places) // 2
                continue
            limited = {p: a for p, a in zip(places, answers, strict=True) if isinstance(a, _RateLimited)}
            results.update(zip(places, answers, strict=True))
            waiting[: len(places)] = limited
            if len(limited) < len(places):
                waited_s = 0
            elif waited_s:  # A batch may be more than the provider allows in any one second.
                most = max(1, len(places) // 2)
            if refusal := next(iter(limited.values()), None):
                asked_s = refusal.data if isinstance(refusal.data, int | float) else 0
                pause_s = max(asked_s, min(waited_s, 10), 0.25)
                if (waited_s := waited_s + pause_s) > PATIENCE_S:
                    raise Unreachable(
                        f"The node at {self.name} keeps limiting the rate of requests ({refusal.message}). "
                        "Try again later, or use another node."
                    )
                time.sleep(pause_s)
        return [results[place] for place in range(len(calls))]

    def _ask(self, batch: Sequence[Call]) -> list[Any] | None:
        """Returns the batch's results, or None if the node takes only smaller batches."""
        answer = self._post(batch)
        if isinstance(answer, dict) and answer.get("error"):
            answer = self._result(batch[0][0], answer)
        if isinstance(answer, _RateLimited) or (isinstance(answer, RpcError) and len(batch) == 1):
            return [answer] * len(batch)
        answers = [answer] if len(batch) == 1 else answer
        if not isinstance(answers, list) or len(answers) != len(batch):
            return None
        return [self._result(call[0], answer) for call, answer in zip(batch, answers, strict=True)]

    def _result(self, method: str, answer: Any) -> Any:
        if not isinstance(answer, dict) or not ("result" in answer or answer.get("error")):
            raise ChainError(f"{self.name} does not answer as an EVM node does. Check the RPC address.")
        if not (error := answer.get("error")):
            return answer["result"]
        error = error if isinstance(error, dict) else {"message": error}
        message = str(error.get("message"))
        for secret in self._secrets:
            message = message.replace(secret, "***")
        found = RpcError(method, "".join(c for c in message[:300] if c.isprintable()), error.get("data"))
        if _is_rate_limit(found, error.get("code")):
            return _RateLimited(method, found.message)
        return _Pruned(*found.args) if found.says(*_PRUNED) and not found.says("revert") else found

    def _post(self, batch: Sequence[Call]) -> Any:
        """Posts a batch. Repeating a request is safe: a signed transaction can be mined only once."""
        for pause_s in (*_PAUSES_S, 0):
            try:
                if len(batch) == 1:
                    return self._provider.make_request(batch[0][0], list(batch[0][1]))
                return self._provider.make_batch_request([(name, list(params)) for name, params in batch])
            except requests.HTTPError as error:
                status = error.response.status_code if error.response is not None else 500
                if error.response is not None and status == 429:
                    return _RateLimited("", "HTTP status 429", _retry_after_s(error.response))
                if error.response is not None and status in (400, 413, 422):
                    return _error_body(error.response)
                cause = f"it answers with HTTP status {status}"
                if status < 500:
                    break
            except requests.Timeout:
                cause = "it does not answer in time"
                break
            except requests.exceptions.SSLError:
                cause = "no trusted TLS connection could be made"
                break
            except requests.RequestException:
                cause = "the connection failed"
            except (ValueError, TypeError, AttributeError, RecursionError, Web3Exception):
                return None
            time.sleep(pause_s)
        # Raised out here so that no library's error, with the whole address in it, is attached.
        raise Unreachable(f"Cannot reach the node at {self.name}: {cause}. Check the address and the node.")

    def block(self, tag: int | str, *, full: bool = False) -> dict[str, Any]:
        return self.blocks([tag], full=full)[0]

    def blocks(self, tags: Sequence[int | str], *, full: bool = False) -> list[dict[str, Any]]:
        found = self.all(
            [("eth_getBlockByNumber", [hex(t) if isinstance(t, int) else t, full]) for t in tags]
        )
        for tag, block in zip(tags, found, strict=True):
            if not block:
                raise MissingHistory(
                    f"The node at {self.name} has no block {tag}. It may be syncing or pruned."
                )
        return found

    def block_receipts(self, number: int) -> list[dict[str, Any]]:
        """Returns the receipts of all transactions in a block, or raises MissingHistory."""
        (receipts,) = self.attempt([("eth_getBlockReceipts", [hex(number)])])
        # A node that has pruned a block's receipts may answer with an empty list.
        if not isinstance(receipts, list) or not receipts:
            hashes = self.block(number)["transactions"]
            receipts = self.attempt([("eth_getTransactionReceipt", [tx_hash]) for tx_hash in hashes])
        if not all(isinstance(receipt, dict) for receipt in receipts):
            raise MissingHistory(
                f"The node at {self.name} lacks the receipts of block {number}. Use one that keeps them all."
            )
        return receipts

    def receipts_from_json(self, found: Sequence[dict[str, Any]]) -> list[Receipt]:
        numbers = list({fields["blockNumber"] for fields in found})
        times = {
            n: int(block["timestamp"], 16) for n, block in zip(numbers, self.blocks(numbers), strict=True)
        }
        return [
            Receipt(
                tx_hash=fields["transactionHash"].lower(),
                block_number=int(fields["blockNumber"], 16),
                block_time=times[fields["blockNumber"]],
                tx_index=int(fields["transactionIndex"], 16),
                gas_used=int(fields["gasUsed"], 16),
                contract_address=address_from_json(fields.get("contractAddress")),
                logs=tuple(map(log_from_json, fields["logs"])),
                succeeded=int(fields["status"], 16) == 1,
            )
            for fields in found
        ]


def call_json(tx: Tx, sender: str | None, gas: int | None = None) -> dict[str, str]:
    fields = {"from": sender, "to": tx.to, "data": to_hex(tx.data), "value": tx.value and hex(tx.value)}
    return {name: value for name, value in (fields | {"gas": gas and hex(gas)}).items() if value}


def address_from_json(text: str | None) -> str | None:
    return checksummed(from_hex(text)) if text else None


def log_from_json(fields: dict[str, Any]) -> Log:
    return Log(
        address=checksummed(from_hex(fields["address"])),
        topics=tuple(map(from_hex, fields["topics"])),
        data=from_hex(fields["data"]),
        block_number=int(fields["blockNumber"], 16),
        block_hash=fields["blockHash"].lower(),
        tx_hash=fields["transactionHash"].lower(),
        log_index=int(fields["logIndex"], 16),
    )
