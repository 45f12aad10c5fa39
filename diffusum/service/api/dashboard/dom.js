// Builds elements. Strings always become text nodes, so no stream or feature name is ever markup.

export const $ = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child != null && child !== false && child !== ""));
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

// Changes only what differs, so that a refresh doesn't take away focus or a click under way.
export function show(parent, ...children) {
  const wanted = children.flat().filter(Boolean);
  wanted.forEach((node, position) => patch(parent, parent.childNodes[position], node));
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patch(parent, old, node) {
  if (!old) parent.append(node);
  else if (old.isEqualNode(node)) return;
  else if (old.nodeName === node.nodeName && old.attributes && old.href === node.href) {
    for (const { name } of [...old.attributes]) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) old.setAttribute(name, value);
    show(old, ...node.childNodes);
  } else old.replaceWith(node);
}

export const badge = (status) => html("span", { class: `badge ${status}` }, status);
export const statusBadge = (state) =>
  badge(state.paused_until ? "paused" : state.status === "ok" && state.learning ? "learning" : state.status);
export const count = (value) => Math.round(value).toLocaleString("en");
export const streamLink = (...parts) => `#/streams/${parts.map(encodeURIComponent).join("/")}`;
export const groupLink = (...parts) => `#/groups/${parts.map(encodeURIComponent).join("/")}`;
export const facts = (pairs) => pairs.filter(Boolean).map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value)));

export const chips = (labels) => Object.entries(labels).map(([name, value]) => html("span", { class: "chip" }, html("bdi", { class: "quiet" }, name), " ", html("bdi", {}, value)));

// A critical alarm is just an alarm, as they all are without a page budget.
export const kindOf = (event) =>
  event.type !== "alarm" ? event.type : event.reason === "escalated" ? "escalated" : event.severity === "warning" ? "warning" : "alarm";

// An event from an earlier version has no summary.
export const sentence = (event) => event.summary.slice(event.stream.length + 2) || `${event.change}: ${describeFeatures(event.features)}`;

// Its watch, and its severity unless the badge says that.
function aside({ watch, severity }, status) {
  const said = ["alarm", "warning"].includes(status) || (severity === "critical" && !watch);
  const parts = [watch, !said && severity].filter(Boolean);
  return parts.length > 0 && html("small", { class: "quiet" }, ` · ${parts.join(" · ")}`);
}

// It leads to the event's incident.
export const eventLine = (event, status = kindOf(event), named = true) => html(
  "a",
  { class: `event${named ? "" : " own"}`, href: streamLink(event.stream, event.incident) },
  badge(status),
  named && html("b", {}, event.stream),
  html("span", { class: "what" }, sentence(event), aside(event, status)),
  html("span", { class: "quiet" }, when(event.time)),
);

export const describeFeatures = (features) =>
  features.map((feature) => `${feature.name} ${feature.direction}`).join(", ");

export function bar(share, tone = "") {
  const filled = html("div");
  filled.style.width = `${Math.min(100, 100 * share).toFixed(0)}%`;
  return html("div", { class: `bar ${tone}` }, filled);
}

// A sender's own `time` may be anything. An ISO date and an epoch number, in any of four units, are moments.
export function moment(time) {
  const unit = typeof time === "number" && [1, 1e3, 1e6, 1e9].find((size) => time >= 1e8 * size && time < 1e11 * size);
  const date = unit ? new Date((1000 * time) / unit) : /^\d{4}-\d\d-\d\d[T ]/.test(time) && new Date(time.replace(" ", "T"));
  return date && !Number.isNaN(date.getTime()) ? date : null;
}

export function when(time) {
  const date = moment(time);
  if (!date) return String(time ?? "");
  const style = date.toDateString() === new Date().toDateString() ? {} : { dateStyle: "medium" };
  return date.toLocaleString([], { ...style, timeStyle: "medium", hourCycle: "h23" });
}
