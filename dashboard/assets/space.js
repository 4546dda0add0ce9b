// What volumes were promised, against what the drives hold, and when each tier fills.

import { h } from "./dom.js";
import { UNKNOWN, bytes, duration, percent } from "./format.js";
import { card, tierLabel } from "./parts.js";
import { table } from "./table.js";

const YEAR_SECONDS = 365 * 86400;

/** @param {TierSpace} tier */
function used({ usedBytes, offlineBytes, capacityBytes }) {
  if (offlineBytes === capacityBytes) return UNKNOWN;
  return `${offlineBytes > 0 ? "at least " : ""}${bytes(usedBytes)}`;
}

/** @param {TierSpace} tier */
function fullIn({ offlineBytes, capacityBytes, freeBytes, isGrowthKnown, fullInSeconds }) {
  if (offlineBytes === capacityBytes) return UNKNOWN;
  if (freeBytes === 0) return "now";
  if (fullInSeconds === null) return isGrowthKnown ? "not filling" : "not known yet";
  return fullInSeconds < YEAR_SECONDS ? duration(fullInSeconds) : "over a year";
}

/** @param {Cluster} cluster */
export function spaceCard(cluster) {
  const { space } = cluster;
  if (space === null || space.capacityBytes === 0) return false;
  const share = percent(space.provisionedBytes / space.capacityBytes);
  const limit = space.overcommitLimit ? `limit ${percent(space.overcommitLimit)}` : "no limit";
  /** @type {Column<TierSpace>[]} */
  const columns = [
    { title: "Tier", cell: ({ name }) => tierLabel(cluster, name) },
    { title: "Size", numeric: true, cell: (tier) => bytes(tier.capacityBytes) },
    { title: "Used", numeric: true, cell: used },
    { title: "Provisioned", numeric: true, cell: (tier) => bytes(tier.provisionedBytes) },
    { title: "Full in", numeric: true, cell: fullIn },
  ];
  return card(
    "Space",
    h("span.quiet.push", {}, `${bytes(space.provisionedBytes)} provisioned (${share}, ${limit})`),
    table(columns, space.tiers, ({ name }) => name),
  );
}
