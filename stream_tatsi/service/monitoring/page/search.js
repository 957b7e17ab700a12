// Finding a sensor, on any shard of this member.
import { count, elsewhere, get, link } from "./app.js";
import { $, h, show } from "./dom.js";

const SHOWN = 8, [input, list] = [$("search"), $("found")];
let turn = 0, timer;

// Returns where Enter leads.
async function look() {
  const search = input.value.trim(), mine = ++turn;
  if (!search) return void (list.hidden = true);
  const found = await get("sensors", { search, limit: SHOWN }).catch(() => null);
  if (mine !== turn) return null;
  const links = (found?.sensors ?? []).map((one) => h("a", { href: link("sensor", { id: one.sensor_id }), "data-key": one.sensor_id },
    one.sensor_id, " ", h("small", null, [one.name, one.road, one.status].filter(Boolean).join(" · "))));
  const best = links[0]?.getAttribute("href");
  show(list, links,
    found?.total > SHOWN && h("a", { href: link("detectors", { search, status: "all" }) }, `All ${count(found.total)} that match`),
    !links.length && h("p", { role: "status" }, found ? `No sensor matches “${search}”.` : "The daemon does not answer."),
    found && elsewhere() && h("p", { class: "soft" }, elsewhere()));
  list.hidden = false;
  return best;
}

function close() {
  turn++;
  list.hidden = true;
}

input.oninput = () => {
  clearTimeout(timer);
  timer = setTimeout(look, 150);
};
$("finder").onkeydown = async (event) => {
  const stops = [input, ...(list.hidden ? [] : list.querySelectorAll("a"))], step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step) event.preventDefault(), stops[stops.indexOf(document.activeElement) + step]?.focus();
  if (event.key === "Escape") close(), input.focus();
  if (event.key === "Enter" && event.target === input) {
    clearTimeout(timer);
    const best = await look();
    if (best) (location.hash = best), close();
  }
};
addEventListener("click", (event) => (event.target === input ? look() : event.target.closest("#found p") || close()));
