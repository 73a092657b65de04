// Each screen returns its elements. Those of an account are drawn from `site.home`.

const [RECENT_DAYS, DAY_MS] = [30, 86_400_000];
const REMEDIES = { deposit: "Make a deposit", join: "Read the terms and join", veto: "Stop the takeover" };
const hasDebt = () => site.home.debt_units !== "0";

function welcomeScreen() {
  const choices = wallet.choices();
  return [
    h("h1", "Your home in the local electricity market"),
    card(null,
      h("p", "See what you used and saved, pay in and out, and trade with your neighbours."),
      h("p", "Your wallet keeps your key, and asks you before anything is signed. Nobody here will ever ask for your key or your recovery phrase."),
      choices.map(({ name, provider }) => form(`Connect ${name}`, () => connect(provider, "eth_requestAccounts"))),
      !choices.length && h("p.card.notice", "No wallet was found. Open this page in your wallet app's own browser, or install a wallet in this one.")),
    h("p.quiet", "The meter readings, bids and bills of every member are public on the ledger. ", h("a", { href: "./" }, "See the market's records.")),
  ];
}

function problemCards(...kinds) {
  const shown = site.home.problems.filter(({ kind }) => !kinds.length || kinds.includes(kind));
  return shown.map(({ message, action, remedy, urgent }) => {
    const mend = () => (remedy === "deposit" ? (location.hash = "money") : propose({ action: remedy }));
    const isHere = remedy === "deposit" && location.hash === "#money";
    return h(`section.card.problem.${urgent ? "urgent" : ""}`, h("p", h("b", message)), h("p", action), remedy && !isHere && form(REMEDIES[remedy], mend));
  });
}

function homeScreen() {
  const { home } = site;
  return [
    h("h1", "My home"),
    problemCards(),
    h("div.pair",
      hasDebt() ? tile("You owe", owed(home.debt_units), "bad") : tile("Balance", money(home.balance_units)),
      tile("Free to bid or withdraw", money(home.available_units))),
    h("h2", `The last ${RECENT_DAYS} days`),
    withBill(isoDate(today() - (RECENT_DAYS - 1) * DAY_MS), isoDate(today()), (bill) => [billTotals(bill), card("Day by day", dayBars(bill), dayTable(bill))]),
  ];
}

function moneyScreen() {
  const { home } = site;
  const moving = (action, label, ...more) =>
    form(label, ({ amount }) => propose({ action, amount: decimal(amount.value) }), field(`Amount to ${action}, in ${home.currency}`, numberInput("amount")), more);
  const fillAll = (event) => (event.target.form.elements.amount.value = exactTokens(home.available_units));
  return [
    h("h1", "Money"),
    problemCards("debt", "not_registered", "taken_over"),
    card(null, facts(
      hasDebt() && ["You owe", h("b.bad", owed(home.debt_units))],
      ["Balance", h("b", money(home.balance_units))],
      home.locked_units !== "0" && ["Locked by bids and trades", money(home.locked_units)],
      home.cover_units !== "0" && ["Cover to keep for bills", money(home.cover_units)],
      ["Free to bid or withdraw", money(home.available_units)],
      ["In your wallet", money(home.wallet_units)])),
    card("Deposit", moving("deposit", "Review deposit")),
    home.available_units !== "0" && card("Withdraw", moving("withdraw", "Review withdrawal", h("button.second", { type: "button", onclick: fillAll }, "All that is free"))),
  ];
}

const delivery = (round) => `${dayAndClock(round.start_utc_s)} to ${clock(round.start_utc_s + round.periods * round.period_s)}`;

async function bidScreen(number) {
  const rounds = site.home.open_rounds;
  const blocked = problemCards("debt", "not_registered", "taken_over");
  if (blocked.length) return [h("h1", "Bid"), blocked];
  if (number) return roundScreen(await api(`accounts/${site.account}/bids/${Number(number)}`));
  return [
    h("h1", "Bid"),
    site.home.bidding_key && h("p.quiet", "Your bidding key can bid for you too, and can change a bid that you make here."),
    !rounds.length && card(null, h("p", "No round is taking bids just now.")),
    rounds.map((round) => card(delivery(round),
      h("p.quiet", `${round.market_title}. Bids close ${dayAndClock(round.gate_closes_utc_s)}.`),
      h("button", { onclick: () => (location.hash = `bid/${round.round}`) }, `Go to round ${round.round}`))),
  ];
}

function orderFields(round) {
  const sides = round.flexibility ? { sell: round.downward ? "Use more" : "Use less" } : { buy: "Buy", sell: "Sell" };
  // The zone's name tells apart the two hours that share a time when the clocks go back.
  const times = Array.from({ length: round.periods }, (_, period) => {
    const start = round.start_utc_s + period * round.period_s;
    return h("option", { value: period }, inZone(start, { hour: "2-digit", minute: "2-digit", timeZoneName: "short" }));
  });
  const price = numberInput("price");
  if (round.price_floor_nano < 0) price.inputMode = "text"; // A phone's number pad has no minus sign.
  return h("fieldset.pair",
    field("I want to", h("select", { name: "side" }, Object.entries(sides).map(([value, text]) => h("option", { value }, text)))),
    field(`For ${round.period_s / 60} min from`, h("select", { name: "period" }, times)),
    field("kWh", numberInput("kwh")),
    field(`Limit, ${site.home.currency} a kWh`, price));
}

