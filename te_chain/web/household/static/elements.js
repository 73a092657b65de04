// Elements, figures and requests. Text is never parsed as HTML, since names come from the ledger.

// `status` and `relayer` are the API's documents of those names, and `home` is that of `account`.
const site = { status: null, relayer: null, account: null, home: null };

const present = (nodes) => nodes.flat(Infinity).filter((node) => node || node === 0);

/** Makes an element from "tag.class.class", then optionally its properties, and then its children. */
function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  if (children[0]?.constructor === Object) Object.assign(element, children.shift());
  element.append(...present(children));
  return element;
}

const card = (title, ...children) => h("section.card", title && h("h2", title), children);
const tile = (label, value, tone = "") => h("div.card.tile", h("span.quiet", label), h(`b.${tone}`, value));
const facts = (...pairs) => h("dl", pairs.filter(Boolean).map(([term, value]) => [h("dt", term), h("dd", value)]));
const field = (label, input) => h("label", label, input);
const numberInput = (name, value = "") => h("input", { name, value, required: true, inputMode: "decimal", autocomplete: "off" });

function alertBox() {
  const box = h("p.bad");
  box.setAttribute("role", "alert");
  return box;
}

/** Makes a form that runs `submit`, and shows any error above its button. */
function form(label, submit, ...children) {
  const [error, button] = [alertBox(), h("button", label)];
  async function onsubmit(event) {
    event.preventDefault();
    [error.textContent, button.disabled] = ["", true];
    try {
      await submit(event.target.elements);
    } catch (failure) {
      error.textContent = failure.message;
    }
    button.disabled = false;
  }
  return h("form", { onsubmit }, children, error, button);
}

function secondary(element) {
  element.querySelector("button").classList.add("second");
  return element;
}

/** Returns a typed number with a point. Anything else stays on the phone, as it might be a pasted key. */
function decimal(text) {
  if (/^-?[1-9]\d{0,2},\d{3}$/.test(text.trim())) throw new Error("Write that with a point, or with no separator.");
  const number = text.trim().replace(",", ".");
  if (!/^-?(?=\.?\d)\d{0,15}(\.\d{0,18})?$/.test(number)) throw new Error("Write a number, such as 12.5.");
  return number;
}

function cents(count) {
  const digits = String(count).replace("-", "").padStart(3, "0");
  return `${count < 0 ? "−" : ""}${digits.slice(0, -2)}.${digits.slice(-2)}`;
}

const withCurrency = (count) => `${cents(count)} ${site.home.currency}`;
const unitsPerToken = () => 10n ** BigInt(site.status.token_decimals);
// What one has is rounded down and what one owes is rounded up, so that neither is a surprise.
const money = (units) => withCurrency((BigInt(units) * 100n) / unitsPerToken());
const owed = (units) => withCurrency((BigInt(units) * 100n + unitsPerToken() - 1n) / unitsPerToken());

function exactTokens(units) {
  const fraction = String(BigInt(units) % unitsPerToken()).padStart(site.status.token_decimals, "0");
  return `${BigInt(units) / unitsPerToken()}.${fraction}`.replace(/\.?0*$/, "");
}

const inZone = (utcS, parts, locale = "en-GB") => new Date(utcS * 1000).toLocaleString(locale, { timeZone: site.home.time_zone, ...parts });
const clock = (utcS) => inZone(utcS, { hour: "2-digit", minute: "2-digit" });
const dayAndClock = (utcS) => `${inZone(utcS, { weekday: "short", day: "numeric", month: "short" })}, ${clock(utcS)}`;
const dateText = (iso, parts) => new Date(iso).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Gets a document of the API, or with a body posts to it. An error carries the HTTP `status`. */
async function api(path, body) {
  const options = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/v1/${path}`, options).catch(() => {
    throw new Error("The market's server does not answer. Check your connection.");
  });
  const answer = await response.json().catch(() => ({ error: `The market's server failed (${response.status}).` }));
  if (!response.ok || answer.error) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}
