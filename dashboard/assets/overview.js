// The first page: whether anything needs an operator, how fast the cluster is, and what is moving.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { NO_DRIVES, NO_NODES, UTILIZATION_LEGEND, driveMap, driveTable } from "./drives.js";
import { bytes, count, whole } from "./format.js";
import { NO_JOBS, jobList } from "./jobs.js";
import { UNKNOWN_FIGURE, card, code, loadTiles, summedSpace, tile, toneOf } from "./parts.js";
import { NO_PLANS, planTable, roundText } from "./plans.js";
import { problemCard } from "./problems.js";
import { address, changed } from "./route.js";
import { spaceCard } from "./space.js";
import { loaded } from "./states.js";
import { NO_VOLUMES, VOLUME_ORDER, volumeTable } from "./volumes.js";

/** How far back the chart can look, in seconds. @type {Record<string, number>} */
const SPANS = { "1m": 60, "5m": 300, "1h": 3600, "6h": 21600, "24h": 86400 };
/** How many drives and volumes are listed. More drives than this get the map as well. */
const ROWS = 6;
const JOBS = 4;
const PLANS = 4;

/**
 * The conditions that are counted, the worst first. Those that are no problem have their advice here.
 * @type {["nodes" | "drives" | "volumes" | "plans", string, Content?][]}
 */
const CONCERNS = [
  ["nodes", "offline"],
  ["drives", "offline"],
  ["volumes", "offline"],
  ["volumes", "partial"],
  ["volumes", "unavailable"],
  ["volumes", "degraded"],
  ["drives", "failing"],
  ["drives", "drain blocked"],
  ["drives", "saturated", "Requests wait without a break. Add a drive, or move load away."],
  ["plans", "proposed", "A plan runs only once it is approved."],
  ["volumes", "unprotected", ["Each has one replica. Run ", code("ballast volume protect"), "."]],
];

/** @param {Query} query */
function spanOf({ span = "" }) {
  return Object.hasOwn(SPANS, span) ? span : "5m";
}

/** @type {View} */
export const overview = {
  tab: "overview",
  sources: (query) => ({
    history: { span: spanOf(query) },
    map: {},
    nodes: { size: "1" },
    drives: { sort: "-utilization", size: String(ROWS) },
    volumes: { sort: VOLUME_ORDER, size: String(ROWS) },
    jobs: { size: String(JOBS) },
    plans: { size: String(PLANS) },
  }),
  render(cluster, readings, query) {
    const problems = problemCard(cluster.problems);
    if (cluster.nodeCount === 0) return [problems, card("A new cluster", null, NO_NODES)];
    return [
      problems,
      tiles(cluster),
      attention(readings),
      h(
        "div.main-and-side",
        {},
        card(
          "Response over time",
          spanChoice(query),
          loaded(readings.history, (history) => chart(history, SPANS[spanOf(query)])),
        ),
        jobsCard(cluster, readings),
      ),
      cluster.driveCount > ROWS && card("Drives by node", null, loaded(readings.map, driveMap)),
      h("div.halves", {}, drivesCard(cluster, readings), volumesCard(cluster, readings)),
      spaceCard(cluster),
      card(
        "Latest plans",
        more("plans"),
        roundText(cluster),
        loaded(readings.plans, ({ rows }) => (rows.length > 0 ? planTable(rows) : NO_PLANS)),
      ),
    ];
  },
};

/** @param {string} list */
function more(list) {
  return h("a.whole", { href: address(list) }, `All ${list} →`);
}

/** @param {Cluster} cluster */
function tiles(cluster) {
  const sum = (/** @type {"usedBytes" | "totalBytes" | "onlineDriveCount"} */ key) =>
    cluster.tiers.reduce((total, tier) => total + tier[key], 0);
  const { driveCount, nodeCount, onlineNodeCount } = cluster;
  const [usedBytes, onlineDriveCount] = [sum("usedBytes"), sum("onlineDriveCount")];
  const space = summedSpace({
    usedBytes,
    totalBytes: sum("totalBytes"),
    driveCount,
    onlineDriveCount,
  });
  const silent = nodeCount - onlineNodeCount;
  const of = (/** @type {number} */ part, /** @type {number} */ all) => [
    whole(part),
    h("small", {}, ` of ${whole(all)}`),
  ];
  const nodes = `${whole(onlineNodeCount)} of ${count(nodeCount, "node")} online`;
  return h(
    "div.tiles",
    {},
    loadTiles(cluster.load, silent > 0 && `Omits ${count(silent, "unreported node")}`),
    onlineDriveCount === 0 && driveCount > 0
      ? tile("Space used", UNKNOWN_FIGURE, "No report")
      : tile("Space used", bytes(usedBytes), space),
    tile("Drives online", of(onlineDriveCount, driveCount), nodes),
    tile(
      "Volumes",
      whole(cluster.volumeCount),
      `${count(cluster.activeJobCount, "job")} in progress`,
    ),
  );
}

/** @param {Readings} readings */
function attention(readings) {
  const concerns = CONCERNS.flatMap(([list, only, advice]) => {
    const rows = readings[list]?.data?.conditions[only];
    if (!rows) return [];
    const link = h(
      "a.whole",
      { href: address(list, { only }) },
      `${count(rows, list.slice(0, -1))} ${only}`,
    );
    return h(
      "li",
      { key: `${list} ${only}`, class: toneOf(only) },
      link,
      advice && h("span.quiet", {}, " ", advice),
    );
  });
  return concerns.length > 0 && card("Needs attention", null, h("ul.attention", {}, concerns));
}

/** @param {Query} query */
function spanChoice(query) {
  const choice = (/** @type {string} */ span) =>
    h(
      "a",
      { href: changed({ span }), "aria-current": span === spanOf(query) && "true" },
      span.replace("m", " min").replace("h", " h"),
    );
  return h(
    "div.filters",
    { role: "group", "aria-label": "How far back" },
    Object.keys(SPANS).map(choice),
  );
}

/**
 * @param {Cluster} cluster
 * @param {Readings} readings
 */
function jobsCard({ activeJobCount }, { jobs }) {
  const state = h(
    "span.quiet.push",
    {},
    `${activeJobCount > 0 ? whole(activeJobCount) : "none"} in progress`,
  );
  return card(
    "Jobs",
    [state, more("jobs")],
    loaded(jobs, ({ rows }) => (rows.length > 0 ? jobList(rows) : NO_JOBS)),
  );
}

/**
 * @param {Cluster} cluster
 * @param {Readings} readings
 */
function drivesCard(cluster, { drives }) {
  const show = (/** @type {Page<Drive>} */ { rows }) =>
    rows.length > 0 ? [driveTable(cluster, rows), UTILIZATION_LEGEND] : NO_DRIVES;
  return card("Busiest drives", more("drives"), loaded(drives, show));
}

/**
 * @param {Cluster} cluster
 * @param {Readings} readings
 */
function volumesCard(cluster, { volumes }) {
  const show = (/** @type {Volumes} */ page) =>
    page.total > 0 ? volumeTable(cluster, page) : NO_VOLUMES;
  return card("Busiest volumes", more("volumes"), loaded(volumes, show));
}
