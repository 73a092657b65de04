// One round: its market, its money, its orders and its record.

const WAITING = {
  open: "This round has no result yet. Prices come once the gate has closed and the oracles agree.",
  cleared: "Nobody has been paid yet. Payouts come after delivery, once the meters are read.",
  cancelled: "This round was cancelled. Nobody was paid, and all collateral can be released.",
};

const isFlexibility = (round) => round.traits.flexibility;

async function roundPage(number, tab = "market", period = null) {
  const tabs = { market: marketTab, money: moneyTab, orders: ordersTab, record: recordTab };
  const round = await source.get(`rounds/${number}`);
  if (!Object.hasOwn(tabs, tab)) throw new Missing("There is no such page.");
  const step = (to, text) => to >= 1 && to <= state.rounds && link(`rounds/${to}/${tab}`, text);
  const result = `transactions/${round.transactions.result}`;
  const spread = round.highest_price_nano > round.lowest_price_nano;
  const figures = round.sold_j == null ? [] : [
    [isFlexibility(round) ? "Reduction promised" : "Energy sold", kwh(round.sold_j), "kWh", result],
    round.sold_j > 0 && ["Sellers' average", price(round.mean_price_nano), perKwh(), result],
    spread && ["Lowest bus price", price(round.lowest_price_nano), perKwh(), result],
    spread && ["Highest bus price", price(round.highest_price_nano), perKwh(), result],
    round.losses_j !== 0 && ["Losses", kwh(round.losses_j), "kWh", result],
  ];
  return [
    heading(
      `Round ${round.round}`,
      [phaseBadge(round.phase), link(`rounds/${number}/record`, auditBadge(round.audit)), round.audit?.on_chain_proof && link(`rounds/${number}/record`, badge("Prices proven on chain", "good")), h("span.row.push", step(round.round - 1, "‹ Previous"), step(round.round + 1, "Next ›"))],
      `${marketName(round)}, ${delivery(round)}`,
    ),
    round.dismissed && h("p.notice", "The operator dismissed this request before its delivery."),
    round.voided != null && h("p.notice", "The arbiter voided this round's result before it was paid: ", h("bdi", clipped(round.voided, 300))),
    round.problems.map((problem) => h("p.notice.bad", `${capital(problem)}.`)),
    h("nav.tabs", { ariaLabel: "Round" }, Object.keys(tabs).map((name) =>
      h("a", { href: `#/rounds/${number}/${name}`, ariaCurrent: name === tab ? "page" : null }, capital(name)))),
    tab === "market" && tiles([
      isFlexibility(round) && ["Reduction requested", kwh(round.terms.request_j), "kWh", `transactions/${round.transactions.opened}`],
      ...figures,
      round.phase === "open" && ["Gate closes", clock(round.terms.gate_closes_utc_s), DAY.format(round.terms.gate_closes_utc_s * 1000), `transactions/${round.transactions.opened}`],
      ["Bidders", figure(round.bidders, 0), counted(round.orders, "order") + (round.sealed_bids ? `, ${round.sealed_bids} sealed` : ""), `rounds/${number}/orders`],
    ]),
    await tabs[tab](round, period),
  ];
}

async function marketTab(round, chosen) {
  const [periods, network] = await Promise.all([
    everything("periods", { round: round.round }),
    round.network && source.get(`networks/${round.network}`),
  ]);
  const from = round.transactions.result;
  const priced = periods.filter((each) => each.prices_nano);
  const spread = (each) => most(busPrices(each)) - least(busPrices(each));
  const [widest] = [...priced].sort((a, b) => spread(b) - spread(a));
  const period = periods[chosen - 1] ?? widest ?? periods[0];
  const choose = (index) => (location.hash = `#/rounds/${round.round}/market/${index + 1}`);
  const stores = round.storage.length;
  return [
    !from && h("p.notice", WAITING[round.phase]),
    priced.length > 1 && card({ title: "Prices over the day", about: "Pick a period to see it below.", from, half: stores > 0 }, pricesChart(
      priced.map((each) => ({
        label: `Period ${each.period + 1}`, index: each.period, start: each.start_utc_s, length: round.period_s, congested: each.congested.length,
        low: least(busPrices(each)), high: most(busPrices(each)), mean: each.mean_price_nano,
      })),
      (row) => choose(row.index),
    )),
    stores > 0 && card(
      { title: "Storage over the day", about: `Energy held at the end of each period${stores > MOST_STORES ? `, by the first ${MOST_STORES} of ${stores} stores` : ""}.`, from, half: priced.length > 1 },
      storageChart(round),
    ),
    periods.length > 1 && h("label.row", h("b", "Period"), h("select", { onchange: ({ target }) => choose(target.selectedIndex) }, periods.map((each) =>
      h("option", { selected: each === period }, `${each.period + 1}: ${clock(each.start_utc_s)} to ${clock(each.start_utc_s + round.period_s)}${each.congested.length ? ", congested" : ""}`)))),
    periodCards(round, network, period),
    round.convergence.length > 0 && card({ title: "Convergence", about: round.wording.convergence, from }, h("div.charts", convergenceCharts(round.convergence, round.wording.step))),
    describedCards(round, period),
  ];
}

