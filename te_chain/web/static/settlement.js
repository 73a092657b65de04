// Why one account was billed what it was billed for a settlement period, in plain words.

const periodLink = (account, start, ...text) => link(`accounts/${account}/period/${start}`, text);
const periodTimes = (run) => delivery({ start_utc_s: run.start_utc_s, periods: run.intervals, period_s: run.interval_s });

/** A row for each interval that the account is billed for, from the columns of a `meter`. */
function meterRows(meter, start, length) {
  const rows = meter.billed.map((_, at) => Object.fromEntries(Object.entries(meter).map(([name, values]) => [name, values[at]])));
  return rows
    .map((row, at) => ({ ...row, start: start + at * length, position: row.sold_j - row.bought_j }))
    .map((row) => ({ ...row, gap: row.metered_j == null ? null : row.metered_j - row.position }))
    .filter((row) => row.billed);
}

function readingsBadge(run) {
  const rows = run.meter ? meterRows(run.meter, 0, 0) : [];
  if (rows.some((row) => row.reading_j == null)) return badge("Readings missing");
  return rows.some((row) => row.estimated) ? badge("Estimated") : badge("Metered", "busy");
}

function imbalanceReason(rows) {
  const priced = (side, energy, nano) => {
    const joules = sum(side.map(energy));
    const prices = new Set(side.map(nano));
    return `${kwh(joules)} kWh at ${prices.size > 1 ? "an average of " : ""}${atPrice(sum(side.map((row) => energy(row) * nano(row))) / joules)}`;
  };
  const atTariff = (side) => priced(side, (row) => Math.abs(row.gap), (row) => row.price_nano);
  const atWorst = (side) => priced(side, (row) => row.undelivered_j, (row) => row.undelivered_price_nano);
  const [short, over] = [rows.filter((row) => row.gap < 0), rows.filter((row) => row.gap > 0)];
  const [unsupplied, unused] = [short, over].map((side) => side.filter((row) => row.undelivered_j));
  const [missing, estimated, cut] = [(row) => row.reading_j == null, (row) => row.estimated, (row) => row.reading_j !== row.metered_j]
    .map((test) => rows.filter(test).length);
  const traded = rows.some((row) => row.sold_j || row.bought_j);
  return shown([
    short.length > 0 && `${traded ? "Your meter shows that you used more, or supplied less, than you had traded:" : "Your meter took"} ${atTariff(short)}.`,
    unsupplied.length > 0 && `Energy that you sold and did not supply costs at least what you sold it for, so you pay for ${atWorst(unsupplied)} instead.`,
    over.length > 0 && `${traded ? "Your meter shows that you used less, or supplied more, than you had traded:" : "Your meter gave"} ${atTariff(over)}.`,
    unused.length > 0 && `Energy that you bought and did not use earns at most what you paid for it, so you get ${atWorst(unused)} instead.`,
    !short.length && !over.length && missing < rows.length && "Your meter matched what you traded.",
    cut > 0 && `${counted(cut, "reading")} went beyond your connection's capacity, and counted only up to it.`,
    estimated > 0 && `${counted(estimated, "reading")} ${estimated > 1 ? "are estimates" : "is an estimate"}.`,
    missing > 0 && `${counted(missing, "reading")} never came. A missing reading counts as on schedule.`,
  ]).join(" ");
}

function reductionReason({ round, committed_j, delivered_j, charge_units }) {
  const shortfall = delivered_j < committed_j && ` The rest loses its reward and bears any penalty: ${inMoney(charge_units)}.`;
  return `In round ${round} you promised ${kwh(committed_j)} kWh of flexibility, and your meter shows ${kwh(delivered_j)} kWh.${shortfall || ""}`;
}

function debtNotice(deferredUnits) {
  const units = BigInt(deferredUnits);
  if (units > 0n) return h("p.notice.bad", `${inMoney(units)} of this did not come out of your balance. It became a debt, or was set off against one owed to you.`);
  return units < 0n && h("p.notice", `${inMoney(units)} of this did not reach your balance. It is owed to you, or was set off against your debt.`);
}

