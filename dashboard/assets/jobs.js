// Jobs: those in progress, and the list of recent ones.

import { h } from "./dom.js";
import { NONE, bytes, count, duration, moment, sentence } from "./format.js";
import { actionText, badge, card, code, planLink, progressMeter } from "./parts.js";
import { empty } from "./states.js";
import { listing, selection, table } from "./table.js";

/** @param {Job} job */
function progress({ movedBytes, action, endMs }) {
  if (action.bytes === 0 && endMs === null) return h("span.quiet", {}, "Starting");
  return progressMeter({ movedBytes, totalBytes: action.bytes });
}

/** @param {Job} job */
function detail({ detail, retries }) {
  const failures = retries > 0 && ` ${count(retries, "attempt")} failed.`;
  return (detail || failures) && h("div.quiet", {}, detail && sentence(detail), failures);
}

/** Jobs in a narrow card. @param {Job[]} jobs */
export function jobList(jobs) {
  const item = (/** @type {Job} */ job) =>
    h(
      "li",
      { key: job.id },
      h("div", {}, actionText(job.action)),
      h(
        "div.job-line",
        {},
        badge(job.state),
        job.endMs === null
          ? progress(job)
          : h("span.quiet", {}, `${bytes(job.movedBytes)}, ended ${moment(job.endMs)}`),
        planLink(job.planId),
      ),
      detail(job),
    );
  return h("ul.jobs", {}, jobs.map(item));
}

/** @type {Column<Job>[]} */
const COLUMNS = [
  { title: "Job", sort: "-id", cell: (job) => String(job.id) },
  { title: "State", cell: (job) => badge(job.state) },
  { title: "Action", cell: (job) => h("div.prose", {}, actionText(job.action), detail(job)) },
  { title: "Copied", sort: "-size", cell: progress },
  { title: "Started", numeric: true, cell: (job) => moment(job.startMs) },
  {
    title: "Took",
    numeric: true,
    cell: ({ startMs, endMs }) => (startMs && endMs ? duration((endMs - startMs) / 1000) : NONE),
  },
  { title: "Why", cell: (job) => planLink(job.planId) },
];

export const NO_JOBS = empty(
  "Nothing has moved yet",
  "A job starts when a plan runs, or with ",
  code("ballast volume move"),
  ".",
);

/** @type {View} */
export const jobs = {
  tab: "jobs",
  sources: (query) => ({ jobs: selection(query) }),
  render: (_, readings, query) =>
    card(
      "Jobs",
      h("span.quiet", {}, "Those in progress, and the newest 1,000"),
      listing(readings.jobs, query, {
        searches: "volume, drive or kind",
        none: NO_JOBS,
        show: (page) => table(COLUMNS, page.rows, (job) => job.id, query.sort ?? ""),
      }),
    ),
};
