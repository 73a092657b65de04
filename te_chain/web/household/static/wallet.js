// Any EIP-1193 wallet. It keeps the key, and gives this page only an address and signatures.

const [USER_REFUSED, UNKNOWN_CHAIN] = [4001, 4902];
const RECEIPT_WAIT_MS = 300_000;

const wallet = {
  announced: new Map(), // by EIP-6963, which lets several wallets share a browser
  provider: null,

  discover(onChange) {
    addEventListener("eip6963:announceProvider", ({ detail }) => {
      const isNew = !wallet.announced.has(detail.info.uuid);
      wallet.announced.set(detail.info.uuid, { name: detail.info.name, provider: detail.provider });
      if (isNew) onChange();
    });
    addEventListener("ethereum#initialized", onChange);
    dispatchEvent(new Event("eip6963:requestProvider"));
  },

  choices() {
    if (wallet.announced.size) return [...wallet.announced.values()];
    return window.ethereum ? [{ name: "your wallet", provider: window.ethereum }] : [];
  },

  async ask(method, ...params) {
    try {
      return await wallet.provider.request({ method, params });
    } catch (error) {
      const code = error.data?.originalError?.code ?? error.code;
      const message = code === USER_REFUSED ? "You declined in your wallet." : `Your wallet says: ${error.message}`;
      throw Object.assign(new Error(message), { code });
    }
  },

  /** Puts the wallet on the market's chain. On any other, the same addresses may be other contracts. */
  async useChain() {
    const id = site.status.chain_id;
    const chainId = `0x${id.toString(16)}`;
    const isThere = async () => Number(await wallet.ask("eth_chainId")) === id;
    if (await isThere()) return;
    try {
      await wallet.ask("wallet_switchEthereumChain", { chainId });
    } catch (error) {
      if (error.code === USER_REFUSED) throw error;
      if (error.code === UNKNOWN_CHAIN && site.relayer.wallet_rpc) {
        const nativeCurrency = { name: "Ether", symbol: "ETH", decimals: 18 };
        await wallet.ask("wallet_addEthereumChain", { chainId, chainName: `te-chain ${id}`, rpcUrls: [site.relayer.wallet_rpc], nativeCurrency });
        if (!(await isThere())) await wallet.ask("wallet_switchEthereumChain", { chainId });
      }
    }
    if (!(await isThere())) throw new Error(`Set your wallet to the market's network, chain ${id}. The operator can give you its address.`);
  },

  async sign(account, typedData) {
    await wallet.useChain();
    return wallet.ask("eth_signTypedData_v4", account, JSON.stringify(typedData));
  },

  /** Sends a transaction, and returns once it has succeeded. */
  async send(account, { to, data }) {
    await wallet.useChain();
    const hash = await wallet.ask("eth_sendTransaction", { from: account, to, data, chainId: `0x${site.status.chain_id.toString(16)}` });
    for (const until = Date.now() + RECEIPT_WAIT_MS; Date.now() < until; await pause(1000)) {
      const receipt = await wallet.ask("eth_getTransactionReceipt", hash).catch(() => null);
      if (receipt && Number(receipt.status) === 1) return;
      if (receipt) throw new Error(`Transaction ${hash} failed, and changed nothing.`);
    }
    throw new Error(`Transaction ${hash} is not confirmed yet. Look in your wallet before you try again.`);
  },
};
