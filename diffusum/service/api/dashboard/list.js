// One page of streams. Searching and paging happen in the service, so the page stays small at any fleet size.

import { request } from "./api.js";
import { $, bar, count, html, show, statusBadge, streamLink } from "./dom.js";

const PAGE_SIZE = 50;
let cursors = [""];
let next = null;

export function wireList(refresh) {
  let typing;
  const turnTo = (pages) => {
    cursors = pages;
    refresh();
  };
  $("search").oninput = () => {
    cursors = [""];
    clearTimeout(typing);
    typing = setTimeout(refresh, 200);
  };
  $("only-alerting").onchange = () => turnTo([""]);
  $("previous").onclick = () => turnTo(cursors.length > 1 ? cursors.slice(0, -1) : cursors);
  $("next").onclick = () => next !== null && next !== cursors.at(-1) && turnTo([...cursors, next]);
}

export async function refreshList(selected) {
  const query = { after: cursors.at(-1), limit: PAGE_SIZE, search: $("search").value, alerting: $("only-alerting").checked };
  const page = await request("v1/streams", query);
  next = page.cursor;
  $("totals").textContent = `${count(page.total)} in all, ${count(page.alerting)} alerting`;
  $("pages").hidden = next === null && cursors.length === 1;
  $("previous").disabled = cursors.length === 1;
  $("next").disabled = next === null;
  show($("rows"), page.streams.length ? page.streams.map((state) => row(state, selected)) : nothing(page.total));
}

function row(state, selected) {
  return html(
    "a",
    { class: "stream", href: streamLink(state.stream), "aria-current": state.stream === selected ? "true" : null },
    html("div", {}, html("b", {}, state.stream), html("small", { class: "quiet" }, `${state.watch ?? state.model} · ${count(state.count)} ${state.count === 1 ? "row" : "rows"}`)),
    bar(state.statistic / state.threshold, state.status === "ok" ? "" : state.status),
    statusBadge(state),
  );
}

function nothing(total) {
  if (total) return html("p", { class: "empty" }, "No stream matches.");
  const command = `diffusum send rows.csv --url ${new URL(".", location.href).href.replace(/\/$/, "")}`;
  return html("div", { class: "empty" }, "No streams yet. The first row creates one:", html("pre", {}, command));
}
