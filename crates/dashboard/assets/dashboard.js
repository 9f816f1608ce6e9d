// Keeps pages current, feeds the live log and copies text. Everything else works without this script.
// The only markup it inserts was rendered, and so escaped, by the server.

const LIVE_ROWS = 500;
const DRAW_MS = 200;
const RECONNECT_MS = 1000;
const COPIED_MS = 3000;
const REFRESH_SETTING = "hookwright.refresh";

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function element(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/**
 * Fetches this page again. When the key no longer works, it reloads, which says so.
 * @returns {Promise<Document | undefined>} nothing if the server gave no page
 */
async function fetchPage() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(30_000) });
    if (response.redirected || [401, 404].includes(response.status)) location.reload();
    else if (response.ok)
      return new DOMParser().parseFromString(await response.text(), "text/html");
  } catch {
    // The caller tells the visitor, and tries again.
  }
  return undefined;
}

/**
 * Whether a node can be updated to stand for another. A form or a link never changes its target,
 * so that a focused "Pause" cannot become "Resume" under the Enter key.
 * @param {Node} shown
 * @param {Node} fresh
 * @returns {boolean}
 */
function isSame(shown, fresh) {
  if (!(shown instanceof Element && fresh instanceof Element)) {
    return shown.nodeType === fresh.nodeType;
  }
  const same = (/** @type {string} */ name) =>
    shown.getAttribute(name) === fresh.getAttribute(name);
  return shown.tagName === fresh.tagName && ["action", "href", "name"].every(same);
}

/**
 * Changes only what differs, which keeps focus, selections, typed text and open details.
 * @param {Node} shown
 * @param {Node} fresh
 * @returns {void}
 */
