// Volumes: their list, and a volume's own page.

import { h } from "./dom.js";
import { NONE, bytes, count, percent, sentence, whole } from "./format.js";
import { heatMap, hottest, strip, stripLegend } from "./heat.js";
import {
  LOAD_COLUMNS,
  banner,
  card,
  code,
  facts,
  heading,
  loadTiles,
  meter,
  nameLink,
  nameLinks,
} from "./parts.js";
import { remarks, share, tierClass, tierLabel, tile } from "./parts.js";
import { healthWarning, replicaSummary, replicaTable } from "./replicas.js";
import { address } from "./route.js";
import { empty, loaded } from "./states.js";
import { listing, selection, table } from "./table.js";

/** The busiest first. */
export const VOLUME_ORDER = "-requests";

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
function pagesByTier(cluster, { allocation }) {
  const inTier = (/** @type {string} */ name) =>
    allocation.reduce((sum, { tier, pages }) => sum + (tier === name ? pages : 0), 0);
  const tiers = cluster.tiers.filter(({ name }) => inTier(name) > 0);
  const labels = tiers.map(({ name }) =>
    tierLabel(cluster, name, `${whole(inTier(name))} ${name}`),
  );
  return labels.length > 0 ? h("span.spaced", {}, labels) : NONE;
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
        cell: (volume) => `${bytes(volume.allocatedBytes)} of ${bytes(volume.sizeBytes)}`,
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

/** @type {View} */
export const volumes = {
  tab: "volumes",
  sources: (query) => ({ volumes: selection(query) }),
  render: (cluster, readings, query) =>
    card(
      "Volumes",
      null,
      listing(readings.volumes, query, {
        searches: "name, drive or tier",
        none: NO_VOLUMES,
        show: (page) => volumeTable(cluster, page, query.sort ?? "name"),
      }),
    ),
};

/** @type {View} */
export const volume = {
  tab: "volumes",
  sources: ({ name = "" }) => ({ volume: { name }, heat: { name } }),
  render: (cluster, readings) =>
    loaded(readings.volume, (volume) => [
      heading("volumes", volume.name, volume.conditions),
      volumeWarning(volume),
      healthWarning(volume),
      h(
        "div.tiles",
        {},
        loadTiles(volume.load),
        tile(
          "Written",
          bytes(volume.allocatedBytes),
          `${percent(Math.min(volume.allocatedBytes / volume.sizeBytes, 1))} of ${bytes(volume.sizeBytes)}`,
        ),
      ),
      volume.replicaCount > 1 || volume.replicas.length > 1
        ? card("Replicas", h("span.quiet", {}, replicaSummary(volume)), replicaTable(volume))
        : null,
      card(
        "Pages by heat and tier",
        null,
        loaded(readings.heat, (ranges) => heatMap(cluster, volume, ranges)),
      ),
      h(
        "div.halves",
        {},
        card(
          volume.replicas.length > 1 ? "Where the primary's pages are" : "Where its pages are",
          null,
          allocationTable(cluster, volume),
        ),
        card("Details", null, volumeFacts(volume)),
      ),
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
    conditions.includes("offline") &&
      banner(
        "bad",
        "This volume is offline",
        `Its owner does not report it, and the figures are the last that were heard. Check the agent of ${owner}.`,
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
function allocationTable(cluster, { allocation, allocatedBytes, home }) {
  if (allocation.length === 0)
    return empty("Nothing is written yet", "A page takes space when it is first written.");
  /** @type {Column<Volume["allocation"][0]>[]} */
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
      cell: (on) => `${count(on.pages, "page")}, ${bytes(on.bytes)}`,
    },
  ];
  return table(columns, allocation, ({ drive }) => drive);
}

/** @param {Volume} volume */
function volumeFacts(volume) {
  const { name, uri, owner, attachedNode, home, dependsOn, allowedTiers, minReplicas } = volume;
  return facts([
    ["Address", uri && code(uri)],
    ["Owner", h("a", { href: address("nodes", { search: owner }) }, owner)],
    ["Attached to", attachedNode],
    ["Home", nameLinks("drive", home, home.length)],
    ["Depends on", dependsOn.join(", ")],
    ["Writes need", minReplicas > 1 && `${minReplicas} replicas in sync`],
    ["Allowed tiers", allowedTiers.join(", ") || "any"],
    ["Moves", h("a", { href: address("jobs", { search: name }) }, "Search its jobs")],
  ]);
}
