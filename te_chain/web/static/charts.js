// Charts, drawn by plotly.js. It reads a little HTML in labels, so text from the ledger goes through `plain`.

const INK = "#17212e";
const COLOURS = { energy: "#7f9cc0", loss: "#e9a820", congestion: "#d1392b", voltage: "#7d4fc0", sell: "#1f8a5b", buy: "#2470d0" };
const SERIES = ["#2470d0", "#e07b1a", "#1f8a5b", "#7d4fc0", "#d1392b", "#4c5a6b"];
const ROLE_COLOURS = { player: "#2470d0", grid: "#4c5a6b", retailer: "#7f9cc0", requester: "#7f9cc0", dso: "#e07b1a", provider: "#7d4fc0", supplier: "#1f7a8a" };
const MOST_STORES = 12;

const plain = (text) => String(text).replace(/[&<>%$]/g, (letter) => `&#${letter.charCodeAt(0)};`);
const isNarrow = () => innerWidth <= 620;
const hover = (texts) => ({ hoverinfo: "text", hovertext: texts });
const localTime = (utcS) => new Date(utcS * 1000 - new Date(utcS * 1000).getTimezoneOffset() * 60000).toISOString().slice(0, 19);
const steps = (colour, width = 2) => ({ mode: "lines", line: { shape: "hv", color: colour, width } });

function axis(title, more = {}) {
  const style = { gridcolor: "#edf0f4", zerolinecolor: "#b9c3cf", automargin: true, exponentformat: "none", separatethousands: true };
  return { title: { text: plain(title), standoff: 8 }, fixedrange: isNarrow(), ...style, ...more };
}

