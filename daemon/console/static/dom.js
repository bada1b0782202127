// Builds elements from data, and brings the page up to date without losing focus or scroll.
// A string only ever becomes a text node or an attribute's value, never markup.

import { titleOf } from "./words.js";

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((each) => each != null && each !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Give `parent` these children. One with the same `data-key` as before stays the same element. */
export function show(parent, ...children) {
  const focused = document.activeElement;
  merge(parent, html("div", {}, children));
  if (focused === document.activeElement || !focused) return;
  // When a button goes, the keyboard stays in its panel.
  if (focused.isConnected) focused.focus({ preventScroll: true });
  else parent.querySelector("[tabindex='0']")?.focus({ preventScroll: true });
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function merge(parent, model) {
  const spare = new Map();
  for (const node of parent.childNodes) {
    if (!spare.get(keyOf(node))?.push(node)) spare.set(keyOf(node), [node]);
  }
  const wanted = [...model.childNodes].map((node) => {
    const old = spare.get(keyOf(node))?.shift();
    return old ? updated(old, node) : node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  wanted.forEach((node, at) => {
    if (parent.childNodes[at] !== node) parent.insertBefore(node, parent.childNodes[at] ?? null);
  });
}

function updated(node, model) {
  if (node.isEqualNode(model)) return node;
  if (node.nodeType === Node.TEXT_NODE) {
    node.data = model.data;
    return node;
  }
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  merge(node, model);
  return node;
}

export const heading = (title, ...aside) =>
  html("div", { class: "title" }, html("h2", {}, title), html("span", { class: "aside" }, aside));

export const remark = (...text) => html("p", { class: "remark" }, text);

/** A name that starts with ">" is that of a column of figures. */
export function table(names, rows) {
  const head = names.map((name) =>
    html("th", { class: name[0] === ">" && "figure" }, name.replace(/^>/, "")),
  );
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows));
}

export const cell = (...content) => html("td", {}, content);
export const figure = (...content) => html("td", { class: "figure" }, content);

/** Each severity has its own shape, so that colour is never the only sign. */
export const mark = (severity) =>
  severity ? html("span", { class: `mark ${severity}`, role: "img", "aria-label": severity }) : null;

/** What makes an element open the detail of a limit. */
export const opens = ({ kind, element }) => ({
  "data-do": "detail",
  "data-kind": kind,
  "data-element": element,
});

export const link = (limit, text = titleOf(limit.element)) =>
  html("button", { class: "link", title: titleOf(limit.element), ...opens(limit) }, text);

/** A bar that is filled to a share between 0 and 1. */
export const bar = (share) =>
  svg(
    "svg",
    { class: "bar", viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": "true" },
    svg("rect", { width: (100 * Math.min(Math.max(share, 0), 1)).toFixed(0), height: 1 }),
  );
