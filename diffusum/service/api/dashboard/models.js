// The model cards.

import { request } from "./api.js";
import { $, badge, count, describeFeatures, facts, html, show, when } from "./dom.js";

export async function refreshModels() {
  const { models, refused } = await request("v1/models");
  const refusals = Object.entries(refused).map(([name, cause]) =>
    html("section", { class: "card model" }, html("div", { class: "heading" }, html("h2", {}, name), badge("refused")), html("p", { class: "warning" }, cause)));
  const cards = [...refusals, ...models.map(card)];
  const none = html("section", { class: "card empty" }, "No trained models. A stream on the built-in model, auto, learns from its own rows. A trained one is sharper, and is served as soon as it is in the --models folder:", html("pre", {}, "diffusum train normal.csv --out models/NAME"));
  show($("models-view"), cards.length ? cards : none);
}

function card(model) {
  const line = (term, text) => html("p", {}, html("b", {}, `${term} `), text);
  const rows = (delay) => (delay === null ? "too long to measure" : `${delay} ${delay === 1 ? "row" : "rows"}`);
  const steps = Object.entries(model.training.step_delays).map(([size, delay]) => `${rows(delay)} for a ${size} step`);
  return html(
    "section",
    { class: "card model" },
    html("div", { class: "heading" }, html("h2", {}, model.name), html("code", { class: "quiet" }, model.content_hash.slice(0, 12))),
    html("dl", {}, facts([
      ["False alarms", `1 in ${count(model.arl)} rows${model.arl > model.measured_up_to_arl && model.baseline.kind !== "moving" ? " (extrapolated)" : ""}`],
      ["Trained", `${when(model.created)}, on ${count(model.training.rows)} rows`],
      ["Baseline", model.baseline.kind],
      ["Statistics", count(model.members)],
      ["Lags", count(model.lags)],
    ])),
    line("Features:", model.features.join(", ")),
    model.watches_unknown && line("Unknown changes:", `delay ${steps.join(", ")}`),
    model.changes.map((change) => line(`${change.name}:`, `delay ${rows(change.expected_delay)}; ${describeFeatures(change.signature)}`)),
    model.training.warnings.map((warning) => html("p", { class: "warning" }, warning)),
  );
}
