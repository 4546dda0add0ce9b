// Plans: their list, the latest round, and a plan's own page with its reasons.

import { h } from "./dom.js";
import {
  NONE,
  bytes,
  change,
  count,
  duration,
  moment,
  ms,
  msOrIdle,
  percent,
  sentence,
  whole,
} from "./format.js";
import {
  actionText,
  badge,
  card,
  code,
  facts,
  heading,
  meter,
  nameLink,
  planLink,
  progressMeter,
} from "./parts.js";
import { address, pageNumber } from "./route.js";
import { empty, loaded } from "./states.js";
import { listing, pager, selection, table } from "./table.js";

/** @type {Record<string, string | undefined>} */
const ORIGINS = {
  planner: "The planner",
  operator: "An operator",
  drain: "A drain",
  rebuild: "A volume that lacks a replica",
};

export const NO_PLANS = empty(
  "No plans yet",
  "The planner makes one when a move would pay for its copy. To see what it would do now, run ",
  code("ballast plan compute"),
  ".",
);

/** @type {Column<Plan>[]} */
const COLUMNS = [
  { title: "Plan", sort: "-id", cell: (plan) => planLink(plan.id) },
  { title: "State", cell: (plan) => badge(plan.state) },
  {
    title: "Summary",
    cell: (plan) =>
      h("div.prose", {}, plan.summary, plan.detail && h("div.quiet", {}, sentence(plan.detail))),
  },
  {
    title: "Predicted response",
    numeric: true,
    hint: "The cluster's mean response before and after, by the model",
    cell: (plan) => change(plan.predicted),
  },
  {
    title: "Measured response",
    numeric: true,
    hint: "The same, as agents timed it",
    cell: (plan) => change(plan.measured) + (plan.sharedWithPlanIds.length > 0 ? " (shared)" : ""),
  },
  { title: "Copies", sort: "-size", numeric: true, cell: (plan) => bytes(plan.bytes) },
  { title: "Made", numeric: true, cell: (plan) => moment(plan.createMs) },
];

/**
 * @param {Plan[]} plans
 * @param {string} [order]
 */
export function planTable(plans, order) {
  return table(COLUMNS, plans, (plan) => plan.id, order);
}

/** @param {Rejected[]} candidates */
function rejectedTable(candidates) {
  const effect = (/** @type {number} */ gainMs) =>
    Math.abs(gainMs) < 0.005
      ? "about the same"
      : `${ms(Math.abs(gainMs))} ${gainMs > 0 ? "lower" : "higher"}`;
  /** @type {Column<Rejected>[]} */
  const columns = [
    { title: "Candidate", cell: ({ candidate }) => h("div.prose", {}, candidate) },
    { title: "Why not", cell: ({ reason }) => h("div.prose", {}, sentence(reason)) },
    { title: "Mean response would be", numeric: true, cell: ({ gainMs }) => effect(gainMs) },
  ];
  return table(columns, candidates, ({ candidate }) => candidate);
}

/** What the planner last decided. @param {Cluster} cluster */
export function roundText({ round }) {
  if (!round) return null;
  const outcome = round.planId ? ["it made ", planLink(round.planId), "."] : round.emptyReason;
  return (
    outcome &&
    h(
      "p.round",
      {},
      round.timeMs !== null && h("span.quiet", {}, `Latest round, ${moment(round.timeMs)}: `),
      outcome,
    )
  );
}

/** @type {View} */
export const plans = {
  tab: "plans",
  sources: (query) => ({ plans: selection(query) }),
  render: (cluster, readings, query) => [
    roundText(cluster) &&
      card(
        "Planner",
        null,
        roundText(cluster),
        rejectedDetails("Candidates that it rejected", cluster.round?.rejected ?? []),
      ),
    card(
      "Plans",
      null,
      listing(readings.plans, query, {
        searches: "summary or trace ID",
        none: NO_PLANS,
        show: (page) => planTable(page.rows, query.sort ?? "-id"),
      }),
    ),
  ],
};

/**
 * @param {string} title
 * @param {Rejected[]} candidates
 */
function rejectedDetails(title, candidates) {
  const summary = h("summary", {}, `${title} (${candidates.length})`);
  return candidates.length > 0 && h("details", {}, summary, rejectedTable(candidates));
}

/** @type {View} */
export const plan = {
  tab: "plans",
  fault: ({ id = "" }) =>
    !/^\d{1,19}$/.test(id) &&
    (id ? `There is no plan “${id}”: plans have numbers.` : "The address names no plan."),
  sources: (query) => ({ plan: { id: query.id, page: String(pageNumber(query)) } }),
  render: (_, readings) =>
    loaded(readings.plan, (plan) => [
      heading("plans", `Plan ${plan.id}`, [plan.state]),
      plan.state === "proposed" &&
        h(
          "div.banner.warning",
          {},
          h("strong", {}, "This plan waits for approval"),
          h(
            "p",
            {},
            "Start it with ",
            code(`ballast plan approve ${plan.id}`),
            ", or decline it with ",
            code(`ballast plan cancel ${plan.id}`),
            ".",
          ),
        ),
      plan.state === "running" && plan.progress && progressCard(plan, plan.progress),
      h(
        "div.halves",
        {},
        card("Summary", null, planFacts(plan)),
        plan.origin !== "rebuild" && card("The cluster's mean response", null, comparison(plan)),
      ),
      card("Steps", plan.progress && jobsLink(plan), stepList(plan)),
      plan.rejected.length > 0 && card("Rejected candidates", null, rejectedTable(plan.rejected)),
    ]),
};

