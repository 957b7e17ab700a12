// What are the roads doing?
import { amount, app, capital, changed, colour, count, elsewhere, local, pager, percent, route, seldom, sensorLink, sum } from "./app.js";
import { $, choice, h, show, table } from "./dom.js";
import * as heatmap from "./heatmap.js";
import * as map from "./map.js";

const LISTED = 8, [getLatest, getHeatmap] = [seldom(), seldom()];
let worked = {};

// Roads with their sensors in order, the most notable first: the slowest, or for the other measures the busiest.
function survey(latest, field) {
  const { measure } = app.status, order = measure === "speed" ? 1 : -1;
  const byShare = (one, other) => (one.share === null) - (other.share === null) || order * (one.share - other.share);
  const sensors = latest.sensors.map((one) => {
    const value = one[field] ?? null, high = one.usual_high ?? (measure === "speed" ? one.speed_limit : null);
    return { ...one, value, share: value !== null && high ? value / high : null, isEstimate: field === measure && one.source === "imputed" };
  });
  const roads = [...Map.groupBy(sensors.filter((one) => one.road), (one) => one.road)].map(([name, own]) => {
    const highs = own.map((one) => one.usual_high).filter(Boolean);
    for (const one of own) one.share ??= one.value === null || !highs.length ? null : (one.value * highs.length) / sum(highs); // it never reports
    const known = own.filter((one) => one.share !== null), mean = (key) => (known.length ? sum(known.map((one) => one[key])) / known.length : null);
    const line = own.filter((one) => isPlaced(one) && one.position !== null).sort((one, other) => one.position - other.position);
    return { name, line, size: own.length, share: mean("share"), value: mean("value"), worst: known.toSorted(byShare)[0] };
  });
  return { order, roads: roads.sort(byShare), points: sensors.filter(isPlaced), sensors: roads.length ? [] : sensors.sort(byShare) };
}

const isPlaced = (one) => one.latitude !== null && one.longitude !== null;
const swatched = ({ share, value }) => [share !== null && h("i", { class: "swatch", style: `background: rgb(${colour(share)})` }), amount(value, "")];

function ranking({ roads, sensors }, chosen, when) {
  const { measure, unit } = app.status, first = Number(route().first) || 0, word = measure === "speed" ? "Slowest" : "Busiest";
  const rows = roads.length
    ? roads.slice(first, first + LISTED).map((road) => ({
      key: road.name, current: road === chosen,
      cells: [h("a", { href: changed({ road: road.name, offset: null, all: null }) }, road.name), count(road.size), percent(road.share), swatched(road), road.worst ? swatched(road.worst) : "–"],
    }))
    : sensors.slice(first, first + LISTED).map((one) => ({ key: one.sensor_id, cells: [sensorLink(one), swatched(one), amount(one.typical, ""), percent(one.share)] }));
  const share = measure === "speed" ? "Of free flow" : "Of usual high";
  const columns = roads.length ? ["Road", "Sensors", share, "Mean", word] : ["Sensor", capital(measure), "Typical", share];
  show($("ranking"),
    h("div", { class: "bar" }, h("h2", null, `${word} ${roads.length ? "roads" : "sensors"} ${when} `, h("small", null, unit ?? "")), pager(first, LISTED, roads.length || sensors.length, "first")),
    table(columns.map((title, at) => (at ? [title, "number"] : title)), rows),
    !roads.length && h("p", { class: "soft" }, "With a sensor list that gives roads and places, there is a map here, and a heat map for each road. See: stream-tatsi sensors load."),
    elsewhere() && h("p", { class: "soft" }, elsewhere()));
}

const describe = (one) => `${[one.name, one.sensor_id, one.road].filter(Boolean).join(", ")}: ${amount(one.value)}${one.isEstimate ? ", estimated" : ""} (${one.status})`;

export async function render(isCurrent) {
  const { status } = app, { road, day, offset, shard, ahead, all } = route(), horizon = status.ahead.includes(ahead) && ahead;
  const field = horizon ? `forecast_${horizon}` : status.measure, places = status.shards.some((one) => one.listed_sensors);
  const fields = ["sensor_id", field, "source", "status", "typical", "usual_high", "name", "road", "position", "latitude", "longitude", "speed_limit"];
  const latest = await getLatest("latest", { fields: fields.join() });
  const isNew = worked.latest !== latest, found = isNew ? survey(latest, field) : worked.found;
  const chosen = all ? null : found.roads.find((one) => one.name === (road ?? worked.road)) ?? found.roads[0];
  const page = await getHeatmap("heatmap", { road: chosen?.name, shard: !chosen && shard, day, offset });
  if (!isCurrent()) return;

  const when = horizon ? `in ${horizon}` : `at ${local(latest.timestamp, false)}`;
  const horizons = status.ahead.length > 0 && [null, ...status.ahead].map((one) => choice(one ? `+${one}` : "Now", changed({ ahead: one }), (one ?? false) === horizon));
  $("map-card").hidden = !found.points.length && !horizons;
  $("map-frame").hidden = !found.points.length;
  show($("map-title"), `${capital(status.measure)} ${when}`);
  show($("horizons"), horizons);
  if (!found.points.length || !$("map-readout").textContent) show($("map-readout"), h("span", { class: "soft" }, found.points.length ? "A blue centre marks an estimate. Point at a sensor for its value." : "No sensor has a place on the map."));
  ranking(found, chosen, when);
  if (isNew || chosen !== worked.chosen || !worked.wasShown) map.draw({ ...found, lines: found.roads.map((one) => one.line), chosen: chosen?.line, describe });
  // The road stays as it is while others overtake it in the ranking.
  worked = { latest, found, chosen, road: chosen?.name, wasShown: true };

  const shards = !chosen && status.shards.length > 1 && status.shards.map((one) => choice(`shard ${one.shard}`, changed({ shard: one.shard, offset: null }), one.shard === page.shard));
  const others = places && found.roads.length > 0 && choice(chosen ? "All sensors" : "By road", changed({ all: chosen ? 1 : null, offset: null }));
  heatmap.render(page, chosen ? [chosen.name, " ", h("small", null, "in order of position")] : "All sensors", h("span", { class: "choices" }, shards, others));
}

export const leave = () => (worked.wasShown = false);
