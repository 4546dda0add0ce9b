// Response and requests over time, with a mark where each move began.
//
// Positions are percentages of the plot, so the chart fits any width without being measured.

import { h } from "./dom.js";
import { clock, count, moment, ms, rate } from "./format.js";
import { actionText, legend } from "./parts.js";
import { address } from "./route.js";
import { empty } from "./states.js";

/** The steps of the time axis, in seconds, and the most labels that it has. */
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400];
const MAX_TIME_LABELS = 7;
/** With more marks than this, their lines would hide the curve. */
const MAX_MARK_LINES = 24;
/** A longer silence between two samples, in lengths of a sample, breaks the curve. */
const GAP = 1.5;

/** Each kind of mark has a shape and a row. */
const MARKS = [
  { kinds: ["move", "swap"], label: "volume moved or swapped", shape: "diamond", row: 0 },
  { kinds: ["drain", "rebuild"], label: "drain or rebuild", shape: "block", row: 0 },
  { kinds: ["promote"], label: "pages promoted", shape: "up", row: 1 },
  { kinds: ["demote"], label: "pages demoted", shape: "down", row: 2 },
];

/** Where the pointer is across the plot, from 0 to 1. @type {number | null} */
let pointer = null;

/**
 * @param {LoadHistory} history
 * @param {number} spanSeconds How far back it was asked to go.
 */
export function chart({ samples: all, marks }, spanSeconds) {
  // A history begins with a second or two before the first reports.
  const samples = all.slice(Math.max(all.findIndex(isKnown), 0));
  if (!samples.some(isKnown)) {
    return empty(
      "No reports in this time",
      "The load is unknown until a node reports. The chart begins anew with each leader.",
    );
  }
  if (!samples.some((sample) => sample.meanMs !== null)) {
    return empty(
      samples.every(isKnown) ? "No requests in this time" : "No requests while nodes reported",
      "The chart begins when clients use a volume, and anew with each leader.",
    );
  }
  const [startMs, endMs] = [samples[0].startMs, samples[samples.length - 1].endMs];
  const x = (/** @type {number} */ timeMs) => ((timeMs - startMs) / (endMs - startMs)) * 100;
  const pointed = samples.find((sample) => pointer !== null && x(sample.endMs) >= pointer * 100);
  const lines = marks.length <= MAX_MARK_LINES ? marks.map((mark) => x(mark.timeMs)) : [];
  const gaps = silences(samples).map(([from, to]) =>
    h("i.silence", { style: `left: ${x(from)}%; width: ${x(to) - x(from)}%` }),
  );
  const overlay = [
    gaps,
    lines.map((left) => h("i.mark-line", { style: `left: ${left}%` })),
    pointed && h("i.pointer-line", { style: `left: ${x(middle(pointed))}%` }),
  ];
  const isShort = (endMs - startMs) / 1000 < 0.9 * spanSeconds;
  const used = MARKS.filter(({ kinds }) => marks.some((mark) => kinds.includes(mark.action.kind)));
  return h(
    "div.chart",
    {},
    markRows(marks, used, x),
    h(
      "div.plots",
      { onpointermove: follow, onpointerleave: follow },
      plot("response", "Mean response, ms", samples, (sample) => sample.meanMs, x, 4),
      plot("requests", "Requests/s", samples, (sample) => sample.requestsPerSecond, x, 1),
      overlay,
      pointed && readout(pointed, x(middle(pointed))),
    ),
    timeAxis(startMs, endMs, x),
    legend(
      ...used.map(({ shape, label }) => [h("i.shape", { class: shape }), label]),
      gaps.length > 0 && [h("i.swatch.silence"), "no reports, so the load is unknown"],
      used.length === 0 && "No moves began in this time",
      isShort && `This leader's history begins at ${moment(startMs)}`,
    ),
  );
}

/** @param {Sample} sample */
function isKnown(sample) {
  return sample.requestsPerSecond !== null;
}

/** When each run of unknown samples began and ended. @param {Sample[]} samples */
function silences(samples) {
  /** @type {[number, number][]} */
  const runs = [];
  samples.forEach((sample, at) => {
    if (isKnown(sample)) return;
    if (at === 0 || isKnown(samples[at - 1])) runs.push([sample.startMs, sample.endMs]);
    runs[runs.length - 1][1] = sample.endMs;
  });
  return runs;
}

/** @param {Sample} sample */
function middle(sample) {
  return (sample.startMs + sample.endMs) / 2;
}

/** @param {PointerEvent} event */
function follow(event) {
  const box = /** @type {Element} */ (event.currentTarget).getBoundingClientRect();
  pointer = event.type === "pointerleave" ? null : (event.clientX - box.left) / box.width;
  dispatchEvent(new Event("redraw"));
}

/**
 * @param {Sample} sample
 * @param {number} left
 */
