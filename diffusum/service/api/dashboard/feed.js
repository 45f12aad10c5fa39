// The latest events, newest first.

import { follow, request } from "./api.js";
import { $, badge, count, describeFeatures, html, show, streamLink, when } from "./dom.js";

const KEPT = 1000;
const SHOWN = 40;
export const recentEvents = [];
let started = false;
let drawing = false;

export async function startFeed(onLive) {
  if (started) return;
  const page = await request("v1/alarms", { last: KEPT, limit: KEPT });
  started = true;
  recentEvents.push(...page.events);
  draw();
  follow(page.cursor, add, onLive);
}

function add(event) {
  if (recentEvents.push(event) > KEPT) recentEvents.shift();
  if (!drawing) requestAnimationFrame(draw); // a storm of events is drawn once a frame
  drawing = true;
}

function draw() {
  drawing = false;
  const rows = recentEvents.slice(-SHOWN).reverse().map((event) =>
    html(
      "a",
      { class: "event", href: streamLink(event.stream) },
      badge(event.type),
      html("b", {}, event.stream),
      html("span", { class: "what" }, describe(event)),
      html("span", { class: "quiet" }, when(event.time)),
    ));
  show($("events"), rows.length ? rows : html("p", { class: "empty" }, "No events yet. Alarms appear here as they happen."));
}

function describe(event) {
  if (event.type === "cleared") return `${event.change}: ${event.reason.replace("_", " ")} at row ${count(event.index)}`;
  if (event.type === "silent") return `no rows after row ${count(event.index)}`;
  return `${event.change} since row ${count(event.onset)}: ${describeFeatures(event.features)}`;
}
