// Why one account was paid what it was paid in one round, in plain words.

const inMoney = (units) => `${money(size(units))} ${currency()}`;
const atPrice = (nano) => `${price(nano)} ${perKwh()}`;

async function payoutPage(address, number) {
  const query = { round: number, account: address };
  const [account, round] = await Promise.all([source.get(`accounts/${address}`), source.get(`rounds/${number}`)]);
  const [payouts, orders, paid] = await Promise.all(["payouts", "orders", "movements"].map((list) => everything(list, query)));
  const moved = paid.filter((movement) => ["trading", "provider", "sponsor", "counterparty"].includes(movement.kind));
  const deferredUnits = sumUnits(moved.map((movement) => movement.deferred_units));
  const paidUnits = sumUnits(moved.map((movement) => movement.amount_units));
  // A payout that is held for a settlement run has not moved yet.
  const isHeld = (payout) => payout.period_utc_s != null && !moved.some((movement) => movement.kind === "trading");
  const differs = paidUnits - deferredUnits !== sumUnits(payouts.filter((payout) => !isHeld(payout)).map((payout) => payout.net_units));
  const isPriced = orders.some((order) => order.parts_nano && PARTS.slice(1).some((part) => order.parts_nano[part]));
  return [
    heading(`${account.name} in round ${round.round}`, phaseBadge(round.phase), roundLink(round.round), `: ${marketName(round).toLowerCase()}, ${delivery(round)}. `, link(`accounts/${address}`, "All of this participant's rounds")),
    round.audit?.ok === false && h("p.notice.bad", "This round failed its audit, so the prices below may be wrong. ", link(`rounds/${number}/record`, "See the findings.")),
    differs && h("p.notice.bad", `The contract moved ${money(paidUnits, 18)} ${currency()}, which the published result does not explain.`),
    !payouts.length && !differs && h("p.notice", WAITING[round.phase] ?? "This account was not paid in this round."),
    payouts.map((payout) => bill(round, payout, orders, isHeld(payout), moved)),
    debtNotice(deferredUnits),
    await listing({ title: "Your orders", about: `Prices are in ${perKwh()}. Your limit is the worst price that you would accept.`, from: round.transactions.result, list: "orders", query }, [
      ...orderColumns(round.periods > 1),
      { ...column.text("Why", (order) => orderReason(round, order)), below: true },
      column.transaction("Bid"),
    ]),
    isPriced && pricePartsCard(round, orders),
    await tradesCard(query),
    payouts.filter((payout) => payout.readings_j.length).map((payout) => meterCard(round, payout)),
  ];
}

function bill(round, payout, orders, isHeld, moved) {
  const isBidder = ["player", "grid", "retailer"].includes(payout.role);
  const reasons = isBidder ? bidderReasons(round, payout, orders) : sponsorReasons(round, payout);
  const net = BigInt(payout.net_units);
  const places = Math.min(state.token_decimals, 6);
  const unmet = isBidder && payout.readings_j.length && !payout.amounts_units.imbalance;
  const keys = Object.keys(AMOUNTS).filter((key) => payout.amounts_units[key] || (key === "imbalance" && unmet));
  const title = (key) => (isFlexibility(round) && { energy: "Reward", imbalance: "Delivery" }[key]) || AMOUNTS[key];
  const rows = keys.map((key) => [[h("b", title(key)), note(reasons[key](BigInt(payout.amounts_units[key] ?? 0)))], amountOf(key, payout.amounts_units[key] ?? 0, places)]);
  const verb = isHeld ? (net > 0n ? "You will receive " : "You will pay ") : net > 0n ? "You received " : "You paid ";
  const paidIn = payout.period_utc_s == null ? payout.transaction : moved.find((movement) => movement.kind === "trading")?.transaction;
  return card(
    {},
    h("p.lead", net ? [verb, h("b", inMoney(net)), "."] : "You neither paid nor received anything."),
    rows.length > 0 && facts([...rows, [h("b", "Total"), amount(net, places)]], "bill"),
    BigInt(payout.unpaid_units) > 0n && h("p.notice", `The DSO's bond ran out, so ${inMoney(payout.unpaid_units)} for your surplus was not paid.`),
    payout.period_utc_s != null && h("p", `This is for the trades alone. Your meter ${isHeld ? "will be" : "was"} settled once against all your rounds in the period, and the trades are paid then. `,
      periodLink(payout.account, payout.period_utc_s, "See that settlement.")),
    paidIn && h("p.quiet.source", "Paid in transaction ", txLink(paidIn)),
  );
}

