// Where in the dashboard the browser is. The address holds all of it, as `#/PAGE?QUERY`, so every
// search, order and page can be bookmarked.

/** @returns {{page: string, query: Query}} */
export function current() {
  const [, page, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { page: page || "overview", query: Object.fromEntries(new URLSearchParams(query)) };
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
