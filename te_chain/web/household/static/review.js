// The sheet that says in words what the wallet will be asked, and then asks it.

const sheet = document.querySelector("dialog");

/** Asks the server what a request would take, and shows that for review. */
async function propose(request) {
  if (!wallet.provider) throw new Error("You are only looking. Connect this account's wallet to act for it.");
  const account = site.account;
  const proposal = await api(`accounts/${account}/proposals`, request);
  review(account, proposal, Boolean(proposal.message && site.relayer.address && site.home.role));
}

function review(account, proposal, isRelayed, reason) {
  const { title, sentences, notice, message, transactions } = proposal;
  const [error, progress] = [alertBox(), h("p.progress", { ariaLive: "polite" })];
  const confirm = h("button", { disabled: Boolean(notice), onclick: carryOut }, isRelayed ? "Sign" : "Send");
  const close = h("button.second", { onclick: () => sheet.close() }, "Not now");
  const consent = h("input", { type: "checkbox", onchange: () => (confirm.disabled = !consent.checked) });

  async function relay() {
    progress.textContent = "Sign in your wallet…";
    const signature = await wallet.sign(account, message.typed_data);
    progress.textContent = "Sending…";
    await api("relay", { ...message, signature });
  }

  async function sendOwn() {
    for (const [place, transaction] of transactions.entries()) {
      progress.textContent = `Confirm in your wallet, and wait (${place + 1} of ${transactions.length})…`;
      await wallet.send(account, transaction);
    }
  }

  async function carryOut() {
    confirm.disabled = consent.disabled = true;
    close.textContent = "Close";
    try {
      await (isRelayed ? relay() : sendOwn());
    } catch (failure) {
      // At a limit nothing was sent. After any other failure a second try might do the thing twice.
      if (failure.status === 429) return review(account, proposal, false, failure.message);
      [progress.textContent, error.textContent, confirm.hidden] = ["", failure.message, true];
      if (!error.isConnected || !sheet.open) announce(`${title}: ${failure.message}`, "bad");
      return;
    }
    if (confirm.isConnected) sheet.close();
    await render();
    announce(`Done: ${title}`);
  }

  const count = transactions.length;
  sheet.replaceChildren(...present([
    h("h2", { id: "review-title", tabIndex: -1, autofocus: true }, title),
    reason && h("p.card.notice", reason),
    notice && h("div.card.notice", h("p", notice), h("label.check", consent, "I accept that they are public")),
    h("ul", sentences.map((sentence) => h("li", sentence))),
    h("p.quiet", isRelayed
      ? "You sign a message, which works once. The market's relayer sends it, so it costs you no gas."
      : `Your wallet sends ${count > 1 ? `${count} transactions` : "a transaction"}, and pays the gas.`),
    h("details", h("summary.quiet", "What your wallet will show"), h("pre", JSON.stringify(
      isRelayed ? { type: message.typed_data.primaryType, ...message.typed_data.domain, ...message.typed_data.message } : transactions, null, 1))),
    progress,
    error,
    h("div.pair", close, confirm),
  ]));
  if (!sheet.open) sheet.showModal();
}