function readout(sample, left) {
  return h(
    "div.readout",
    { style: left < 60 ? `left: ${left}%` : `right: ${100 - left}%` },
    h("div.quiet", {}, clock(sample.endMs)),
    sample.requestsPerSecond === null
      ? h("strong", {}, "No reports")
      : [
          h("strong", {}, sample.meanMs === null ? "No requests" : ms(sample.meanMs)),
          h("div", {}, `${rate(sample.requestsPerSecond)} requests/s`),
        ],
  );
}

/**
 * @param {string} kind
 * @param {string} title
 * @param {Sample[]} samples
 * @param {(sample: Sample) => number | null} value
 * @param {(timeMs: number) => number} x
 * @param {number} intervals About how many the vertical axis has.
 */
function plot(kind, title, samples, value, x, intervals) {
  const highest = Math.max(...samples.map((sample) => value(sample) ?? 0)) || 1;
  const step = roundUp(highest / intervals);
  const steps = Math.ceil(highest / step);

  /** Each unbroken stretch of the curve. @type {number[][][]} */
  const runs = [];
  let reachedMs = -Infinity;
  for (const sample of samples) {
    const level = value(sample);
    if (!isKnown(sample)) reachedMs = -Infinity;
    if (level === null) continue;
    if (sample.startMs - reachedMs > GAP * (sample.endMs - sample.startMs)) runs.push([]);
    runs[runs.length - 1].push([x(middle(sample)), 100 - (level / (step * steps)) * 100]);
    reachedMs = sample.endMs;
  }
  const points = (/** @type {number[][]} */ run) =>
    run.map((point) => point.map((n) => n.toFixed(2))).join(" ");
  // The `h0` makes a dot of a stretch with one sample.
  const line = runs.map((run) => `M${points(run)}h0`).join("");
  const area = runs.map((run) => `M${points(run)}V100H${run[0][0].toFixed(2)}Z`).join("");

  const grid = Array.from({ length: steps + 1 }, (_, at) => {
    const label = (at * step).toLocaleString("en-US", {
      notation: "compact",
      maximumSignificantDigits: 3,
    });
    return h("div.gridline", { style: `bottom: ${(at / steps) * 100}%` }, h("span", {}, label));
  });
  const described = { role: "img", "aria-label": `${title}: at most ${rate(highest)}` };
  const picture = { viewBox: "0 0 100 100", preserveAspectRatio: "none", ...described };
  return h(
    "div.plot",
    { class: kind, key: kind },
    grid,
    h("svg", picture, h("path.area", { d: area }), h("path.line", { d: line })),
    h("div.plot-title", {}, title),
  );
}

/** The least round number that is not below `value`. @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 1.5, 2, 2.5, 5].find((factor) => factor * power >= value) ?? 10);
}

/**
 * @param {Mark[]} marks
 * @param {typeof MARKS} used
 * @param {(timeMs: number) => number} x
 */
function markRows(marks, used, x) {
  const link = (
    /** @type {Mark} */ { timeMs, jobs, planId, action },
    /** @type {string} */ shape,
  ) => {
    const words = actionText(action, (_, names) => names.join(", ")).join("");
    const title = `${clock(timeMs)}, plan ${planId}: ${words}${jobs > 1 ? `, and ${count(jobs - 1, "more job")}` : ""}`;
    const href = address("plan", { id: String(planId) });
    const attributes = {
      key: `${action.kind} ${timeMs}`,
      href,
      title,
      "aria-label": title,
      style: `left: ${x(timeMs)}%`,
    };
    return h("a.mark", attributes, h("i.shape", { class: shape }));
  };
  const row = (/** @type {number} */ number) => {
    const styles = used.filter((style) => style.row === number);
    const links = styles.map(({ kinds, shape }) =>
      marks.filter((mark) => kinds.includes(mark.action.kind)).map((mark) => link(mark, shape)),
    );
    return h("div.marks", { key: number }, links);
  };
  return [...new Set(used.map((style) => style.row))].map(row);
}

/**
 * @param {number} startMs
 * @param {number} endMs
 * @param {(timeMs: number) => number} x
 */
function timeAxis(startMs, endMs, x) {
  const fits = (/** @type {number} */ seconds) =>
    (endMs - startMs) / 1000 / seconds <= MAX_TIME_LABELS;
  const stepMs = (TIME_STEPS.find(fits) ?? 86400) * 1000;
  const zoneMs = new Date(endMs).getTimezoneOffset() * 60000;
  const labels = [];
  for (
    let at = Math.ceil((startMs - zoneMs) / stepMs) * stepMs + zoneMs;
    at <= endMs;
    at += stepMs
  ) {
    labels.push(
      h("span", { style: `left: ${x(at)}%` }, clock(at).slice(0, stepMs < 60000 ? 8 : 5)),
    );
  }
  return h("div.axis", {}, labels);
}
