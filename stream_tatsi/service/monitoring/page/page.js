// Sensor ids come from outside. They reach the page only through textContent and fillText.
"use strict";

const REFRESH_MS = 2000, ROW = 10, LEFT = 130, AXIS = 18;
const RAMP = [[140, 20, 20], [232, 100, 30], [250, 210, 100], [207, 232, 220]];
const view = { shard: null, offset: 0, sensor: null, page: null, turn: 0 };
const $ = (id) => document.getElementById(id);

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

async function get(path, query = {}) {
  const response = await fetch(`api/${path}?${new URLSearchParams([...new URLSearchParams(location.search), ...Object.entries(query)])}`, { signal: AbortSignal.timeout(8000) });
  return response.ok ? response.json() : null;
}

function duration(seconds) {
  if (seconds === null) return "–";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) || [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

const count = (number) => number.toLocaleString("en");
const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);

// Each tile: title, figure, remark, and what is wrong if anything is.
function tiles(shard, status) {
  const lag = Object.values(shard.lag).reduce((sum, one) => sum + one, 0), unit = status.unit;
  const age = status.publish_age_seconds[shard.shard] ?? null;
  const error = (gap) => {
    const score = shard.scores[gap], title = `Error, ${gap} gaps`;
    if (!score) return [title, "–", "not measured yet"];
    const remark = `last value ${score.last_value_rmse.toFixed(1)}; interval holds ${percent(score.coverage)}`;
    const worse = score.samples > 200 && score.rmse > 1.05 * score.last_value_rmse;
    return [title, `${score.rmse.toFixed(1)} ${unit}`, remark, worse && "worse than the last value"];
  };
  return [
    ["Lag", count(lag), "messages not yet read", lag > Math.max(10000, 5 * shard.sensors) && "lagging"],
    ["Last slot", duration(age), "since one was published", age > 3 * status.slot_seconds + 300 && "not publishing"],
    ["Late", percent(shard.late_ratio), "of recent readings missed their slot", shard.late_ratio > 0.1 && "many readings are late"],
    ["Observed", percent(shard.observed_ratio), `of ${count(shard.sensors)} sensors, last slot`,
      shard.feed_silence_seconds >= 900 && "the feed is silent"],
    error("short"),
    error("long"),
    ["Model age", duration(shard.model_age_seconds), "in event time", shard.model_age_seconds > 43200 && "stale model"],
    ["Unsaved work", duration(shard.checkpoint_age_seconds), "since the last checkpoint",
      shard.checkpoint_age_seconds > 900 && "old checkpoint"],
  ];
}

function showStatus(status, shard) {
  const problems = status.shards.flatMap((one) => [
    one.feed_unusable && "no reading is usable",
    ...tiles(one, status).map((tile) => tile[3]), one.misplaced_sensors && "sensors on several partitions",
  ]).filter(Boolean);
  const fine = status.shards.some((one) => one.last_slot) ? "all is well" : "waiting for readings";
  const verdict = !status.ready || status.standby ? status.state : [...new Set(problems)].join(", ") || fine;
  $("verdict").textContent = verdict;
  $("verdict").className = `pill ${status.ready && !problems.length ? "well" : "unwell"}`;
  const last = shard?.last_slot ? `, last closed ${shard.last_slot}` : "";
  $("about").textContent = `${status.topic} · ${status.state} · slots of ${status.slot}${last} · ${status.timezone}`;
  const names = status.shards.map((one) => one.shard);
  if ([...$("shard").options].map((option) => option.value).join() !== names.join()) {
    $("shard").replaceChildren(...names.map((name) => new Option(`shard ${name}`, name, false, name === view.shard)));
  }
  $("shard").hidden = names.length < 2;
  $("shard-view").hidden = !shard?.last_slot;
  if (!shard) return;
  $("tiles").replaceChildren(...tiles(shard, status).map(([title, figure, remark, problem]) => {
    const tile = element("div", title, problem ? "unwell" : "");
    tile.append(element("b", figure), element("small", remark));
    return tile;
  }));
  list("silent", "Silent sensors", shard.silent_sensors, shard.silent.map((one) => [one.sensor_id, duration(one.seconds)]));
  for (const title of ["Stuck", "Noisy", "Shifted"]) {
    const kind = title.toLowerCase(), found = shard.faults.filter((one) => one.status === kind);
    const lasting = (one) => duration((Date.parse(shard.last_slot) - Date.parse(one.since)) / 1000 + status.slot_seconds);
    list(kind, `${title} sensors`, shard.statuses[kind], found.map((one) => [one.sensor_id, `${lasting(one)}: ${one.evidence}`]));
  }
  for (const [id, title, kinds] of [["dead", "Dead or never heard", ["dead", "never reported"]],
    ["notices", "Under a notice", ["works", "ignored", "retired", "renamed"]]]) {
    const found = shard.faults.filter((one) => kinds.includes(one.status));
    list(id, title, kinds.reduce((sum, kind) => sum + shard.statuses[kind], 0),
      found.map((one) => [one.sensor_id, `${one.status}: ${one.evidence}`]));
  }
  const offset = (seconds) => `${duration(Math.abs(seconds))} ${seconds > 0 ? "ahead" : "behind"}`;
  list("clocks", "Wrong-clock sensors", shard.wrong_clock_sensors, shard.wrong_clocks.map((one) => [one.sensor_id, offset(one.seconds)]));
}

function list(id, title, total, entries) {
  $(`${id}-title`).textContent = `${title}: ${count(total)}`;
  $(id).replaceChildren(...entries.map(([sensor, remark]) => {
    const item = element("li", ""), button = element("button", sensor);
    button.onclick = () => change({ sensor });
    item.append(button, element("small", remark));
    return item;
  }));
}

