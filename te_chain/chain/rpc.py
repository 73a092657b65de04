"""JSON-RPC over web3's HTTP provider. No message from here holds the credentials in an address.

Answers skip web3's formatters, which are slow and refuse proof-of-authority headers.
"""

import logging
import re
import time
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

import requests
from web3 import HTTPProvider
from web3.exceptions import Web3Exception

from te_chain.chain.recursion import restore_recursion_limit
from te_chain.chain.values import Log, Receipt, Reverted, checksummed, from_hex
from te_chain.core.errors import ChainError, InputError

restore_recursion_limit()

Call = tuple[str, Sequence[Any]]
_PAUSES_S = (0.1, 0.4, 1.5)
_TIMEOUT_S = (10, 120)  # to connect, and to answer
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class RpcError(ChainError):
    """The node answered, with an error."""

    def __init__(self, method: str, message: str, data: object = None) -> None:
        super().__init__(method, message, data)
        self.method, self.message, self.data = method, message, data

    def __str__(self) -> str:
        return f"The node refused {self.method}: {self.message}"

    def says(self, *phrases: str) -> bool:
        return any(phrase in self.message.lower() for phrase in phrases)

    def refusal(self) -> Reverted | None:
        """The contract's refusal, in whichever of the clients' spellings it came."""
        data = self.data.get("data") if isinstance(self.data, dict) else self.data
        if isinstance(data, str) and (found := re.search(r"0x(?:[0-9a-fA-F]{2})+$", data)):
            return Reverted(from_hex(found[0]))
        if self.says("out of gas", "outofgas", "gas required exceeds"):
            return Reverted(b"", "out of gas")
        return Reverted(b"") if self.says("revert", "invalid opcode", "evm error") else None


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
        """Each call's result, or its RpcError. Batches shrink to the size that the node takes."""
        results: list[Any] = []
        while batch := calls[len(results) : len(results) + self._batch_size]:
            answers = self._post(batch)
            if len(batch) == 1:
                answers = [answers]
            elif not isinstance(answers, list) or len(answers) != len(batch):
                self._batch_size = len(batch) // 2
                continue
            results += (self._result(call[0], answer) for call, answer in zip(batch, answers, strict=True))
        return results

    def _result(self, method: str, answer: Any) -> Any:
        if not isinstance(answer, dict) or not ("result" in answer or answer.get("error")):
            raise ChainError(f"{self.name} does not answer as an EVM node does. Check the RPC address.")
        if not (error := answer.get("error")):
            return answer["result"]
        error = error if isinstance(error, dict) else {"message": error}
        message = str(error.get("message"))
        for secret in self._secrets:
            message = message.replace(secret, "***")
        return RpcError(method, "".join(c for c in message[:300] if c.isprintable()), error.get("data"))

    def _post(self, batch: Sequence[Call]) -> Any:
        """Repeating a request is safe: a signed transaction can be mined only once."""
        for pause_s in (*_PAUSES_S, 0):
            try:
                if len(batch) == 1:
                    return self._provider.make_request(batch[0][0], list(batch[0][1]))
                return self._provider.make_batch_request([(name, list(params)) for name, params in batch])
            except requests.HTTPError as error:
                status = error.response.status_code if error.response is not None else 500
                if status in (400, 413, 422):  # Some providers refuse a large request in this way.
                    return {"error": f"HTTP status {status}"}
                cause = f"it answers with HTTP status {status}"
                if status < 500 and status != 429:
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
        raise ChainError(f"Cannot reach the node at {self.name}: {cause}. Check the address and the node.")

    def block(self, tag: int | str, *, full: bool = False) -> dict[str, Any]:
        return self.blocks([tag], full=full)[0]

    def blocks(self, tags: Sequence[int | str], *, full: bool = False) -> list[dict[str, Any]]:
        found = self.all(
            [("eth_getBlockByNumber", [hex(t) if isinstance(t, int) else t, full]) for t in tags]
        )
        for tag, block in zip(tags, found, strict=True):
            if not block:
                raise ChainError(f"The node at {self.name} has no block {tag}. It may still be syncing.")
        return found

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
