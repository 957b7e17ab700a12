// Ids, names and notes come from outside. They reach the page only as text nodes and attribute values.

export const $ = (id) => document.getElementById(id);

const SVG = new Set(["svg", "path", "text"]);

// Children may be text, nodes, or lists of them. Null and false are left out, as attributes too.
export function h(tag, attributes, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (value !== null && value !== undefined && value !== false) set(node, name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function set(node, name, value) {
  if (name === "style") node.style.cssText = value; // the content security policy forbids it as an attribute
  else node.setAttribute(name, value);
}

// Changes only what differs, so that a refresh leaves the focus and the selection where they are.
export function show(parent, ...children) {
  const focused = document.activeElement;
  patch(parent, [...h("div", null, children).childNodes]);
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

const keyOf = (node) => `${node.nodeName} ${node.id ?? ""} ${node.dataset?.key ?? ""}`;

function patch(parent, wanted) {
  const spare = new Map();
  for (const node of parent.childNodes) (spare.get(keyOf(node)) ?? spare.set(keyOf(node), []).get(keyOf(node))).push(node);
  const nodes = wanted.map((node) => updated(spare.get(keyOf(node))?.shift(), node));
  for (const node of [...spare.values()].flat()) node.remove();
  nodes.forEach((node, at) => parent.childNodes[at] === node || parent.insertBefore(node, parent.childNodes[at] ?? null));
}

function updated(old, node) {
  if (!old) return node;
  if (node.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) set(old, name, value);
  patch(old, [...node.childNodes]);
  return old;
}

// A column is its title, or its title and its class.
export function table(columns, rows, className = null) {
  const [titles, classes] = [0, 1].map((part) => columns.map((column) => [column].flat()[part]));
  return h("table", { class: className },
    h("thead", null, h("tr", null, titles.map((title, at) => h("th", { class: classes[at] }, title)))),
    h("tbody", null, rows.map(({ key, current, cells }) => h("tr", { "data-key": key, "aria-current": current && "true" },
      cells.map((cell, at) => h("td", { class: classes[at] }, cell))))));
}

export const card = (title, beside, ...content) =>
  h("section", { class: "card" }, h("div", { class: "bar" }, h("h2", null, title), beside), content);

export const tile = (title, figure, remark, isWrong) =>
  h("div", { class: isWrong ? "tile unwell" : "tile", "data-key": title }, title, h("b", null, figure), h("small", null, remark));

export const choice = (text, href, isCurrent, label) =>
  h("a", { href, "aria-current": isCurrent && "true", "aria-label": label, role: !href && "link", "aria-disabled": !href && "true" }, text);

export const key = (kind, text) => h("span", { class: "key" }, h("i", { class: kind }), text);
