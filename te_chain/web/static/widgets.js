// The parts of a page. Text only ever becomes a text node.

function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  if (children[0]?.constructor === Object) Object.assign(element, children.shift());
  element.append(...shown(children));
  return element;
}

const shown = (nodes) => nodes.flat(Infinity).filter((node) => node != null && node !== false && node !== "");
const link = (path, ...text) => h("a", { href: `#/${path}` }, text);
const badge = (text, tone = "plain") => h(`span.badge.${tone}`, text);
const note = (...text) => h("p.quiet", text);
const txLink = (hash) => hash && h("a", { href: `#/transactions/${hash}`, title: hash }, h("code", shortHash(hash)));
const roundLink = (number) => number && link(`rounds/${number}`, `Round ${number}`);
const accountLink = (address, name, tail = "") =>
  h("a.name", { href: `#/accounts/${address}${tail}`, title: name }, h("bdi", name === address ? shortHash(name) : name));
const phaseBadge = (phase) => badge(capital(phase), { open: "busy", cleared: "busy", settled: "good" }[phase]);
const facts = (rows, style = "facts") =>
  h(`dl.${style}`, rows.filter((row) => row && row[1] != null).map(([term, value]) => h("div", h("dt", term), h("dd", value))));

function auditBadge(verdict) {
  if (!verdict) return badge("Not audited yet");
  if (verdict.unfinished?.length && !verdict.findings) return badge("Audit could not finish");
  if (verdict.ok && verdict.optimality === null) return badge("No result to audit");
  return verdict.ok ? badge("Audit passed", "good") : badge(`Audit failed: ${counted(verdict.findings, "finding")}`, "bad");
}

function heading(title, badges, ...below) {
  return h("div", h("div.row", h("h1", h("bdi", title)), badges), shown(below).length > 0 && note(below));
}

/** `from` is the transaction that published the card's figures. */
function card({ title, about, from, half }, ...body) {
  const origin = from && h("p.quiet.source", "Published in transaction ", txLink(from));
  return h(`section.card${half ? ".half" : ""}`, title && h("h2", title), about && note(about), body, origin);
}

function tiles(rows) {
  const tile = ([label, value, unit, path, style = ""]) =>
    h(`${path ? "a" : "div"}.tile${style}`, path ? { href: `#/${path}` } : {}, h("span", label), h("b", value), h("span", unit));
  return h("div.tiles", rows.filter(Boolean).map(tile));
}

function amount(units, places) {
  const title = `${decimal(units, state.token_decimals)} ${currency()}`;
  return h(BigInt(units) > 0n ? "span.gain" : "span", { title }, BigInt(units) > 0n && "+", money(units, places));
}

/** A part of a payout. Charges put off as debt add to it, but are no gain, so they are never green. */
const amountOf = (key, units, places) => (key === "debt" ? debt(units, places) : amount(units, places));
const debt = (units, places) => h("span.debt", money(units, places));

// A column has a `title`, a `value` for spreadsheets, and may `show` something else. An `optional` one is
// dropped while it is empty, and one that is `below` gets a line of its own.
const column = {
  text: (title, value, show) => ({ title, value, show }),
  prose: (title, value) => ({ title, value, style: "prose" }),
  number: (title, value, show, exact = String) => ({ title, value, show: (row) => show(value(row)), exact, style: "number" }),
  count: (title, value) => column.number(title, value, (count) => figure(count, 0)),
  energy: (title, value) => column.number(`${title}, kWh`, value, (j) => figure(toKwh(j), 3), toKwh),
  price: (title, value) => column.number(title, value, price, (nano) => decimal(nano, 9)),
  money: (title, value, show = amount) => ({
    ...column.number(title, value, null, (units) => decimal(units, state.token_decimals)),
    show: (row, rows) => show(value(row), moneyPlaces(rows.map((other) => value(other) ?? 0))),
  }),
  time: (title, value, show = when) => column.text(title, (row) => new Date(value(row) * 1000).toISOString(), (row) => show(value(row))),
  account: (title = "Participant", tail = () => "") =>
    column.text(title, (row) => row.name, (row) => accountLink(row.account, row.name, tail(row))),
  round: () => column.text("Round", (row) => row.round, (row) => roundLink(row.round)),
  transaction: (title = "Transaction") => column.text(title, (row) => row.transaction, (row) => txLink(row.transaction)),
};
const optional = (spec, counts = Boolean) => ({ ...spec, optional: counts });

