// Is the feed well?
import { amount, app, capital, count, duration, elsewhere, local, percent, sum } from "./app.js";
import { $, card, h, show, table, tile } from "./dom.js";

const TAKEN = ["accepted", "late"], HARMLESS = [...TAKEN, "no_reading"];
const MEANINGS = {
  accepted: "used", late: "used, after their slot had closed", no_reading: "empty, zero, or ruled out by the settings",
  implausible: "too high to be true", too_old: "older than the window", future: "dated far ahead",
};

const total = (status, name) => sum(status.shards.map((shard) => shard[name]));
const worst = (status, name) => status.shards.map((shard) => shard[name]).reduce((most, one) => (one !== null && !(one <= (most ?? -1)) ? one : most), null);
const lagOf = (shard) => sum(Object.values(shard.lag));

function mean(status, name) {
  const known = status.shards.filter((shard) => shard[name] !== null);
  return sum(known.map((shard) => shard[name] * shard.sensors)) / sum(known.map((shard) => shard.sensors));
}

function outcomes(status) {
  const counts = new Map();
  for (const [name, n] of status.shards.flatMap((shard) => Object.entries(shard.recent_readings))) counts.set(name, (counts.get(name) ?? 0) + n);
  return [...counts].sort((one, other) => other[1] - one[1]);
}

const among = (counts, wanted) => sum(counts.filter(([name]) => wanted(name)).map(([, n]) => n));

// Each is a title, a figure, a remark, and what is wrong if anything is.
function vitals(status) {
  const { shards } = status, counts = outcomes(status), sensors = total(status, "sensors");
  const [all, rejected] = [among(counts, () => true), among(counts, (name) => !HARMLESS.includes(name))];
  const [reporting, usual] = [mean(status, "reporting_ratio"), mean(status, "usual_reporting_ratio")];
  const tooFew = shards.some((one) => one.reporting_ratio < 0.5 * one.usual_reporting_ratio || one.silent_sensors > 0.5 * one.sensors);
  const hasPublished = shards.every((one) => one.published_seconds_ago !== null), waited = Math.max(...Object.values(status.publish_age_seconds));
  const last = shards.map((one) => one.last_slot).filter(Boolean).sort()[0], lag = sum(shards.map(lagOf)), late = mean(status, "late_ratio");
  const isKnown = status.broker_reachable && shards.every((one) => Object.keys(one.lag).length);
  return [
    ["Reporting", percent(reporting), `of ${count(sensors)} sensors; usually ${percent(usual)}`,
      worst(status, "feed_silence_seconds") >= Math.max(900, 2 * status.slot_seconds) ? "the feed is silent" : tooFew && "few sensors are reporting"],
    ["Rejected", percent(rejected / all), `${count(rejected)} of ${count(all)} readings in 15 minutes`,
      shards.some((one) => one.feed_unusable) ? "no reading is usable" : rejected > 0.02 * all && rejected >= 5 && "readings are being rejected"],
    ["Last slot", last ? local(last, false) : "–",
      hasPublished ? `published ${duration(worst(status, "published_seconds_ago"))} ago` : "none published since this member took over",
      last && waited > 3 * status.slot_seconds + 300 && "no slot is being published"],
    ["Lag", isKnown ? count(lag) : "unknown", isKnown ? "messages not yet read" : "Kafka has not said",
      !status.broker_reachable ? "Kafka cannot be reached" : lag > Math.max(10000, 5 * sensors) && "it is lagging"],
    ["Late", percent(late), "of recent readings missed their slot", late > 0.1 && "many readings are late"],
    ["Model age", duration(worst(status, "model_age_seconds")), "in the readings' time", worst(status, "model_age_seconds") > 43200 && "the model is stale"],
    ["Unsaved work", duration(worst(status, "checkpoint_age_seconds")), "since the last checkpoint",
      worst(status, "checkpoint_age_seconds") > 900 && "the checkpoint is old"],
  ];
}

