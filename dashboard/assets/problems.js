// The leader's list of what harms or threatens a volume, and the part of it that one page is about.

import { h } from "./dom.js";
import { capitalized, count, duration, moment, whole } from "./format.js";
import { badge, card, code, facts, nameLink, nameLinks, nodeLink, toneOf } from "./parts.js";
import { address } from "./route.js";

/** Problems beyond this many are folded away, so that the rest of the page stays in reach. */
const MAX_UNFOLDED = 4;

/** The volumes' condition that goes with a kind of problem. */
const CONDITIONS = new Map([
  ["VolumesDegraded", "degraded"],
  ["VolumesUnavailable", "unavailable"],
]);

/** Text from the leader, which has commands between backquotes. @param {string} text */
function withCommands(text) {
  return text.split("`").map((part, at) => (at % 2 === 1 ? code(part) : part));
}

/** @param {Problem} problem */
function volumeLinks({ kind, volumes, volumeCount, drive }) {
  if (volumes.length === 0) return null;
  const rest = volumeCount - volumes.length;
  // A volume that is unavailable has one of several conditions, so no filter would find them all.
  const only = kind === "VolumesDegraded" ? "degraded" : "";
  const more = h("a.whole", { href: address("volumes", { drive, only }) }, `${whole(rest)} more`);
  return [nameLinks("volume", volumes, volumes.length), rest > 0 && [" and ", more]];
}

/** @param {Problem} problem */
function since({ sinceMs, mayBeOlder }) {
  if (sinceMs === null) return null;
  const ago = `${duration((Date.now() - sinceMs) / 1000)} ago`;
  return `${moment(sinceMs)}, ${ago}${mayBeOlder ? ", or since before this leader" : ""}`;
}

/** @param {Problem} problem */
function item(problem) {
  const { kind, severity, summary, remedy, command, node, drive } = problem;
  const subject = drive ? nameLink("drive", drive) : node && nodeLink("drives", node);
  return h(
    "li",
    { class: toneOf(severity) },
    h("div", { title: kind }, badge(severity), h("strong", {}, withCommands(capitalized(summary)))),
    facts([
      [drive ? "Drive" : "Node", subject],
      ["Volumes", volumeLinks(problem)],
      ["Since", since(problem)],
      ["Remedy", remedy && withCommands(capitalized(remedy))],
      ["Command", !remedy.includes(`\`${command}\``) && command && code(command)],
    ]),
  );
}

/** Nothing, if there are no problems. @param {Problem[]} problems */
export function problemCard(problems) {
  const list = (/** @type {Problem[]} */ some) => h("ul.problems", {}, some.map(item));
  const rest = problems.slice(MAX_UNFOLDED);
  return (
    problems.length > 0 &&
    card(
      "Problems",
      null,
      list(problems.slice(0, MAX_UNFOLDED)),
      rest.length > 0 &&
        h("details", {}, h("summary", {}, count(rest.length, "more problem")), list(rest)),
    )
  );
}

/** Leads from any page to the problems that need an operator. @param {Cluster} cluster */
export function problemBadge({ problems }) {
  const urgent = problems.filter(({ severity }) => severity !== "info");
  const attributes = { key: "problems", href: address("overview") };
  return (
    urgent.length > 0 &&
    h(
      "a.badge",
      { ...attributes, class: toneOf(urgent[0].severity) },
      count(urgent.length, "problem"),
    )
  );
}

/**
 * A drive's own problems, and its node's.
 * @param {Cluster} cluster
 * @param {Drive} drive
 */
export function problemsOfDrive({ problems }, { name, node }) {
  return problems.filter((it) => (it.drive ? it.drive === name : it.node === node));
}

/**
 * A problem names only its first volumes. Whether a further one has it follows from its subject.
 * @param {Cluster} cluster
 * @param {Volume} volume
 */
export function problemsOfVolume({ problems, volumeCount }, { name, replicas, conditions }) {
  const drives = replicas.flatMap((it) => [...it.home, ...it.allocation.map((on) => on.drive)]);
  const isDown = conditions.includes("offline") || conditions.includes("partial");
  const health = isDown ? [...conditions, "unavailable"] : conditions;
  return problems.filter((problem) => {
    if (problem.volumes.includes(name)) return true;
    if (problem.volumeCount <= problem.volumes.length) return false;
    if (problem.drive) return drives.includes(problem.drive);
    if (problem.node) return replicas.some(({ nodes }) => nodes.includes(problem.node));
    return (
      problem.volumeCount >= volumeCount || health.includes(CONDITIONS.get(problem.kind) ?? "")
    );
  });
}
