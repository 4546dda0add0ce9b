// Volumes: their list, and a volume's own page.

import { h } from "./dom.js";
import { NONE, bytes, count, percent, whole } from "./format.js";
import { heatMap, hottest, strip, stripLegend } from "./heat.js";
import {
  LOAD_COLUMNS,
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
import { address } from "./route.js";
import { empty, loaded } from "./states.js";
import { listing, selection, table } from "./table.js";

/** The busiest first. */
export const VOLUME_ORDER = "-requests";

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
  /** @type {Column<Volume>[]} */
  const columns = [
    {
      title: "Volume",
      sort: "name",
      cell: (volume) => [nameLink("volume", volume.name), remarks(volume.conditions)],
    },
    { title: "Pages by heat", cell: (volume, at) => strip(cluster, volume, heat[at], top) },
    { title: "Pages by tier", cell: (volume) => pagesByTier(cluster, volume) },
    ...LOAD_COLUMNS,
  ];
  if (order !== undefined) {
    columns.push(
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
      card(
        "Pages by heat and tier",
        null,
        loaded(readings.heat, (ranges) => heatMap(cluster, volume, ranges)),
      ),
      h(
        "div.halves",
        {},
        card("Where its pages are", null, allocationTable(cluster, volume)),
        card("Details", null, volumeFacts(volume)),
      ),
    ]),
};

/** @param {Volume} volume */
function volumeWarning({ conditions, owner }) {
  const offline = h(
    "a",
    { href: address("drives", { only: "offline" }) },
    "the drives that are offline",
  );
  const warning = (/** @type {string} */ title, /** @type {Content} */ text) =>
    h("div.banner.bad", {}, h("strong", {}, title), h("p", {}, text));
  return [
    conditions.includes("offline") &&
      warning(
        "This volume is offline",
        `Its owner does not report it, and the figures are the last that were heard. Check the agent of ${owner}.`,
      ),
    conditions.includes("partial") &&
      warning("Part of this volume is unavailable", [
        "Requests for that part wait and then fail. Bring back ",
        offline,
        ".",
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
function volumeFacts({ name, uri, owner, attachedNode, home, dependsOn, allowedTiers }) {
  return facts([
    ["Address", uri && code(uri)],
    ["Owner", h("a", { href: address("nodes", { search: owner }) }, owner)],
    ["Attached to", attachedNode],
    ["Home", nameLinks("drive", home, home.length)],
    ["Depends on", dependsOn.join(", ")],
    ["Allowed tiers", allowedTiers.join(", ") || "any"],
    ["Moves", h("a", { href: address("jobs", { search: name }) }, "Search its jobs")],
  ]);
}
