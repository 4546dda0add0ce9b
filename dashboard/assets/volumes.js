// Volumes: their list, and a volume's own page.

import { clientCard } from "./clients.js";
import { h } from "./dom.js";
import { NONE, bytes, count, duration, percent, rate, sentence, whole } from "./format.js";
import { heatMap, hottest, strip, stripLegend } from "./heat.js";
import {
  LOAD_COLUMNS,
  UNKNOWN_FIGURE,
  banner,
  card,
  code,
  facts,
  heading,
  loadTiles,
  meter,
  nameLink,
  nameLinks,
  nodeLink,
} from "./parts.js";
import { remarks, share, tierClass, tierLabel, tile } from "./parts.js";
import { problemCard, problemsOfVolume } from "./problems.js";
import { healthWarning, replicaSummary, replicaTable } from "./replicas.js";
import { address } from "./route.js";
import { empty, loaded } from "./states.js";
import { listing, selection, table } from "./table.js";

/** The busiest first. */
export const VOLUME_ORDER = "-requests";
/** In a list that is narrowed to a drive, the busiest on that drive first. */
export const DRIVE_ORDER = "-here";

/** A narrow table has no room for these. */
const MINOR_CONDITIONS = ["unprotected", "rebuilding"];

export const NO_VOLUMES = empty(
  "No volumes",
  "Create one with ",
  code("ballast volume create NAME --size 10GiB"),
  ".",
);

/**
 * @param {Cluster} cluster
 * @param {Volume} volume
 */
function pagesByTier(cluster, { allocation, allocatedBytes }) {
  if (allocatedBytes === null) return UNKNOWN_FIGURE;
  const inTier = (/** @type {string} */ name) =>
    allocation.reduce((sum, { tier, pages }) => sum + (tier === name ? pages : 0), 0);
  const tiers = cluster.tiers.filter(({ name }) => inTier(name) > 0);
  const labels = tiers.map(({ name }) =>
    tierLabel(cluster, name, `${whole(inTier(name))} ${name}`),
  );
  return labels.length > 0 ? h("span.spaced", {}, labels) : NONE;
}

/** Says how old a volume's allocation is, unless it is current. @param {Volume} volume */
function ageRemark({ allocationAgeSeconds: age }) {
  return age !== null && h("div.omission", {}, `As of ${duration(age)} ago`);
}

/** @param {Volume} volume */
function written(volume) {
  const { allocatedBytes, sizeBytes } = volume;
  const amount = allocatedBytes === null ? UNKNOWN_FIGURE : bytes(allocatedBytes);
  return [amount, ` of ${bytes(sizeBytes)}`, ageRemark(volume)];
}

/** @param {Volume} volume */
function writtenTile(volume) {
  const { allocatedBytes, sizeBytes } = volume;
  if (allocatedBytes === null)
    return tile("Written", UNKNOWN_FIGURE, `Its size is ${bytes(sizeBytes)}`);
  const part = `${percent(Math.min(allocatedBytes / sizeBytes, 1))} of ${bytes(sizeBytes)}`;
  return tile("Written", bytes(allocatedBytes), [part, ageRemark(volume)]);
}

/** @param {{requestsPerSecond: number | null}} pages */
function requestsTo({ requestsPerSecond }) {
  return requestsPerSecond === null ? UNKNOWN_FIGURE : rate(requestsPerSecond);
}

/**
 * What whichever replica of a volume uses a drive has there.
 * @param {Volume} volume
 * @param {string} drive
 * @returns {{bytes: number | null, requestsPerSecond: number | null, isHome: boolean}}
 */
function partOn({ allocation, replicas }, drive) {
  const places = [...allocation, ...replicas.flatMap((replica) => replica.allocation)];
  const homed = replicas.find(({ home }) => home.includes(drive));
  const nothing = homed?.online ? 0 : null;
  const pages = places.find((on) => on.drive === drive);
  return { bytes: nothing, requestsPerSecond: nothing, ...pages, isHome: Boolean(homed) };
}

/**
 * Volumes with what each asks of one drive.
 * @param {string} drive
 * @param {Volume[]} rows
 * @param {string} [order]
 */
export function volumesOnDrive(drive, rows, order) {
  const holds = (/** @type {Volume} */ volume) => {
    const { bytes: held } = partOn(volume, drive);
    return held === null ? UNKNOWN_FIGURE : bytes(held);
  };
  /** @type {Column<Volume>[]} */
  const columns = [
    {
      title: "Volume",
      sort: "name",
      cell: (volume) => [
        nameLink("volume", volume.name),
        remarks([...volume.conditions, ...(partOn(volume, drive).isHome ? ["home"] : [])]),
      ],
    },
    {
      title: "Requests/s here",
      sort: DRIVE_ORDER,
      numeric: true,
      hint: "Host requests for its pages on this drive",
      cell: (volume) => requestsTo(partOn(volume, drive)),
    },
    { title: "Holds here", numeric: true, cell: holds },
    { ...LOAD_COLUMNS[0], title: "Requests/s in all", hint: "What its clients ask of all drives" },
  ];
  return table(columns, rows, (volume) => volume.name, order);
}

/**
 * @param {Cluster} cluster
 * @param {Volumes} page
 * @param {string} [order] Given on the page of all volumes, which has room for more columns.
 */
