// Routing, the refresh loop, and the page's states: locked, live, disconnected.

import { hasKey, setKey } from "./api.js";
import { refreshDetail } from "./detail.js";
import { $ } from "./dom.js";
import { recentEvents, startFeed } from "./feed.js";
import { refreshList, wireList } from "./list.js";
import { refreshModels } from "./models.js";
import { refreshNow } from "./now.js";
import { refreshSources } from "./sources.js";

const REFRESH_MS = 1000;
let feedLive = false;
let refreshing = false;
let again = false;
let restUntil = 0;

// #/models, #/streams/ID, #/streams/ID/INCIDENT, #/groups/NAME/AFTER, or else the first screen.
function route() {
  try {
    const [, page, first = null, second = ""] = location.hash.split("/").map(decodeURIComponent);
    return { view: page === "models" ? "models" : "streams", stream: page === "streams" ? first : null, group: page === "groups" ? first : null, second };
  } catch {
    return { view: "streams", stream: null, group: null };
  }
}

function present(view, stream, error) {
  const locked = view === null;
  $("unlock").hidden = !locked;
  for (const name of ["streams", "models"]) $(`${name}-view`).hidden = view !== name;
  $("detail").hidden = !stream;
  $("now").hidden = Boolean(stream);
  for (const link of document.querySelectorAll("nav [data-view]")) link.ariaCurrent = link.dataset.view === view ? "page" : null;
  const state = locked ? "locked" : error ? "disconnected" : feedLive ? "live" : "connecting";
  $("connection").textContent = state;
  $("connection").className = `badge ${state}`;
  $("trouble").textContent = error?.message ?? "";
  $("trouble").hidden = !error;
  document.body.classList.toggle("stale", Boolean(error));
}

async function load() {
  const { view, stream, group, second } = route();
  try {
    await startFeed((live) => { feedLive = live; });
    if (view === "models") await refreshModels();
    else {
      await Promise.all([refreshList(stream), refreshSources()]);
      present(view, stream); // a chart measures its place, so that must be showing
      await (stream ? refreshDetail(stream, second, recentEvents, refresh) : refreshNow(group, second));
    }
    present(view, stream);
  } catch (error) {
    const locked = [401, 403].includes(error.status);
    present(locked ? null : view, stream, error.status === 401 && !hasKey() ? null : error);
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
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  refresh();
});
wireList(refresh);
setInterval(() => !document.hidden && !refreshing && Date.now() >= restUntil && $("unlock").hidden && refresh(), REFRESH_MS);
refresh();
