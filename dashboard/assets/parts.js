// The small pieces that pages are made of. Whatever has a colour also has a word or a shape.

import { h } from "./dom.js";
import {
  NONE,
  UNKNOWN,
  bytes,
  capitalized,
  count,
  ms,
  percent,
  rate,
  shortened,
} from "./format.js";
import { address } from "./route.js";

/**
 * The classes that frame.css has colours for, with the tier that each is kept for. Tiers beyond
 * these share a grey.
 */
const TIER_COLOURS = ["ssd", "hdd", "nvme", ""].map((tier, at) => ({ tier, kind: `tier-${at}` }));
const MAX_NAMED = 3;
/** A longer name may be broken across lines, so that it pushes no column out of sight. */
const MAX_UNBROKEN_LETTERS = 14;

/** @type {Record<string, string[]>} */
const WORDS_BY_TONE = {
  good: ["online", "done", "in sync"],
  active: ["running", "moving", "draining", "creating", "rebuilding"],
  warning: [
    "warning",
    "saturated",
    "proposed",
    "unknown",
    "I/O errors",
    "drain blocked",
    "degraded",
    "stale",
    "unprotected",
  ],
  bad: ["critical", "offline", "failing", "failed", "partial", "unavailable"],
};

/** @param {string} word */
export function toneOf(word) {
  return Object.keys(WORDS_BY_TONE).find((tone) => WORDS_BY_TONE[tone].includes(word)) ?? "plain";
}

/** @param {string} word */
export function badge(word) {
  return h("span.badge", { class: toneOf(word) }, word);
}

/** The conditions that are worth a remark beside a name. @param {string[]} conditions */
export function remarks(conditions) {
  return conditions.filter((word) => word !== "online").map(badge);
}

/**
 * A name or a path of any length.
 * @param {string} selector
 * @param {string} text
 * @param {Attributes} attributes
 */
export function fitted(selector, text, attributes = {}) {
  const length = text.length > MAX_UNBROKEN_LETTERS ? "long" : "short";
  return h(selector, { ...attributes, class: length, title: text }, shortened(text));
}

/**
 * A link to the rows of a list that belong to a node.
 * @param {"nodes" | "drives"} list
 * @param {string} node
 */
export function nodeLink(list, node) {
  return fitted("a.name", node, { href: address(list, { node }) });
}

/**
 * A link to the page of a drive or a volume.
 * @param {"drive" | "volume"} page
 * @param {string} name
 */
export function nameLink(page, name) {
  // Jobs and plans call a later replica VOLUME/N, which is on the page of its volume.
  const href = address(page, { name: page === "volume" ? name.replace(/\/\d+$/, "") : name });
  return fitted("a.name", name, { href });
}

/**
 * @param {"drive" | "volume"} page
 * @param {string[]} names
 * @returns {Content}
 */
export function nameLinks(page, names, most = MAX_NAMED) {
  const links = names.slice(0, most).map((name, at) => [at > 0 && ", ", nameLink(page, name)]);
  return [links, names.length > most && ` and ${names.length - most} more`];
}

/** @param {number} id */
export function planLink(id) {
  return h("a.whole", { href: address("plan", { id: String(id) }) }, `Plan ${id}`);
}

/**
 * What a step or a job does.
 * @param {Action} action
 * @param {(page: "drive" | "volume", names: string[]) => Content} name
 * @returns {Content[]}
 */
export function actionText({ kind, volumes, sources, targets, pages }, name = nameLinks) {
  const [from, to] = [name("drive", sources), name("drive", targets)];
  if (kind === "swap") {
    const [first, second] = [name("volume", volumes.slice(0, 1)), name("volume", volumes.slice(1))];
    return ["Swap ", first, " on ", from, " with ", second, " on ", to];
  }
  if (kind === "rebuild") return ["Rebuild ", name("volume", volumes), " on ", to];
  const part = kind === "promote" || kind === "demote" ? ` ${count(pages, "page")} of ` : " ";
  return [capitalized(kind) + part, name("volume", volumes), " from ", from, " to ", to];
}

/**
 * The class that colours a tier. It goes by names alone, which an outage does not change.
 * @param {Cluster} cluster
 * @param {string} name
 */
export function tierClass(cluster, name) {
  const names = cluster.tiers.map((tier) => tier.name);
  const own = TIER_COLOURS.find(({ tier }) => name && tier === name);
  const spare = TIER_COLOURS.filter(({ tier }) => !names.includes(tier));
  const others = names.filter((other) => !TIER_COLOURS.some(({ tier }) => tier === other)).sort();
  return (own ?? spare[others.indexOf(name)])?.kind ?? "tier-none";
}

/**
 * @param {Cluster} cluster
 * @param {string} name
 * @param {string} label
 */
export function tierLabel(cluster, name, label = name) {
  return h(
    "span.tier",
    { title: label },
    h("i.swatch", { class: tierClass(cluster, name) }),
    label,
  );
}

/**
 * A bar whose parts, by class, are fractions of its length.
 * @param {Record<string, number>} parts
 * @param {Content} label
 * @param {string} [title]
 */
