// Numbers and names in words. Money stays a BigInt until it is drawn.

let state; // the status document

const ROLES = {
  player: "Player",
  grid: "Grid",
  retailer: "Retailer",
  requester: "Requester",
  dso: "DSO",
  provider: "Provider",
  supplier: "Supplier",
};
const AMOUNTS = {
  energy: "Energy",
  loss: "Losses",
  congestion: "Congestion",
  voltage: "Voltage",
  reactive: "Reactive power",
  network_charge: "Network charges",
  uplift: "Uplift",
  earn_split: "Earn split",
  imbalance: "Imbalance",
  debt: "Put off as debt",
  standing_charge: "Standing charge",
  network_fee: "Network fee",
  tax: "Tax",
};
const FEES = ["standing_charge", "network_fee", "tax"];
const ON_CHAIN_PROOFS = {
  global: "The contract itself checked the power flow, every limit, that each price is its bus's marginal cost, and that no better dispatch exists.",
  stationary: "The contract itself checked the power flow, every limit, and that each price is its bus's marginal cost for this dispatch.",
};
const PARTS = ["energy", "loss", "congestion", "voltage"];
const PROOFS = {
  global: "proven the best possible",
  local: "proven the best locally, though a very different one might be better",
  replayed: "replayed, and the only one that the rules allow",
  unproven: "valid, but not proven the best",
};

const sum = (values) => values.reduce((total, value) => total + value, 0);
const sumUnits = (values) => values.reduce((total, value) => total + BigInt(value), 0n);
const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const size = (units) => (BigInt(units) < 0n ? -BigInt(units) : BigInt(units));
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const marketName = (round) => round.market_title;
const counted = (count, noun) => `${figure(count, 0)} ${noun}${count === 1 ? "" : "s"}`;
const percent = (bps) => `${bps / 100}%`;
const shortHash = (hash) => `${hash.slice(0, 10)}…`;
const clipped = (text, length) => ([...text].length > length ? `${[...text].slice(0, length - 1).join("")}…` : text);
const currency = () => clipped(state.currency || "tokens", 12);
const perKwh = () => `${currency()}/kWh`;
const withUnit = (label) => label.split("{price}").join(perKwh());

function figure(value, places, fewest = places) {
  const digits = { minimumFractionDigits: fewest, maximumFractionDigits: places, signDisplay: "negative" };
  return value.toLocaleString("en", digits).replace("-", "−");
}

const toKwh = (joules) => joules / 3.6e6;
const toPrice = (nano) => nano / 1e9;
const toTokens = (units) => Number(units) / 10 ** state.token_decimals;
const kwh = (joules) => figure(toKwh(joules), Math.abs(joules) >= 3.6e8 ? 1 : 3, 0);
const price = (nano) => figure(toPrice(nano), Math.abs(nano) >= 1e11 ? 2 : 4);

/** A whole number of 10^-decimals as plain decimal text, rounded half away from zero. */
function decimal(units, decimals, places = decimals) {
  places = Math.min(places, decimals);
  const step = 10n ** BigInt(decimals - places);
  const rounded = (size(units) + step / 2n) / step;
  const digits = rounded.toString().padStart(places + 1, "0");
  const whole = digits.slice(0, digits.length - places);
  return `${rounded && BigInt(units) < 0n ? "-" : ""}${whole}${places ? "." : ""}${digits.slice(whole.length)}`;
}

function money(units, places = moneyPlaces([units])) {
  const [whole, fraction] = decimal(units, state.token_decimals, places).split(".");
  return whole.replace(/\B(?=(\d{3})+$)/g, ",").replace("-", "−") + (fraction ? `.${fraction}` : "");
}

/** Two decimals, unless small amounts would lose too much by it. */
function moneyPlaces(amounts) {
  const sizes = amounts.map((units) => Math.abs(toTokens(units))).filter(Boolean);
  return least(sizes) < 1 && most(sizes) < 100 ? 4 : 2;
}

const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short", year: "numeric" });
const CLOCK = new Intl.DateTimeFormat("en-GB", { hour: "2-digit", minute: "2-digit" });
const clock = (utcS) => CLOCK.format(utcS * 1000);
const when = (utcS) => `${DAY.format(utcS * 1000)}, ${clock(utcS)}`;

function delivery(round) {
  const end = round.start_utc_s + round.periods * round.period_s;
  const sameDay = DAY.format(round.start_utc_s * 1000) === DAY.format(end * 1000);
  return `${when(round.start_utc_s)} to ${sameDay ? clock(end) : when(end)}`;
}