function table(columns, rows) {
  const used = columns.filter((spec) => spec && !spec.below && (!spec.optional || rows.some((row) => spec.optional(spec.value(row)))));
  const remark = (row) => columns.find((spec) => spec?.below)?.value(row);
  const cell = (spec, row) => (spec.value(row) == null ? "" : spec.show ? spec.show(row, rows) : spec.value(row));
  const head = h("tr", used.map((spec) => h(`th.${spec.style ?? "text"}`, spec.title)));
  const body = rows.map((row) => [
    h("tr", used.map((spec) => h(`td.${spec.style ?? "text"}`, cell(spec, row)))),
    remark(row) && h("tr", h("td.remark", { colSpan: used.length }, note(remark(row)))),
  ]);
  return h("div.scroll", h("table", h("thead", head), h("tbody", body)));
}

/** Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers stay numbers. */
function csv(columns, rows) {
  const quoted = (text) => `"${String(text).replace(/^(?=\s*[=+\-@])/, "'").replaceAll('"', '""')}"`;
  const cell = (spec, value) => (value == null ? "" : spec.exact ? spec.exact(value) : quoted(value));
  const lines = rows.map((row) => columns.map((spec) => cell(spec, spec.value(row))));
  return [columns.map((spec) => quoted(spec.title)), ...lines].map((line) => `${line.join(",")}\r\n`).join("");
}

function download(name, text) {
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

const PER_PAGE = 25;

/** A card with one of the API's lists, a page at a time. With no `empty` text, an empty list has no card. */
async function listing({ list, query = {}, searchable, empty, ...options }, columns) {
  let [page, search, asked] = [1, {}, 0];
  const [body, pager] = [h("div"), h("div.row.pager")];
  const save = async () => download(`${list}.csv`, csv(columns.filter(Boolean), await everything(list, { ...query, ...search })));
  const button = (text, to, pages) =>
    h("button", { disabled: to < 1 || to > pages || to === page, onclick: () => load(to).catch(complain) }, text);

  async function load(to) {
    const ticket = ++asked;
    const { items, total } = await source.list(list, { ...query, ...search, page: to, per_page: PER_PAGE });
    if (ticket !== asked) return total;
    page = to;
    const [pages, first] = [Math.ceil(total / PER_PAGE), (page - 1) * PER_PAGE];
    body.replaceChildren(total ? table(columns, items) : note(search.search ? "No name matches." : empty));
    const steps = { First: 1, Previous: page - 1, Next: page + 1, Last: pages };
    pager.replaceChildren(...shown([
      pages > 1 && Object.entries(steps).map(([text, step]) => button(text, step, pages)),
      pages > 1 && h("span.quiet", `${figure(first + 1, 0)} to ${figure(first + items.length, 0)} of ${figure(total, 0)}`),
      total > 0 && h("button.push", { onclick: () => save().catch(complain) }, "Download CSV"),
    ]));
    return total;
  }

  const total = await load(1);
  if (!total && !empty) return null;
  const oninput = ({ target }) => {
    search = target.value.trim() ? { search: target.value.trim() } : {};
    load(1).catch(complain);
  };
  const label = "Find a name or address";
  const box = searchable && total > PER_PAGE && h("div", h("input", { type: "search", placeholder: label, ariaLabel: label, oninput }));
  return card(options, box, body, pager);
}
