// Nodes and drives: their lists, the map of a large cluster, and a drive's own page.

import { h } from "./dom.js";
import { NONE, bytes, count, ms, percent, rate, sentence, whole } from "./format.js";
import {
  LOAD_COLUMNS,
  UNKNOWN_FIGURE,
  badge,
  banner,
  card,
  code,
  facts,
  fitted,
  heading,
  legend,
  loadTiles,
  meter,
  nameLink,
  nodeLink,
} from "./parts.js";
import { remarks, share, spaceMeter, summedSpace, tierLabel, tile, toneOf } from "./parts.js";
import { problemCard, problemsOfDrive } from "./problems.js";
import { address } from "./route.js";
import { empty, loaded } from "./states.js";
import { listing, selection, table } from "./table.js";
import { DRIVE_ORDER, volumesOnDrive } from "./volumes.js";

/** From this utilization on, in percent, queues grow quickly and a square changes colour. */
const BUSY_PERCENT = 70;
/** In the map, a node's squares wrap past this many, and its name is cut past so many letters. */
const MAX_MAP_SQUARES = 12;
const MAX_MAP_LETTERS = 24;

export const NO_NODES = empty(
  "No nodes have joined",
  "Start an agent on each machine: ",
  h("br"),
  code(
    "ballast agent --node NAME --controller HOST:PORT --data-dir DIR --listen ADDR --nbd-listen ADDR --drive name=N,path=P",
  ),
);

export const NO_DRIVES = empty("No drives", "Add one with ", code("ballast drive add"), ".");

export const UTILIZATION_LEGEND = legend(
  "Utilization by",
  [h("i.swatch.host"), "hosts"],
  [h("i.swatch.copy"), "copies"],
  [h("i.swatch.foreign"), "other programs"],
);

/** @param {Drive} drive */
function utilization({
  online,
  hostUtilization: host,
  copyUtilization: copy,
  foreignUtilization: foreign,
}) {
  const title = `Hosts ${percent(host)}, copies ${percent(copy)}, other programs ${percent(foreign)}`;
  return online
    ? meter({ host, copy, foreign }, share(host + copy + foreign), title)
    : UNKNOWN_FIGURE;
}

/**
 * @param {Cluster} cluster
 * @param {Drive[]} drives
 * @param {string} [order] Given on the page of all drives, which has room for more columns.
 */
export function driveTable(cluster, drives, order) {
  /** @type {Column<Drive>[]} */
  const columns = [
    {
      title: "Drive",
      sort: "name",
      cell: (drive) => [nameLink("drive", drive.name), remarks(drive.conditions)],
    },
    { title: "Tier", sort: "tier", cell: (drive) => tierLabel(cluster, drive.tier) },
    {
      title: "Utilization",
      sort: "-utilization",
      hint: "The part of its capacity for requests that is in use",
      cell: utilization,
    },
    ...LOAD_COLUMNS,
  ];
  if (order !== undefined) {
    columns.push(
      {
        title: "Space used",
        sort: "-space",
        cell: (drive) => (drive.online ? spaceMeter(drive) : UNKNOWN_FIGURE),
      },
      { title: "Path", cell: (drive) => fitted("span.path", drive.path) },
    );
  }
  return table(columns, drives, (drive) => drive.name, order);
}

/** Every drive as a square that fills with its utilization. @param {DriveMap} nodes */
export function driveMap(nodes) {
  const node = (/** @type {DriveMap[0]} */ [name, squares]) =>
    h(
      "div.map-node",
      { key: name },
      h("a.name", { href: address("drives", { node: name }), title: name, tabindex: -1 }, name),
      h("span.squares", {}, squares.map(square)),
    );
  const widest = Math.min(Math.max(...nodes.map(([, squares]) => squares.length)), MAX_MAP_SQUARES);
  const longest = Math.min(Math.max(...nodes.map(([name]) => name.length)), MAX_MAP_LETTERS);
  const key = (/** @type {Square} */ sample) => h("i.square", looks(sample));
  return [
    h("div.map", { style: `--squares: ${widest}; --letters: ${longest}` }, nodes.map(node)),
    legend(
      "Each square is a drive, and fills with its utilization",
      [key(["", 30, "online"]), `under ${BUSY_PERCENT}%`],
      [key(["", 85, "online"]), `${BUSY_PERCENT}% or more`],
      [key(["", 0, "failing"]), "failing, saturated, blocked or with errors"],
      [key(["", 0, "offline"]), "offline"],
      [key(["", 0, "unknown"]), "no report yet"],
    ),
  ];
}

