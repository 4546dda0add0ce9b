// A volume from its first page to its last: how hot each range is, and which tier it is in.

import { h } from "./dom.js";
import { NONE, bytes, count, rate, whole } from "./format.js";
import { legend, tierClass, tierLabel } from "./parts.js";

/** The part of a range's width that its bar fills. */
const BAR = 0.8;
/** A bar or a share that is not zero is at least this high, as a fraction, so that it shows. */
const LEAST = 0.04;

/**
 * The tier of a volume's home, or nothing while the home holds no page.
 * @param {Volume} volume
 */
function homeTier({ home, allocation }) {
  return allocation.find(({ drive }) => home.includes(drive))?.tier ?? "";
}

/**
 * The tiers in which some of these pages are away from their home, the fastest first.
 * @param {Cluster} cluster
 * @param {PageRange[]} ranges
 */
function awayTiers(cluster, ranges) {
  const names = cluster.tiers.map((tier) => tier.name);
  return names.filter((name) => ranges.some((range) => awayIn(range, name) > 0));
}

/**
 * A tier may have any name, `constructor` included.
 * @param {PageRange} range
 * @param {string} tier
 */
function awayIn({ away }, tier) {
  return Object.hasOwn(away, tier) ? away[tier] : 0;
}

/**
 * One bar for each range, standing on `floor`.
 * @param {string} colour
 * @param {number[]} heights
 * @param {number} floor
 */
function bars(colour, heights, floor) {
  const bar = (/** @type {number} */ height, /** @type {number} */ at) =>
    height > 0 ? `M${at} ${floor}h${BAR}v-${Math.max(height, LEAST).toFixed(3)}h-${BAR}z` : "";
  return h("path.bars", { class: colour, d: heights.map(bar).join("") });
}

/**
 * The heat of each range, in the colour of the fastest tier that has taken pages of it.
 * @param {Cluster} cluster
 * @param {Volume} volume
 * @param {PageRange[]} ranges
 * @param {(range: PageRange) => number} height
 */
function heatBars(cluster, volume, ranges, height) {
  const tiers = ranges.map((range) => awayTiers(cluster, [range])[0] ?? homeTier(volume));
  const heights = (/** @type {string} */ tier) =>
    ranges.map((range, at) => (tiers[at] === tier ? height(range) : 0));
  return [...new Set(tiers)].map((tier) => bars(tierClass(cluster, tier), heights(tier), 1));
}

/**
 * @param {string} kind
 * @param {PageRange[]} ranges
 * @param {number} height
 * @param {string} label
 * @param {...Content} content
 */
function picture(kind, ranges, height, label, ...content) {
  const viewBox = `0 0 ${ranges.length} ${height}`;
  return h(
    "svg",
    { class: kind, viewBox, preserveAspectRatio: "none", role: "img", "aria-label": label },
    content,
  );
}

/** @param {PageRange[]} ranges */
export function hottest(ranges) {
  return Math.max(0, ...ranges.map((range) => range.requestsPerSecond));
}

/**
 * A volume in a table's cell. Heights go by the square root, so that warm rows show beside hot ones.
 * @param {Cluster} cluster
 * @param {Volume} volume
 * @param {PageRange[] | null} ranges
 * @param {number} top The heat of a bar of full height.
 */
export function strip(cluster, volume, ranges, top) {
  if (!ranges || !volume.load) return NONE;
  const blocks = awayTiers(cluster, ranges)
    .reverse()
    .map((tier) =>
      bars(
        tierClass(cluster, tier),
        ranges.map((range) => (awayIn(range, tier) > 0 ? 0.25 : 0)),
        1.4,
      ),
    );
  return picture(
    "strip",
    ranges,
    1.4,
    `Heat of ${volume.name}: at most ${rate(hottest(ranges))} requests/s in a range`,
    h("rect.base", { y: 1, width: ranges.length, height: 0.04 }),
    heatBars(cluster, volume, ranges, (range) => Math.sqrt(range.requestsPerSecond / top)),
    blocks,
  );
}

/** @param {Cluster} cluster */
export function stripLegend(cluster) {
  return legend(
    "First page to last; taller is hotter",
    ...cluster.tiers.map((tier) => tierLabel(cluster, tier.name)),
    "Block underneath: pages moved off the home drive",
  );
}

/**
 * A volume at full width: its heat, over a lane for each tier.
 * @param {Cluster} cluster
 * @param {Volume} volume
 * @param {PageRange[]} ranges
 */
export function heatMap(cluster, volume, ranges) {
  const top = hottest(ranges);
  const each = ranges[0]?.pages ?? 0;
  const atHome = (/** @type {PageRange} */ range) =>
    Object.values(range.away).reduce((left, pages) => left - pages, range.pages);
  const hint = (/** @type {PageRange} */ range, /** @type {number} */ at) => {
    const pages =
      range.pages === 1
        ? `Page ${whole(at * each)}`
        : `Pages ${whole(at * each)}–${whole(at * each + range.pages - 1)}`;
    const away = Object.entries(range.away).map(
      ([tier, number]) => `, ${whole(number)} away in ${tier}`,
    );
    const title = h(
      "title",
      {},
      `${pages}: ${rate(range.requestsPerSecond)} requests/s${away.join("")}`,
    );
    return h("rect.hint", { x: at - (1 - BAR) / 2, width: 1, height: 1 }, title);
  };
  const lane = (
    /** @type {string} */ tier,
    /** @type {string} */ label,
    /** @type {(range: PageRange) => number} */ pages,
  ) => [
    h("div.lane-label", {}, tierLabel(cluster, tier, label)),
    picture(
      "lane",
      ranges,
      1,
      label,
      bars(
        tierClass(cluster, tier),
        ranges.map((range) => pages(range) / range.pages),
        1,
      ),
    ),
  ];
  const home = homeTier(volume);
  const quarters = [0, 1, 2, 3, 4].map((quarter) =>
    h("span", {}, bytes((volume.sizeBytes * quarter) / 4)),
  );
  return [
    h(
      "div.heat-map",
      {},
      h(
        "div.heat-scale",
        {},
        h(
          "span",
          {},
          top > 0 ? `${top < 1 ? top.toPrecision(2) : rate(top)} requests/s` : "No requests",
        ),
        h("span", {}, "0"),
      ),
      picture(
        "heat",
        ranges,
        1,
        `Heat of ${volume.name}`,
        heatBars(cluster, volume, ranges, (range) => range.requestsPerSecond / top),
        ranges.map(hint),
      ),
      awayTiers(cluster, ranges).map((tier) =>
        lane(tier, `Away in ${tier}`, (range) => awayIn(range, tier)),
      ),
      lane(home, home ? `Home in ${home}` : "Home", atHome),
      h("div.offsets", {}, quarters),
    ),
    legend(
      `Each bar is ${count(each, "page")} (${bytes(each * cluster.pageBytes)}), with its requests averaged over the heat window.`,
      "A lane fills with the share of those pages that it holds. Pages never written count as home.",
    ),
  ];
}
