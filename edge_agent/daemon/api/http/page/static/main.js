// Asks the node for its state, one request at a time, and says how live the page is.

import { showHistory } from "./charts.js";
import { find, onButton, press } from "./dom.js";
import { showBelow, showNode, showRefreshes } from "./node.js";
import { showSensors, wireSensors } from "./sensors.js";

const POLL_MS = 1000;
const RETRY_MS = 2000;
const PATIENCE_MS = 8000;

const query = { search: "", health: "all", sort: "file", order: "ascending", page: 0, span: "5m" };
let isPaused = false;
let request, timer, shown, heardAt;

async function poll() {
  stop();
  const own = (request = new AbortController());
  timer = setTimeout(() => own.abort(), PATIENCE_MS);
  const { state, status } = await ask(own.signal);
  if (own !== request) return;
  stop();
  // Each further request would make the browser ask for the token again.
  if (status === 401) setPaused(true);
  if (!isPaused && !document.hidden) timer = setTimeout(poll, state ? POLL_MS : RETRY_MS);
  if (state) show(state);
  else showOutage(status);
  showLiveness();
}

function stop() {
  clearTimeout(timer);
  request?.abort();
  request = undefined;
}

async function ask(signal) {
  const url = new URL(`page/state?${new URLSearchParams(query)}`, location.href);
  // fetch refuses an address that holds the token. The browser sends the one that it remembers.
  url.username = url.password = "";
  try {
    const response = await fetch(url, { signal });
    return response.ok ? { state: await response.json() } : { status: response.status };
  } catch {
    return {};
  }
}

function show(state) {
  [shown, heardAt, query.page] = [state, new Date(), state.sensors.page];
  find("main").hidden = false;
  find("#outage").hidden = true;
  press(find("#spans"), query.span);
  showNode(state);
  showHistory(state.history);
  showSensors(state.sensors, query);
  showRefreshes(state);
  showBelow(state.below);
}

function showOutage(status) {
  const cause =
    status === 401
      ? "The node does not take this token. Press Resume to give another."
      : `The node does not answer${status ? ` (status ${status})` : ""}. Trying again.`;
  announce(find("#outage"), heardAt ? `${cause} What is shown is from ${heardAt.toLocaleString()}.` : cause);
  find("#outage").hidden = false;
}

function showLiveness() {
  const [text, tone] = liveness();
  announce(find("#liveness"), text);
  find("#liveness").dataset.tone = tone;
}

function liveness() {
  if (isPaused) return ["Paused", "none"];
  if (!find("#outage").hidden) return ["No answer", "bad"];
  return getSelection().isCollapsed ? ["Live", "good"] : ["Selection held", "warning"];
}

/** Even if it is selected, and only once, since a screen reader speaks each change. */
function announce(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function setPaused(paused) {
  isPaused = paused;
  find("#pause").textContent = paused ? "Resume" : "Pause";
}

function change(settings) {
  Object.assign(query, settings);
  // A selection holds its rows still, and these are to be others.
  if (document.activeElement !== find("#search")) getSelection().removeAllRanges();
  poll();
}

wireSensors(query, change);
onButton(find("#spans"), (span) => change({ span }));
find("#pause").addEventListener("click", () => {
  setPaused(!isPaused);
  if (!isPaused) return poll();
  stop();
  showLiveness();
});
document.addEventListener("visibilitychange", () => (document.hidden || isPaused ? stop() : poll()));
addEventListener("resize", () => shown && showHistory(shown.history));
poll();
