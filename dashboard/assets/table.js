// Tables, and the search, filters, order and pages of a long list. The server does the choosing.

import { h } from "./dom.js";
import { duration, shortened, whole } from "./format.js";
import { badge } from "./parts.js";
import { changed, pageNumber } from "./route.js";
import { empty, loaded } from "./states.js";

const PAGE_ROWS = 25;
/** A list that is older than this says so. Long ones are fetched less often. */
const REMARKABLE_AGE_SECONDS = 5;
/** What a link can narrow a list to, by its whole name. */
const SCOPES = ["node", "drive", "volume", "plan"];

/** @param {Query} query */
function scopesOf(query) {
  return Object.entries(query).filter(([kind, name]) => name && SCOPES.includes(kind));
}

/**
 * What to ask the server for.
 * @param {Query} query
 * @returns {Query}
 */
export function selection(query) {
  const { search = "", only = "", sort = "" } = query;
  const position = { page: String(pageNumber(query)), size: String(PAGE_ROWS) };
  return { search, only, sort, ...Object.fromEntries(scopesOf(query)), ...position };
}

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {(row: Row) => string | number} key
 * @param {string} [order] The order that the rows are in, if the titles may change it.
 */
export function table(columns, rows, key, order) {
  const line = (/** @type {Row} */ row, /** @type {number} */ index) =>
    h(
      "tr",
      { key: key(row) },
      columns.map(({ title, numeric, cell }) =>
        h("td", { class: numeric && "number", "data-title": title }, cell(row, index)),
      ),
    );
  const head = h(
    "thead",
    {},
    h(
      "tr",
      {},
      columns.map((column) => title(column, order)),
    ),
  );
  const style = `--columns: ${columns.length}`;
  return h("div.scroller", { style }, h("table", {}, head, h("tbody", {}, rows.map(line))));
}

/**
 * @template Row
 * @param {Column<Row>} column
 * @param {string | undefined} order
 */
function title({ title, sort, numeric, hint }, order) {
  const attributes = { scope: "col", class: numeric && "number", title: hint };
  if (order === undefined || !sort) return h("th", attributes, title);
  const name = sort.replace("-", "");
  const way = order === name ? "ascending" : order === `-${name}` ? "descending" : null;
  const next = way === "ascending" ? `-${name}` : way === "descending" ? name : sort;
  return h(
    "th",
    { ...attributes, "aria-sort": way },
    h("a", { href: changed({ sort: next, page: "" }) }, title),
  );
}

/**
 * A page of a long list, with its controls.
 * @template Row
 * @template {Page<Row>} Data
 * @param {Reading<Data & Page<Row>> | undefined} reading
 * @param {Query} query
 * @param {{searches: string, none: Content, show: (data: Data) => Content}} list
 */
export function listing(reading, query, { searches, none, show }) {
  return loaded(reading, (data) => {
    const scopes = scopesOf(query);
    const chips = scopes.map(scopeChip);
    if (data.total === 0 && scopes.length === 0) return none;
    if (data.total === 0) {
      const things = scopes.map(([kind, name]) => `${kind} ${shortened(name)}`).join(" and ");
      return [h("div.controls", {}, chips), empty("None", `This list has nothing of ${things}.`)];
    }
    const clear = h("a", { href: changed({ search: "", only: "", page: "" }) }, "Show everything");
    const age = reading?.ageSeconds ?? 0;
    const note = age > REMARKABLE_AGE_SECONDS && ` · as of ${duration(age)} ago`;
    return [
      h("div.controls", {}, searchBox(query, searches), chips, filters(data, query)),
      data.matching === 0
        ? empty("Nothing matches", "Try fewer words. ", clear)
        : [show(data), pager(data, note)],
    ];
  });
}

/** Says what a list is narrowed to, and leads to the whole list. @param {[string, string]} scope */
function scopeChip([kind, name]) {
  const attributes = { href: changed({ [kind]: "", page: "" }), title: "Show the whole list" };
  return h("a.scope.button", { key: kind, ...attributes }, `Only ${kind} ${shortened(name)} ✕`);
}

/**
 * @param {Query} query
 * @param {string} searches
 */
function searchBox(query, searches) {
  const label = `Search by ${searches}`;
  const oninput = (/** @type {Event} */ event) => {
    // Replacing the address keeps each keystroke out of the browser's history.
    location.replace(
      changed({ search: /** @type {HTMLInputElement} */ (event.target).value, page: "" }),
    );
  };
  return h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    maxlength: 256,
    value: query.search ?? "",
    oninput,
  });
}

/**
 * @param {Page<unknown>} page
 * @param {Query} query
 */
function filters({ conditions, total }, { only = "" }) {
  const choice = (/** @type {[string, number]} */ [word, rows]) =>
    h(
      "a",
      {
        key: word,
        href: changed({ only: word, page: "" }),
        "aria-current": word === only && "true",
      },
      word ? badge(word) : "all",
      h("span.quiet", {}, whole(rows)),
    );
  // The chosen condition stays, even when no row has it any more.
  const all = new Map([["", total], ...Object.entries(conditions)]);
  if (!all.has(only)) all.set(only, 0);
  return h("div.filters", {}, [...all].map(choice));
}

/**
 * @param {{page: number, size: number, matching: number}} position
 * @param {Content} [note]
 */
export function pager({ page, size, matching }, note) {
  const last = Math.ceil(matching / size);
  const step = (/** @type {string} */ label, /** @type {number} */ to) => {
    const leads = to >= 1 && to <= last && to !== page;
    return h(
      "a.button",
      { href: leads && changed({ page: String(to) }), "aria-disabled": !leads && "true" },
      label,
    );
  };
  const range = `${whole((page - 1) * size + 1)}–${whole(Math.min(page * size, matching))} of ${whole(matching)}`;
  const steps = [
    step("First", 1),
    step("Previous", page - 1),
    step("Next", page + 1),
    step("Last", last),
  ];
  return h(
    "div.pager",
    {},
    h("span.quiet", {}, range, note),
    last > 1 && h("span.steps", {}, steps),
  );
}
