// Reads what the present page needs, every two seconds while it is visible, and draws it.

import { h, patch } from "./dom.js";
import { drive, drives, nodes } from "./drives.js";
import { bytes, capitalized, clock, whole } from "./format.js";
import { jobs } from "./jobs.js";
import { overview } from "./overview.js";
import { plan, plans } from "./plans.js";
import { problemBadge } from "./problems.js";
import { address, current } from "./route.js";
import { enterAddress, restoreScroll } from "./scroll.js";
import { empty, loaded, staleBanner } from "./states.js";
import { volume, volumes } from "./volumes.js";

const REFRESH_MS = 2000;
/** Longer than the server ever keeps a request waiting. */
const TIMEOUT_MS = 10000;
/** A change of address waits this long for the next, as when a search is typed. */
const SETTLE_MS = 120;

const VIEWS = new Map(
  Object.entries({ overview, nodes, drives, drive, volumes, volume, jobs, plans, plan }),
);
const TABS = ["overview", "nodes", "drives", "volumes", "jobs", "plans"];

/** @type {Record<string, string | undefined>} */
const MODES = {
  auto: "Plans run as they are made",
  advise: "Plans wait for approval",
  paused: "No plans are made",
};

/**
 * The view that an address asks for, or one that says why there is none.
 * @param {string} page
 * @param {Query} query
 * @returns {View}
 */
function viewOf(page, query) {
  const view = VIEWS.get(page);
  const fault = view ? view.fault?.(query) : "There is no such page.";
  if (view && !fault) return view;
  const render = () => empty("Not found", fault, " Choose one of the tabs above.");
  return { tab: view?.tab ?? "", sources: () => ({}), render };
}

/** The latest from each source, and when it came. @type {Map<string, {reading: Reading<unknown>, receivedMs: number}>} */
const received = new Map();
/** The page, and the thing on it, that `received` is about. */
let subject = "";
let paused = false;
let timer = 0;
let underWay = new AbortController();

/**
 * @param {string} name
 * @param {Query} query
 * @param {AbortSignal} abandoned
 */
async function read(name, query, abandoned) {
  /** @type {Failure} */
  let failure;
  try {
    const signal = AbortSignal.any([abandoned, AbortSignal.timeout(TIMEOUT_MS)]);
    const response = await fetch(`data/${name}?${new URLSearchParams(query)}`, { signal });
    if (response.headers.get("content-type") === "application/json") {
      received.set(name, { reading: await response.json(), receivedMs: Date.now() });
      return;
    }
    const kind =
      response.status === 403 ? "refused" : response.status === 400 ? "missing" : "disconnected";
    failure = {
      kind,
      message: (await response.text()).trim().slice(0, 300) || `HTTP status ${response.status}`,
    };
  } catch {
    if (abandoned.aborted) return;
    failure = { kind: "disconnected", message: `no answer from ${location.host}` };
  }
  const last = received.get(name) ?? {
    reading: { data: null, ageSeconds: 0 },
    receivedMs: Date.now(),
  };
  received.set(name, { ...last, reading: { ...last.reading, stale: true, failure } });
}

async function refresh() {
  abandon();
  const { signal } = underWay;
  const { page, query } = current();
  const sources = { cluster: {}, ...viewOf(page, query).sources(query) };
  const reads = Object.entries(sources).map(async ([name, asked]) => {
    const isFirst = !received.has(name);
    await read(name, asked, signal);
    // A new page fills in piece by piece. After that, all of it changes at once.
    if (!isFirst || signal.aborted) return;
    draw();
    restoreScroll(false);
  });
  await Promise.all(reads);
  if (signal.aborted) return;
  draw();
  restoreScroll(true);
  if (!paused && !document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

function abandon() {
  clearTimeout(timer);
  underWay.abort();
  underWay = new AbortController();
}

function navigate() {
  const { page, query } = current();
  const now = JSON.stringify([page, query.name, query.id]);
  const isNew = now !== subject;
  subject = now;
  abandon();
  enterAddress(isNew);
  if (isNew) {
    for (const name of received.keys()) if (name !== "cluster") received.delete(name);
    document.title = `${query.name ?? `${capitalized(page)} ${query.id ?? ""}`} · Ballast`;
  }
  draw();
  timer = setTimeout(refresh, isNew ? 0 : SETTLE_MS);
}

function togglePause() {
  paused = !paused;
  if (paused) abandon();
  else refresh();
  draw();
}

function draw() {
  const { page, query } = current();
  const view = viewOf(page, query);
  /** @type {Readings} */
  const readings = Object.fromEntries([...received].map(([name, { reading }]) => [name, reading]));
  const cluster = readings.cluster?.data;
  const stale = cluster
    ? [...received.values()].find(({ reading }) => reading.stale && reading.data)
    : undefined;
  const content = loaded(readings.cluster, (cluster) => view.render(cluster, readings, query));
  patch(/** @type {Element} */ (document.getElementById("page")), [
    h(
      "header",
      {},
      h(
        "div.bar",
        {},
        navigation(view.tab),
        cluster && [problemBadge(cluster), remarks(cluster), freshness(Boolean(stale))],
      ),
    ),
    h(
      "main",
      {},
      stale && staleBanner(stale.reading, stale.receivedMs),
      h("div.content", { key: subject, class: stale && "stale" }, content),
    ),
    cluster &&
      h(
        "footer",
        {},
        `Read-only · cluster ${cluster.id} · leader ${cluster.leader.replace("http://", "")} · pages of ${bytes(cluster.pageBytes)}`,
      ),
  ]);
}

/** @param {string} present */
function navigation(present) {
  const tab = (/** @type {string} */ name) =>
    h("a", { href: address(name), "aria-current": name === present && "page" }, capitalized(name));
  return [
    h("span.brand", {}, h("img", { src: "icon.svg", alt: "" }), "Ballast"),
    h("nav", {}, TABS.map(tab)),
  ];
}

/** @param {Cluster} cluster */
function remarks({ mode, driveCount, emulatedDriveCount: emulated }) {
  const which =
    emulated === driveCount
      ? "All drives are emulated"
      : `${whole(emulated)} of ${whole(driveCount)} drives are emulated`;
  return [
    emulated > 0 &&
      h(
        "span.badge.warning",
        {
          key: "emulated",
          title: "Their timing comes from a model, so their figures are not those of real hardware",
        },
        which,
      ),
    h("span.mode", { title: MODES[mode] }, h("span.quiet", {}, "Planner: "), mode),
  ];
}

/** @param {boolean} isStale */
function freshness(isStale) {
  const since = clock(received.get("cluster")?.receivedMs ?? Date.now());
  const [tone, text] = isStale
    ? ["bad", "Stale"]
    : paused
      ? ["warning", `Frozen at ${since}`]
      : ["good", "Live"];
  return [
    h("span.badge.freshness", { key: "freshness", class: tone }, text),
    h(
      "button.button",
      { onclick: togglePause, title: "Stops and resumes the updates of this page only" },
      paused ? "Resume" : "Freeze",
    ),
  ];
}

addEventListener("hashchange", navigate);
addEventListener("redraw", draw);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && !paused) refresh();
});
navigate();
