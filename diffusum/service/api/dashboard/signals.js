// A stream's rows: each feature against its expected band, the responsible ones first, and the statistic below.

import { draw, loadPlotly } from "./chart.js";
import { $, html, moment } from "./dom.js";

const FIRST_SHOWN = 6;
let drawn = { key: null, subject: null, all: false };

export async function showSignals(subject, rows, events, threshold, kinds, redraw) {
  const all = drawn.subject === subject && drawn.all;
  const key = JSON.stringify([subject, rows.first, rows.x.length, events.map((event) => event.id), all]);
  if (key === drawn.key || (subject === drawn.subject && matchMedia("(hover: hover)").matches && $("signals").matches(":hover"))) return;
  if (rows.x.length) await loadPlotly();
  drawn = { key, subject, all };

  const blamed = events.findLast((event) => event.type === "alarm" && !event.reason)?.features.map((feature) => feature.name) ?? [];
  const order = [...new Set([...blamed, ...rows.features])].filter((name) => rows.features.includes(name));
  const names = !rows.x.length ? [] : all ? order : order.slice(0, Math.max(FIRST_SHOWN, blamed.length));
  $("all-signals").hidden = !rows.x.length || names.length === order.length;
  $("all-signals").textContent = `Show all ${order.length} features`;
  $("all-signals").onclick = () => { drawn.all = true; redraw(); };
  $("no-signals").hidden = rows.x.length > 0;
  $("legend").hidden = !rows.x.length;

  const axis = axisOf(rows);
  const panels = names.map((name) => ({ ...signal(rows, name, kinds[name]), blamed: blamed.includes(name) }));
  if (names.length) panels.push({ title: "statistic, against its threshold", values: rows.statistic, threshold });
  const marks = marksOf(events, rows.first, axis.at);
  for (const figure of [...$("signals").children].slice(panels.length)) {
    Plotly.purge(figure.lastChild);
    figure.remove();
  }
  panels.forEach((panel, i) => {
    const figure = $("signals").children[i] ?? $("signals").appendChild(html("figure", {}, html("figcaption"), html("div")));
    figure.className = panel.blamed ? "blamed" : "";
    figure.firstChild.textContent = panel.title;
    draw(figure.lastChild, { ...panel, axis, marks, labelled: i === 0, timed: i === 0 || i === panels.length - 1 });
  });
}

function signal(rows, name, column = {}) {
  const [values, expected, spread] = [rows.x, rows.expected, rows.spread].map((table) => table.map((row) => row[rows.features.indexOf(name)]));
  if (column.kind === "category") {
    const seen = [...new Set(values)];
    return { title: `${name} (each of its values has a level)`, values: values.map((value) => (value === null ? null : seen.indexOf(value))) };
  }
  if (column.kind !== "counter") return { title: name + (column.unit ? ` (${column.unit})` : ""), values, band: { expected, spread } };
  const rises = (series) => series.map((value, i) => (i && expected[i] !== null && values[i - 1] !== null ? value - values[i - 1] : null));
  return { title: `${name} (its rise in a row)`, values: rises(values), band: { expected: rises(expected), spread } };
}

// Rows without times that were sent from a file all arrived at once, and are better shown by their numbers.
function axisOf({ time, first }) {
  const dates = time.map(moment);
  const rising = dates.every((date, i) => date && (!i || date >= dates[i - 1]));
  if (!rising || new Set(dates.map(Number)).size < 0.4 * dates.length) return { type: "linear", prefix: "row ", at: time.map((_, i) => first + i) };
  return { type: "date", at: dates.map((date) => new Date(date - 60000 * date.getTimezoneOffset()).toISOString().slice(0, -1)) };
}

function marksOf(events, first, places) {
  const marks = events.filter((event) => event.change !== "silent").flatMap((event) =>
    event.type === "cleared" ? [["cleared", event.index]] : event.reason === "escalated" ? [] : [["onset", event.onset], ["alarm", event.index]]);
  return marks.filter(([, row]) => row >= first && row < first + places.length).map(([kind, row]) => ({ kind, at: places[row - first] }));
}
