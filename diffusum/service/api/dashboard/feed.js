// The latest events, newest first.

import { follow, request } from "./api.js";
import { $, eventLine, html, show } from "./dom.js";

const KEPT = 1000;
const SHOWN = 20;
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
  const rows = recentEvents.slice(-SHOWN).reverse().map((event) => eventLine(event));
  show($("events"), rows.length ? rows : html("p", { class: "empty" }, "No events yet. Alarms appear here as they happen."));
}
