// What did this one do?
import { Refusal, amount, app, capital, changed, dayPicker, elsewhere, get, hours, link, local, percent, route, slotStart, withLocalTimes } from "./app.js";
import { noticeTable, since } from "./detectors.js";
import { $, card, h, key, show, table, tile } from "./dom.js";

const HEIGHT = 260, LEFT = 36, BOTTOM = 20;
const REASONS = {
  stuck: "the sensor was stuck", spike: "it was a spike", noisy: "the sensor was noisy", incomplete: "too few of its lanes or readings came",
  excessive: "its count was more than its lane carries", conflicting: "it had two different values for one time",
  unit_unclear: "its occupancy may be a fraction or a percentage",
};
let current = null, cursor = null, view = {};

// Why a slot has the value that it has.
function story(series, at) {
  const [cell, reading, estimate, out, revision] = ["cells", "readings", "estimates", "kept_out", "revisions"].map((name) => series[name][at]);
  const forecast = series.forecasts.find((one) => Date.parse(one.timestamp) === slotStart(series, at));
  if (cell === null) return forecast ? `Forecast ${amount(forecast[app.status.measure])}, ${between(forecast)}.` : "This slot has not closed.";
  const standing = estimate === null ? !series.has_estimates ? "Any estimate is no longer kept." : cell === "missing" ? "No estimate was published." : "That came too late for an estimate."
    : `Estimated at ${amount(estimate)}, ${between({ lower: series.lower[at], upper: series.upper[at] })}${revision % 1000 ? `, in revision ${revision}` : ""}.`;
  const its = out === null ? "Its reading" : `Its reading of ${amount(out)}`;
  return {
    observed: `Observed ${amount(reading)}.${revision % 1000 ? " It replaced an earlier value, as a late reading does." : ""}`,
    corrected: `Corrected by an operator to ${amount(reading)}.`,
    completed: `Completed to ${amount(reading)}, from the ${percent(series.observed[at])} that was observed.`,
    missing: `No reading came. ${standing}`,
    screened: `${its} was screened out${REASONS[series.reasons[at]] ? `, as ${REASONS[series.reasons[at]]}` : ""}. ${standing}`,
    ignored: `${its} is ignored, as a notice says. ${standing}`,
  }[cell];
}

const between = ({ lower, upper }) => `likely ${amount(lower, "")} to ${amount(upper, "")}`;

function runs(values) {
  const found = [];
  values.forEach((value, at) => value === null || (values[at - 1] === null || !at ? found.push([at]) : found.at(-1).push(at)));
  return found;
}

function chart(series) {
  const { measure } = app.status, width = $("sensor").clientWidth - 26, slots = series.cells.length;
  const ahead = series.day === series.days.at(-1) ? series.forecasts : [];
  const placed = ahead.map((one) => ({ ...one, at: (Date.parse(one.timestamp) - slotStart(series, 0)) / 1000 / series.step_seconds }));
  const columns = Math.max(slots, ...placed.map(({ at }) => at + 2));
  const highest = [series.readings, series.upper, series.kept_out, placed.map((one) => one.upper)].flat().reduce((most, one) => Math.max(most, one), 5);
  const x = (at) => (LEFT + ((width - LEFT) * (at + 0.5)) / columns).toFixed(1), y = (value) => ((HEIGHT - BOTTOM) * (1 - value / highest / 1.06)).toFixed(1);
  const power = 10 ** Math.floor(Math.log10(highest / 5)), step = [1, 2, 5, 10].find((size) => size * power >= highest / 6) * power;
  const ticks = Array.from({ length: Math.floor(highest / step) + 1 }, (_, n) => n * step), marks = hours(series).filter((_, n) => width > 600 || n % 2 === 0);
  const line = (values) => runs(values).map((run) => `M${run.map((at) => `${x(at)},${y(values[at])}`).join(" ")}h0.01`).join("");
  const edge = (run, values) => run.flatMap((at) => [`${x(at - 0.5)},${y(values[at])}`, `${x(at + 0.5)},${y(values[at])}`]);
  const paths = {
    rule: ticks.map((tick) => `M${LEFT},${y(tick)}H${width}`).join("") + marks.map(([at]) => `M${x(at - 0.5)},0V${HEIGHT - BOTTOM + 4}`).join(""),
    interval: runs(series.upper).map((run) => `M${[...edge(run, series.upper), ...edge(run, series.lower).reverse()].join(" ")}Z`).join(""),
    reading: line(series.readings),
    estimate: line(series.estimates),
    "kept-out": series.kept_out.map((value, at) => (value === null ? "" : `M${x(at)},${y(value)}h0.01`)).join(""),
    spread: placed.map((one) => `M${x(one.at)},${y(one.lower)}V${y(one.upper)}`).join(""),
    forecast: placed.map((one) => `M${x(one.at)},${y(one[measure])}h0.01`).join(""),
  };
  view = { x, slots, atOf: (left) => Math.floor(((left - LEFT) / (width - LEFT)) * columns) };
  return h("svg", { id: "chart", viewBox: `0 0 ${width} ${HEIGHT}`, height: HEIGHT, tabindex: 0, role: "img", "aria-label": "The sensor's day. Arrow keys move from slot to slot." },
    Object.entries(paths).map(([name, d]) => h("path", { class: name, d })),
    h("path", { id: "cursor", class: "cursor" }),
    ticks.map((tick) => h("text", { x: LEFT - 5, y: Number(y(tick)) + 4, "text-anchor": "end" }, String(+tick.toFixed(2)))),
    marks.map(([at, text]) => h("text", { x: Number(x(at - 0.5)) + 2, y: HEIGHT - 4 }, text)));
}

