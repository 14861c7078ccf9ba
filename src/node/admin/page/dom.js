// Builds elements. A string only ever becomes text, never markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @param {string} selector A tag, and any classes after dots.
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function html(selector, ...children) {
  const [tag = "", ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  return appendChildren(element, children);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...Child} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  return appendChildren(element, children);
}

/**
 * One figure in a `dl.tiles`.
 * @param {string} kind
 * @param {string} label
 * @param {string} figure
 * @param {string} note
 * @returns {HTMLElement}
 */
export function tile(kind, label, figure, note) {
  return html(`div.${kind}`, html("dt", label), html("dd.figure", figure), html("dd.faint", note));
}

/**
 * @param {number} share From 0 to 1.
 * @returns {SVGElement}
 */
export function bar(share) {
  const filled = svg("rect", { width: `${100 * Math.min(share, 1)}%`, height: "100%" });
  return svg("svg", { class: "bar", "aria-hidden": "true" }, filled);
}

/**
 * Gives `parent` these children. It changes only what differs, so that selected text stays
 * selected.
 * @param {Element} parent
 * @param {Node[]} children
 */
export function patch(parent, children) {
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
  children.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old instanceof Element && fresh instanceof Element && areAlike(old, fresh)) {
      patch(old, [...fresh.childNodes]);
    } else if (!old.isEqualNode(fresh)) old.replaceWith(fresh);
  });
}

/**
 * Whether two elements differ in their children alone.
 * @param {Element} a
 * @param {Element} b
 * @returns {boolean}
 */
function areAlike(a, b) {
  return a.cloneNode().isEqualNode(b.cloneNode());
}

/**
 * @template {Element} T
 * @param {T} parent
 * @param {Child[]} children
 * @returns {T}
 */
function appendChildren(parent, children) {
  for (const child of children) if (child) parent.append(child);
  return parent;
}
