// Deposits, bids and reads a payout with viem. docs/integrating.md says how to build and serve this page.

import { createWalletClient, custom, defineChain, encodePacked, erc20Abi, concat, formatUnits, parseUnits, publicActions } from "viem";

const JOULES_PER_WH = 3600n;
let explorer, status, abi, client;

async function api(path) {
  const response = await fetch(`${explorer}/api/v1/${path}`);
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const exchange = () => ({ address: status.contracts.Exchange, abi: abi.Exchange });

/** Simulates a call, so that a revert is decoded and costs nothing. Then sends it and waits. */
async function send(contract, functionName, args) {
  const { request } = await client.simulateContract({ ...contract, functionName, args });
  const receipt = await client.waitForTransactionReceipt({ hash: await client.writeContract(request) });
  if (receipt.status !== "success") throw new Error(`${functionName} failed in ${receipt.transactionHash}`);
}

async function connect(fields) {
  explorer = fields.explorer;
  [status, abi] = await Promise.all([api("status"), api("abi")]);
  const [account] = await window.ethereum.request({ method: "eth_requestAccounts" });
  // viem refuses to send if the wallet is on another chain.
  const chain = defineChain({ id: status.chain_id, name: "te-chain", rpcUrls: { default: { http: [] } } });
  client = createWalletClient({ account, chain, transport: custom(window.ethereum), pollingInterval: 1000 }).extend(publicActions);
  return `Connected as ${account}.`;
}

async function deposit({ tokens }) {
  const [units, account] = [parseUnits(tokens, status.token_decimals), client.account.address];
  // Anyone can mint the test token. A real one must be in the wallet already.
  const [tokenAbi, approval] = status.test_token ? [abi.TestToken, "mintAndApprove"] : [erc20Abi, "approve"];
  await send({ address: status.token, abi: tokenAbi }, approval, [status.contracts.Exchange, units]);
  await send(exchange(), "deposit", [account, units]);
  const [free] = await client.readContract({ ...exchange(), functionName: "balances", args: [account] });
  return `Your free balance is ${formatUnits(free, status.token_decimals)}.`;
}

/** A payload is the count of its orders, and then 16 bytes for each. */
function encodeBid(orders) {
  const packed = orders.map(({ sells, period, bus, joules, priceNano }) =>
    encodePacked(["uint8", "uint8", "uint16", "uint48", "int48"], [sells ? 1 : 0, period, bus, joules, priceNano]));
  return concat([encodePacked(["uint16"], [orders.length]), ...packed]);
}

async function bid({ round, side, period, kwh, price }) {
  // The bus is an index from 0, so the bus that a network file calls "18" may be 17. Ask the contract for it.
  const { bus } = await client.readContract({ ...exchange(), functionName: "member", args: [client.account.address] });
  const order = {
    sells: side === "sell",
    period: Number(period), // The round's first period is 0.
    bus,
    joules: parseUnits(kwh, 3) * JOULES_PER_WH,
    priceNano: parseUnits(price, 9), // Billionths of a token, whatever the token's decimals.
  };
  await send(exchange(), "bid", [Number(round), encodeBid([order])]);
  return `Your bid stands in round ${round}, for period ${period} at bus index ${bus}.`;
}

async function payout({ round }) {
  const { items: [paid] } = await api(`payouts?${new URLSearchParams({ round, account: client.account.address })}`);
  if (!paid) return `Round ${round} has no payout for you yet.`;
  // Money comes as a string of token units. It is positive if you received it.
  const tokens = formatUnits(BigInt(paid.net_units), status.token_decimals);
  return `Round ${round}: bought ${paid.bought_j / 3.6e6} kWh, sold ${paid.sold_j / 3.6e6} kWh, net ${tokens}.`;
}

const output = document.querySelector("output");
for (const [id, run] of Object.entries({ connect, deposit, bid, payout })) {
  document.getElementById(id).onsubmit = async (event) => {
    event.preventDefault();
    if (run !== connect && !client) return;
    output.value = "Working…";
    const fields = Object.fromEntries(new FormData(event.target));
    output.value = await run(fields).catch((error) => `Failed: ${error.cause?.data?.errorName ?? error.shortMessage ?? error.message}`);
  };
}
