// The page of a stream, and that of one of its incidents, which outlasts the stream's rows and the stream itself.

import { showFeedback } from "./feedback.js";
import { request, streamPath, unlessAbsent } from "./api.js";
import { $, badge, chips, count, eventLine, facts, html, kindOf, sentence, show, statusBadge, streamLink, when } from "./dom.js";
import { rulesTable, settingFacts } from "./settings.js";
import { showSignals } from "./signals.js";

const NO_ROWS = { features: [], first: 0, time: [], x: [] };
const kindsOfModel = new Map();

async function kinds(model) {
  if (!kindsOfModel.has(model)) {
    const card = await unlessAbsent(request(`v1/models/${encodeURIComponent(model)}`));
    kindsOfModel.set(model, Object.assign(Object.create(null), card?.reading.columns));
  }
  return kindsOfModel.get(model);
}

export async function refreshDetail(stream, incidentId, recentEvents, refresh) {
  const path = streamPath(stream);
  const [history, incident, rows] = await Promise.all([
    request(`${path}/history`),
    incidentId ? request(`${path}/incidents/${encodeURIComponent(incidentId)}`) : null,
    request(`${path}/rows`, incidentId && !incidentId.includes("-silent-") ? { incident: incidentId } : {}),
  ].map(unlessAbsent));
  const subject = incidentId ? incident : history;
  show($("stream-name"), incidentId ? html("a", { href: streamLink(stream) }, stream) : document.createTextNode(stream));
  $("stream-body").hidden = !subject;
  $("stream-note").textContent = subject ? "" : incidentId ? "There is no such incident. It may have expired." : "There is no such stream. It may have been deleted.";
  show($("stream-status"), subject && (incident ? badge(incident.open ? kindOf(incident.escalated ?? incident.alarm) : "ended") : statusBadge(history.state)));
  showFeedback(stream, subject && history?.state, incident, refresh);
  if (!subject) return;

  const events = incident ? [incident.alarm, incident.escalated, incident.cleared].filter(Boolean) : eventsOf(history, recentEvents);
  $("account").textContent = incident ? sentence(incident.escalated ?? incident.alarm) : "";
  show($("facts"), facts(incident ? incidentFacts(incident) : streamFacts(history)));
  show($("labels"), chips((incident?.alarm ?? history.state).labels));
  show($("rules"), !incident && rulesTable(history.rules));
  show($("incidents"), incident ? [] : listed(history, events));
  const { model, threshold } = incident?.alarm ?? history.state;
  await showSignals(location.hash, rows ?? NO_ROWS, events, threshold, await kinds(model), refresh);
}

function eventsOf({ state, incidents, event_prefix }, recentEvents) {
  const own = recentEvents.filter((event) => event.stream === state.stream && event.id.startsWith(event_prefix));
  return [...new Map([...incidents, ...own].map((event) => [event.id, event])).values()].sort((a, b) => a.index - b.index);
}

function listed({ incidents, excused }, events) {
  const last = events.findLast((event) => event.type === "alarm");
  const lines = incidents.length ? incidents.map((event) => eventLine(event, kindOf(event), false)) : [last && eventLine(last, "ended", false)];
  return [...lines, ...excused.map((event) => eventLine(event, "excused", false))];
}

const streamFacts = ({ state, settings_from }) => [
  state.watch && ["Watch", state.watch],
  ...settingFacts(state, settings_from),
  ["Rows", count(state.count)],
  ["Missing values", count(state.missing)],
  ["Last row", state.last_seen ? when(state.last_seen) : "never"],
  state.paused_until && ["Paused until", when(state.paused_until)],
];

const incidentFacts = ({ alarm, escalated, cleared }) => [
  ["Severity", (escalated ?? alarm).severity],
  alarm.watch && ["Watch", alarm.watch],
  ["Change", alarm.change],
  ["Began", `${when(alarm.onset_time)} · row ${count(alarm.onset)}`],
  ["Raised", `${when(alarm.time)} · row ${count(alarm.index)}`],
  escalated && ["Escalated from a warning", `${when(escalated.time)} · row ${count(escalated.index)}`],
  cleared && [`Ended, ${cleared.reason.replace("_", " ")}`, `${when(cleared.time)} · row ${count(cleared.index)}`],
  ["Model", alarm.model],
];