export function volumeTable(cluster, { rows, heat }, order) {
  const top = hottest(heat.flatMap((ranges) => ranges ?? []));
  const fits = (/** @type {string} */ word) =>
    order !== undefined || !MINOR_CONDITIONS.includes(word);
  /** @type {Column<Volume>[]} */
  const columns = [
    {
      title: "Volume",
      sort: "name",
      cell: (volume) => [nameLink("volume", volume.name), remarks(volume.conditions.filter(fits))],
    },
    { title: "Pages by heat", cell: (volume, at) => strip(cluster, volume, heat[at], top) },
    { title: "Pages by tier", cell: (volume) => pagesByTier(cluster, volume) },
    ...LOAD_COLUMNS,
  ];
  if (order !== undefined) {
    columns.push(
      { title: "Replicas", hint: "Those that are in sync and online", cell: replicaSummary },
      {
        title: "Written",
        sort: "-written",
        numeric: true,
        cell: written,
      },
      {
        title: "Home",
        sort: "home",
        hint: "The drives of its cold and new pages",
        cell: (volume) => nameLinks("drive", volume.home, 2),
      },
    );
  }
  return [table(columns, rows, (volume) => volume.name, order), stripLegend(cluster)];
}

/** @param {Query} query */
function orderOf({ sort, drive }) {
  return sort ?? (drive ? DRIVE_ORDER : "name");
}

/** @type {View} */
export const volumes = {
  tab: "volumes",
  sources: (query) => ({ volumes: selection({ ...query, sort: orderOf(query) }) }),
  render: (cluster, readings, query) =>
    card(
      "Volumes",
      null,
      listing(readings.volumes, query, {
        searches: "name, drive or tier",
        none: NO_VOLUMES,
        show: (page) =>
          query.drive
            ? volumesOnDrive(query.drive, page.rows, orderOf(query))
            : volumeTable(cluster, page, orderOf(query)),
      }),
    ),
};

/** @type {View} */
export const volume = {
  tab: "volumes",
  fault: ({ name }) => !name && "The address names no volume.",
  sources: ({ name }) => ({ volume: { name }, heat: { name } }),
  render: (cluster, readings) =>
    loaded(readings.volume, (volume) => [
      heading("volumes", volume.name, volume.conditions),
      volumeWarning(volume),
      healthWarning(volume),
      problemCard(problemsOfVolume(cluster, volume)),
      h("div.tiles", {}, loadTiles(volume.load), writtenTile(volume)),
      volume.replicaCount > 1 || volume.replicas.length > 1
        ? card("Replicas", h("span.quiet", {}, replicaSummary(volume)), replicaTable(volume))
        : null,
      card(
        "Pages by heat and tier",
        null,
        volume.load
          ? loaded(readings.heat, (ranges) => heatMap(cluster, volume, ranges))
          : empty("Unknown", "Only its owner's reports say how hot its pages are."),
      ),
      h(
        "div.halves",
        {},
        card(
          volume.replicas.length > 1 ? "Where the primary's pages are" : "Where its pages are",
          ageRemark(volume),
          allocationTable(cluster, volume),
        ),
        card("Details", null, volumeFacts(volume)),
      ),
      clientCard(cluster, volume),
    ]),
};

/** @param {Volume} volume */
function volumeWarning({ conditions, owner, healthDetail }) {
  const offline = h(
    "a",
    { href: address("drives", { only: "offline" }) },
    "the drives that are offline",
  );
  const cause = healthDetail && ` ${sentence(healthDetail)}`;
  return [
    conditions.includes("unknown") &&
      banner(
        "warning",
        "This volume's state is unknown",
        `The leader is waiting for the first report of ${owner}.`,
      ),
    conditions.includes("offline") &&
      banner(
        "bad",
        "This volume is offline",
        `Its owner does not report it. Check the agent of ${owner}.`,
        cause,
      ),
    conditions.includes("partial") &&
      banner("bad", "Part of this volume is unavailable", [
        "Requests for that part wait and then fail. Bring back ",
        offline,
        ".",
        cause,
      ]),
  ];
}

/**
 * @param {Cluster} cluster
 * @param {Volume} volume
 */
function allocationTable(
  cluster,
  { allocation, allocatedBytes, allocationAgeSeconds, home, owner },
) {
  if (allocatedBytes === null)
    return empty(
      "Unknown",
      `The volume may hold data. This leader has had no report of it from ${owner}.`,
    );
  if (allocation.length === 0 && allocationAgeSeconds !== null)
    return empty("Nothing was written at its last report", "Clients may have written to it since.");
  if (allocation.length === 0)
    return empty("Nothing is written yet", "A page takes space when it is first written.");
  /** @type {Column<DrivePages>[]} */
  const columns = [
    {
      title: "Drive",
      cell: ({ drive }) => [nameLink("drive", drive), home.includes(drive) && remarks(["home"])],
    },
    { title: "Tier", cell: ({ tier }) => tierLabel(cluster, tier) },
    {
      title: "Share",
      cell: (on) =>
        meter(
          { [tierClass(cluster, on.tier)]: on.bytes / allocatedBytes },
          share(on.bytes / allocatedBytes),
        ),
    },
    {
      title: "Holds",
      numeric: true,
      cell: (on) => [bytes(on.bytes), h("div.quiet", {}, count(on.pages, "page"))],
    },
    { title: "Requests/s", numeric: true, cell: requestsTo },
  ];
  return table(columns, allocation, ({ drive }) => drive);
}

/** @param {Volume} volume */
function volumeFacts(volume) {
  const { name, uri, owner, attachedNode, home, dependsOn, allowedTiers, minReplicas } = volume;
  return facts([
    ["Address", uri && code(uri)],
    ["Owner", nodeLink("nodes", owner)],
    ["Attached to", attachedNode && nodeLink("nodes", attachedNode)],
    ["Home", nameLinks("drive", home, home.length)],
    ["Depends on", dependsOn.join(", ")],
    ["Writes need", minReplicas > 1 && `${minReplicas} replicas in sync`],
    ["Allowed tiers", allowedTiers.join(", ") || "any"],
    ["Moves", h("a", { href: address("jobs", { volume: name }) }, "Its jobs")],
  ]);
}