// Clears a canvas and draws its time axis. Returns the pen, and where each column starts.
function prepare(canvas, height, left, seconds) {
  const width = canvas.clientWidth, pen = canvas.getContext("2d");
  canvas.style.height = `${height}px`;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "10px system-ui, sans-serif";
  const x = (column) => left + ((width - left) * column) / seconds.length;
  const every = width < 700 ? 21600 : 10800;
  seconds.forEach((second, column) => {
    if (second % every) return;
    pen.fillStyle = "#e6e9ef";
    pen.fillRect(x(column), 0, 1, height - AXIS + 4);
    pen.fillStyle = "#5b6675";
    pen.fillText(`${String(second / 3600).padStart(2, "0")}:00`, x(column), height - 3);
  });
  return { pen, x };
}

function colour(share) {
  const place = Math.min(Math.max((share - 0.2) / 0.72, 0), 0.999) * (RAMP.length - 1), low = Math.floor(place);
  return `rgb(${RAMP[low].map((channel, n) => channel + (RAMP[low + 1][n] - channel) * (place - low))})`;
}

function showHeatmap(page) {
  const rows = page.sensor_ids.length;
  $("day").textContent = page.day;
  $("range").textContent = `${count(Math.min(page.offset + 1, page.total))}–${count(page.offset + rows)} of ${count(page.total)}`;
  $("previous").disabled = !page.offset;
  $("next").disabled = page.offset + rows >= page.total;
  const { pen, x } = prepare($("heatmap"), rows * ROW + AXIS, LEFT, page.local_seconds);
  page.speeds.forEach((speeds, row) => {
    const top = Math.max(...speeds, 1), sensor = page.sensor_ids[row];
    speeds.forEach((speed, column) => {
      if (speed === null) return;
      const from = Math.floor(x(column)), width = Math.max(Math.floor(x(column + 1)) - from, 1);
      pen.fillStyle = colour(speed / top);
      pen.fillRect(from, row * ROW, width, ROW - 1);
      pen.fillStyle = "#0b3fa8";
      if (page.imputed[row][column]) pen.fillRect(from, row * ROW + ROW / 2 - 1.5, width, 2);
    });
    pen.font = `${sensor === view.sensor ? "bold " : ""}9px system-ui, sans-serif`;
    pen.fillStyle = sensor === view.sensor ? "#0b63ce" : "#5b6675";
    pen.fillText(sensor.length > 22 ? `${sensor.slice(0, 21)}…` : sensor, 0, row * ROW + ROW - 2, LEFT - 6);
  });
}

function showSensor(series, unit) {
  $("chosen").textContent = series ? `${[series.sensor_id, series.name].filter(Boolean).join(", ")} (${unit})` : "No sensor chosen";
  $("finding").textContent = series ? `${series.status} since ${series.since}: ${series.evidence}` : "";
  $("series").hidden = !series;
  if (!series) return;
  const height = 190, { pen, x } = prepare($("series"), height, 30, series.local_seconds);
  const top = 1.08 * Math.max(...series.readings, ...series.upper, 10);
  const y = (speed) => (height - AXIS) * (1 - speed / top);
  for (let speed = 0; speed < top; speed += 20) {
    pen.fillStyle = "#e6e9ef";
    pen.fillRect(30, y(speed), x(series.readings.length), 1);
    pen.fillStyle = "#5b6675";
    pen.fillText(speed, 4, y(speed) + 3);
  }
  pen.fillStyle = "#c9ddf5";
  series.upper.forEach((upper, column) => {
    if (upper !== null) pen.fillRect(x(column), y(upper), x(column + 1) - x(column) + 0.5, y(series.lower[column]) - y(upper));
  });
  for (const [values, strokeStyle, lineWidth] of [[series.readings, "#1c2430", 1.2], [series.estimates, "#0b63ce", 2.5]]) {
    Object.assign(pen, { strokeStyle, lineWidth, lineCap: "round", lineJoin: "round" });
    pen.beginPath();
    values.forEach((speed, column) => {
      if (speed === null) return;
      if ((values[column - 1] ?? null) === null) pen.moveTo(x(column + 0.4), y(speed));
      pen.lineTo(x(column + 0.5), y(speed));
    });
    pen.stroke();
  }
}

async function refresh() {
  const turn = ++view.turn;
  try {
    const status = await get("status");
    const shard = status.shards.find((one) => one.shard === view.shard) || status.shards[0];
    const page = shard && await get("heatmap", { shard: shard.shard, offset: view.offset, search: $("search").value });
    view.sensor ??= shard?.silent[0]?.sensor_id ?? page?.sensor_ids[0] ?? null;
    const series = shard && view.sensor !== null ? await get("sensor", { id: view.sensor }) : null;
    if (turn !== view.turn) return; // a newer request has overtaken this one
    Object.assign(view, { shard: shard?.shard, page });
    showStatus(status, shard);
    if (page) showHeatmap(page);
    showSensor(series, status.unit);
  } catch (error) {
    console.warn(error);
    $("verdict").textContent = "the daemon does not answer";
    $("verdict").className = "pill unwell";
  }
}

function change(choices) {
  Object.assign(view, choices);
  refresh();
}

$("shard").onchange = () => change({ shard: $("shard").value, offset: 0, sensor: null });
$("search").oninput = () => change({ offset: 0, sensor: null });
$("previous").onclick = () => change({ offset: Math.max(view.offset - view.page.page_size, 0) });
$("next").onclick = () => change({ offset: view.offset + view.page.page_size });
$("heatmap").onclick = (event) => change({ sensor: view.page.sensor_ids[Math.floor(event.offsetY / ROW)] ?? view.sensor });

(async function keepFresh() {
  if (!document.hidden || !view.turn) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
})();
