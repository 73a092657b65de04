// Connects the wallet, and chooses the screen from the address.

const SCREENS = new Map(Object.entries({ home: homeScreen, money: moneyScreen, bid: bidScreen, bills: billsScreen, account: accountScreen }));
const [main, nav, news] = ["main", "nav", "#news"].map((selector) => document.querySelector(selector));
const watched = new URLSearchParams(location.search).get("account")?.match(/^0x[0-9a-f]{40}$/i)?.[0] ?? null;
const listenedTo = new WeakSet();
let renders = 0;

const announce = (text, tone = "") => Object.assign(news, { textContent: text, className: tone });

async function connect(provider, method) {
  wallet.provider = provider;
  const accounts = await wallet.ask(method);
  if (!listenedTo.has(provider)) provider.on?.("accountsChanged", (changed) => provider === wallet.provider && useAccount(changed[0]));
  listenedTo.add(provider);
  await useAccount(accounts[0]);
}

function useAccount(account = null) {
  if (account?.toLowerCase() !== site.account?.toLowerCase()) sheet.close(); // It was written for the other account.
  site.account = account;
  return render();
}

async function accountNodes(name, detail) {
  const [account, ticket] = [site.account, renders];
  const home = await api(`accounts/${account}/home`);
  if (ticket !== renders) return [];
  site.home = home;
  return [
    await SCREENS.get(name)(detail),
    watched && h("p.quiet", "You are only looking. ", h("a", { href: "household" }, "Connect a wallet.")),
    site.status.test_token && h("p.quiet", "This market uses test money, which is worth nothing."),
  ];
}

async function render() {
  const ticket = ++renders;
  const [wanted, detail] = location.hash.slice(1).split("/");
  const name = SCREENS.has(wanted) ? wanted : "home";
  main.ariaBusy = "true";
  announce("");
  const nodes = site.account
    ? await accountNodes(name, detail).catch((error) => card(null, h("p.bad", error.message), form("Try again", render)))
    : welcomeScreen();
  if (ticket !== renders) return;
  main.replaceChildren(...present([nodes]));
  document.querySelector("#who").textContent = site.account ? (site.home?.name ?? "") : "";
  nav.hidden = !site.account;
  for (const link of nav.children) link.ariaCurrent = link.hash === `#${name}` ? "page" : null;
  scrollTo(0, 0);
  main.ariaBusy = "false";
}

async function start() {
  [site.status, site.relayer] = await Promise.all([api("status"), api("relayer")]);
  addEventListener("hashchange", render);
  // A phone keeps a page open for days. Screens with forms are left alone, as a wallet app hides the page too.
  document.addEventListener("visibilitychange", () => !document.hidden && !sheet.open && !main.querySelector("input") && render());
  if (watched) return useAccount(watched);
  wallet.discover(() => site.account || render());
  await render();
  // A wallet that has been connected before gives its account without asking.
  const [only, other] = wallet.choices();
  if (only && !other) await connect(only.provider, "eth_accounts").catch(() => {});
}

start().catch((error) => main.replaceChildren(h("p.card.bad", error.message)));
