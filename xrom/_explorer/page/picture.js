// The flow: one field in colours, with lines over it, its axes and its colour bar.

import { cleared, drawAxes, write } from "./axes.js";
import { arrows, streamlines } from "./flowlines.js";
import { Scale, brief } from "./numbers.js";
import { Raster } from "./raster.js";

const MARGIN = { left: 66, right: 92, top: 8, bottom: 40 };
const OUTSIDE = new Uint32Array(Uint8Array.of(223, 227, 231, 255).buffer)[0];
const MOST_PIXELS = 1.5e6;  // On a dense screen the colours are drawn coarser, so that a drag stays quick.
const shades = new Raster(), across = new Raster(), down = new Raster();
const sheet = document.createElement("canvas");
let image = new ImageData(1, 1);

function paintShades(pen, box, colors) {
  const { width, height, values } = shades;
  if (image.width !== width || image.height !== height) {
    image = new ImageData(width, height);
    Object.assign(sheet, { width, height });
  }
  const pixels = new Uint32Array(image.data.buffer);
  for (let i = 0; i < pixels.length; i++) {
    const shade = 256 * values[i];
    pixels[i] = shade >= 255 ? colors[255] : shade >= 0 ? colors[shade | 0] : shade < 0 ? colors[0] : OUTSIDE;
  }
  sheet.getContext("2d", { willReadFrequently: true }).putImageData(image, 0, 0);
  pen.drawImage(sheet, box.left, box.top, box.width, box.height);
}

function drawColorBar(pen, box, colors, range, name) {
  const height = Math.max(box.height, 110);
  const left = box.left + box.width + 14, top = box.top + (box.height - height) / 2;
  const bytes = new Uint8Array(colors.buffer);
  for (let i = 0; i < 256; i++) {
    pen.fillStyle = `rgb(${bytes.subarray(4 * i, 4 * i + 3)})`;
    pen.fillRect(left, top, 12, height * (1 - i / 256));
  }
  const scale = new Scale(...range);
  let widest = 0;
  for (const [value, text] of scale.ticks(height / 45)) {
    write(pen, text, left + 17, top + (1 - (scale.share(value) || 0)) * height, "left");
    widest = Math.max(widest, pen.measureText(text).width);
  }
  write(pen, name, left + Math.min(widest + 30, 71), top + height / 2, "center", true);
}

// `pairs` lists the two ends of each line.
function linesBetween(corners, pairs, { width, height }) {
  const path = new Path2D();
  for (let i = 0; i < pairs.length; i += 2) {
    const [xa, ya] = corners.subarray(2 * pairs[i]), [xb, yb] = corners.subarray(2 * pairs[i + 1]);
    if (Math.max(xa, xb) < 0 || Math.min(xa, xb) > width || Math.max(ya, yb) < 0 || Math.min(ya, yb) > height) continue;
    path.moveTo(xa, ya);
    path.lineTo(xb, yb);
  }
  return path;
}

// The edges of the triangles that lie on the sides of the mesh's cells.
function cellEdges({ onSide }, triangles) {
  const pairs = [];
  for (let i = 0; i < (triangles ?? onSide).length; i++) {
    const next = i % 3 === 2 ? i - 2 : i + 1;
    const a = triangles ? triangles[i] : i, b = triangles ? triangles[next] : next;
    if (onSide[a] && onSide[b]) pairs.push(a, b);
  }
  return pairs;
}

function drawLines(pen, model, frame, view, corners, options) {
  const { box } = view;
  const stroke = (path, strokeStyle, lineWidth) => Object.assign(pen, { strokeStyle, lineWidth }).stroke(path);
  const [bold, faint] = frame.picture.diverging ? ["#0009", "#0005"] : ["#fffc", "#fff7"];
  pen.save();
  pen.translate(box.left, box.top);
  pen.beginPath();
  pen.rect(0, 0, box.width, box.height);
  pen.clip();
  if (options.mesh) stroke(linesBetween(corners, cellEdges(frame, model.triangles), box), faint, 0.6);
  if (options.arrows || options.streamlines) {
    const [byX, byY] = frame.plane.axes.map((axis, i) => view.pixelsPerShare[i] / model.size[axis]);
    across.fill(box.width, box.height, 0.5, corners, frame.velocity[0], model.triangles);
    down.fill(box.width, box.height, 0.5, corners, frame.velocity[1].map((v) => -v * byY / byX), model.triangles);
    if (options.arrows) stroke(arrows(box.width, box.height, across, down), bold, 1);
    if (options.streamlines) stroke(streamlines(box.width, box.height, across, down), bold, 0.8);
  }
  if (options.otherShape && model.outline) {
    stroke(linesBetween(view.onScreen(options.otherShape), model.outline, box), "#ff7a1a", 1.5);
  }
  pen.restore();
}

function axisScales(model, frame, view) {
  return frame.plane.axes.map((axis, i) => (
    new Scale(...view.ranges[i].map((share) => model.low[axis] + share * model.size[axis]))
  ));
}

// `frame` is an answer, with the name of its field and the plane that it is of.
export function drawPicture(canvas, model, frame, view, options) {
  const { pen, width, height } = cleared(canvas);
  const room = { ...MARGIN, width: width - MARGIN.left - MARGIN.right, height: height - MARGIN.top - MARGIN.bottom };
  if (Math.min(room.width, room.height) < 10) return;
  if (!frame.picture) return write(pen, `There is no flow to draw: ${frame.status}`, width / 2, height / 2);
  view.fit(room, frame.plane.axes.map((axis) => model.size[axis]));
  const { box } = view;
  const corners = view.onScreen(frame.places);
  const density = Math.min(pen.getTransform().a, Math.max(1, Math.sqrt(MOST_PIXELS / (box.width * box.height))));
  const colors = model.colors[frame.picture.diverging ? "diverging" : "sequential"];
  shades.fill(box.width, box.height, density, corners, frame.shades, model.triangles);
  paintShades(pen, box, colors);
  drawLines(pen, model, frame, view, corners, options);
  const names = frame.plane.axes.map((axis) => model.axes[axis]);
  drawAxes(pen, box, ...axisScales(model, frame, view), [names[0], names[1] + (view.toScale ? "" : " (not to scale)")]);
  drawColorBar(pen, box, colors, frame.picture.range, frame.name);
  canvas.dataset.box = JSON.stringify(box);
}

// The place and the value at a pixel of the last picture, in words. Outside the domain there are none.
export function describePixel(model, frame, view, [x, y]) {
  const shade = shades.at(x, y);
  if (!frame.picture || Number.isNaN(shade)) return "";
  const shares = [x / view.box.width, 1 - y / view.box.height];
  const place = axisScales(model, frame, view).map((scale, i) => (
    `${model.axes[frame.plane.axes[i]]} = ${scale.text(scale.value(shares[i]))}`
  ));
  const range = new Scale(...frame.picture.range);
  const value = range.high > range.low ? range.text(range.value(shade)) : brief(range.low);
  return `${place.join(", ")}: ${frame.name} = ${value}`;
}
