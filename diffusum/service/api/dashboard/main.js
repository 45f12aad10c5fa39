// Routing, the refresh loop, and the page's states: locked, live, disconnected.

import { hasKey, setKey } from "./api.js";
import { refreshDetail, resetStream } from "./detail.js";
import { $ } from "./dom.js";
import { recentEvents, startFeed } from "./feed.js";
import { refreshList, wireList } from "./list.js";
import { refreshModels } from "./models.js";

const REFRESH_MS = 1000;
let selected = null;
let feedLive = false;
let refreshing = false;
let again = false;
let restUntil = 0;
let notice = { text: "", until: 0 };

function route() {
  const [, view, id] = location.hash.split("/");
  try {
    return { view: view === "models" ? "models" : "streams", stream: id ? decodeURIComponent(id) : null };
  } catch {
    return { view: "streams", stream: null };
  }
}

function present(view, error) {
  const locked = view === null;
  $("unlock").hidden = !locked;
  for (const name of ["streams", "models"]) $(`${name}-view`).hidden = view !== name;
  for (const link of document.querySelectorAll("nav [data-view]")) link.ariaCurrent = link.dataset.view === view ? "page" : null;
  const state = locked ? "locked" : error ? "disconnected" : feedLive ? "live" : "connecting";
  $("connection").textContent = state;
  $("connection").className = `badge ${state}`;
  $("trouble").textContent = error?.message ?? (Date.now() < notice.until ? notice.text : "");
  $("trouble").hidden = !$("trouble").textContent;
  document.body.classList.toggle("stale", Boolean(error));
}

async function load() {
  const { view, stream } = route();
  try {
    await startFeed((live) => { feedLive = live; });
    if (view === "models") await refreshModels();
    else {
      const listed = await refreshList(stream ?? selected);
      selected = stream ?? selected ?? (listed.find((state) => state.status !== "ok") ?? listed[0])?.stream ?? null;
      present(view); // the chart measures its place, so that must be showing
      await refreshDetail(selected, recentEvents);
    }
    present(view);
  } catch (error) {
    const locked = [401, 403].includes(error.status);
    present(locked ? null : view, error.status === 401 && !hasKey() ? null : error);
  }
}

// One load at a time, so that a slow answer can't overwrite a newer one.
async function refresh() {
  again = true;
  if (refreshing) return;
  refreshing = true;
  while (again) {
    again = false;
    const started = Date.now();
    await load();
    // Searching a very large fleet is work for Redis, so the slower a load, the rarer.
    restUntil = Date.now() + Math.min(4 * (Date.now() - started), 10000);
  }
  refreshing = false;
}

$("unlock").onsubmit = (event) => {
  event.preventDefault();
  setKey($("key").value.trim());
  refresh();
};
$("reset").onclick = async () => {
  const stream = $("stream-name").textContent;
  if (!confirm(`Reset ${stream}? Its sums return to zero and any incident ends.`)) return;
  await resetStream(stream).catch((error) => { notice = { text: `Not reset. ${error.message}`, until: Date.now() + 8000 }; });
  refresh();
};
$("range").onchange = refresh;
addEventListener("hashchange", () => refresh().then(() => !$("detail").hidden && $("detail").scrollIntoView({ block: "nearest" })));
wireList(refresh);
setInterval(() => !document.hidden && !refreshing && Date.now() >= restUntil && $("unlock").hidden && refresh(), REFRESH_MS);
refresh();
