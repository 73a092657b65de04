// Chooses the page from the address, and follows a live deployment.

const POLL_MS = 3000;
const main = document.querySelector("main");
let [renders, touched, shownPage, shownRevision] = [0, false, null, null];

const revision = () => JSON.stringify([state.last_transaction, state.audit]);

/** The list of rounds, with what needs attention after its heading. */
async function livePage() {
  const attention = source.get("attention").catch(() => ({ items: [] }));
  const [[title, ...rounds], { items }] = await Promise.all([roundsPage(), attention]);
  const row = ({ message, action }) => h("p.notice", h("b", message), ` ${action}`);
  // Only version 2 of the contracts has Accounts, which the household's page needs.
  const invitation = state.contracts.Accounts && h("p", "Is your home in this market? ", h("a", { href: "household" }, "Go to My home"));
  return [title, invitation, items.length > 0 && card({ title: "Needs attention" }, items.map(row)), rounds];
}

function route([section, key, ...rest]) {
  if (state.live && !key && (!section || section === "rounds")) return livePage();
  if (!section) return state.rounds === 1 ? roundPage(1) : roundsPage();
  if (section === "rounds") return key ? roundPage(key, ...rest) : roundsPage();
  if (section === "accounts" && rest[0] === "period") return periodPage(key, Number(rest[1]) || 0);
  if (section === "accounts") return !key ? accountsPage() : rest[0] ? payoutPage(key, rest[0]) : accountPage(key);
  if (section === "transactions") return key ? transactionPage(key) : transactionsPage();
  if (section === "audit") return auditPage();
  throw new Missing("There is no such page.");
}

function complain(error) {
  frame(h("p.notice.bad", error.message));
}

function frame(...more) {
  const first = state.first_detailed_round;
  document.querySelector("#verdict").replaceChildren(auditBadge(state.audit));
  document.querySelector("#notices").replaceChildren(...shown([
    first > 1 && h("p.notice", `To stay small, this file has the prices, orders, payouts and transactions of rounds ${figure(first, 0)} to ${figure(state.rounds, 0)} only. `,
      "The list of rounds, the totals and the audit cover all. For the rest, run ", h("code", "te-chain serve"), "."),
    state.stalled && h("p.notice.bad", "The chain cannot be read just now, so these figures may be out of date."),
    !state.indexed && h("p.notice", "The chain is being read for the first time."),
    more,
  ]));
  document.querySelector("footer").replaceChildren(...shown([
    state.test_token && "This market uses the test token, which anyone can mint and which is worth nothing. ",
    state.indexed && `${state.live ? "Following" : "From"} chain ${state.chain_id}, up to block ${figure(state.indexed.block, 0)} of ${when(state.indexed.time_utc_s)}. `,
    `Times are in ${CLOCK.resolvedOptions().timeZone}.`,
  ]));
}

async function render() {
  const ticket = ++renders;
  const path = location.hash.replace(/^#\/?/, "").split("/").filter(Boolean);
  main.ariaBusy = "true";
  shownRevision = revision();
  let nodes;
  try {
    if (!path.every((part) => /^\w+$/.test(part))) throw new Missing("There is no such page.");
    nodes = await route(path);
  } catch (error) {
    if (!(error instanceof Missing)) console.error(error);
    nodes = [heading(error instanceof Missing ? "Not here" : "This page cannot be shown"), h("p", error.message)];
  }
  if (ticket !== renders) return;
  // Another period or tab of the same round keeps the reader's place.
  const page = path.slice(0, path[0] === "rounds" ? 2 : 3).join("/") || (state.rounds === 1 ? "rounds/1" : "rounds");
  const top = page === shownPage ? scrollY : 0;
  main.querySelectorAll(".chart").forEach((element) => Plotly.purge(element));
  main.replaceChildren(...shown(nodes));
  scrollTo(0, top);
  [shownPage, touched] = [page, false];
  document.title = `${main.querySelector("h1").textContent} · te-chain`;
  for (const item of document.querySelectorAll("header nav a")) {
    item.ariaCurrent = item.hash === `#/${path[0] ?? "rounds"}` ? "page" : null;
  }
  frame();
  await Promise.allSettled([...main.querySelectorAll(".chart")].map((element) => element.draw().catch(console.error)));
  if (ticket === renders) main.ariaBusy = "false";
}

/** A page that the reader is working in is not drawn again unasked. */
async function poll() {
  try {
    state = await source.get("status");
    const isNew = revision() !== shownRevision;
    if (isNew && !touched) await render();
    else frame(isNew && h("p.notice", "There is new activity. ", h("button", { onclick: render }, "Show it")));
  } catch (error) {
    complain(error);
  }
  if (state.live || !state.audit) setTimeout(poll, POLL_MS);
}

async function start() {
  state = await source.get("status");
  addEventListener("hashchange", render);
  let [wasNarrow, settling] = [isNarrow(), null];
  addEventListener("resize", () => {
    clearTimeout(settling);
    settling = setTimeout(() => {
      if (wasNarrow !== isNarrow()) render();
      wasNarrow = isNarrow();
    }, 300);
  });
  for (const kind of ["pointerdown", "keydown"]) main.addEventListener(kind, () => (touched = true));
  await render();
  if (source === server) setTimeout(poll, POLL_MS);
}

start().catch((error) => main.replaceChildren(h("p.notice.bad", `This page cannot be shown: ${error.message}`)));