async function periodPage(address, start) {
  const [account, runs] = await Promise.all([source.get(`accounts/${address}`), everything("runs", { account: address, start_utc_s: start })]);
  const back = link(`accounts/${address}`, "All of this participant's days and rounds");
  if (!runs.length) return [heading(account.name, null, back), h("p.notice", `The period from ${when(start)} has not been settled against this meter yet.`)];
  const run = runs.at(-1);
  const rows = run.meter ? meterRows(run.meter, run.start_utc_s, run.interval_s) : [];
  const imported = sum(rows.map((row) => Math.max(-row.metered_j, 0)));
  const tradesUnits = sumUnits(run.rounds.map((round) => round.net_units ?? 0));
  const [net, places] = [tradesUnits + BigInt(run.net_units), Math.min(state.token_decimals, 6)];
  const reasons = {
    imbalance: shown([imbalanceReason(rows), run.reductions.map(reductionReason)]).join(" "),
    standing_charge: "The tariff's charge for each day.",
    network_fee: `${kwh(imported)} kWh taken from the network, at ${atPrice(run.fees.network_fee_nano)}.`,
    tax: `${kwh(imported)} kWh taken from the network, at ${atPrice(run.fees.tax_nano)}.`,
  };
  const lines = Object.entries(reasons).filter(([key]) => key === "imbalance" || run.amounts_units[key]);
  return [
    heading(`${account.name}'s settlement`, readingsBadge(run), `${periodTimes(run)}. `, back),
    !run.explained && h("p.notice.bad", "The published trades and readings do not explain this bill. ", link("audit", "See the audit.")),
    card(
      {},
      h("p.lead", net ? [net > 0n ? "This period earned you " : "This period cost you ", h("b", inMoney(net)), "."] : "This period cost you nothing."),
      facts([
        run.rounds.length > 0 && [[h("b", "Trades"), note(`Each is paid at its own price, whatever the meter says. You had bids in ${counted(run.rounds.length, "round")}.`)], amount(tradesUnits, places)],
        ...lines.map(([key, reason]) => [[h("b", AMOUNTS[key]), note(reason)], amount(run.amounts_units[key] ?? 0, places)]),
        [h("b", "Total"), amount(net, places)],
      ], "bill"),
      debtNotice(sumUnits(runs.map((each) => each.deferred_units))),
      h("p.quiet.source", "Billed in transaction ", txLink(run.transaction)),
    ),
    runs.length > 1 && card(
      { title: "Corrections", about: `Each run pays only the difference from the one before. No reading is taken after ${when(run.final_utc_s)}. Amounts are in ${currency()}, without the trades.` },
      table([
        column.time("Time", (row) => row.time_utc_s),
        column.text("What", (row) => row.kind, (row) => [MOVEMENTS[row.kind], " ", readingsBadge(row)]),
        column.energy("Metered", (row) => row.meter && sum(row.meter.metered_j)),
        column.money("Whole bill", (row) => row.net_units, money),
        column.money("Change", (row) => row.change_units),
        column.transaction(),
      ], runs),
    ),
    rows.length > 2 && card({ title: "Your meter and your trades", about: "The gap between the two lines is the imbalance.", from: run.transaction }, positionChart(rows, run.interval_s)),
    run.rounds.length > 0 && card({ title: "Your trades", about: `Their energy adds up to your position. Amounts are in ${currency()}.` }, table([
      column.text("Round", (row) => row.round, (row) => link(`accounts/${address}/${row.round}`, `Round ${row.round}: why?`)),
      column.time("From", (row) => row.start_utc_s, clock),
      optional(column.energy("Sold", (row) => (!row.flexibility && row.sold_j) || null)),
      optional(column.energy("Bought", (row) => row.bought_j || null)),
      optional(column.energy("Flexibility", (row) => (row.flexibility && row.sold_j) || null)),
      column.money("Net", (row) => row.net_units),
    ], run.rounds)),
    rows.length > 0 && intervalsCard(rows, run.transaction),
  ];
}

function intervalsCard(rows, from) {
  const about = `Energy sent to the network is positive, and energy taken from it is negative. Prices are in ${perKwh()}.`;
  return card({ title: "Your meter", about, from }, table([
    column.time("From", (row) => row.start, clock),
    column.energy("Traded", (row) => row.position),
    column.number("Metered, kWh", (row) => row.reading_j ?? "missing", (read) => (read === "missing" ? read : figure(toKwh(read), 3))),
    optional(column.text("Reading", (row) => shown([row.estimated && "Estimated", row.metered_j !== row.reading_j && "Held to the capacity"]).join(", "))),
    column.energy("Difference", (row) => row.gap),
    column.price("Price", (row) => (row.gap ? row.price_nano : null)),
    optional(column.energy("Not delivered", (row) => row.undelivered_j || null)),
    optional(column.price("Its price", (row) => row.undelivered_price_nano), (nano) => nano != null),
  ], rows));
}

function runsCard(title, query) {
  const about = `The meter against the trades, in ${currency()}, and positive if received. A correction shows the whole bill, and its change.`;
  const byAccount = !query.transaction;
  return listing({ title, about, list: "runs", query }, [
    !byAccount && column.account("Participant", (row) => `/period/${row.start_utc_s}`),
    column.text("Period from", (row) => new Date(row.start_utc_s * 1000).toISOString(), (row) => periodLink(row.account, row.start_utc_s, `${when(row.start_utc_s)}: why?`)),
    column.text("What", (row) => MOVEMENTS[row.kind], (row) => [MOVEMENTS[row.kind], " ", readingsBadge(row)]),
    column.money("Change", (row) => row.change_units),
    ...["imbalance", ...FEES].map((key) => optional(column.money(AMOUNTS[key], (row) => row.amounts_units[key], money))),
    byAccount && column.transaction(),
  ]);
}