/** An element that is drawn once it is on the page. `pick` hears of a click on a point. */
function chart(label, traces, { height = 300, ...layout }, pick) {
  const element = h("div.chart", { role: "figure", ariaLabel: label });
  element.style.height = `${height}px`;
  element.draw = async () => {
    const style = {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#465364" },
      margin: { l: 8, r: 8, t: 8, b: 8 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      hoverlabel: { bgcolor: "#fff", bordercolor: "#c5ced9", font: { color: INK }, align: "left" },
      hovermode: "closest",
      dragmode: isNarrow() ? false : "zoom",
    };
    await Plotly.newPlot(element, traces, { ...style, ...layout }, { displayModeBar: false, responsive: true });
    if (pick) element.on("plotly_click", ({ points }) => pick(points[0]));
  };
  return element;
}

const busPrices = ({ prices_nano: parts }) => parts.energy.map((_, bus) => sum(PARTS.map((part) => parts[part][bus])));
const usedParts = ({ prices_nano: parts }) => PARTS.filter((part) => parts[part].some(Boolean));

/** The period with the prices of whole buses only. They come first among a three-phase network's places. */
function byWholeBus(network, period) {
  const cut = ([part, prices]) => [part, prices.slice(0, network.buses.length)];
  return { ...period, prices_nano: period.prices_nano && Object.fromEntries(Object.entries(period.prices_nano).map(cut)) };
}

function busAxis(network) {
  const count = network.buses.length;
  const ticks = network.buses.map((_, bus) => bus).filter((bus) => bus % Math.ceil(count / (isNarrow() ? 6 : count > 100 ? 8 : 14)) === 0);
  const ticktext = ticks.map((bus) => plain(clipped(network.buses[bus].name, 10)));
  return axis("Bus", { range: [-0.7, count - 0.3], tickvals: ticks, ticktext, showgrid: false, zeroline: false, showspikes: false });
}

function phasesChart(network, period) {
  const [totals, used] = [busPrices(period), usedParts(period)];
  const symbols = ["circle", "square", "diamond", "circle-open", "square-open", "diamond-open"];
  const names = [...new Set(network.phases.map(({ phase }) => phase))].sort((a, b) => a.length - b.length || a.localeCompare(b));
  const traces = names.map((name, at) => {
    const places = network.phases.filter(({ phase }) => phase === name);
    const label = ({ name: placeName, place }) => [
      `<b>${plain(placeName)}: ${price(totals[place])}</b>`,
      ...used.map((part) => `${AMOUNTS[part]} ${price(period.prices_nano[part][place])}`),
    ].join("<br>");
    const marker = { color: SERIES[at % SERIES.length], symbol: symbols[at % symbols.length], size: network.buses.length > 60 ? 5 : 9, opacity: 0.85 };
    const points = { x: places.map(({ bus }) => bus), y: places.map(({ place }) => toPrice(totals[place])) };
    return { name: `Phase ${plain(name)}`, mode: "markers", ...points, marker, ...hover(places.map(label)) };
  });
  return chart("Prices by phase", traces, { height: 280, showlegend: true, xaxis: busAxis(network), yaxis: axis(perKwh()) });
}

function busLabels(network, period) {
  const [totals, used] = [busPrices(period), usedParts(period)];
  return network.buses.map((bus, at) => {
    const parts = used.length > 1 ? used.map((part) => `${AMOUNTS[part]} ${price(period.prices_nano[part][at])}`) : [];
    return [`<b>Bus ${plain(bus.name)}: ${price(totals[at])}</b>`, ...parts].join("<br>");
  });
}

/** Where the energy part is the same everywhere it is the baseline, or it would dwarf the others. */
function partsChart(network, period) {
  const { energy } = period.prices_nano;
  const base = energy.every((nano) => nano === energy[0]) ? energy[0] : 0;
  const [x, labels] = [energy.map((_, bus) => bus), busLabels(network, period)];
  const edges = [x.map(() => base), x.map(() => base)];
  const bars = usedParts(period).filter((part) => !base || part !== "energy").map((part) => {
    const values = period.prices_nano[part];
    const starts = values.map((nano, bus) => (edges[+(nano < 0)][bus] += nano) - nano);
    const marker = { color: COLOURS[part], line: { width: 0 } };
    return { type: "bar", name: AMOUNTS[part], x, y: values.map(toPrice), base: starts.map(toPrice), marker, hoverinfo: "skip" };
  });
  const level = { name: "Energy", x: [-0.5, x.length - 0.5], y: [base, base].map(toPrice), ...steps(COLOURS.energy), hoverinfo: "skip" };
  const marker = { color: INK, size: x.length > 100 ? 2 : 5 };
  const totals = { name: "Price", mode: "markers", x, y: busPrices(period).map(toPrice), marker, ...hover(labels) };
  const [low, high] = [least([...edges[1], base]), most([...edges[0], base])].map(toPrice);
  return chart("Price parts by bus", [...(base ? [level] : []), ...bars, totals], {
    barmode: "overlay",
    bargap: x.length > 100 ? 0 : 0.2,
    hovermode: "x",
    xaxis: busAxis(network),
    yaxis: axis(perKwh(), { range: [low - (high - low) * 0.06, high + (high - low) * 0.06] }),
  });
}

/** The energy up to which buyers' limits are above sellers'. */
function crossing(supply, demand) {
  let [sells, buys, joules] = [0, 0, 0];
  while (supply[sells] && demand[buys] && (supply[sells][1] ?? -Infinity) < (demand[buys][1] ?? Infinity)) {
    joules = Math.min(supply[sells][0], demand[buys][0]);
    if (supply[sells][0] === joules) sells++;
    if (demand[buys][0] === joules) buys++;
  }
  return joules;
}

/** The view keeps near the crossing and what traded, since the grid's offer is often vast. */
function curvesChart(round, period) {
  const demand = round.terms.request_j ? [[round.terms.request_j, round.terms.price_cap_nano]] : period.demand;
  const sides = [["Supply", period.supply, COLOURS.sell], [round.terms.request_j ? "Request" : "Demand", demand, COLOURS.buy]];
  const totals = sides.map(([, curve]) => curve.at(-1)?.[0] ?? 0).filter(Boolean);
  const right = Math.min(most(totals) * 1.04, (Math.max(period.sold_j ?? 0, crossing(period.supply, demand)) || least(totals)) * 1.6);
  const visible = sides.flatMap(([, curve]) => curve.filter((_, at) => !at || curve[at - 1][0] < right));
  const levels = [...visible.map(([, nano]) => nano), period.mean_price_nano].filter((nano) => nano != null);
  const [low, high] = levels.length ? [least(levels), most(levels)] : [0, 0];
  const pad = (high - low || Math.abs(high) || 1e9) * 0.14;
  const traces = sides.filter(([, curve]) => curve.length).map(([name, curve, colour]) => {
    const [taker, end] = name === "Supply" ? [low - pad, high + 3 * pad] : [high + pad, low - 3 * pad];
    const label = ([joules, nano]) => `${name}: ${kwh(joules)} kWh at ${nano == null ? "any price" : price(nano)}`;
    const x = [0, ...curve.map(([joules]) => toKwh(joules)), toKwh(curve.at(-1)[0])];
    const y = [...[curve[0], ...curve].map(([, nano]) => nano ?? taker), end].map(toPrice);
    return { name, x, y, mode: "lines", line: { shape: "vh", color: colour, width: name === "Supply" ? 3.5 : 2 }, ...hover([curve[0], ...curve, curve.at(-1)].map(label)) };
  });
  if (period.sold_j) {
    const text = `Sold ${kwh(period.sold_j)} kWh at an average of ${price(period.mean_price_nano)}`;
    const marker = { color: INK, size: 11, symbol: "diamond", line: { color: "#fff", width: 1.5 } };
    traces.push({ name: "Traded", mode: "markers", x: [toKwh(period.sold_j)], y: [toPrice(period.mean_price_nano)], marker, ...hover([text]) });
  }
  const annotations = sides.filter(([, curve]) => curve[0]?.[1] === null).map(([name, , color]) => ({
    text: "at any price", x: 0, xanchor: "left", y: toPrice(name === "Supply" ? low - pad : high + pad), yanchor: name === "Supply" ? "top" : "bottom", showarrow: false, font: { color },
  }));
  return chart("Supply and demand", traces, {
    annotations,
    showlegend: true,
    xaxis: axis("kWh", { range: [0, toKwh(right)] }),
    yaxis: axis(perKwh(), { range: [low - 1.9 * pad, high + 1.9 * pad].map(toPrice) }),
  });
}

/** The rows, in runs of those that each start when the one before ends. */
function unbroken(rows) {
  const runs = [];
  for (const row of rows) {
    const last = runs.at(-1)?.at(-1);
    if (last && last.start + last.length === row.start) runs.at(-1).push(row);
    else runs.push([row]);
  }
  return runs;
}

/** Each row is a round or a period, with its `start`, `length`, `low`, `high` and `mean`. */
function pricesChart(rows, pick) {
  const edge = (run, key) => run.flatMap((row) => [row.start, row.start + row.length].map((time) => [localTime(time), toPrice(row[key])]));
  // A null ends each run, so that no price is drawn for a time that had none.
  const drawn = (key, outline) => {
    const points = unbroken(rows.filter((row) => row[key] != null)).flatMap((run) => [...outline(run), [null, null]]);
    return { x: points.map(([x]) => x), y: points.map(([, y]) => y), hoverinfo: "skip" };
  };
  const band = {
    ...drawn("low", (run) => [...edge(run, "low"), ...edge(run, "high").reverse()]),
    name: "Range over the buses", mode: "lines", line: { width: 0 }, fill: "toself", fillcolor: "#2470d033",
  };
  const label = (row) =>
    `<b>${row.label}</b><br>${when(row.start)}<br>Average ${row.mean == null ? "none" : price(row.mean)}` +
    (row.high > row.low ? `<br>Buses ${price(row.low)} to ${price(row.high)}` : "") +
    (row.congested ? `<br>${counted(row.congested, "congested line")}` : "");
  // Between long gaps a step is too short to see, so it gets a dot.
  const dotted = unbroken(rows).length > 1;
  const marker = {
    size: rows.map((row) => (rows.length > 100 ? 3 : 8) * (row.congested ? 1 : 0.6 * (dotted && row.mean != null))),
    color: rows.map((row) => (row.congested ? COLOURS.congestion : COLOURS.buy)),
    opacity: 1,
    line: { width: 0 },
  };
  const middles = { x: rows.map((row) => localTime(row.start + row.length / 2)), y: rows.map((row) => toPrice(row.mean ?? row.low)) };
  const traces = [
    ...(rows.some((row) => row.high > row.low) ? [band] : []),
    { name: "Average paid to sellers", ...drawn("mean", (run) => edge(run, "mean")), ...steps(COLOURS.buy, rows.length > 100 ? 1 : 2) },
    { mode: "markers", ...middles, marker, showlegend: false, ...hover(rows.map(label)) },
  ];
  if (rows.some((row) => row.congested)) {
    traces.push({ name: "Congested", mode: "markers", x: [null], y: [null], marker: { size: 8, color: COLOURS.congestion } });
  }
  const range = [rows[0].start, most(rows.map((row) => row.start + row.length))].map(localTime);
  const layout = { height: 260, showlegend: true, hoverdistance: 200, xaxis: axis("", { type: "date", range }), yaxis: axis(perKwh()) };
  return chart("Prices over time", traces, layout, (point) => pick(rows[point.pointIndex]));
}

function storageChart(round) {
  const traces = round.storage.slice(0, MOST_STORES).map(({ name, stored_kwh: y }, at) => ({
    name: plain(clipped(name, 24)),
    x: y.map((_, period) => localTime(round.start_utc_s + (period + 1) * round.period_s)),
    y,
    mode: "lines+markers",
    marker: { size: 5 },
    line: { color: SERIES[at % SERIES.length], dash: at < SERIES.length ? "solid" : "dot" },
    ...hover(y.map((stored) => `${plain(name)}: ${figure(stored, 1)} kWh`)),
  }));
  const layout = { height: 260, showlegend: true, xaxis: axis("", { type: "date" }), yaxis: axis("kWh stored", { rangemode: "tozero" }) };
  return chart("Storage over the day", traces, layout);
}

/** One chart for each unit, which is the end of a key's name. */
function convergenceCharts(rows, step) {
  const groups = new Map();
  for (const key of Object.keys(rows[0]).filter((name) => name !== "iteration")) {
    const unit = key.endsWith("price") ? perKwh() : (key.match(/_(kwh|kw|pu)$/)?.[1].replace("kw", "kW") ?? "");
    groups.set(unit, [...(groups.get(unit) ?? []), key]);
  }
  const x = rows.map((row) => row.iteration);
  return [...groups].map(([unit, keys]) => {
    const traces = keys.map((key, at) => {
      const name = plain(capital(clipped(key.replace(/_(kwh|kw|pu)$/, "").replaceAll("_", " "), 30)));
      const texts = rows.map((row) => `${step} ${row.iteration}<br>${name}: ${row[key]}`);
      return { name, x, y: rows.map((row) => row[key]), mode: "lines+markers", marker: { size: 4 }, line: { color: SERIES[at] }, ...hover(texts) };
    });
    const values = traces.flatMap((trace) => trace.y);
    const scale = least(values) > 0 && most(values) > 300 * least(values) ? { type: "log", dtick: 1 } : {};
    return chart("Convergence", traces, { height: 220, showlegend: true, xaxis: axis(step, x.length < 8 ? { dtick: 1 } : {}), yaxis: axis(unit, scale) });
  });
}

function describedChart({ title, x, x_label, y_label, series, style, x_is_time }) {
  const isNamed = x.some((value) => typeof value === "string");
  const places = x.map((value) => (x_is_time ? localTime(value) : isNamed ? plain(value) : value));
  const traces = series.map(({ name, y }, at) => {
    const color = SERIES[at % SERIES.length];
    const line = { color, shape: style === "steps" ? "hv" : "linear", dash: at < SERIES.length ? "solid" : "dot" };
    const look = style === "bars" ? { type: "bar", marker: { color } } : { mode: x.length > 60 ? "lines" : "lines+markers", marker: { size: 5 }, line };
    const label = (value, point) => `${x_is_time ? when(x[point]) : plain(`${x_label} ${x[point]}`)}<br>${plain(name)}: ${value == null ? "none" : figure(value, 4, 0)}`;
    return { name: plain(clipped(name, 40)), x: places, y, ...look, ...hover(y.map(label)) };
  });
  const type = x_is_time ? "date" : isNamed ? "category" : "linear";
  return chart(title, traces, { height: 280, showlegend: series.length > 1, xaxis: axis(withUnit(x_label), { type }), yaxis: axis(withUnit(y_label)) });
}

function positionChart(rows, length) {
  const x = [...rows.map((row) => row.start), rows.at(-1).start + length].map(localTime);
  const trace = (name, joules, colour, width) => {
    const ends = [...rows, rows.at(-1)];
    const label = (row) => `${clock(row.start)}<br>${name}: ${joules(row) == null ? "missing" : `${kwh(joules(row))} kWh`}`;
    return { name, x, y: ends.map((row) => (joules(row) == null ? null : toKwh(joules(row)))), ...steps(colour, width), ...hover(ends.map(label)) };
  };
  const traces = [trace("Traded", (row) => row.position, SERIES[1], 4), trace("Metered", (row) => row.metered_j, COLOURS.buy, 2)];
  return chart("Meter and trades", traces, { height: 260, showlegend: true, xaxis: axis("", { type: "date" }), yaxis: axis("kWh sent to the network") });
}

function flowChart(flows) {
  const name = (flow) => (flow.account ? (["dso", "provider", "supplier"].includes(flow.role) ? ROLES[flow.role] : flow.name) : counted(flow.accounts, "player"));
  const [pays, escrow] = [(flow) => BigInt(flow.net_units) < 0n, flows.length];
  const places = moneyPlaces(flows.map((flow) => flow.net_units));
  const node = {
    label: [...flows.map((flow) => `${plain(clipped(name(flow), isNarrow() ? 12 : 30))}  ${money(size(flow.net_units), places)}`), ""],
    color: [...flows.map((flow) => ROLE_COLOURS[flow.role]), INK],
    line: { width: 0 },
    pad: 16,
    thickness: 12,
    hoverinfo: "skip",
  };
  const bands = {
    source: flows.map((flow, at) => (pays(flow) ? at : escrow)),
    target: flows.map((flow, at) => (pays(flow) ? escrow : at)),
    value: flows.map((flow) => toTokens(size(flow.net_units))),
    color: flows.map((flow) => `${ROLE_COLOURS[flow.role]}38`),
    hoverinfo: "skip",
  };
  const rows = Math.max(flows.filter(pays).length, flows.filter((flow) => !pays(flow)).length);
  const textfont = { color: INK, size: isNarrow() ? 11 : 13, shadow: "0 0 2px #fff, 0 0 2px #fff, 0 0 3px #fff" };
  return chart("Flow of money", [{ type: "sankey", arrangement: "fixed", node, link: bands, textfont }], {
    height: Math.max(220, 130 + 26 * rows),
    margin: { l: 2, r: 2, t: 12, b: 12 },
  });
}

function tiersChart({ tiers, dso_units, provider_units }) {
  const providerShare = Number(provider_units) / (Number(dso_units) + Number(provider_units) || 1);
  const shares = {
    "Kept by bidders": [ROLE_COLOURS.player, (tier) => toTokens(tier.earning_units) - toTokens(tier.given_up_units)],
    "To the DSO": [ROLE_COLOURS.dso, (tier) => toTokens(tier.given_up_units) * (1 - providerShare)],
    "To the provider": [ROLE_COLOURS.provider, (tier) => toTokens(tier.given_up_units) * providerShare],
  };
  const traces = Object.entries(shares).map(([name, [color, value]]) => ({
    type: "bar", name, x: tiers.map((tier) => tier.tier), y: tiers.map(value), marker: { color },
    ...hover(tiers.map((tier) => `${tier.tier}<br>${name}: ${figure(value(tier), 2)}`)),
  }));
  return chart("Earnings by tier", traces, { barmode: "relative", xaxis: axis("", { autorange: "reversed", showgrid: false }), yaxis: axis(currency()) });
}

function payoutsChart(payouts, pick) {
  const trace = {
    type: "bar",
    x: payouts.map((payout) => payout.round),
    y: payouts.map((payout) => toTokens(payout.net_units)),
    marker: { color: payouts.map((payout) => (BigInt(payout.net_units) > 0n ? COLOURS.sell : COLOURS.buy)), line: { width: 0 } },
    ...hover(payouts.map((payout) => `<b>Round ${payout.round}</b><br>${when(payout.start_utc_s)}<br>${money(payout.net_units)}`)),
  };
  const xaxis = axis("Round", payouts.length < 12 ? { dtick: Math.ceil((trace.x.at(-1) - trace.x[0] + 1) / 12) } : {});
  return chart("Payouts by round", [trace], { height: 240, xaxis, yaxis: axis(currency()) }, (point) => pick(payouts[point.pointIndex]));
}
