// The rounds, the transactions and the audit.

const EVENTS = {
  Appointed: "Committee appointed",
  Registered: "Registration",
  Deposited: "Deposit",
  Withdrawn: "Withdrawal",
  Pledged: "Pledge",
  Repaid: "Debt repaid",
  Published: "Document published",
  Scheduled: "Rounds scheduled",
  Unscheduled: "Schedule stopped",
  RoundDismissed: "Request dismissed",
  SupplyOffered: "Supplier's offer",
  PeriodShortened: "Settlement period shortened",
  RoundOpened: "Round opened",
  BidPlaced: "Bid",
  BidCancelled: "Bid cancelled",
  Committed: "Sealed bid",
  CommitmentEnded: "Sealed bid ended",
  ResultProposed: "Result proposed",
  ChunkChecked: "Fills checked",
  ResultApproved: "Oracle's approval",
  ResultAccepted: "Result accepted",
  ReadingsPosted: "Meter readings",
  ChunkSettled: "Payouts",
  Released: "Collateral released",
  RoundEnded: "Round ended",
  RoundPlaced: "Settlement period set",
  ResultProven: "Prices proven",
  ResultVoided: "Result voided",
  CapacityAccepted: "Capacity accepted",
  StandingBidLeft: "Standing bid",
  TariffPublished: "Tariff published",
  TariffEnded: "Tariff ended",
  PricesPublished: "A day's prices",
  Joined: "Tariff accepted",
  Left: "Notice given",
  CoverSet: "Cover set",
  Billed: "Meter settled",
  BillsCommitted: "Bills committed",
  DebtIncurred: "Debt incurred",
  DebtNetted: "Debt set off",
  Forgiven: "Debt forgiven",
  BiddingKeyNamed: "Bidding key named",
  RecoveryNamed: "Recovery address named",
  RecoveryStarted: "Recovery started",
  RecoveryVetoed: "Recovery vetoed",
  Recovered: "Account recovered",
  SignaturesVoided: "Signatures voided",
};

const doings = ({ events }) =>
  Object.entries(events).map(([name, count]) => `${EVENTS[name] ?? name}${count > 1 ? ` × ${count}` : ""}`).join(", ");

/** Only an account with a name is sure to have a page. */
const party = (row) => (row.name === row.account ? h("code", { title: row.account }, shortHash(row.account)) : accountLink(row.account, row.name));
const sender = (row) => (row.name === row.account && { oracle: "An oracle", meter: "The meter agent" }[row.office]) || party(row);

async function roundsPage() {
  const { items, total } = await latest("rounds");
  // A voided or dismissed round keeps its result, though nothing was traded.
  const stands = (round) => round.phase !== "cancelled";
  const priced = items.filter((round) => round.lowest_price_nano != null && stands(round)).sort((a, b) => a.start_utc_s - b.start_utc_s);
  const settled = items.filter((round) => round.phase === "settled");
  const scope = total > items.length ? ", in the newest 1,000 rounds" : "";
  const markets = [...new Set(items.map(marketName))];
  const rows = priced.map((round) => ({
    label: `Round ${round.round}`, round: round.round, start: round.start_utc_s, length: round.periods * round.period_s, congested: round.congested,
    mean: round.mean_price_nano, low: round.sold_j ? round.lowest_price_nano : null, high: round.sold_j ? round.highest_price_nano : null,
  }));
  const failure = (row) => (row.audit?.ok === false ? badge("Audit failed", "bad") : null);
  return [
    heading("Rounds", null, markets.join(", ")),
    total > 0 && tiles([
      ["Rounds", figure(total, 0), `${figure(settled.length, 0)} settled${scope}`],
      ["Energy sold", kwh(sum(settled.map((round) => round.sold_j))), `kWh${scope}`],
      ["Congested", figure(items.filter((round) => round.congested).length, 0), `rounds${scope}`],
      ["Participants", figure(state.accounts, 0), "accounts", "accounts"],
    ]),
    priced.length > 1 && card({ title: "Prices over time", about: `Pick a point to open its round${scope}.` }, pricesChart(rows, (row) => (location.hash = `#/rounds/${row.round}`))),
    await listing({ title: "All rounds", about: `Prices are in ${perKwh()}.`, list: "rounds", query: { order: "newest" }, empty: "No round has opened yet." }, [
      column.round(),
      column.text("State", (row) => row.phase, (row) => [phaseBadge(row.phase), " ", failure(row)]),
      column.price("Average price", (row) => (stands(row) ? row.mean_price_nano : null)),
      column.time("Delivery", (row) => row.start_utc_s),
      markets.length > 1 && column.text("Market", marketName),
      column.count("Bidders", (row) => row.bidders),
      column.energy("Sold", (row) => (stands(row) ? row.sold_j : null)),
      optional(column.count("Congested lines", (row) => row.congested || null)),
      column.transaction("Last step"),
    ]),
  ];
}