function bidderReasons(round, payout, orders) {
  const { terms } = round;
  const filled = orders.filter((order) => order.filled_j && !order.marks.includes("reactive"));
  const traded = (side, verb, joules) => {
    const values = filled.filter((order) => order.side === side).map((order) => order.filled_j * order.price_nano);
    const several = new Set(filled.filter((order) => order.side === side).map((order) => order.price_nano)).size > 1;
    return joules > 0 && `${verb} ${kwh(joules)} kWh at ${several ? "an average of " : ""}${atPrice(sum(values) / joules)}`;
  };
  const inside = ["loss", "congestion", "voltage", "network_charge"].some((key) => payout.amounts_units[key]);
  const effect = (units) => (units > 0n ? "That worked in your favour." : "That worked against you.");
  const split = payout.earn_split;
  return {
    energy: () =>
      isFlexibility(round)
        ? `You ${traded("sell", terms.downward ? "promised to take more from the network, or send less, by" : "promised to cut your demand by", payout.sold_j)}.`
        : `You ${shown([traded("sell", "sold", payout.sold_j), traded("buy", "bought", payout.bought_j)]).join(", and ")}.` +
          (inside ? " This line is the energy alone. The network's parts of that price follow." : ""),
    loss: (units) => `Some energy is lost in the wires, so a kWh is worth more or less at your bus than at the substation. ${effect(units)}`,
    congestion: (units) => `A line was full. That makes energy dearer where it is short, and cheaper where it is stuck. ${effect(units)}`,
    voltage: (units) => `The voltage reached a limit, which moved the price at your bus. ${effect(units)}`,
    reactive: () => "You traded reactive power, which holds the voltage up or down and is priced apart from energy.",
    network_charge: (units) =>
      units < 0n ? "A buyer pays the network operator (DSO) for the wires that each trade uses, and more where a line is full." : "Your trades relieved the network, so its operator (DSO) paid you.",
    uplift: () => "At these prices your storage would have done worse over the day than you bid. The network operator (DSO) made up the difference.",
    earn_split: () =>
      `You traded ${inMoney(split.earning_units)} better than your own limits, or ${atPrice(split.earn_nano)}. Beside the other bidders that puts you in tier ` +
      `${split.tier}, which keeps ${percent(split.keep_bps)} of it. The rest goes to the network operator (DSO) and the service provider.`,
    imbalance: () => (isFlexibility(round) ? deliveryReason(terms, payout) : imbalanceReason(meterRows(payout.meter, round.start_utc_s, round.period_s))),
    debt: () => "Your collateral did not cover the imbalance. You owe this part to the network operator (DSO).",
  };
}

function deliveryReason(terms, payout) {
  const [read] = payout.readings_j;
  if (read == null) return "No meter reading came. A missing reading counts as delivered in full.";
  const delivered = Math.min(Math.max((terms.downward ? -1 : 1) * (read - payout.baseline_j), 0), payout.sold_j);
  if (delivered === payout.sold_j) return payout.sold_j ? "Your meter shows that you delivered all of it." : "None of your offers was taken, so nothing was due.";
  const penalty = terms.shortfall_price_nano ? `, and costs ${atPrice(terms.shortfall_price_nano)}, as far as your bond goes` : "";
  return `Against your usual demand, your meter shows a change of ${kwh(delivered)} kWh. The missing ${kwh(payout.sold_j - delivered)} kWh earns no reward${penalty}.`;
}