/** The charts and tables that the market itself describes. */
function describedCards(round, period) {
  const from = round.transactions.result;
  const applies = (item) => item.period == null || item.period === period.period;
  const charts = round.charts.filter(applies);
  const columnsOf = ({ columns, rows }) => columns.map((title, at) =>
    rows.every((row) => typeof row[at] !== "string")
      ? column.number(withUnit(title), (row) => row[at], (value) => figure(value, 4, 0))
      : column.text(withUnit(title), (row) => row[at]));
  return [
    charts.map((item, at) => card({ title: item.title, about: item.about, from, half: at < charts.length - (charts.length % 2) }, describedChart(item))),
    round.tables.filter(applies).map((item) => card(
      { title: item.title, about: item.about, from },
      table(columnsOf(item), item.rows),
      item.total > item.rows.length && note(`These are the first ${figure(item.rows.length, 0)} of ${figure(item.total, 0)} rows.`),
    )),
  ];
}

function periodCards(round, network, byPlace) {
  const period = network ? byWholeBus(network, byPlace) : byPlace;
  const from = period.transaction;
  const hasParts = network && period.prices_nano && usedParts(period).some((part) => part !== "energy");
  const full = network ? period.congested.map((index) => network.branches[index].name) : [];
  const named = `${full.slice(0, 5).join(", ")}${full.length > 5 ? ` and ${full.length - 5} more` : ""}`;
  const congestion = full.length ? `At ${full.length > 1 ? "their limits: lines" : "its limit: line"} ${named}.` : "No line is at its limit.";
  return [
    network && card(
      { title: "The feeder", about: [from && `${congestion} ${round.wording.prices} `, "The square is the substation.", network.buses.length > 60 && !isNarrow() && " Drag to zoom, and double-click to return."], from: from ?? round.transactions.opened },
      feederChart(network, period),
    ),
    network?.phases.length > 0 && period.prices_nano && card(
      { title: "Prices by phase", about: "Each phase of a bus has its own price. The other charts show the price of an equal load on all of its phases.", from },
      phasesChart(network, byPlace),
    ),
    hasParts && card(
      { title: "Price parts by bus", about: "A price is the cost of energy, plus what one more kWh at that bus adds to losses, to full lines and to voltage limits.", from, half: true },
      partsChart(network, period),
    ),
    period.supply.length + period.demand.length > 0 && card(
      { title: "Supply and demand", about: round.wording.curves, half: hasParts },
      curvesChart(round, period),
      h("p.quiet.source", "From the ", link(`rounds/${round.round}/orders`, "orders and their transactions")),
    ),
  ];
}

async function moneyTab(round) {
  const split = round.earn_split;
  const paidBy = h("p.quiet.source", "Each payout's transaction is in the table below. The round ended in ", txLink(round.transactions.ended));
  return [
    round.phase !== "settled" && h("p.notice", WAITING[round.phase]),
    round.flows.length > 0 && card(
      { title: "Flow of money", about: `In ${currency()}. Those on the left paid into the escrow, and those on the right were paid from it.` },
      flowChart(round.flows),
      paidBy,
    ),
    split && [
      card({ title: "Earnings by tier", about: "A bidder's earning is how much better than its limits it traded.", half: true }, tiersChart(split)),
      card(
        { title: "Tiers", about: "The larger a bidder's earning for each kWh beside the others', the higher its tier and the more it keeps.", half: true, from: round.transactions.ended },
        table([
          column.text("Tier", (tier) => tier.tier),
          column.number("Keeps", (tier) => tier.keep_bps, percent),
          column.count("Bidders", (tier) => tier.accounts),
          column.money("Earned", (tier) => tier.earning_units, money),
          column.money("Gave up", (tier) => tier.given_up_units, money),
        ], [...split.tiers].reverse()),
        h("p", `Of what was given up, the DSO got ${money(split.dso_units)} and the provider ${money(split.provider_units)} ${currency()}.`),
      ),
    ],
    await listing(
      { title: "Payouts", about: `In ${currency()}, and positive if received. ${round.shares_period ? "Players are paid when their meters are settled. " : ""}Pick a name to see why.`, list: "payouts", query: { round: round.round }, searchable: true },
      [column.account("Participant", (row) => `/${row.round}`), ...payoutColumns()],
    ),
  ];
}

function payoutColumns() {
  return [
    column.money("Net", (row) => row.net_units),
    optional(column.energy("Sold", (row) => row.sold_j || null)),
    optional(column.energy("Bought", (row) => row.bought_j || null)),
    ...Object.entries(AMOUNTS).map(([key, title]) => optional(column.money(title, (row) => row.amounts_units[key], key === "debt" ? debt : money))),
    optional(column.money("Surplus not paid", (row) => (row.unpaid_units === "0" ? null : row.unpaid_units), money)),
    optional(column.text("Tier", (row) => row.earn_split?.tier)),
    column.transaction(),
  ];
}