/** @param {Square} drive */
function square(drive) {
  const [name, level, condition] = drive;
  const title = ["offline", "unknown"].includes(condition)
    ? `${name}: ${condition}`
    : `${name}: ${level}% utilized, ${condition}`;
  // The list of drives serves the keyboard better than a thousand stops would.
  return h("a.square", { ...looks(drive), href: address("drive", { name }), title, tabindex: -1 });
}

/** @param {Square} drive */
function looks([, level, condition]) {
  if (condition === "unknown") return { class: "unheard", style: "--level: 0%" };
  const isTroubled = ["bad", "warning"].includes(toneOf(condition));
  const kind =
    condition === "offline" ? "down" : isTroubled ? "troubled" : level >= BUSY_PERCENT && "busy";
  return { class: kind, style: `--level: ${Math.min(level, 100)}%` };
}

/** @type {Column<ClusterNode>[]} */
const NODE_COLUMNS = [
  {
    title: "Node",
    sort: "name",
    cell: ({ name }) => nodeLink("drives", name),
  },
  { title: "State", cell: (node) => node.conditions.map(badge) },
  { title: "Zone", cell: (node) => (node.zone ? fitted("span.name", node.zone) : NONE) },
  { title: "Drives", sort: "-drives", numeric: true, cell: (node) => whole(node.driveCount) },
  {
    title: "Busiest drive",
    sort: "-utilization",
    hint: "The highest utilization among its drives",
    cell: ({ totalBytes, peakUtilization: host }) =>
      totalBytes > 0 ? meter({ host }, share(host)) : NONE,
  },
  ...LOAD_COLUMNS,
  { title: "Space used", sort: "-space", cell: summedSpace },
  {
    title: "Address",
    cell: (node) => fitted("span.path", node.peerAddress),
  },
  { title: "NBD", cell: (node) => fitted("span.path", node.nbdAddress) },
];

/** @type {View} */
export const nodes = {
  tab: "nodes",
  sources: (query) => ({ nodes: selection(query) }),
  render: (_, readings, query) =>
    card(
      "Nodes",
      null,
      listing(readings.nodes, query, {
        searches: "name, zone or address",
        none: NO_NODES,
        show: (page) => table(NODE_COLUMNS, page.rows, (node) => node.name, query.sort ?? "name"),
      }),
    ),
};

/** @type {View} */
export const drives = {
  tab: "drives",
  sources: (query) => ({ drives: selection(query) }),
  render: (cluster, readings, query) => [
    cluster.driveCount > 0 &&
      h(
        "div.tiles",
        {},
        cluster.tiers.map((tier) => tierTile(cluster, tier)),
      ),
    card(
      "Drives",
      cluster.driveCount > 0 && UTILIZATION_LEGEND,
      listing(readings.drives, query, {
        searches: "name, tier or path",
        none: cluster.nodeCount === 0 ? NO_NODES : NO_DRIVES,
        show: (page) => driveTable(cluster, page.rows, query.sort ?? "name"),
      }),
    ),
  ],
};

/**
 * @param {Cluster} cluster
 * @param {Cluster["tiers"][0]} tier
 */
function tierTile(cluster, tier) {
  const label = tierLabel(cluster, tier.name, `${tier.name} · ${count(tier.driveCount, "drive")}`);
  const { load } = tier;
  return tile(
    label,
    load
      ? [ms(load.meanMs), h("small", {}, ` at ${rate(load.requestsPerSecond)} requests/s`)]
      : UNKNOWN_FIGURE,
    h("div.labelled", {}, "Space used", h("div", {}, summedSpace(tier))),
  );
}

/** @type {View} */
export const drive = {
  tab: "drives",
  fault: ({ name }) => !name && "The address names no drive.",
  sources: ({ name }) => ({
    drive: { name },
    volumes: { drive: name, sort: DRIVE_ORDER, size: "10" },
  }),
  render: (cluster, readings) =>
    loaded(readings.drive, (drive) => [
      heading("drives", drive.name, drive.conditions),
      driveWarnings(drive, problemsOfDrive(cluster, drive)),
      drive.online &&
        h(
          "div.tiles",
          {},
          loadTiles(drive.load),
          tile(
            "Utilization",
            percent(drive.hostUtilization + drive.copyUtilization + drive.foreignUtilization),
            `Copies ${percent(drive.copyUtilization)} · other programs ${percent(drive.foreignUtilization)}`,
          ),
          tile("Space used", bytes(drive.usedBytes), spaceMeter(drive)),
        ),
      card("Details", null, driveFacts(cluster, drive)),
      volumesCard(cluster, drive, readings.volumes),
    ]),
};

