// What an operator can do to a stream, and say of an incident.

import { request, streamPath } from "./api.js";
import { $, html, show, when } from "./dom.js";

export function showFeedback(stream, state, incident, refresh) {
  const path = streamPath(stream);
  const act = async (route, body, method = "POST") => {
    $("refusal").textContent = await request(route ? `${path}/${route}` : path, {}, method, body).then(() => "", (error) => `Not done. ${error.message}`);
    refresh();
  };
  if ($("refusal").dataset.page !== location.hash) $("refusal").textContent = $("note").value = $("fault-name").value = "";
  $("refusal").dataset.page = location.hash;

  $("stream-actions").hidden = !state || incident?.alarm.type === "alarm";
  $("pause").textContent = state?.paused_until ? "Resume" : "Pause";
  $("pause-for").hidden = Boolean(state?.paused_until);
  $("pause").onclick = () => act("pause", { for_s: state.paused_until ? 0 : Number($("pause-for").value) });
  $("reset").onclick = () => confirm(`Reset ${stream}? Its sums return to zero and any incident ends.`) && act("reset");
  $("delete").onclick = () => confirm(`Delete ${stream}, and all that it has learned?`) && act("", undefined, "DELETE");
  $("accept").onclick = $("accept-stream").onclick = () => confirm(`Make what ${stream} does now its normal?`) && act("accept");

  $("answers").hidden = incident?.alarm.type !== "alarm";
  if ($("answers").hidden) return;
  const { alarm, feedback, accepted } = incident;
  const say = (verdict, name) => act("feedback", { incident: alarm.incident, verdict, name, note: $("note").value || null });
  $("accept").hidden = !incident.open;
  $("false-alarm").hidden = $("fault").hidden = $("note").hidden = Boolean(feedback) || incident.excused;
  $("undo").hidden = !$("fault").hidden;
  $("false-alarm").onclick = () => say("false_alarm");
  $("undo").onclick = () => act(`feedback/${encodeURIComponent(alarm.incident)}`, undefined, "DELETE");
  $("fault").onsubmit = (event) => {
    event.preventDefault();
    say("fault", $("fault-name").value);
  };
  $("fault-name").onfocus = suggestNames;
  const line = (text, { by, at, note }) => html("p", {}, html("b", {}, text), html("span", { class: "quiet" }, ` ${by}, ${when(at)}`), note && html("q", {}, note));
  show($("said"), feedback && line(verdictOf(feedback), feedback), accepted && line("Accepted as the new normal.", accepted));
}

const verdictOf = ({ verdict, name }) =>
  verdict === "false_alarm" ? "A false alarm: the stream passes over its like." : `A real fault${name ? `, called ${name}` : ""}: its rows are kept as samples.`;

async function suggestNames() {
  const { faults } = await request("v1/faults").catch(() => ({ faults: [] }));
  const names = new Set(faults.map((fault) => fault.feedback.name).filter(Boolean));
  show($("fault-names"), [...names].map((value) => html("option", { value })));
}
