// What changes by itself: states, totals, wake latencies and the busiest branches.

/** The most lively first. */
const STATES = ["active", "warming", "stopping", "idle"];
const BUSIEST = 7;

/** @type {Map<string, Map<string, string>>} The state of each branch that is not Cold on this server, by database. */
const awake = new Map();

/** @param {Change} change */
function note({ db, branch, state }) {
  const branches = awake.get(db) ?? new Map();
  if (state === "cold") branches.delete(branch);
  else branches.set(branch, state);
  if (branches.size) awake.set(db, branches);
  else awake.delete(db);
}

/**
 * A state that keeps itself up to date.
 * @param {string} db
 * @param {string} [branch] with none, that of its most lively branch
 * @returns {HTMLElement}
 */
function badge(db, branch) {
  const element = make("span", "state");
  Object.assign(element.dataset, { db }, branch && { branch });
  return paint(element);
}

/** @param {HTMLElement} element a badge @returns {HTMLElement} */
function paint(element) {
  const { db = "", branch, elsewhere } = element.dataset;
  const states = branch ? [awake.get(db)?.get(branch)] : [...(awake.get(db)?.values() ?? [])];
  const state = STATES.find((state) => states.includes(state)) ?? (elsewhere ? "elsewhere" : "cold");
  if (element.dataset.state !== state) element.dataset.state = element.textContent = state;
  return element;
}

function paintAll() {
  document.querySelectorAll(".state").forEach((element) => paint(/** @type {HTMLElement} */ (element)));
}

/**
 * Follows the server's events until they break off.
 * @param {(db: string) => void} changed told of each
 */
async function follow(changed) {
  // Asked for first, so that a change during the listing is not missed.
  const events = await send("GET", "v1/events");
  /** @type {Instance[]} */
  const listed = [];
  for (let after = ""; ; ) {
    /** @type {{ instances: Instance[], next?: string }} */
    const page = await get("v1/instances", { after });
    listed.push(...page.instances);
    if (!page.next) break;
    after = page.next;
  }
  awake.clear();
  listed.forEach(note);
  paintAll();
  find("link").textContent = "Live";
  for await (const change of changes(events)) {
    note(change);
    changed(change.db);
  }
}

async function showMetrics() {
  const lines = (await (await send("GET", "metrics")).text()).split("\n").filter((line) => line.startsWith("dormouse_"));
  const series = new Map(lines.map((line) => [line.slice("dormouse_".length, line.lastIndexOf(" ")), Number(line.split(" ").pop())]));
  /** @type {(name: string) => number} */
  const value = (name) => series.get(name) ?? 0;
  /** @type {(name: string, labels?: string) => string} */
  const mean = (name, labels = "") => {
    const count = value(`${name}_count${labels}`);
    return count ? duration(value(`${name}_sum${labels}`) / count) : "–";
  };
  const totals = [
    ["Active", value('instances{state="active"}').toLocaleString()],
    ["Idle", value('instances{state="idle"}').toLocaleString()],
    ["Warming", value('instances{state="warming"}').toLocaleString()],
    ["Wakes", value("wake_seconds_count").toLocaleString()],
    ["Mean wake", mean("wake_seconds")],
    ["Mean commit", mean("commit_seconds")],
  ];
  find("totals").replaceChildren(...totals.map(([name, text]) => make("div", "", make("dt", "", name), make("dd", "", text))));

  const totalsUpTo = [...series].filter(([name]) => name.startsWith("wake_seconds_bucket"));
  const buckets = totalsUpTo.map(([name, upTo], index) => ({ bound: Number(name.split('"')[1]), count: upTo - (totalsUpTo[index - 1]?.[1] ?? 0) }));
  const used = buckets.slice(buckets.findIndex(({ count }) => count), buckets.findLastIndex(({ count }) => count) + 1);
  const most = Math.max(...used.map(({ count }) => count));
  find("latency").replaceChildren(
    ...used.flatMap(({ bound, count }) => [
      make("span", "number quiet", Number.isFinite(bound) ? `≤ ${duration(bound)}` : "longer"),
      bar(count / most),
      make("span", "number", count.toLocaleString()),
    ]),
  );
  const [queued, store, engine] = ["queued", "cache_warm", "process_start"].map((phase) => mean("wake_phase_seconds", `{phase="${phase}"}`));
  find("phases").textContent = used.length
    ? `On average ${queued} queued, ${store} in the store and ${engine} starting the engine.`
    : "Nothing has woken since this server started.";
}

/** @param {Reason} reason @returns {string} */
function explain({ reason, count, by = "", left_ms = 0 }) {
  const left = `${Math.ceil(left_ms / 1000)} s`;
  /** @type {Record<string, string>} */
  const words = { work: `${count} at work`, holds: `${count} connected`, pinned: `${count} pinned by ${by.replaceAll("_", " ")}`, prewarm: `pre-warmed for ${left}`, idle_timeout: `sleeps in ${left}` };
  return words[reason] ?? reason.replaceAll("_", " ");
}

async function showBusiest() {
  /** @type {{ instances: Instance[] }} */
  const { instances } = await get("v1/instances", { sort: "load", limit: String(BUSIEST) });
  const rows = instances.map(({ db, branch, load = 0, awake_for }) =>
    make("tr", "", make("td", "", `${db}/${branch}`), make("td", "number", `${load.toFixed(3)} cores`), make("td", "quiet", awake_for.map(explain).join(", "))),
  );
  find("busiest").replaceChildren(...(rows.length ? rows : [make("tr", "", make("td", "quiet", "Everything is asleep."))]));
}
