// Numbers and times as text, each with its unit.

/** What stands in place of a figure that there is none of. */
export const NONE = "–";

/** What stands in place of a figure that nobody has reported. */
export const UNKNOWN = "unknown";

/** A longer name loses its middle. Names often differ only at one end. */
const MAX_NAME_LETTERS = 72;
const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });

/** @param {number} value */
export function whole(value) {
  return WHOLE.format(value);
}

/** A rate, with a decimal while it is small. @param {number} value */
export function rate(value) {
  // Rates fade rather than end, so the very smallest count as none.
  if (value >= 0.001 && value < 0.05) return "<0.1";
  return value >= 0.05 && value < 9.95 ? value.toFixed(1) : whole(value);
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number | null} value */
export function ms(value) {
  if (value === null) return NONE;
  if (value < 0.005) return "<0.01 ms";
  return `${value < 100 ? value.toFixed(value < 1 ? 2 : 1) : whole(value)} ms`;
}

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), BYTE_UNITS.length - 1);
  const scaled = value / 1024 ** power;
  return `${Number(scaled.toFixed(power > 0 && scaled < 100 ? 1 : 0))} ${BYTE_UNITS[power]}`;
}

/** @param {number} fraction */
export function percent(fraction) {
  return `${whole(fraction * 100)}%`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 100) return `${seconds < 1 ? "under 1" : whole(seconds)} s`;
  if (seconds < 6000) return `${whole(seconds / 60)} min`;
  return seconds < 172800 ? `${rate(seconds / 3600)} h` : `${rate(seconds / 86400)} days`;
}

/** The time of day in the browser's zone. @param {number} unixMs */
export function clock(unixMs) {
  return CLOCK.format(unixMs);
}

/** The same, with the day unless it is today. @param {number | null} unixMs */
export function moment(unixMs) {
  if (unixMs === null) return NONE;
  const isToday = new Date(unixMs).toDateString() === new Date().toDateString();
  return isToday ? clock(unixMs) : `${DAY.format(unixMs)}, ${clock(unixMs)}`;
}

/** The model gives a response of zero where there are no requests. @param {number | null} value */
export function msOrIdle(value) {
  return value === 0 ? "idle" : ms(value);
}

/** A response before a change and after it. @param {Effect} effect */
export function change({ beforeMs, afterMs }) {
  return !beforeMs && !afterMs ? NONE : `${msOrIdle(beforeMs)} → ${msOrIdle(afterMs)}`;
}

/** @param {string} name */
export function shortened(name) {
  const half = MAX_NAME_LETTERS / 2;
  return name.length > MAX_NAME_LETTERS ? `${name.slice(0, half)}…${name.slice(1 - half)}` : name;
}

/** @param {string} text */
export function capitalized(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * Text from the cluster as a sentence. Its first word may be a name, which must keep its case.
 * @param {string} text
 */
export function sentence(text) {
  const ended = text.endsWith(".") ? text : `${text}.`;
  return /^(the|there|an?|another|no|its?) /.test(text) ? capitalized(ended) : ended;
}