// Of all shards together, by what was scored.
function scores(status) {
  const kinds = [
    ["scores", "short", "Gaps up to 30 minutes"], ["scores", "long", "Longer gaps"],
    ...status.ahead.map((ahead) => ["forecast_scores", ahead, `Forecasts, ${ahead} ahead`]),
  ];
  return kinds.flatMap(([group, kind, title]) => {
    const own = status.shards.map((shard) => shard[group][kind]).filter(Boolean), samples = sum(own.map((one) => one.samples));
    const pooled = (name, power) => (sum(own.map((one) => one.samples * one[name] ** power)) / samples) ** (1 / power);
    const [ours, last] = [pooled("rmse", 2), pooled("last_value_rmse", 2)];
    return samples ? [{ title, ours, last, coverage: pooled("coverage", 1), isWorse: samples > 200 && ours > 1.05 * last }] : [];
  });
}

export function problems(status) {
  const found = !status.shards.length ? [] : [
    ...vitals(status).map((one) => one[3]),
    scores(status).some((one) => one.isWorse) && "it does worse than the last value",
    total(status, "misplaced_sensors") > 0 && "sensors report on several partitions",
    !status.notices_current && "the notices cannot be read",
  ];
  return [!status.ready && status.state, ...found].filter(Boolean);
}

function readings(status) {
  const counts = outcomes(status), examples = [...new Set(status.shards.map((one) => one.last_rejection).filter(Boolean))];
  const rows = counts.map(([name, n]) => ({
    key: name, cells: [h("span", { class: !HARMLESS.includes(name) && "bad" }, name), MEANINGS[name] ?? "rejected", count(n)],
  }));
  return card("Readings in the last 15 minutes", null,
    rows.length ? table([["Outcome", "whole"], "Meaning", ["Readings", "number"]], rows) : h("p", null, "None have come."),
    examples.slice(0, 3).map((text) => h("p", { class: "soft" }, `The last to be rejected: ${text}`)),
    examples.length > 0 && h("p", { class: "soft" }, "Rejected messages are on the dead-letter topic. The command stream-tatsi check shows how messages are read."));
}

function accuracy(status) {
  const rows = scores(status).map(({ title, ours, last, coverage, isWorse }) => ({
    key: title, cells: [title, h("span", { class: isWorse && "bad" }, amount(ours, "")), amount(last, ""), percent(coverage)],
  }));
  return card("Error over the last 12 hours", h("span", { class: "soft" }, status.unit ? `RMSE in ${status.unit}` : "RMSE"),
    rows.length ? table(["", ["Ours", "number"], ["Last value", "number"], ["In interval", "number"]], rows) : h("p", null, "Not measured yet."),
    h("p", { class: "soft" }, "Readings are estimated as though they were missing, and then compared. Nine in ten should be in their interval."));
}

function shardList(status) {
  const rows = status.shards.map((one) => ({
    key: one.shard,
    cells: [one.shard, one.last_slot ? local(one.last_slot) : "–", count(one.sensors), percent(one.reporting_ratio), status.broker_reachable ? count(lagOf(one)) : "unknown"],
  }));
  return card("Shards", h("span", { class: "soft" }, elsewhere()), table(["Shard", "Last slot", ["Sensors", "number"], ["Reporting", "number"], ["Lag", "number"]], rows));
}

export function render() {
  const { status } = app;
  if (!status.shards.length) return show($("feed"), card(capital(status.state), null,
    h("p", null, status.standby ? "This member holds no shard. It takes over if another stops; look at that one's page meanwhile." : "There are no figures until it has a shard.")));
  show($("feed"),
    h("div", { class: "tiles" }, vitals(status).map((one) => tile(...one))),
    h("div", { class: "columns" }, readings(status), accuracy(status)),
    status.shards_in_group > 1 && shardList(status));
}