function roundScreen(round) {
  const rows = h("div.stack", orderFields(round));
  const orders = () => [...rows.children].map(({ elements: { side, period, kwh, price } }) =>
    ({ side: side.value, period: Number(period.value), kwh: decimal(kwh.value), price: decimal(price.value) }));
  const standing = round.orders.filter((order) => !order.withdrawn);
  const isOpen = site.home.now_utc_s < round.gate_closes_utc_s;
  const button = (text, onclick) => h("button.second", { type: "button", onclick }, text);
  const bidding = round.bilateral
    ? h("p", "This round's trades are negotiated by agents. To take part, name your agent's bidding key under Account.")
    : form("Review bid", () => propose({ action: "bid", round: round.round, orders: orders() }),
      h("p.quiet", `Your limit is the most that you pay, or the least that you take: from ${round.price_floor_nano / 1e9} to ${round.price_cap_nano / 1e9}.`),
      rows,
      h("div.pair", button("Add an order", () => rows.append(orderFields(round))), button("Remove last", () => rows.children[1] && rows.lastChild.remove())));
  return [
    h("h1", `Round ${round.round}`),
    h("p.quiet", `For ${delivery(round)}. Bids ${isOpen ? "close" : "closed"} ${dayAndClock(round.gate_closes_utc_s)}.`),
    standing.length > 0 && card("Your bid",
      h("ul", standing.map((order) => h("li", order.text))),
      h("p.quiet", `It locks ${money(round.locked_units)}.`),
      isOpen && secondary(form("Cancel this bid", () => propose({ action: "cancel", round: round.round })))),
    isOpen && card(!standing.length ? "Make a bid" : round.continuous ? "Add to it" : "Replace it", bidding),
  ];
}

function billsScreen(month) {
  const thisMonth = isoDate(today()).slice(0, 7);
  const first = new Date(`${/^\d{4}-(0[1-9]|1[0-2])$/.test(month) ? month : thisMonth}-01`);
  const day = (months, date) => isoDate(Date.UTC(first.getUTCFullYear(), first.getUTCMonth() + months, date));
  const [from, to] = [day(0, 1), day(1, 0)];
  const step = (text, months) => h("button.second", { onclick: () => (location.hash = `bills/${day(months, 1).slice(0, 7)}`) }, text);
  const link = (form, text) => h("a", { href: `api/v1/${billPath(form, from, to)}` }, text);
  return [
    h("h1", `Bill for ${dateText(from, { month: "long", year: "numeric" })}`),
    h("div.pair", step("Month before", -1), step("Month after", 1)),
    withBill(from, to, (bill) => [
      billTotals(bill),
      card(null, lineTable(bill)),
      card("Day by day", dayTable(bill)),
      card(null, link(".html", "The bill to print"), link(".csv", "The bill as a spreadsheet"), h("a", { href: `./#/accounts/${site.account}` }, "How each amount came about")),
    ]),
  ];
}

function accountScreen() {
  const { home } = site;
  const longDate = (iso) => dateText(iso, { dateStyle: "long" });
  const current = home.memberships.filter((row) => !row.last_day).at(-1);
  function nameKey({ address }) {
    // Checked here, so that a private key that is pasted by mistake never leaves the phone.
    if (!/^0x[0-9a-f]{40}$/i.test(address.value.trim())) throw new Error("That is not an address: 0x and 40 digits or letters. Never enter a private key.");
    return propose({ action: "bidding_key", address: address.value.trim() });
  }
  return [
    h("h1", "Account"),
    problemCards("not_joined", "not_registered", "takeover", "taken_over"),
    card(home.name === home.account ? "Your address" : home.name, h("p", home.account), h("p.quiet", `Times are those of ${home.time_zone}.`)),
    current && card("Tariff",
      h("p", `You joined tariff ${current.tariff} from ${longDate(current.first_day)}, for up to ${current.import_kw} kW of import and ${current.export_kw} kW of export. Your meter readings are public.`),
      secondary(form("Leave the tariff", () => propose({ action: "leave" })))),
    card("Bidding key",
      h("p", home.bidding_key ? `${home.bidding_key} can bid for you.` : "A bidding key lets a home controller or a service bid for you. It cannot withdraw."),
      home.bidding_key && secondary(form("Remove this key", () => propose({ action: "bidding_key", address: null }))),
      form("Review bidding key", nameKey, field("Address of the key", h("input", { name: "address", required: true, placeholder: "0x…", autocomplete: "off", spellcheck: false })))),
  ];
}
