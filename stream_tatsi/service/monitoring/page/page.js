// The frame: the verdict, the tabs, and keeping the view fresh.
import { Refusal, address, app, capital, changed, count, get, link, local, route } from "./app.js";
import * as detectors from "./detectors.js";
import { $, card, choice, h, show } from "./dom.js";
import * as feed from "./feed.js";
import * as map from "./map.js";
import * as roads from "./roads.js";
import "./search.js";
import * as sensor from "./sensor.js";

const VIEWS = { feed, roads, detectors, sensor }, REFRESH_MS = 2000;
let turn = 0, answeredAt = null;

function verdict(text, mood, ...lines) {
  show($("verdict"), text);
  $("verdict").className = `pill ${mood}`;
  show($("banner"), lines.map((line) => h("p", null, line)));
  $("banner").hidden = !lines.length;
}

function showFrame(name) {
  const { status, statuses } = app, last = status.shards.map((one) => one.last_slot).filter(Boolean).sort()[0];
  const found = statuses.flatMap((one) => feed.problems(one).map((text) => [text, one.measure]));
  const problems = [...Map.groupBy(found, ([text]) => text)].map(([text, own]) => (own.length < statuses.length ? `${text} (${own.map((one) => one[1]).join(", ")})` : text));
  if (problems.length) verdict(problems[0].length > 40 ? (status.ready ? found[0][0] : "not ready") : problems[0], "unwell", ...problems.map(capital));
  else verdict(status.standby ? "standby" : last ? "all is well" : "waiting for readings", last ? "well" : "");
  show($("about"), [status.topic, status.ready && status.state, last && `last slot ${local(last)}`].filter(Boolean).join(" · "));
  show($("zone"), `Slots of ${status.slot}. Times are in ${status.timezone}.`);
  for (const format of ["json", "csv", "geojson"]) $(`as-${format}`).href = address("latest", { format });
  const faulty = status.shards.length ? detectors.needingAVisit() : 0;
  const tabs = { feed: "Feed", roads: "Roads", detectors: faulty ? `Detectors (${count(faulty)})` : "Detectors" };
  show($("tabs"),
    Object.entries(tabs).map(([view, text]) => choice(text, link(view), view === name)), name === "sensor" && choice("Sensor", location.hash, true),
    status.measures.length > 1 && h("span", { class: "choices" }, status.measures.map((one) => choice(capital(one), changed({ measure: one }), one === status.measure))));
  return Boolean(last);
}

function reveal(name) {
  for (const [other, view] of Object.entries(VIEWS)) {
    $(other).hidden = other !== name;
    if (other !== name) view.leave?.();
  }
}

async function refresh() {
  const mine = ++turn, isCurrent = () => mine === turn;
  try {
    const status = await get("status");
    const statuses = await Promise.all(status.measures.map((measure) => (measure === status.measure ? status : get("status", { measure }))));
    if (!isCurrent()) return;
    Object.assign(app, { status, statuses });
    answeredAt = Date.now();
    document.body.classList.remove("stale");
    const wanted = Object.hasOwn(VIEWS, route().view) ? route().view : "roads", name = showFrame(wanted) ? wanted : "feed";
    reveal(name);
    await VIEWS[name].render(isCurrent);
  } catch (error) {
    if (!isCurrent()) return;
    if (error instanceof Refusal) {
      reveal("feed");
      return show($("feed"), card(`${capital(error.message.trim())}.`, null, h("p", null, h("a", { href: location.pathname }, "Start again"))));
    }
    console.warn(error);
    const since = answeredAt && `Its last answer was at ${local(answeredAt)}. Everything below is from then.`;
    verdict("the daemon does not answer", "unwell", since ?? "Is it running?");
    show($("about"));
    document.body.classList.add("stale");
  }
}

function setTheme(theme) {
  document.documentElement.style.colorScheme = theme ?? "";
  map.draw();
}

const dark = matchMedia("(prefers-color-scheme: dark)");
dark.onchange = () => map.draw();
$("theme").onclick = () => {
  localStorage.theme = (localStorage.theme ?? (dark.matches ? "dark" : "light")) === "dark" ? "light" : "dark";
  setTheme(localStorage.theme);
};
setTheme(localStorage.theme);
addEventListener("change", (event) => event.target.tagName === "SELECT" && (location.hash = event.target.value));
addEventListener("hashchange", () => (sensor.leave(), refresh()));
addEventListener("resize", () => (map.draw(), route().view === "sensor" && refresh()));
addEventListener("visibilitychange", () => document.hidden || refresh());

// A large network takes longer to answer for, and is asked less often.
for (;;) {
  const began = performance.now();
  if (!document.hidden || !turn) await refresh();
  await new Promise((resolve) => setTimeout(resolve, Math.min(Math.max(REFRESH_MS, 5 * (performance.now() - began)), 5 * REFRESH_MS)));
}
