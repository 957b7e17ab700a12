// A day as a strip for each sensor. Along a road, a queue shows as a slanting band.
import { amount, app, colour, dayPicker, hours, link, local, pager, rampKey, route, slotStart } from "./app.js";
import { $, h, key, show } from "./dom.js";

const HEIGHT = 12, MARK = 2, MARK_COLOUR = [11, 63, 168]; // in the strip's own pixels, which are stretched
let shown = null, pointed = "";

function paint(canvas, values, imputed, high) {
  const image = new ImageData(values.length, HEIGHT), top = high || Math.max(...values, 1);
  values.forEach((value, column) => {
    const own = value !== null && colour(value / top);
    for (let row = 0; own && row < HEIGHT; row++) {
      image.data.set([...(imputed[column] && row >= HEIGHT - MARK ? MARK_COLOUR : own), 255], 4 * (row * values.length + column));
    }
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

export function render(page, title, beside) {
  const columns = page.local_seconds.length, { day } = route();
  const strips = page.sensor_ids.map((id, row) => h("a", { class: "strip", href: link("sensor", { id, day }), "data-key": id, "data-row": row },
    h("span", { class: "label" }, page.names[row] ? [page.names[row], " ", h("small", null, id)] : id),
    h("canvas", { width: columns, height: HEIGHT, "aria-hidden": "true" })));
  show($("heatmap"),
    h("div", { class: "bar" }, h("h2", null, title), beside, pager(page.offset, page.page_size, page.total), dayPicker(page)),
    h("div", { class: "strips" }, strips,
      h("div", { class: "hours" }, hours(page).map(([at, text]) => h("span", { style: `left: ${(100 * at) / columns}%` }, text)))),
    h("p", { class: "soft" }, rampKey(), key("marked", "estimated"), h("span", { id: "heatmap-readout" }, pointed)));
  if (page !== shown) $("heatmap").querySelectorAll("canvas").forEach((canvas, row) => paint(canvas, page.speeds[row], page.imputed[row], page.usual_high[row]));
  shown = page;
}

function cellAt({ target, offsetX }) {
  if (target.tagName !== "CANVAS") return null;
  return [Number(target.parentNode.dataset.row), Math.min(Math.max(Math.floor((offsetX / target.clientWidth) * target.width), 0), target.width - 1)];
}

$("heatmap").onpointermove = (event) => {
  const [row, column] = cellAt(event) ?? [];
  if (row === undefined) return;
  const value = shown.speeds[row][column], how = value === null ? "no value" : `${amount(value)}, ${shown.imputed[row][column] ? "estimated" : "observed"}`;
  show($("heatmap-readout"), (pointed = `${shown.sensor_ids[row]} at ${local(slotStart(shown, column), false)}: ${how}`));
};
$("heatmap").onclick = (event) => {
  const [row, column] = cellAt(event) ?? [];
  if (row === undefined || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  location.hash = link("sensor", { id: shown.sensor_ids[row], day: route().day, at: (column * shown.step_seconds) / app.status.slot_seconds });
};
