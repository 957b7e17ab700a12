// Which detectors need a visit?
import { address, app, changed, count, duration, elsewhere, get, local, pager, route, sensorLink, sum, withLocalTimes } from "./app.js";
import { $, card, choice, h, show, table } from "./dom.js";

const PAGE = 50, NOTICES = 10;
const FAULTS = ["lane missing", "noisy", "stuck", "inconsistent", "silent", "dead", "clock off", "shifted"];

export const statusCount = (names) => sum(app.status.shards.flatMap((shard) => names.map((name) => shard.statuses[name])));
export const needingAVisit = () => statusCount(FAULTS);

export function since(one) {
  const last = app.status.shards.find((shard) => shard.shard === one.shard)?.last_slot;
  return one.since && last ? [duration(Math.max((Date.parse(last) - Date.parse(one.since)) / 1000 + app.status.slot_seconds, 0)), local(one.since)] : ["", ""];
}

export const noticeTable = (notices) => table(["Sensor", "Notice", "When", "Note"], notices.map((one) => ({
  key: `${one.sensor_id} ${one.action} ${one.from}`,
  cells: [sensorLink(one), one.new_id ? `rename to ${one.new_id}` : one.action, `from ${local(one.from)}${one.until ? ` until ${local(one.until)}` : ""}`, one.note],
})), "stacked");

export async function render(isCurrent) {
  const { status: wanted, search, offset, notices_offset } = route(), names = Object.keys(app.status.shards[0].statuses);
  const query = { status: wanted === "all" ? null : wanted ?? FAULTS.join(), search }, [first, firstNotice] = [offset, notices_offset].map((one) => Number(one) || 0);
  const [page, told] = await Promise.all([get("sensors", { ...query, offset: first, limit: PAGE }), get("notices", { offset: firstNotice, limit: NOTICES })]);
  if (!isCurrent()) return;
  const filter = (text, status, n) => choice(`${text} ${count(n)}`, changed({ status, offset: null, search: null }), !search && status === wanted);
  const rows = page.sensors.map((one) => ({
    key: `${one.shard} ${one.sensor_id}`,
    cells: [sensorLink(one), one.road, h("b", { class: FAULTS.includes(one.status) && "bad" }, one.status), h("span", { title: since(one)[1] }, since(one)[0]), withLocalTimes(one.evidence)],
  }));
  show($("detectors"),
    card(search ? `Sensors that match “${search}”` : "Detectors", [
      pager(first, PAGE, page.total), h("a", { class: "button", href: address("sensors", { ...query, format: "csv" }), download: "detectors.csv" }, `Export ${count(page.total)} as CSV`),
    ],
    h("p", { class: "choices" }, filter("Need a visit", undefined, needingAVisit()),
      names.filter((name) => statusCount([name]) || name === wanted).map((name) => filter(name, name, statusCount([name]))), filter("All", "all", statusCount(names))),
    rows.length ? table(["Sensor", "Road", ["Status", "whole"], ["For", "whole"], "Evidence"], rows, "stacked") : h("p", null, "There are none."),
    elsewhere() && h("p", { class: "soft" }, elsewhere())),
    card("Notices", pager(firstNotice, NOTICES, told.total, "notices_offset"),
      told.total ? noticeTable(told.notices) : h("p", { class: "soft" }, "There are none. To have a detector ignored, or to announce roadworks, see: stream-tatsi notices add.")));
}
