// What all views share: the address, the daemon's answers, and how times and numbers are written.
import { choice, h } from "./dom.js";

export const app = { status: null, statuses: [] }; // the chosen measure's, and every measure's

// All that is chosen is in the address, such as #/sensor?id=401&day=2024-05-06.
export function route() {
  const [, view, query] = location.hash.match(/^#\/(\w*)\??(.*)$/) ?? [];
  const measure = new URLSearchParams(location.search).get("measure");
  return { measure, ...Object.fromEntries(new URLSearchParams(query)), view: view || "roads" };
}

const queryOf = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value || value === 0));

export const link = (view, values = {}) => `#/${view}?${queryOf({ measure: route().measure, ...values })}`.replace(/\?$/, "");

export function changed(values) {
  const { view, ...rest } = route();
  return link(view, { ...rest, ...values });
}

export const address = (path, values = {}) => `api/${path}?${queryOf({ measure: route().measure, ...values })}`;

export class Refusal extends Error {} // the daemon has answered, but not with what was asked for

export async function get(path, values) {
  const response = await fetch(address(path, values), { signal: AbortSignal.timeout(8000) });
  if (response.ok) return response.json();
  const text = await response.text();
  if (!response.headers.get("Content-Type")?.includes("json") && response.status >= 500) throw new Error(text); // a proxy
  throw new Refusal(text.startsWith("{") ? JSON.parse(text).error : text);
}

// For what is large: asked again only when a slot has closed, or now and then for late readings and notices.
export function seldom() {
  let last = {};
  return (path, values) => {
    const signature = [address(path, values), app.status.shards.map((one) => [one.last_slot, one.notices, one.listed_sensors])].join();
    if (signature !== last.signature || Date.now() - last.at > 15000) {
      last = { signature, at: Date.now(), answer: get(path, values) };
      last.answer.catch(() => (last = {}));
    }
    return last.answer;
  };
}

export const count = (number) => number.toLocaleString("en");
export const percent = (share) => (share === null || !Number.isFinite(share) ? "–" : `${Math.round(100 * share)}%`);
export const amount = (value, unit = app.status.unit) => (value === null || value === undefined ? "–" : `${value.toFixed(unit === "vehicles" ? 0 : 1)} ${unit ?? ""}`.trim());
export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const capital = (text) => text[0].toUpperCase() + text.slice(1);

export function duration(seconds) {
  if (seconds === null) return "–";
  const [size, unit] = [[86400, "days"], [3600, "hours"], [60, "min"]].find(([size]) => seconds >= 2 * size) || [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

const formats = new Map();

// Every time on the page is on the feed's clock, wherever the browser is.
export function local(time, withDate = true) {
  const { timezone, slot_seconds } = app.status, name = `${timezone} ${withDate}`;
  if (!formats.has(name)) {
    const date = withDate ? { day: "numeric", month: "short", year: "numeric" } : {};
    const clock = { hour: "2-digit", minute: "2-digit", second: slot_seconds % 60 ? "2-digit" : undefined, hourCycle: "h23" };
    formats.set(name, new Intl.DateTimeFormat("en-GB", { timeZone: timezone, timeZoneName: withDate ? "short" : undefined, ...date, ...clock }));
  }
  return formats.get(name).format(new Date(time));
}

export const withLocalTimes = (text) => text.replace(/\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ/g, (time) => local(time));

export const slotStart = (axis, at) => Date.parse(axis.start) + at * axis.step_seconds * 1000;

// Where each third hour of a day begins, as [column, text].
export const hours = (axis) => axis.local_seconds
  .map((seconds, at) => [at, seconds]).filter(([, seconds]) => seconds % 10800 === 0)
  .map(([at, seconds]) => [at, `${String(seconds / 3600).padStart(2, "0")}:00`]);

export const sensorLink = (one) => [
  h("a", { href: link("sensor", { id: one.sensor_id }) }, one.sensor_id), one.name && h("small", null, one.name),
];

export function pager(offset, size, total, name = "offset") {
  const to = (first) => changed({ [name]: first || null });
  return total > size && h("span", { class: "choices" },
    choice("‹", offset > 0 && to(Math.max(offset - size, 0)), false, "Previous page"),
    h("span", { class: "soft" }, `${count(Math.min(offset + 1, total))}–${count(Math.min(offset + size, total))} of ${count(total)}`),
    choice("›", offset + size < total && to(offset + size), false, "Next page"));
}

export function dayPicker({ day, days }) {
  const at = days.indexOf(day), to = (other) => other && changed({ day: other === days.at(-1) ? null : other });
  const name = (one) => new Date(one).toLocaleDateString("en-GB", { timeZone: "UTC", weekday: "short", day: "numeric", month: "short", year: "numeric" });
  // Made anew when the day changes, since a select keeps its own idea of what is chosen.
  return h("span", { class: "choices" },
    choice("‹", to(days[at - 1]), false, "Previous day"),
    h("select", { "aria-label": "Day" }, days.toReversed().map((one) => h("option", { value: to(one), selected: one === day && "", "data-key": `${one} ${day}` }, name(one)))),
    choice("›", to(days[at + 1]), false, "Next day"));
}

// Colours go by a value's share of its sensor's usual high. Lightness changes with them, for eyes that confuse red and green.
const SLOW_TO_FAST = [[122, 16, 22], [226, 88, 34], [248, 205, 96], [155, 211, 180]];
const QUIET_TO_BUSY = [[232, 238, 246], [150, 186, 224], [104, 110, 196], [84, 32, 120]];

export function colour(share) {
  const [ramp, place] = app.status.measure === "speed" ? [SLOW_TO_FAST, (share - 0.2) / 0.72] : [QUIET_TO_BUSY, share / 1.5];
  const along = Math.min(Math.max(place, 0), 0.999) * (ramp.length - 1), low = Math.floor(along);
  return ramp[low].map((channel, n) => Math.round(channel + (ramp[low + 1][n] - channel) * (along - low)));
}

export function rampKey() {
  const [ramp, words] = app.status.measure === "speed" ? [SLOW_TO_FAST, ["slow", "free flow"]] : [QUIET_TO_BUSY, ["quiet", "busy"]];
  const style = `background: linear-gradient(90deg, ${ramp.map((one) => `rgb(${one})`)})`;
  return h("span", { class: "key" }, words[0], h("i", { class: "ramp", style }), words[1]);
}

export function elsewhere() {
  const { shards_held, shards_in_group } = app.status;
  return shards_held < shards_in_group ? `This member holds ${shards_held} of the group's ${shards_in_group} shards. The other sensors are on other members.` : "";
}
