// Keeps the document equal to a description of it, and touches only what differs, so that a
// refresh keeps scroll, focus and selection. A string only ever becomes a text node or an
// attribute's value.

const SVG = "http://www.w3.org/2000/svg";

/** What each element was last made from. @type {WeakMap<Node, Sketch>} */
const sketches = new WeakMap();

/**
 * Describes an element. After its tag come its classes: `div.card.wide`. The attribute `key` tells
 * it from its siblings when their order changes.
 * @param {string} selector
 * @param {Attributes} attributes
 * @param {...Content} content
 * @returns {Sketch}
 */
export function h(selector, attributes = {}, ...content) {
  const [tag, ...classes] = selector.split(".");
  const names = [...classes, attributes.class].filter(Boolean).join(" ");
  return { tag, attributes: { ...attributes, class: names || null }, children: flatten(content) };
}

/**
 * @param {Content} content
 * @returns {(Sketch | string)[]}
 */
function flatten(content) {
  return Array.isArray(content) ? content.flatMap(flatten) : content ? [content] : [];
}

/**
 * Makes `content` the children of `parent`.
 * @param {Element} parent
 * @param {Content} content
 */
export function patch(parent, content) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes) {
    const kind = kindOf(sketches.get(node) ?? "");
    spare.set(kind, [...(spare.get(kind) ?? []), node]);
  }
  const wanted = flatten(content).map((child) => {
    const node = spare.get(kindOf(child))?.shift() ?? create(parent, child);
    if (typeof child !== "string") {
      update(/** @type {HTMLElement} */ (node), child);
    } else if (node.nodeValue !== child && !isSelected(node)) {
      node.nodeValue = child;
    }
    return node;
  });
  for (const node of [...spare.values()].flat()) node.remove();

  let next = parent.firstChild;
  for (const node of wanted) {
    // Moving a node ends its focus and selection, so the others move around it.
    if (node === next || (node.parentNode && isInUse(node) && follows(node, next))) {
      next = node.nextSibling;
    } else {
      parent.insertBefore(node, next);
    }
  }
}

/**
 * Only a node of the same kind is reused.
 * @param {Sketch | string} child
 */
function kindOf(child) {
  if (typeof child === "string") return "";
  return `${child.tag} ${child.attributes.key ?? String(child.attributes.class).split(" ")[0]}`;
}

/**
 * @param {Element} parent
 * @param {Sketch | string} child
 * @returns {ChildNode}
 */
function create(parent, child) {
  if (typeof child === "string") return document.createTextNode(child);
  const isSvg = child.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

/**
 * @param {HTMLElement} element
 * @param {Sketch} sketch
 */
function update(element, sketch) {
  const before = sketches.get(element)?.attributes ?? {};
  for (const name of Object.keys({ ...before, ...sketch.attributes })) {
    const value = sketch.attributes[name];
    if (name === "value") {
      // What is being typed is newer than a sketch that has not changed.
      const isNewer = value !== before[name] || element !== document.activeElement;
      if (isNewer && Reflect.get(element, name) !== value) Reflect.set(element, name, value);
    } else if (value === before[name] || name === "key") {
      continue;
    } else if (name.startsWith("on")) {
      Reflect.set(element, name, value);
    } else if (name === "style") {
      // The content security policy forbids the attribute, and allows this.
      element.style.cssText = String(value ?? "");
    } else if (value === null || value === undefined || value === false) {
      element.removeAttribute(name);
    } else {
      element.setAttribute(name, String(value));
    }
  }
  sketches.set(element, sketch);
  patch(element, sketch.children);
}

/** @param {Node} node */
function isSelected(node) {
  const selection = getSelection();
  return selection?.type === "Range" && selection.containsNode(node, true);
}

/** @param {Node} node */
function isInUse(node) {
  return node.contains(document.activeElement) || isSelected(node);
}

/**
 * @param {Node} node
 * @param {Node | null} other
 */
function follows(node, other) {
  return Boolean(other && other.compareDocumentPosition(node) & Node.DOCUMENT_POSITION_FOLLOWING);
}
