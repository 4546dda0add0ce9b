// Brings Back and Forward to where the reader was. The browser cannot, because a page is still
// empty when it tries.

history.scrollRestoration = "manual";

/** How far each entry of the history was scrolled when it was left. @type {Map<number, number>} */
const positions = new Map();
/** The key of the present entry, which is also its state. */
let entry = 0;
/** Where to be once the page has filled in. @type {number | undefined} */
let wanted;

/**
 * Notes a change of address, before anything is drawn for it.
 * @param {boolean} isOtherPage It is more than a new search, order or page of a list.
 */
export function enterAddress(isOtherPage) {
  positions.set(entry, wanted ?? scrollY);
  if (history.state === null) history.replaceState(Math.random(), "");
  entry = history.state;
  wanted = positions.get(entry);
  if (isOtherPage) scrollTo(0, 0);
}

/** @param {boolean} isWhole Every part of the page has been drawn. */
export function restoreScroll(isWhole) {
  if (wanted !== undefined) scrollTo(0, wanted);
  if (isWhole) wanted = undefined;
}
