// A bill's days, as totals, bars and tables. A cost is positive where the household pays.

const BILL_TRIES = 4;
const STATUS_NOTES = { pending: "no readings yet", estimated: "estimated" };
const kwh = (value) => value.toFixed(1);
const shortDate = (iso) => dateText(iso, { day: "numeric", month: "short" });

const today = () => Date.parse(inZone(site.home.now_utc_s, { dateStyle: "short" }, "sv-SE")); // Sweden writes ISO dates.
const isoDate = (ms) => new Date(ms).toISOString().slice(0, 10);
const billPath = (form, from, to) => `accounts/${site.account}/bill${form}?${new URLSearchParams({ from, to })}`;

/** Returns an element that fills with `draw(bill)`. A bill reads the chain, so the page does not wait for it. */
function withBill(from, to, draw) {
  const box = h("div.stack", { ariaBusy: "true" }, h("p.quiet", "Working out your bill…"));
  const empty = () => card(null, h("p", "Nothing has been billed for these days."), h("p.quiet", "A day appears once you have traded in it, or its meter readings have arrived."));
  async function load(tries) {
    try {
      const bill = await api(billPath("", from, to));
      return bill.days.length ? draw(bill) : empty();
    } catch (error) {
      if (error.status === 503 && tries > 1 && box.isConnected) return pause(2000).then(() => load(tries - 1));
      return error.status === 404 ? empty() : h("p.card.bad", error.message);
    }
  }
  load(BILL_TRIES).then((nodes) => {
    box.replaceChildren(...present([nodes]));
    box.ariaBusy = "false";
  });
  return box;
}

function billTotals(bill) {
  const [total, saving] = [bill.total_cents, bill.saving_cents];
  const savingLabel = saving < 0 ? "Lost against the tariff" : "Saved against the tariff";
  return [
    h("div.pair",
      tile(total < 0 ? "You earned" : "It cost you", withCurrency(Math.abs(total))),
      saving !== null && tile(savingLabel, withCurrency(Math.abs(saving)), saving < 0 ? "bad" : saving > 0 ? "good" : "")),
    bill.status in STATUS_NOTES && h("p.quiet", "Some readings are missing or estimated, so these figures may change."),
  ];
}

function dayBars(bill) {
  const [used, made] = ["imported_kwh", "exported_kwh"].map((key) => Math.max(...bill.days.map((day) => day[key])));
  if (!used && !made) return null;
  const bar = (value, most) => h("span", h("i", { style: `height: ${most && (100 * value) / most}%` }));
  const rows = `grid-template-rows: ${(100 * used) / (used + made)}% ${(100 * made) / (used + made)}%`;
  const bars = h("div.bars", { ariaHidden: "true" }, bill.days.map((day) =>
    h(`div.${day.status in STATUS_NOTES ? "unsure" : ""}`, { style: rows, title: shortDate(day.date) }, bar(day.imported_kwh, used), bar(day.exported_kwh, made))));
  return [
    h("p.spread.quiet", h("span.key", `Taken ${kwh(bill.imported_kwh)} kWh`), h("span.key.made", `Given ${kwh(bill.exported_kwh)} kWh`)),
    bars,
    h("p.quiet", { style: "text-align: center" }, `${shortDate(bill.days[0].date)} to ${shortDate(bill.days.at(-1).date)}`),
  ];
}

const table = (headings, rows) => h("table", h("tr", headings.map((heading) => h("th", heading))), rows);

function dayTable(bill) {
  const rows = [...bill.days].reverse().map((day) => {
    const [note, isRead] = [STATUS_NOTES[day.status] ?? (day.corrections.length > 0 && "corrected"), day.status !== "pending"];
    return h("tr",
      h("td", dateText(day.date, { weekday: "short", day: "numeric", month: "short" }), note && h("small", note)),
      [day.imported_kwh, day.exported_kwh].map((value) => h("td", isRead ? kwh(value) : "–")),
      h("td", cents(day.total_cents)),
      h(`td.${day.saving_cents < 0 ? "bad" : ""}`, day.saving_cents === null ? "–" : cents(day.saving_cents)));
  });
  const headings = [["Day"], ["Taken", "kWh"], ["Given", "kWh"], ["Cost", site.home.currency], ["Saved", site.home.currency]];
  return [
    table(headings.map(([name, unit]) => [name, unit && h("small", unit)]), rows),
    h("p.quiet", "Taken from the network and given to it, as your meter read. A cost below zero is money for you."),
  ];
}

function lineTable(bill) {
  const rows = bill.lines.map((line) =>
    h("tr", h("td", line.title, h("small", line.about)), h("td", line.kwh === null ? "" : kwh(line.kwh)), h("td", cents(line.cost_cents))));
  return table(["", "kWh", site.home.currency], [rows, h("tr.total", h("td", "Total"), h("td"), h("td", cents(bill.total_cents)))]);
}
