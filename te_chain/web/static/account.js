// The participants, and a page for each.

const MOVEMENTS = {
  deposit: "Deposit",
  withdrawal: "Withdrawal",
  trading: "Trading",
  provider: "Provider's share",
  sponsor: "Balance of the round",
  metering: "Settlement run",
  correction: "Correction",
  counterparty: "Other side of the meters",
  forgiveness: "Debt forgiven",
  repayment: "Debt repaid",
  forfeit: "Bond forfeited",
};

async function accountsPage() {
  return [
    heading("Participants", null, `Everyone with a place or money in the market. Balances are in ${currency()}.`),
    await listing({ list: "accounts", searchable: true, empty: "Nobody is registered yet." }, [
      column.account("Name"),
      column.text("Role", (row) => ROLES[row.role] ?? "Not registered"),
      optional(column.text("Bus", (row) => row.bus)),
      column.money("Balance", (row) => row.balance_units, money),
      optional(column.money("Debt", (row) => (row.debt_units === "0" ? null : row.debt_units), debt)),
      column.text("Address", (row) => row.account, (row) => h("code", row.account)),
    ]),
  ];
}

async function accountPage(address) {
  const account = await source.get(`accounts/${address}`);
  const query = { account: account.account };
  const [payouts, open] = await Promise.all([latest("payouts", query), source.list("orders", { ...query, order: "newest", per_page: 1 })]);
  const [net, last] = [BigInt(account.net_units), payouts.items.at(-1)];
  const why = (payout) => `accounts/${account.account}/${payout.round}`;
  const places = moneyPlaces([net, ...Object.values(account.amounts_units)]);
  const held = (label, units) => units !== "0" && [label, money(units)];
  const forms = (name) => [["html", "printable page"], ["csv", "CSV"]].map(([form, text], at) =>
    [at > 0 && " or ", h("a", { href: `api/v1/accounts/${account.account}/${name}.${form}` }, text)]);
  const hasTotals = account.rounds > 0 || Object.keys(account.amounts_units).length > 0;
  const pending = open.items.find((order) => order.round > (last?.round ?? 0));
  return [
    heading(account.name, badge(ROLES[account.role] ?? "Not registered"), account.bus && `At bus ${account.bus}. `, h("code", account.account)),
    tiles([
      [net < 0n ? (account.debt_units === "0" ? "Paid, net" : "Charged, net") : "Received, net", money(size(net)), account.rounds ? `${currency()}, in ${counted(account.rounds, "round")}` : currency()],
      account.sold_j > 0 && ["Sold", kwh(account.sold_j), "kWh"],
      account.bought_j > 0 && ["Bought", kwh(account.bought_j), "kWh"],
      ["Balance", money(account.balance_units), currency()],
      account.debt_units !== "0" && ["Debt", debt(account.debt_units), `${currency()}, repaid first from any credit`, null, ".owes"],
    ]),
    pending && h("p.notice", link(why(pending), `See the orders in round ${pending.round}`), ", which has no payout."),
    payouts.total > 1 && card(
      { title: "Payouts by round", about: `Above the line is money received. Pick a bar to see why.${payouts.total > 1000 ? " These are the newest 1,000." : ""}` },
      payoutsChart(payouts.items, (payout) => (location.hash = `#/${why(payout)}`)),
    ),
    await runsCard("Settlement runs", { ...query, order: "newest" }),
    await listing({ title: "Payouts", about: `In ${currency()}, and positive if received.`, list: "payouts", query: { ...query, order: "newest" } }, [
      column.text("Round", (row) => row.round, (row) => link(why(row), `Round ${row.round}: why?`)),
      column.time("Delivery", (row) => row.start_utc_s),
      ...payoutColumns(),
    ]),
    hasTotals && card({ title: "All together", half: true }, facts([
      ...Object.entries(account.amounts_units).map(([key, units]) => [AMOUNTS[key], amountOf(key, units, places)]),
      [h("b", "Total"), amount(net, places)],
    ], "bill")),
    card(
      { title: "Balance", half: hasTotals },
      facts([
        ["Free to withdraw", money(account.free_units)],
        held("Locked by bids", account.locked_units),
        held("Pledged", account.pledged_units),
        held("Bonds in open rounds", account.bonded_units),
        account.debt_units !== "0" && ["Debt", debt(account.debt_units)],
      ]),
      h("p.quiet.source", source === server
        ? ["Bill: ", forms("bill"), ". Statement: ", forms("statement"), "."]
        : ["For a page to print, run ", h("code", "te-chain bill"), " or ", h("code", "te-chain statement"), "."]),
    ),
    await movementsCard("Every change of the balance", { ...query, order: "newest" }),
  ];
}

function movementsCard(title, query) {
  const isRun = (row) => ["metering", "correction"].includes(row.kind);
  return listing({ title, about: `In ${currency()}.`, list: "movements", query }, [
    query.account ? column.time("Time", (row) => row.time_utc_s) : column.account("Participant", (row) => (row.round ? `/${row.round}` : isRun(row) ? `/period/${row.period_utc_s}` : "")),
    column.text("What", (row) => MOVEMENTS[row.kind], (row) => (isRun(row) ? periodLink(row.account, row.period_utc_s, MOVEMENTS[row.kind]) : MOVEMENTS[row.kind])),
    column.money("Amount", (row) => row.amount_units),
    column.money("Balance after", (row) => row.balance_units, money),
    optional(column.money("Change in debt", (row) => (row.debt_change_units === "0" ? null : row.debt_change_units), debt)),
    optional(column.round()),
    query.account && column.transaction(),
  ]);
}