const lastClosed = () => Math.max(current.cells.findLastIndex(Boolean), 0);
const chosen = () => Math.min(Math.max(cursor ?? (route().at ? Number(route().at) || 0 : lastClosed()), 0), view.slots - 1);
const readout = () => [h("b", null, local(slotStart(current, chosen()))), " ", story(current, chosen())];
const moveCursor = () => $("cursor").setAttribute("d", `M${view.x(chosen())},0V${HEIGHT - BOTTOM}`);

function point(at, isKept) {
  cursor = at;
  if (isKept) history.replaceState(null, "", changed({ at: String(chosen()) }));
  show($("readout"), readout());
  moveCursor();
}

function tiles(series, now) {
  const { measure, ahead } = app.status, closed = series.cells.filter(Boolean), seen = closed.filter((cell) => ["observed", "corrected", "completed"].includes(cell));
  const value = ({ measure: name, unit }, prefix = name === measure ? "" : `${name}_`) => tile(capital(name), amount(now[name], unit),
    now[`${prefix}source`] ? `${now[`${prefix}source`] === "imputed" ? "estimated" : "observed"} at ${local(now[`${prefix}timestamp`], false)}` : "no value");
  const forecast = (one, name = `forecast_${one}`) => tile(`In ${one}`, amount(now[name]), now[name] === null ? "" : between({ lower: now[`${name}_lower`], upper: now[`${name}_upper`] }));
  return h("div", { class: "tiles" },
    now && [app.statuses.filter((one) => one.measure in now).map((one) => value(one)), ahead.filter((one) => `forecast_${one}` in now).map((one) => forecast(one))],
    tile("Observed", percent(seen.length / closed.length), "of this day's slots"));
}

function page(series, now) {
  const place = [series.road && h("a", { href: link("roads", { road: series.road }) }, series.road), series.position != null && `position ${series.position}`,
    series.speed_limit != null && `limit ${series.speed_limit}`, app.status.shards_in_group > 1 && `shard ${series.shard}`].filter(Boolean);
  const isListed = $("slots")?.open, closed = isListed ? series.cells.flatMap((cell, at) => (cell ? [at] : [])) : [];
  return [
    card([h("span", { id: "chosen" }, series.sensor_id), series.name && ` · ${series.name}`], h("span", { class: "soft" }, place.map((part, at) => [at > 0 && " · ", part])),
      h("p", { id: "finding" }, h("b", null, capital(series.status)), series.since && ` since ${since(series)[1]}`, `: ${withLocalTimes(series.evidence)}.`)),
    tiles(series, now),
    card(capital(app.status.measure) + (series.unit ? `, in ${series.unit}` : ""), dayPicker(series), chart(series),
      h("p", { class: "soft" }, key("reading", "readings"), key("estimate", "estimates"), key("interval", "90% interval"), key("kept-out", "readings kept out"), app.status.ahead.length > 0 && key("forecast", "forecasts")),
      h("p", { id: "readout", class: "readout", "aria-live": "polite" }, readout()),
      !series.has_estimates && h("p", { class: "soft" }, "Estimates are kept for today and yesterday. For this day's, with hindsight, see: stream-tatsi export."),
      h("details", { id: "slots" }, h("summary", null, "Every slot as a table"),
        isListed && table([["Time", "whole"], "What happened"], closed.map((at) => ({ key: at, cells: [local(slotStart(series, at), false), story(series, at)] }))))),
    series.notices.length > 0 && card("Notices", null, noticeTable(series.notices)),
  ];
}

let redraw = () => {};

export async function render(isCurrent) {
  const { id, day } = route();
  try {
    const [series, latest] = await Promise.all([get("sensor", { id, day }), get("latest", { id }).catch(() => null)]);
    if (!isCurrent()) return;
    if (series.sensor_id !== current?.sensor_id || series.day !== current.day) cursor = null;
    current = series;
    redraw = () => {
      show($("sensor"), page(series, latest?.sensors.find((one) => one.sensor_id === id)));
      moveCursor();
    };
    redraw();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const isDay = error.message.includes("window");
    if (isCurrent()) show($("sensor"), card(isDay ? `${capital(error.message)}.` : `There is no sensor “${id ?? ""}” here`, null,
      h("p", null, isDay ? h("a", { href: changed({ day: null }) }, "Show its last day") : elsewhere() || "Search for part of its id or its name.")));
  }
}

export const leave = () => (cursor = null);

const panel = $("sensor"), inChart = (event) => event.target.closest("#chart");
const atPointer = (event) => view.atOf(event.clientX - $("chart").getBoundingClientRect().left);
panel.onpointermove = (event) => inChart(event) && point(atPointer(event), false);
panel.onclick = (event) => void (inChart(event) && point(atPointer(event), true));
panel.onkeydown = (event) => {
  const hour = Math.ceil(3600 / current?.step_seconds), steps = { ArrowLeft: -1, ArrowRight: 1, PageUp: -hour, PageDown: hour, Home: -view.slots, End: view.slots };
  if (inChart(event) && event.key in steps) event.preventDefault(), point(chosen() + steps[event.key], true);
};
panel.addEventListener("toggle", () => redraw(), true);