/**
 * @param {Cluster} cluster
 * @param {Drive} drive
 * @param {Reading<Volumes> | undefined} volumes
 */
function volumesCard(cluster, drive, volumes) {
  const total = volumes?.data?.total ?? 0;
  const href = address("volumes", { drive: drive.name });
  return card(
    "Busiest volumes on this drive",
    total > 0 && h("a.whole", { href }, `All ${whole(total)} →`),
    loaded(volumes, ({ rows }) =>
      total > 0 ? volumesOnDrive(drive.name, rows) : empty("None", prospects(cluster, drive)),
    ),
  );
}

/**
 * Whether data may come to a drive that holds none.
 * @param {Cluster} cluster
 * @param {Drive} drive
 */
function prospects({ mode }, { online, failing, drain, conditions }) {
  if (drain) return "Nothing is placed here until its drain is called off.";
  if (failing) return "Nothing is placed on a failing drive.";
  if (!online) return "No volume is known to have pages here.";
  if (conditions.includes("volatile"))
    return "It is in memory, so no data moves here from a durable drive.";
  return mode === "paused"
    ? "New volumes may be placed here. The planner is paused."
    : "The planner may move data here.";
}

/**
 * The list of problems is bounded, so a banner stands in for one that it leaves out.
 * @param {Drive} drive
 * @param {Problem[]} problems
 */
function driveWarnings({ name, node, conditions, failing, drain }, problems) {
  const isListed = (/** @type {string[]} */ ...kinds) =>
    problems.some(({ kind }) => kinds.includes(kind));
  return [
    problemCard(problems),
    conditions.includes("unknown") &&
      banner(
        "warning",
        "This drive's state is unknown",
        `The leader is waiting for the first report of ${node}.`,
      ),
    conditions.includes("drained") &&
      banner("good", "This drive is drained, and takes no new pages", [
        "Take it out of the cluster with ",
        code(`ballast drive remove ${name}`),
        ", or use it again with ",
        code(`ballast drive undrain ${name}`),
        ".",
      ]),
    conditions.includes("offline") &&
      !isListed("NodeOffline", "DriveMissing") &&
      banner(
        "bad",
        "This drive is offline",
        `Pages on it that have no replica are unavailable until it is back. Check the agent of ${node} and its log.`,
      ),
    failing &&
      !isListed("DriveFailing") &&
      banner("bad", "This drive is failing, and takes no new pages", [
        sentence(failing),
        drain
          ? " Replace it once it is drained."
          : [" It is not being drained. Empty it with ", code(`ballast drive drain ${name}`), "."],
      ]),
    drain?.reason &&
      !isListed("DrainBlocked") &&
      banner("bad", "Its drain is blocked", [
        sentence(drain.reason),
        " It goes on when that changes.",
      ]),
  ];
}

/**
 * @param {Cluster} cluster
 * @param {Drive} drive
 */
function driveFacts(cluster, drive) {
  const { drain } = drive;
  const cost = (/** @type {Cost | null} */ cost) =>
    cost &&
    `${ms(cost.overheadMs)} a request, then ${bytes(cost.bytesPerSecond)}/s; ${rate(cost.parallelism)} at once`;
  return facts([
    ["Node", nodeLink("nodes", drive.node)],
    ["Tier", tierLabel(cluster, drive.tier)],
    ["Size", bytes(drive.totalBytes)],
    [
      "Unbacked",
      drive.unbackedBytes > 0 &&
        `${bytes(drive.unbackedBytes)}, for which its file system has no room`,
    ],
    ["Path", drive.path && code(drive.path)],
    [
      "Emulated",
      drive.emulation && `Its timing is that of the profile ${drive.emulation}, and not its own`,
    ],
    [
      "Volatile",
      drive.conditions.includes("volatile") &&
        "Its bytes are only in memory, and a restart of its machine loses them",
    ],
    ["Reads", cost(drive.readCost)],
    ["Writes", cost(drive.writeCost)],
    ["Flushes", drive.readCost && (drive.flushMs === null ? "Not timed yet" : ms(drive.flushMs))],
    ["Copy traffic", drive.online && `${bytes(drive.copyBytesPerSecond)}/s`],
    ["I/O errors", drive.online && `${whole(drive.ioErrors)} since its agent started`],
    [
      "Left to drain",
      drain &&
        !drive.conditions.includes("drained") &&
        `${drain.remainingBytes === null ? "An unknown amount" : bytes(drain.remainingBytes)} of ${count(drain.remainingVolumes, "volume")}`,
    ],
    ["ID", code(drive.id)],
  ]);
}
