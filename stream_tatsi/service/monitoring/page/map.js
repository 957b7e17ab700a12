// The sensors on a plain background. It needs no tiles, so it works with no network.
import { colour, link } from "./app.js";
import { $, show } from "./dom.js";

const canvas = $("map"), SHADES = 24, MARGIN = 22;
const camera = { zoom: 1, x: 0, y: 0 }; // the last two in pixels
let scene = { points: [], lines: [] }, drag = null;

// A point has latitude, longitude, share, isEstimate and sensor_id. A line is a road's points in order.
export function draw(next = scene) {
  scene = next;
  const { points, lines, chosen } = scene, [width, height] = [canvas.clientWidth, canvas.clientHeight], pen = canvas.getContext("2d");
  if (!points.length || !width) return;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  pen.scale(devicePixelRatio, devicePixelRatio);
  place(points, width, height);
  const style = getComputedStyle(canvas), radius = Math.min(Math.max(60 * camera.zoom / Math.sqrt(points.length), 1.2), 5.5);
  const stroke = (line) => line.forEach((point, at) => pen[at ? "lineTo" : "moveTo"](point.x, point.y));
  Object.assign(pen, { strokeStyle: style.color, lineJoin: "round", lineCap: "round", globalAlpha: 0.25, lineWidth: radius / 2.5 });
  lines.forEach(stroke);
  pen.stroke();
  pen.beginPath();
  pen.lineWidth = 2 * radius + 10;
  stroke(chosen ?? []);
  pen.stroke();
  pen.globalAlpha = 1;
  // One path for each shade is far quicker than one for each sensor. The most notable are drawn last.
  const visible = points.filter(({ x, y }) => x > -9 && y > -9 && x < width + 9 && y < height + 9);
  const shades = Map.groupBy(visible, ({ share }) => (share === null ? null : Math.round(share * SHADES)));
  for (const [shade, own] of [...shades].sort(([one], [other]) => (one === null ? -1 : other === null ? 1 : scene.order * (other - one)))) {
    dots(pen, own, radius, shade === null ? "#8a94a3" : `rgb(${colour(shade / SHADES)})`);
    if (radius > 3) Object.assign(pen, { lineWidth: 0.7 }).stroke();
  }
  if (radius > 3) dots(pen, visible.filter((point) => point.isEstimate), radius / 2.6, "#0b3fa8");
}

function dots(pen, points, radius, fillStyle) {
  pen.beginPath();
  for (const { x, y } of points) {
    if (radius < 2) pen.rect(x - radius, y - radius, 2 * radius, 2 * radius);
    else pen.moveTo(x + radius, y), pen.arc(x, y, radius, 0, 7);
  }
  Object.assign(pen, { fillStyle }).fill();
}

function place(points, width, height) {
  const first = points[0], squeeze = Math.cos((first.latitude * Math.PI) / 180);
  let [left, right, top, bottom] = [0, 0, 0, 0];
  for (const point of points) {
    point.x = (((point.longitude - first.longitude + 540) % 360) - 180) * squeeze;
    point.y = first.latitude - point.latitude;
    [left, right, top, bottom] = [Math.min(left, point.x), Math.max(right, point.x), Math.min(top, point.y), Math.max(bottom, point.y)];
  }
  const scale = camera.zoom * Math.min((width - 2 * MARGIN) / (right - left || 1e-3), (height - 2 * MARGIN) / (bottom - top || 1e-3));
  for (const point of points) {
    point.x = width / 2 + camera.x + scale * (point.x - (left + right) / 2);
    point.y = height / 2 + camera.y + scale * (point.y - (top + bottom) / 2);
  }
}

let isDue = false;
function move(x, y, factor = 1) {
  const zoom = Math.min(Math.max(camera.zoom * factor, 1), 4096), change = zoom / camera.zoom;
  Object.assign(camera, { zoom, x: (camera.x + x) * change, y: (camera.y + y) * change });
  canvas.style.touchAction = zoom > 1 ? "none" : "";
  if (!isDue) requestAnimationFrame(() => { isDue = false; draw(); });
  isDue = true;
}

function nearest({ offsetX, offsetY }) {
  let [best, least] = [null, 16];
  for (const point of scene.points) {
    const distance = Math.hypot(point.x - offsetX, point.y - offsetY);
    if (distance < least) [best, least] = [point, distance];
  }
  return best;
}

canvas.onpointerdown = (event) => (drag = { x: event.clientX, y: event.clientY, far: 0 });
canvas.onpointermove = (event) => {
  if (drag && event.buttons) {
    const [x, y] = [event.clientX - drag.x, event.clientY - drag.y];
    drag = { x: event.clientX, y: event.clientY, far: drag.far + Math.hypot(x, y) };
    return move(x, y);
  }
  const point = nearest(event);
  canvas.style.cursor = point ? "pointer" : "";
  if (point) show($("map-readout"), scene.describe(point));
};
canvas.onclick = (event) => {
  const point = !(drag?.far > 5) && nearest(event);
  if (point) location.hash = link("sensor", { id: point.sensor_id });
};
canvas.onkeydown = (event) => {
  const step = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40], "+": [0, 0, 2], "=": [0, 0, 2], "-": [0, 0, 0.5] }[event.key];
  if (step) event.preventDefault(), move(...step);
};
$("zoom-in").onclick = () => move(0, 0, 2);
$("zoom-out").onclick = () => move(0, 0, 0.5);
$("zoom-all").onclick = () => move(-camera.x, -camera.y, 0);
