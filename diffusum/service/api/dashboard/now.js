// What is wrong now. The service does the grouping, so the page is as small for any size of fleet.

import { request } from "./api.js";
import { $, count, eventLine, groupLink, html, show } from "./dom.js";

export async function refreshNow(group, after) {
  const { groups, total } = await request("v1/incidents", group === null ? {} : { group, after });
  const shown = groups.reduce((sum, one) => sum + one.size, 0);
  $("now-title").textContent = total ? `${count(total)} open ${total === 1 ? "incident" : "incidents"}` : "Nothing is wrong now";
  $("now").classList.toggle("calm", !total);
  const others = group === null && shown < total && html("p", { class: "empty" }, `And ${count(total - shown)} more; tick “Alerting” to list their streams.`);
  show($("groups"), groups.flatMap((one) => block(one, group !== null)), others);
}

function block({ group, size, incidents }, opened) {
  const lines = incidents.map((event) => eventLine(event));
  if (size === 1 && !opened) return lines;
  const next = opened ? incidents.length >= 50 && ["Next", incidents.at(-1).stream] : size > incidents.length && [`Show all ${count(size)}`, ""];
  return html(
    "div",
    { class: "group" },
    html("h3", {}, `${count(size)} ${size === 1 ? "stream" : "streams"}: ${group}`),
    lines,
    next && html("a", { class: "more", href: groupLink(group, next[1]) }, next[0]),
  );
}