function transactionsCard(title, query) {
  return listing({ title, list: "transactions", query, empty: "There are none yet." }, [
    column.transaction(),
    column.prose("What", doings),
    !query.round && optional(column.round()),
    column.text("Sender", (row) => row.name, sender),
    column.time("Time", (row) => row.time_utc_s),
    column.count("Block", (row) => row.block),
  ]);
}

async function transactionsPage() {
  return [heading("Transactions", null, "All that the market's contracts have recorded, newest first."), await transactionsCard(null, { order: "newest" })];
}

async function transactionPage(hash) {
  const query = { transaction: hash.toLowerCase() };
  const [tx] = (await source.list("transactions", query)).items;
  if (!tx) throw new Missing(`${state.first_detailed_round > 1 ? "This file" : "The market"} has no transaction ${hash}.`);
  const within = tx.round ? { ...query, round: tx.round } : query;
  const contract = Object.keys(state.contracts).find((name) => state.contracts[name] === tx.to);
  return [
    heading("Transaction", null, h("code", tx.transaction)),
    card({}, facts([
      ["What", doings(tx)],
      ["Round", roundLink(tx.round)],
      ["Time", when(tx.time_utc_s)],
      ["Block", `${figure(tx.block, 0)} of chain ${state.chain_id}`],
      ["Sender", [(tx.office || tx.name !== tx.account) && [sender(tx), h("br")], h("code", tx.account)]],
      ["Sent to", tx.to && [contract && [contract, h("br")], h("code", tx.to)]],
      ["Gas used", figure(tx.gas_used, 0)],
    ])),
    await findingsCard(query),
    tx.events.Billed && await runsCard("Meters settled", query),
    await movementsCard("Money moved", query),
    tx.events.BidPlaced && await listing({ title: "Orders placed", about: "Those that still stand.", list: "orders", query: within, empty: "A later bid replaced this one." }, [
      column.account("Participant", (row) => `/${row.round}`),
      ...orderColumns(true),
    ]),
    tx.events.ChunkChecked && h("p", "See the ", link(`rounds/${tx.round}`, "prices"), " and ", link(`rounds/${tx.round}/orders`, "fills"), " of the round's accepted result."),
  ];
}

function findingsCard(query) {
  return listing({ title: "Findings", list: "findings", query }, [
    column.prose("What is wrong", (row) => row.message),
    column.text("Rule", (row) => row.rule),
    optional(column.round()),
    optional(column.text("Account", (row) => row.account && row.name, party)),
    optional(column.number("Amount", (row) => row.amount, (text) => (/^-?\d+$/.test(text) ? figure(BigInt(text), 0) : figure(Number(text), 6, 0)))),
    optional(column.text("Unit", (row) => row.unit)),
    optional(column.transaction()),
  ]);
}

async function auditPage() {
  const { audit } = state;
  const exact = (units) => (units == null ? "unknown" : `${money(units, 18)} ${currency()}`);
  const checked = audit?.owed_units != null;
  const proofs = Object.entries(audit?.optimality ?? {}).map(([kind, count]) => h("div", `${figure(count, 0)} ${PROOFS[kind]}`));
  const verdict = !audit
    ? "The audit has not finished yet."
    : audit.ok
      ? "Every result was checked and every payout and bill recomputed, from the chain alone. Nothing was found wrong."
      : audit.findings
        ? "Do not rely on the figures that the findings name."
        : "The explorer's node lacks some of the history. That says nothing against the market.";
  return [
    heading("Audit", auditBadge(audit), verdict),
    await findingsCard({}),
    audit?.unfinished.length > 0 && card({ title: "What is missing" }, audit.unfinished.map((text) => h("p", capital(text)))),
    audit && (checked || audit.findings > 0) && card({ title: "What was checked", half: true }, facts([
      ["Code", checked ? "The released contracts" : "Not the released contracts, so nothing else was checked"],
      checked && ["Rounds", figure(audit.rounds, 0)],
      proofs.length > 0 && ["Results", proofs],
      checked && ["Payouts", `${figure(audit.payouts, 0)} recomputed to the unit`],
      ...Object.entries(audit.on_chain_proofs).map(([kind, count]) => [`Proven in ${counted(count, "round")}`, ON_CHAIN_PROOFS[kind]]),
      audit.runs > 0 && ["Meters", `${counted(audit.runs, "bill")} and ${counted(audit.corrections, "correction")} recomputed to the unit`],
      checked && ["The escrow owes", exact(audit.owed_units)],
      checked && ["The escrow holds", exact(audit.held_units)],
      audit.last_transaction && ["Up to", [`Block ${figure(audit.last_block, 0)}, `, txLink(audit.last_transaction)]],
    ]), audit.notes.map((text) => note(text))),
    card({ title: "Deployment", half: !!audit }, facts([
      ["Chain", String(state.chain_id)],
      ...Object.entries({ ...state.contracts, Token: state.token }).map(([name, address]) => [name, h("code", address)]),
    ])),
    card({ title: "Check it yourself" }, h("p", "Whoever made this page could have changed it. To trust nobody, run ", h("code", "te-chain audit"), " on the archive, or on a node of your own.")),
  ];
}