function orderColumns(withTime) {
  const kind = (row) => [capital(row.side), ...row.marks.filter((mark) => mark !== "taker")].join(", ");
  const isKnown = (value) => value != null;
  const limit = column.price("Limit", (row) => row.limit_nano);
  return [
    withTime && column.time("From", (row) => row.start_utc_s, clock),
    column.text("Order", kind),
    // The outcome comes first, since a phone shows only so many columns.
    optional(column.energy("Filled", (row) => row.filled_j), isKnown),
    optional(column.price("Price", (row) => row.price_nano), isKnown),
    column.energy("Offered", (row) => row.quantity_j),
    { ...limit, show: (row) => (row.marks.includes("taker") ? "any" : limit.show(row)) },
  ];
}

function tradesCard(query) {
  const trader = (side) => column.text(capital(side), (row) => row[`${side}_name`], (row) => accountLink(row[side], row[`${side}_name`], `/${row.round}`));
  return listing({ title: "Trades", about: `Prices are in ${perKwh()}. The buyer also pays any network charge.`, list: "trades", query }, [
    trader("seller"),
    trader("buyer"),
    column.energy("Energy", (row) => row.quantity_j),
    column.price("Price", (row) => row.price_nano),
    optional(column.price("Network charge", (row) => row.charge_nano)),
    column.transaction("Result"),
  ]);
}

function ordersTab(round) {
  const query = { round: round.round };
  const about = `The bids that stand. A limit is the worst price that a bidder accepts, in ${perKwh()}.`;
  return Promise.all([
    listing({ title: "Orders", about, from: round.transactions.result, list: "orders", query, searchable: true, empty: "No order stands in this round." }, [
      column.account("Participant", (row) => `/${row.round}`),
      ...orderColumns(round.periods > 1),
      round.network && column.text("Bus", (row) => row.bus),
      column.transaction("Bid"),
    ]),
    tradesCard(query),
  ]);
}

function proofCard(round) {
  const proof = ON_CHAIN_PROOFS[round.on_chain_proof];
  const always = "Every fill keeps to its order's quantity and limit price, and the money adds up.";
  const wrong = round.audit?.ok === false && proof && !round.audit.on_chain_proof;
  return card(
    { title: "What the contract proved", from: round.transactions.result },
    wrong && h("p.notice.bad", "The audit does not confirm this proof. See its findings."),
    h("p", `${always} ${proof ?? "The contract did not check the physics or the prices. Those rest on the oracles, and on the audit."}`),
    proof && note("It did not check the choice among prices that fit equally well, the sharing among equal orders, or the split of a price into its parts. The audit does."),
    round.by_quorum === false && h("p", "The oracles were late, so the result was accepted on its proof alone."),
  );
}

async function recordTab(round) {
  const { terms, transactions: txs, audit } = round;
  const query = { round: round.round };
  const priced = (nano) => `${price(nano)} ${perKwh()}`;
  const stages = {
    Opened: txs.opened,
    "Last bid": txs.last_bid,
    "Result posted": txs.result,
    [`Approved by ${counted(round.approvals, "oracle")}`]: txs.approved,
    "Meters read": txs.metered,
    [capital(round.phase === "cancelled" ? "cancelled" : "settled")]: txs.ended,
  };
  return [
    card(
      { title: "Audit" },
      h("p", auditBadge(audit)),
      audit?.ok && audit.optimality && h("p", `The result is ${PROOFS[audit.optimality]}. `, audit.payouts > 0 && `The audit recomputed ${counted(audit.payouts, "payout")} to the unit.`),
      audit?.notes.map((text) => note(`${capital(text)}.`)),
    ),
    txs.result && proofCard(round),
    await findingsCard(query),
    card({ title: "Steps", half: true }, facts(Object.entries(stages).map(([name, hash]) => [name, txLink(hash) ?? (txs.ended ? "none" : "not yet")]))),
    card({ title: "Terms", half: true, from: txs.opened }, facts([
      ["Gate closes", when(terms.gate_closes_utc_s)],
      ["Result due", when(terms.result_deadline_utc_s)],
      !round.shares_period && ["Readings due", when(terms.meter_deadline_utc_s)],
      isFlexibility(round) ? ["Reward", priced(terms.price_cap_nano)] : ["Prices allowed", `${price(terms.price_floor_nano)} to ${priced(terms.price_cap_nano)}`],
      (isFlexibility(round) || !round.shares_period) && ["A shortfall costs", priced(terms.shortfall_price_nano)],
      !isFlexibility(round) && !round.shares_period && ["A surplus earns", priced(terms.surplus_price_nano)],
      [isFlexibility(round) ? "Requester's escrow" : "DSO's bond", `${money(terms.sponsor_bond_units)} ${currency()}`],
    ])),
    await transactionsCard("Transactions", query),
  ];
}