function sponsorReasons(round, payout) {
  const collected = (what) => () => `What buyers paid for ${what}, less what sellers got for it.`;
  return {
    energy: isFlexibility(round) ? () => `The reward for the ${kwh(payout.bought_j)} kWh that bidders promised.` : collected("energy"),
    loss: collected("the loss part of their prices"),
    congestion: collected("the congestion part of their prices"),
    voltage: collected("the voltage part of their prices"),
    reactive: collected("reactive power"),
    network_charge: () => "The charges on all trades, less the rebates for those that relieved the network.",
    uplift: () => "Paid to storage that would have done worse over the day than it bid.",
    earn_split: () => "Your share of the earnings that bidders gave up under their tiers.",
    imbalance: () => (isFlexibility(round) ? "The reward and penalties for what was promised and not delivered." : "Charges for shortfalls at the meters, less credits for surpluses."),
    debt: () => "Imbalance charges that bidders could not cover, and still owe you.",
  };
}

/** Only what the published figures show. The rest is the market's rule. */
function orderReason(round, order) {
  if (order.filled_j == null) return null;
  // A gap under half a watt-hour does not show in the table.
  const extent = !order.filled_j ? "Not filled" : order.quantity_j - order.filled_j >= 1800 ? "Partly filled" : "Filled";
  const gain = (order.side === "sell" ? 1 : -1) * (order.price_nano - order.limit_nano);
  const [better, worse] = order.side === "sell" ? ["above", "below"] : ["below", "above"];
  if (order.marks.includes("storage")) return `${extent}: as planned for the whole day.`;
  if (extent === "Filled" && order.marks.includes("taker")) return "Filled: you took any price.";
  if (extent === "Filled") return `Filled: the price was ${gain ? better : "at"} your limit.`;
  if (order.marks.includes("withdrawn")) return `${extent}: you withdrew the rest.`;
  if (order.price_nano != null && gain < 0) return `${extent}: the price was ${worse} your limit.`;
  return `${extent}: ${round.wording.unfilled}.`;
}

function pricePartsCard(round, orders) {
  const places = [...new Map(orders.map((order) => [`${order.period} ${order.bus}`, order])).values()];
  const about = `In ${perKwh()}.${places.length > 100 ? " These are the first 100." : ""}`;
  return card({ title: "The price at your bus", about, from: round.transactions.result }, table([
    round.periods > 1 && column.time("From", (row) => row.start_utc_s, clock),
    column.text("Bus", (row) => row.bus),
    ...PARTS.map((part, at) => optional(column.price(`${at ? "+\u00a0" : ""}${AMOUNTS[part]}`, (row) => row.parts_nano[part]))),
    column.price("=\u00a0Price", (row) => row.price_nano),
  ], places.slice(0, 100)));
}

function meterCard(round, payout) {
  if (!isFlexibility(round)) return intervalsCard(meterRows(payout.meter, round.start_utc_s, round.period_s), payout.readings_transaction);
  const rows = payout.readings_j.map((read, at) => ({ read, due: payout.scheduled_j[at], start: round.start_utc_s + at * round.period_s }));
  const about = "Energy sent to the network is positive, and energy taken from it is negative.";
  return card({ title: "Your meter", about, from: payout.readings_transaction }, table([
    column.time("From", (row) => row.start, clock),
    column.energy("Usual", () => payout.baseline_j),
    column.energy("Agreed", (row) => row.due),
    column.number("Metered, kWh", (row) => row.read ?? "missing", (read) => (read === "missing" ? read : figure(toKwh(read), 3))),
    column.energy("Difference", (row) => (row.read == null ? null : row.read - row.due)),
  ], rows));
}
