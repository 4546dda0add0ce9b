// What is shown in place of data that is missing, old or empty. Each state says what to do.

import { h } from "./dom.js";
import { clock, duration, sentence } from "./format.js";
import { code } from "./parts.js";

/** @type {Record<Failure["kind"], {title: string, advice: Content}>} */
const FAILURES = {
  unreachable: {
    title: "No leader answers",
    advice: [
      "An election takes a few seconds. If this lasts, check the controllers and etcd with ",
      code("ballast status"),
      ". Volumes keep serving without a leader.",
    ],
  },
  disconnected: {
    title: "The dashboard does not answer",
    advice: [
      "Check that the controller, or the ",
      code("ballast dashboard"),
      " command, that serves this page is running and can be reached.",
    ],
  },
  refused: {
    title: "Access is refused",
    advice: "With TLS, use a viewer's or an operator's certificate.",
  },
  missing: {
    title: "Not found",
    advice: "It may have been removed. Look for it in the lists above.",
  },
  failed: { title: "The controller cannot answer", advice: "Its log may say more." },
};

const SLOW = { ...FAILURES.unreachable, title: "The leader is slow to answer" };

/**
 * @param {string} title
 * @param {...Content} advice
 */
export function empty(title, ...advice) {
  return h("div.empty", {}, h("strong", {}, title), h("p", {}, advice));
}

/**
 * Shows a reading's data, or why there is none.
 * @template T
 * @param {Reading<T> | undefined} reading
 * @param {(data: T) => Content} show
 * @returns {Content}
 */
export function loaded(reading, show) {
  if (reading?.data) return show(reading.data);
  if (!reading?.failure) return h("div.loading", {}, "Waiting for the controller…");
  const { kind, message } = reading.failure;
  return h(
    "div.failure",
    { role: "alert" },
    h("strong", {}, FAILURES[kind].title),
    h("p.cause", {}, sentence(message)),
    h("p", {}, FAILURES[kind].advice, kind !== "missing" && " This page keeps trying."),
  );
}

/**
 * Warns that the figures below are old.
 * @param {Reading<unknown>} reading
 * @param {number} receivedMs When the browser got it.
 */
export function staleBanner({ ageSeconds, failure }, receivedMs) {
  const fromMs = receivedMs - ageSeconds * 1000;
  const { title, advice } = failure ? FAILURES[failure.kind] : SLOW;
  return h(
    "div.banner.warning",
    { role: "status" },
    h(
      "strong",
      {},
      `These figures are from ${clock(fromMs)}, ${duration((Date.now() - fromMs) / 1000)} ago. ${title}.`,
    ),
    h(
      "p",
      {},
      failure && h("span.cause", {}, sentence(failure.message), " "),
      advice,
      " This page keeps trying.",
    ),
  );
}
