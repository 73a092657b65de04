"""An EIP-1193 wallet for Chromium. It signs with eth-account, and passes every other call to a node."""

import json

import requests
from eth_account import Account

from te_chain.chain import keccak
from tests.web.browser import PHONE

_PROVIDER = """
const listeners = {};
window.walletEmits = (event, value) => listeners[event](value);
const provider = {
  on: (event, listener) => (listeners[event] = listener),
  async request({ method, params }) {
    const { result, error } = await window.askWallet(method, params ?? []);
    if (error) throw Object.assign(new Error(error.message), error);
    return result;
  },
};
"""
_INJECTED = "window.ethereum = provider;"
_ANNOUNCED = """
const info = { uuid: "1", name: "Pocket" };
addEventListener("eip6963:requestProvider", () => dispatchEvent(
  new CustomEvent("eip6963:announceProvider", { detail: { info, provider } })));
"""


class Wallet:
    """Starts on another chain, and knows the market's only if `knows_chain`."""

    def __init__(self, name, node, *, knows_chain=True):
        self.account, self._node = Account.from_key(keccak(name.encode())), node
        self.address = self.account.address
        self.chain_id, self._market_id = 1, int(self._rpc("eth_chainId")["result"], 16)
        self.knows_chain, self.connected, self.declines = knows_chain, False, False
        self.signed, self.sent, self.added = [], [], []

    def open(self, browser, url, *, announced=False):
        """Returns a phone's page with this wallet. It collects its script's `errors`, and its `posts`."""
        viewport = dict(zip(("width", "height"), PHONE, strict=True))
        page = browser.new_page(viewport=viewport, timezone_id="America/Denver", is_mobile=True)
        page.set_default_timeout(60_000)
        page.errors, page.posts = [], []
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: request.post_data and page.posts.append(request.post_data))
        page.expose_function("askWallet", lambda method, params: self._answer(method, params))
        page.add_init_script(f"{{{_PROVIDER}{_ANNOUNCED if announced else _INJECTED}}}")
        page.goto(url)
        return page

    def _answer(self, method, params):
        if self.declines and method in ("eth_signTypedData_v4", "eth_sendTransaction"):
            return {"error": {"code": 4001, "message": "User rejected the request."}}
        match method:
            case "eth_requestAccounts" | "eth_accounts":
                self.connected |= method == "eth_requestAccounts"
                return {"result": [self.address.lower()] * self.connected}
            case "eth_chainId":
                return {"result": hex(self.chain_id)}
            case "wallet_addEthereumChain":
                self.added, self.knows_chain = params, True
                return {"result": None}
            case "wallet_switchEthereumChain" if not self.knows_chain:
                return {"error": {"code": 4902, "message": "Unrecognized chain ID."}}
            case "wallet_switchEthereumChain":
                self.chain_id = int(params[0]["chainId"], 16)
                return {"result": None}
            case "eth_signTypedData_v4":
                self.signed.append(data := json.loads(params[1]))
                assert data["domain"]["chainId"] == self.chain_id
                return {"result": self.account.sign_typed_data(full_message=data).signature.to_0x_hex()}
            case "eth_sendTransaction":
                return self._send(params[0])
        return self._rpc(method, *params)

    def _send(self, call):
        assert self.chain_id == self._market_id
        self.sent.append(call)
        nonce = int(self._rpc("eth_getTransactionCount", self.address, "pending")["result"], 16)
        fields = {"to": bytes.fromhex(call["to"][2:]), "data": call["data"], "nonce": nonce}
        fields |= {"chainId": self.chain_id, "gas": 1_000_000, "gasPrice": 10**10}
        signed = self.account.sign_transaction(fields)
        return self._rpc("eth_sendRawTransaction", signed.raw_transaction.to_0x_hex())

    def _rpc(self, method, *params):
        call = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        return requests.post(self._node, json=call, timeout=60).json()
