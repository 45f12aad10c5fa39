// Builds elements. Strings always become text nodes, so no stream or feature name is ever markup.

export const $ = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child != null && child !== false));
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes only what differs, so that a refresh doesn't take away focus or a click under way.
export function show(parent, ...children) {
  const wanted = children.flat().filter(Boolean);
  wanted.forEach((node, position) => patch(parent, parent.childNodes[position], node));
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patch(parent, old, node) {
  if (!old) parent.append(node);
  else if (old.isEqualNode(node)) return;
  else if (old.nodeName === "A" && old.href === node.href) {
    for (const { name } of [...old.attributes]) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) old.setAttribute(name, value);
    show(old, ...node.childNodes);
  } else old.replaceWith(node);
}

export const badge = (status) => html("span", { class: `badge ${status}` }, status);
export const statusBadge = (state) => badge(state.status === "ok" && state.learning ? "learning" : state.status);
export const count = (value) => Math.round(value).toLocaleString("en");
export const streamLink = (id) => `#/streams/${encodeURIComponent(id)}`;
export const facts = (pairs) => pairs.map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value)));

export const describeFeatures = (features) =>
  features.map((feature) => `${feature.name} ${feature.direction}`).join(", ");

export function bar(share, tone = "") {
  const filled = html("div");
  filled.style.width = `${Math.min(100, 100 * share).toFixed(0)}%`;
  return html("div", { class: `bar ${tone}` }, filled);
}

// A sender's own `time` may be anything; only an ISO date is shown as local time.
export function when(time) {
  const date = new Date(time);
  if (!/^\d{4}-\d\d-\d\dT/.test(time) || Number.isNaN(date.getTime())) return String(time ?? "");
  return date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : date.toLocaleString();
}