function morph(shown, fresh) {
  if (!(shown instanceof Element && fresh instanceof Element)) {
    if (shown.nodeValue !== fresh.nodeValue) shown.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of new Set([...shown.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === shown.getAttribute(name)) continue;
    if (value === null) shown.removeAttribute(name);
    else shown.setAttribute(name, value);
  }
  const [before, after] = [[...shown.childNodes], [...fresh.childNodes]];
  for (const surplus of before.slice(after.length)) surplus.remove();
  after.forEach((node, index) => {
    const old = before[index];
    if (!old) shown.append(node);
    else if (isSame(old, node)) morph(old, node);
    else old.replaceWith(node);
  });
}

/**
 * Refreshes the content for as long as the server marks it as changing.
 * @param {HTMLElement} content
 * @returns {Promise<void>}
 */
async function keepCurrent(content) {
  const label = element("auto-refresh");
  const wanted = /** @type {HTMLInputElement} */ (label.firstElementChild);
  try {
    wanted.checked = localStorage.getItem(REFRESH_SETTING) !== "off";
    wanted.addEventListener("change", () => {
      localStorage.setItem(REFRESH_SETTING, wanted.checked ? "on" : "off");
    });
  } catch {
    // Browsers may deny storage to another site's frame. The choice then lasts for this page.
  }
  label.hidden = false;
  while (content.dataset.refreshMs) {
    await sleep(Number(content.dataset.refreshMs));
    if (document.hidden || !wanted.checked) continue;
    const fresh = (await fetchPage())?.getElementById("content");
    element("stale").hidden = Boolean(fresh);
    if (fresh) morph(content, fresh);
  }
  label.hidden = true;
}

/** Adds attempts to the live log. Each connection goes on from the last cursor, with no gap. */
class LiveLog {
  /** @type {EventSource | undefined} */
  #source;
  /** @type {string[]} Rows that are not drawn yet, oldest first. */
  #waiting = [];
  #received = 0;
  #paused = false;
  #feed;
  #rows;

  /**
   * @param {URL} feed
   * @param {HTMLTableSectionElement} rows
   */
  constructor(feed, rows) {
    this.#feed = feed;
    this.#rows = rows;
  }

  start() {
    const toggle = element("live-toggle");
    toggle.addEventListener("click", () => {
      this.#paused = !this.#paused;
      toggle.textContent = this.#paused ? "Resume" : "Pause";
      this.#connect();
    });
    // Over HTTP/1.1 a browser has six connections to a server, so hidden tabs give theirs up.
    document.addEventListener("visibilitychange", () => this.#connect());
    element("live-controls").hidden = false;
    this.#connect();
  }

  #connect() {
    this.#source?.close();
    this.#source = undefined;
    if (this.#paused || document.hidden) {
      this.#show("quiet", "Paused");
      return;
    }
    const source = new EventSource(this.#feed);
    this.#source = source;
    source.addEventListener("open", () => this.#show("good", "Live"));
    source.addEventListener("cursor", (event) => this.#advance(event));
    source.addEventListener("attempt", (event) => {
      this.#advance(event);
      this.#received += 1;
      if (this.#waiting.push(event.data) === 1) setTimeout(() => this.#draw(), DRAW_MS);
    });
    source.addEventListener("gap", () => {
      element("live-gap").hidden = false;
      this.#feed.searchParams.delete("cursor");
    });
    // The browser's own reconnection gives up for good at the first error status.
    source.addEventListener("error", async () => {
      const refused = source.readyState === EventSource.CLOSED;
      source.close();
      this.#show("warn", "Reconnecting");
      if (refused) await fetchPage();
      await sleep(RECONNECT_MS);
      if (this.#source === source) this.#connect();
    });
  }

  /** @param {MessageEvent} event */
  #advance(event) {
    this.#feed.searchParams.set("cursor", event.lastEventId);
  }

  /** Draws in batches, so that thousands of attempts a second cost no more than a few hundred. */
  #draw() {
    const template = document.createElement("template");
    template.innerHTML = this.#waiting.splice(0).slice(-LIVE_ROWS).join("");
    for (const row of [...template.content.children]) {
      if (!document.getElementById(row.id)) this.#rows.prepend(row);
    }
    const surplus = [...this.#rows.rows].slice(LIVE_ROWS);
    for (const row of surplus) row.remove();
    // The next page begins after rows that are now gone.
    if (surplus.length > 0) document.querySelector(".pager")?.remove();
    const full = this.#rows.rows.length === LIVE_ROWS ? `, last ${LIVE_ROWS} shown` : "";
    element("live-count").textContent = `${this.#received.toLocaleString("en")} new${full}`;
  }

  /**
   * @param {"good" | "warn" | "quiet"} tone
   * @param {string} text
   */
  #show(tone, text) {
    const badge = element("live-state");
    badge.className = `badge ${tone}`;
    if (badge.textContent !== text) badge.textContent = text;
  }
}

/**
 * Copies the text of the card that `button` is in. Unlike the Clipboard API, the command also
 * works over plain HTTP and in a frame that was given no permission.
 * @param {HTMLElement} button
 * @returns {Promise<void>}
 */
async function copy(button) {
  const text = button.closest(".card")?.querySelector(".copyable");
  if (!text) return;
  getSelection()?.selectAllChildren(text);
  button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
  await sleep(COPIED_MS);
  button.textContent = "Copy";
}

for (const button of document.querySelectorAll("button")) {
  if (!button.hasAttribute("data-copy")) continue;
  button.hidden = false;
  button.addEventListener("click", () => copy(button));
}

// A reload of the answer to a POST must not repeat the action.
const standsFor = element("content").dataset.address;
if (standsFor) history.replaceState(null, "", standsFor);

// A notice is shown once: neither a reload nor a copied address repeats it.
const address = new URL(location.href);
if (address.searchParams.has("notice")) {
  address.searchParams.delete("notice");
  history.replaceState(null, "", address);
}

// On a narrow screen the menu scrolls sideways.
const current = document.querySelector(".sidebar [aria-current]");
if (current instanceof HTMLElement) current.closest("nav")?.scrollTo(current.offsetLeft - 96, 0);

const live = document.getElementById("live");
const liveRows = live?.querySelector("tbody");
if (live?.dataset.feed && liveRows)
  new LiveLog(new URL(live.dataset.feed, address), liveRows).start();

if (element("content").dataset.refreshMs) await keepCurrent(element("content"));