export function meter(parts, label, title) {
  const fill = (/** @type {[string, number]} */ [kind, fraction]) =>
    h("i", { class: kind, style: `width: ${(Math.min(fraction, 1) * 100).toFixed(1)}%` });
  return h("span.meter", { title }, h("span.track", {}, Object.entries(parts).map(fill)), label);
}

/** @param {number} fraction */
export function share(fraction) {
  return h("span.share", {}, percent(fraction));
}

/** In place of a figure that nobody has reported. */
export const UNKNOWN_FIGURE = h("span.quiet", {}, UNKNOWN);

/** @param {Progress} progress */
export function progressMeter({ movedBytes, totalBytes }) {
  const label = h("span.amount", {}, `${bytes(movedBytes)} of ${bytes(totalBytes)}`);
  return meter({ host: movedBytes / Math.max(totalBytes, 1) }, label);
}

/**
 * How full some drives are, and how many of them that leaves out.
 * @param {Pick<Sum, "usedBytes" | "totalBytes" | "driveCount" | "onlineDriveCount">} sum
 */
export function summedSpace({ driveCount, onlineDriveCount, ...space }) {
  if (onlineDriveCount === 0) return driveCount > 0 ? UNKNOWN_FIGURE : NONE;
  const missing = driveCount - onlineDriveCount;
  return [
    spaceMeter(space),
    missing > 0 && h("div.omission", {}, `Omits ${count(missing, "unreported drive")}`),
  ];
}

/** @param {{usedBytes: number, totalBytes: number}} space */
export function spaceMeter({ usedBytes, totalBytes }) {
  if (totalBytes === 0) return NONE;
  const used = usedBytes / totalBytes;
  const label = h("span.amount", {}, `${percent(used)} of ${bytes(totalBytes)}`);
  return meter({ space: used }, label, `${bytes(usedBytes)} used`);
}

/** @type {Column<{load: Load | null}>[]} */
export const LOAD_COLUMNS = [
  {
    title: "Requests/s",
    sort: "-requests",
    numeric: true,
    cell: ({ load }) => (load ? rate(load.requestsPerSecond) : UNKNOWN_FIGURE),
  },
  {
    title: "Response",
    sort: "-response",
    numeric: true,
    hint: "The mean over the last few seconds, queueing included",
    cell: ({ load }) => ms(load?.meanMs ?? null),
  },
];

/**
 * @param {string} title
 * @param {Content} aside What goes opposite the title.
 * @param {...Content} content
 */
export function card(title, aside, ...content) {
  const head = h("div.card-head", {}, h("h2", {}, title), aside);
  return h("section.card", { key: title, "aria-label": title }, head, content);
}

/**
 * @param {Content} label
 * @param {Content} figure
 * @param {Content} note
 */
export function tile(label, figure, note) {
  return h(
    "div.tile",
    {},
    h("div.label", {}, label),
    h("div.figure", {}, figure),
    h("div.note", {}, note),
  );
}

/**
 * @param {Load | null} load
 * @param {Content} [omission] What the load leaves out.
 */
export function loadTiles(load, omission) {
  if (!load)
    return ["Mean response", "Requests"].map((label) => tile(label, UNKNOWN_FIGURE, "No report"));
  const { meanMs, requestsPerSecond, readsPerSecond, bytesPerSecond } = load;
  const mix = `${percent(readsPerSecond / requestsPerSecond)} reads · ${bytes(bytesPerSecond)}/s`;
  return [
    tile(
      "Mean response",
      ms(meanMs),
      meanMs === null ? "No requests to time" : "Over the last few seconds",
    ),
    tile(
      "Requests",
      [rate(requestsPerSecond), h("small", {}, " /s")],
      [meanMs === null ? "Idle" : mix, omission && h("div.omission", {}, omission)],
    ),
  ];
}

/** Labels with their values. Empty values are left out. @param {[string, Content][]} pairs */
export function facts(pairs) {
  const given = pairs.filter(([, value]) => value);
  return h(
    "dl.facts",
    {},
    given.map(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]),
  );
}

/** @param {...Content} entries */
export function legend(...entries) {
  return h(
    "div.legend",
    {},
    entries.map((entry) => entry && h("span", {}, entry)),
  );
}

/** @param {string} text */
export function code(text) {
  return h("code", {}, text);
}

/**
 * @param {string} tone
 * @param {string} title
 * @param {...Content} text
 */
export function banner(tone, title, ...text) {
  return h("div.banner", { class: tone }, h("strong", {}, title), h("p", {}, text));
}

/**
 * The heading of a page about one thing, under the list that it is from.
 * @param {string} list
 * @param {string} title
 * @param {string[]} conditions
 */
export function heading(list, title, conditions) {
  const back = h("a", { href: address(list) }, capitalized(list));
  return h(
    "div.heading",
    {},
    back,
    h("span.quiet", {}, "/"),
    h("h1", {}, title),
    conditions.map(badge),
  );
}