/** @param {Plan} plan */
function jobsLink({ id }) {
  return h("a.whole", { href: address("jobs", { plan: String(id) }) }, "Its jobs →");
}

/**
 * @param {PagedPlan} plan
 * @param {Progress} progress
 */
function progressCard(plan, progress) {
  const steps = `${whole(plan.doneStepCount)} of ${count(plan.stepCount, "step")} done`;
  return card(
    "Progress",
    [h("span.quiet.push", {}, steps), jobsLink(plan)],
    progressMeter(progress),
  );
}

/** @param {Plan} plan */
function planFacts(plan) {
  return [
    h("p.prose", {}, plan.summary),
    facts([
      ["Outcome", plan.detail && sentence(plan.detail)],
      ["Wanted by", ORIGINS[plan.origin]],
      ["Made", moment(plan.createMs)],
      ["Ended", plan.endMs !== null && moment(plan.endMs)],
      ["Copies", `${bytes(plan.bytes)} in ${count(plan.stepCount, "step")}`],
      ["Trace ID", plan.traceId ? code(plan.traceId) : h("span.quiet", {}, "Not traced")],
    ]),
  ];
}

/** Predicted against measured, on one scale. @param {Plan} plan */
function comparison({ predicted, measured, sharedWithPlanIds, state }) {
  const top = Math.max(
    ...[predicted, measured].flatMap((effect) => [effect.beforeMs ?? 0, effect.afterMs ?? 0]),
  );
  const missing = state === "proposed" || state === "running" ? "Not measured yet" : "Not measured";
  const bar = (/** @type {string} */ when, /** @type {number | null} */ value) => [
    h("span.quiet", {}, when),
    value === null
      ? h("span.quiet", {}, missing)
      : meter({ [when]: top > 0 ? value / top : 0 }, h("span.amount", {}, msOrIdle(value))),
  ];
  const pair = (/** @type {string} */ source, /** @type {Effect} */ { beforeMs, afterMs }) => {
    const gain = beforeMs && afterMs !== null ? 1 - afterMs / beforeMs : null;
    const verdict = gain !== null && `${percent(Math.abs(gain))} ${gain >= 0 ? "lower" : "higher"}`;
    return h(
      "div.pair",
      {},
      h("div.source", {}, h("strong", {}, source), h("div.quiet", {}, verdict)),
      bar("before", beforeMs),
      bar("after", afterMs),
    );
  };
  return [
    pair("Predicted", predicted),
    pair("Measured", measured),
    sharedWithPlanIds.length > 0 &&
      h("p", {}, `Shared with the plans that ran meanwhile: ${sharedWithPlanIds.join(", ")}.`),
    h(
      "p.legend",
      {},
      "Agents time requests just before the plan starts and just after it is done, so other plans and changes in load count too.",
    ),
  ];
}

/** @param {PagedPlan} plan */
function stepList({ steps, stepCount, page, size }) {
  return [
    h(
      "ol.plan-steps",
      {},
      steps.map((step, at) => stepItem(step, (page - 1) * size + at + 1)),
    ),
    stepCount > size && pager({ page, size, matching: stepCount }),
  ];
}

/** @type {Column<Step["drives"][0]>[]} */
const EFFECT_COLUMNS = [
  { title: "Drive", cell: ({ drive }) => nameLink("drive", drive) },
  {
    title: "Peak utilization",
    numeric: true,
    cell: (on) => `${percent(on.utilizationBefore)} → ${percent(on.utilizationAfter)}`,
  },
  { title: "Predicted response", numeric: true, cell: ({ response }) => change(response) },
];

/**
 * @param {Step} step
 * @param {number} number
 */
function stepItem(step, number) {
  const reasons = facts([
    [`Job ${step.jobId}`, step.progress && progressMeter(step.progress)],
    ["Why", step.reason],
    [
      "Predicted",
      change(step.predicted) !== NONE && `The cluster's mean response: ${change(step.predicted)}`,
    ],
    ["Cost", `${bytes(step.action.bytes)} to copy, in ${duration(step.copySeconds)}`],
    ["Pays back", step.paybackSeconds !== null && `${duration(step.paybackSeconds)} after it ends`],
    ["Waits for", step.waitsFor.map((position) => `step ${position + 1}`).join(", ")],
  ]);
  return h(
    "li",
    { key: number },
    h(
      "h3",
      {},
      h("span.ordinal", {}, String(number)),
      h("span", {}, actionText(step.action)),
      step.jobState && badge(step.jobState),
    ),
    h(
      "div.step-body",
      {},
      reasons,
      step.drives.length > 0 && table(EFFECT_COLUMNS, step.drives, ({ drive }) => drive),
    ),
    rejectedDetails("Rejected alternatives", step.rejected),
  );
}
