// Where in the dashboard the browser is. The address holds all of it, as `#/PAGE?QUERY`, so every
// search, order and page can be bookmarked.

/** Longer than any name, and short enough that the server takes the request. */
const MAX_VALUE_LETTERS = 600;

/** @returns {{page: string, query: Query}} */
export function current() {
  const [, page, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const pairs = [...new URLSearchParams(query)];
  const cut = pairs.map(([key, value]) => [key, value.slice(0, MAX_VALUE_LETTERS)]);
  return { page: page || "overview", query: Object.fromEntries(cut) };
}

/**
 * @param {string} page
 * @param {Query} query
 */
export function address(page, query = {}) {
  const text = String(new URLSearchParams(Object.entries(query).filter(([, value]) => value)));
  return `#/${page}${text && "?"}${text}`;
}

/** The present address with some of its query changed. @param {Query} changes */
export function changed(changes) {
  const { page, query } = current();
  return address(page, { ...query, ...changes });
}

/** The number of the page that a query asks for, whatever was typed. @param {Query} query */
export function pageNumber(query) {
  return /^[1-9]\d{0,8}$/.test(query.page ?? "") ? Number(query.page) : 1;
}
