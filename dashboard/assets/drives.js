// Nodes and drives: their lists, the map of a large cluster, and a drive's own page.

import { h } from "./dom.js";
import { NONE, bytes, count, ms, percent, rate, sentence, whole } from "./format.js";
import {
  LOAD_COLUMNS,
  badge,
  banner,
  card,
  code,
  facts,
  heading,
  legend,
  loadTiles,
  meter,
  nameLink,
} from "./parts.js";
import { remarks, share, spaceMeter, tierLabel, tile, toneOf } from "./parts.js";
import { address } from "./route.js";
import { empty, loaded } from "./states.js";
import { listing, selection, table } from "./table.js";
import { VOLUME_ORDER, volumeTable } from "./volumes.js";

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
  return online ? meter({ host, copy, foreign }, share(host + copy + foreign), title) : NONE;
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
        cell: (drive) => (drive.online ? spaceMeter(drive) : NONE),
      },
      { title: "Path", cell: (drive) => h("span.path", { title: drive.path }, drive.path) },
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
      h(
        "a.name",
        { href: address("drives", { search: `${name}/` }), title: name, tabindex: -1 },
        name,
      ),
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
    ),
  ];
}

/** @param {Square} drive */
function square(drive) {
  const [name, level, condition] = drive;
  const title =
    condition === "offline" ? `${name}: offline` : `${name}: ${level}% utilized, ${condition}`;
  // The list of drives serves the keyboard better than a thousand stops would.
  return h("a.square", { ...looks(drive), href: address("drive", { name }), title, tabindex: -1 });
}

/** @param {Square} drive */
function looks([, level, condition]) {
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
    cell: ({ name }) =>
      h("a.name", { href: address("drives", { search: `${name}/` }), title: name }, name),
  },
  { title: "State", cell: (node) => node.conditions.map(badge) },
  { title: "Zone", cell: (node) => node.zone || NONE },
  { title: "Drives", sort: "-drives", numeric: true, cell: (node) => whole(node.driveCount) },
  {
    title: "Busiest drive",
    sort: "-utilization",
    hint: "The highest utilization among its drives",
    cell: ({ totalBytes, peakUtilization: host }) =>
      totalBytes > 0 ? meter({ host }, share(host)) : NONE,
  },
  ...LOAD_COLUMNS,
  { title: "Space used", sort: "-space", cell: spaceMeter },
  {
    title: "Address",
    cell: (node) => h("span.path", { title: node.peerAddress }, node.peerAddress),
  },
  { title: "NBD", cell: (node) => h("span.path", { title: node.nbdAddress }, node.nbdAddress) },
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
  const load = h("small", {}, ` at ${rate(tier.load.requestsPerSecond)} requests/s`);
  return tile(
    label,
    [ms(tier.load.meanMs), load],
    h("div.labelled", {}, "Space used", spaceMeter(tier)),
  );
}

/** @type {View} */
export const drive = {
  tab: "drives",
  sources: ({ name = "" }) => ({
    drive: { name },
    volumes: { on: name, sort: VOLUME_ORDER, size: "10" },
  }),
  render: (cluster, readings) =>
    loaded(readings.drive, (drive) => [
      heading("drives", drive.name, drive.conditions),
      driveWarnings(drive),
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
      card(
        "Busiest volumes with pages or their home here",
        null,
        loaded(readings.volumes, (page) =>
          page.matching > 0
            ? volumeTable(cluster, page)
            : empty("None", "The planner may move data here."),
        ),
      ),
    ]),
};

/** @param {Drive} drive */
function driveWarnings({ name, node, online, failing, drain }) {
  return [
    !online &&
      banner(
        "bad",
        "This drive is offline",
        `Pages on it that have no replica are unavailable until it is back. Check the agent of ${node} and its log.`,
      ),
    failing &&
      banner("bad", "This drive is failing, and takes no new pages", [
        sentence(failing),
        drain
          ? " Replace it once it is drained."
          : [" It is not being drained. Empty it with ", code(`ballast drive drain ${name}`), "."],
      ]),
    drain?.reason &&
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
  const cost = (/** @type {Cost | null} */ cost) =>
    cost &&
    `${ms(cost.overheadMs)} a request, then ${bytes(cost.bytesPerSecond)}/s; ${rate(cost.parallelism)} at once`;
  return facts([
    ["Node", h("a", { href: address("nodes", { search: drive.node }) }, drive.node)],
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
    ["Flushes", drive.flushMs !== null && ms(drive.flushMs)],
    ["Copy traffic", drive.online && `${bytes(drive.copyBytesPerSecond)}/s`],
    ["I/O errors", drive.online && `${whole(drive.ioErrors)} since its agent started`],
    [
      "Left to drain",
      drive.drain &&
        `${bytes(drive.drain.remainingBytes)} of ${count(drive.drain.remainingVolumes, "volume")}`,
    ],
    ["ID", code(drive.id)],
  ]);
}
