// One stream: its state, its recent statistic and the features responsible.

import { request } from "./api.js";
import { chart } from "./chart.js";
import { $, bar, count, facts, html, show, statusBadge, when } from "./dom.js";

const path = (stream) => `v1/streams/${encodeURIComponent(stream)}`;

export const resetStream = (stream) => request(`${path(stream)}/reset`, {}, "POST");

export async function refreshDetail(stream, recentEvents) {
  $("detail").hidden = stream === null;
  if (stream === null) return;
  const history = await request(`${path(stream)}/history`).catch((error) => {
    if (![404, 422].includes(error.status)) throw error;
  });
  $("stream-name").textContent = stream;
  $("stream-body").hidden = $("reset").hidden = !history;
  $("stream-note").textContent = history ? "" : "There is no such stream. It may have been deleted.";
  show($("stream-status"), history && statusBadge(history.state));
  if (!history) return;

  const { state, incidents } = history;
  const own = recentEvents.filter((event) => event.stream === stream && event.id.startsWith(history.event_prefix));
  const events = [...new Map([...incidents, ...own].map((event) => [event.id, event])).values()];
  events.sort((a, b) => a.index - b.index);
  show($("facts"), facts([
    ["Model", state.model],
    ["Rows", count(state.count)],
    ["Statistic", `${state.statistic.toFixed(1)} of ${state.threshold.toFixed(1)}`],
    ["False alarms", `1 in ${count(state.arl)} rows`],
    ["Missing values", count(state.missing)],
    ["Last row", state.last_seen ? when(state.last_seen) : "never"],
  ]));
  show($("chart"), plot(history, events));
  const lastAlarm = events.findLast((event) => event.type === "alarm");
  show($("incidents"), incidents.length ? incidents.slice(0, 10).map((event) => explain(event, "")) : lastAlarm && explain(lastAlarm, "Last alarm: "));
}

function plot({ state, rows, spans, span_rows, incidents }, events) {
  if (!rows.length) return html("p", { class: "empty" }, "No rows yet.");
  const outOfView = incidents.some((event) => event.onset < rows[0][0]);
  const coarse = $("range").value === "spans" || ($("range").value === "auto" && outOfView);
  // A span's peak is drawn at its last row, so that the line never rises before the rows that raised it.
  const peaks = spans.map(([row, peak]) => [Math.min(row + span_rows, state.count) - 1, peak]);
  return chart(coarse ? peaks : rows, state.threshold, events, state.count - 1, $("chart").clientWidth);
}

function explain(event, prefix) {
  const heading = event.type === "silent"
    ? `Silent: no rows after row ${count(event.index)}, noticed at ${when(event.time)}`
    : `${prefix}${event.change} since row ${count(event.onset)}, raised at row ${count(event.index)} (${when(event.time)})`;
  const features = event.features.map(({ name, direction, share }) =>
    html("div", { class: "feature" }, html("span", {}, name), html("span", { class: "quiet" }, direction), bar(share, "alarm"), `${Math.round(100 * share)}%`));
  return html("div", { class: "incident" }, html("h3", {}, heading), features);
}
