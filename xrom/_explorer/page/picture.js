// The flow. Triangles are filled here, pixel by pixel, so that it needs no WebGL.

import { cleared, drawAxes, write } from "./axes.js";
import { Scale } from "./numbers.js";

const MARGIN = { left: 66, right: 96, top: 14, bottom: 42 };
const OUTSIDE = new Uint32Array(Uint8Array.of(223, 227, 231, 255).buffer)[0];
const images = new Map();  // by size, to be used again

function fillTriangles(pixels, width, height, { places, shades }, triangles, colors) {
  const count = triangles ? triangles.length : shades.length;
  for (let t = 0; t < count; t += 3) {
    let a = triangles ? triangles[t] : t, b = triangles ? triangles[t + 1] : t + 1;
    let c = triangles ? triangles[t + 2] : t + 2;
    let other;  // From the top corner to the bottom one.
    if (places[2 * a + 1] < places[2 * b + 1]) { other = a; a = b; b = other; }
    if (places[2 * b + 1] < places[2 * c + 1]) { other = b; b = c; c = other; }
    if (places[2 * a + 1] < places[2 * b + 1]) { other = a; a = b; b = other; }
    const xa = places[2 * a] * width - 0.5, ya = (1 - places[2 * a + 1]) * height - 0.5;
    const xb = places[2 * b] * width - 0.5, yb = (1 - places[2 * b + 1]) * height - 0.5;
    const xc = places[2 * c] * width - 0.5, yc = (1 - places[2 * c + 1]) * height - 0.5;
    const area = (xb - xa) * (yc - ya) - (xc - xa) * (yb - ya);
    if (!area) continue;
    const toB = 256 * (shades[b] - shades[a]), toC = 256 * (shades[c] - shades[a]);
    const byX = (toB * (yc - ya) - toC * (yb - ya)) / area, byY = (toC * (xb - xa) - toB * (xc - xa)) / area;
    const long = (xc - xa) / (yc - ya), upper = (xb - xa) / (yb - ya), lower = (xc - xb) / (yc - yb);
    for (let y = Math.max(0, Math.ceil(ya)) | 0; y < yc && y < height; y++) {
      const one = xa + long * (y - ya), two = y < yb ? xa + upper * (y - ya) : xb + lower * (y - yb);
      const first = Math.max(0, Math.ceil(one < two ? one : two)) | 0;
      const end = Math.min(width, Math.ceil(one < two ? two : one)) | 0;
      let shade = 256 * shades[a] + byX * (first - xa) + byY * (y - ya);
      for (let x = first; x < end; x++, shade += byX) {
        pixels[y * width + x] = colors[shade < 0 ? 0 : shade > 255 ? 255 : shade | 0];
      }
    }
  }
}

// `fill` takes the box's pixels, their width and their height.
function paint(pen, box, fill) {
  const ratio = pen.getTransform().a, width = Math.round(box.width * ratio), height = Math.round(box.height * ratio);
  const key = `${width} ${height}`;
  if (!images.has(key)) {
    if (images.size > 4) images.clear();
    images.set(key, new ImageData(width, height));
  }
  fill(new Uint32Array(images.get(key).data.buffer), width, height);
  pen.putImageData(images.get(key), Math.round(box.left * ratio), Math.round(box.top * ratio));
}

function drawArrows(pen, box, arrows, length, stretch, color) {
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.width, box.height);
  pen.clip();
  pen.beginPath();
  for (let i = 0; i < arrows.length; i += 4) {
    const size = length * Math.hypot(arrows[i + 2], arrows[i + 3]);
    if (size < 1.5) continue;
    const angle = Math.atan2(-stretch * arrows[i + 3], arrows[i + 2]), head = Math.min(5, size / 2);
    const x = box.left + arrows[i] * box.width, y = box.top + (1 - arrows[i + 1]) * box.height;
    const tipX = x + size * Math.cos(angle), tipY = y + size * Math.sin(angle);
    pen.moveTo(x, y);
    pen.lineTo(tipX, tipY);
    for (const turn of [-0.45, 0.45]) {
      pen.moveTo(tipX, tipY);
      pen.lineTo(tipX - head * Math.cos(angle + turn), tipY - head * Math.sin(angle + turn));
    }
  }
  pen.strokeStyle = color;
  pen.stroke();
  pen.restore();
}

function drawColorBar(pen, box, colors, range, name) {
  const height = Math.max(box.height, 110);
  const bar = { left: box.left + box.width + 14, top: box.top + (box.height - height) / 2, width: 12, height };
  paint(pen, bar, (pixels, width, rows) => {
    for (let y = 0; y < rows; y++) pixels.fill(colors[255 - Math.floor(256 * y / rows)], y * width, (y + 1) * width);
  });
  const scale = new Scale(...range);
  let widest = 0;
  for (const [value, text] of scale.ticks(height / 45)) {
    write(pen, text, bar.left + 17, bar.top + (1 - (scale.share(value) || 0)) * height, "left");
    widest = Math.max(widest, pen.measureText(text).width);
  }
  write(pen, name, bar.left + Math.min(widest + 30, 75), bar.top + height / 2, "center", true);
}

// `frame` is the server's, with the question and the view that it answers.
export function drawPicture(canvas, model, frame, withArrows) {
  const { pen, width, height } = cleared(canvas), { question, view, picture } = frame;
  const room = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  if (Math.min(...room) < 10) return;
  if (!picture) return write(pen, `There is no flow to draw: ${frame.status}`, width / 2, height / 2);
  const sizes = view.axes.map((axis) => model.size[axis]), zoom = Math.min(room[0] / sizes[0], room[1] / sizes[1]);
  const shown = sizes.map((size, i) => Math.max(1, Math.round(view.stretched ? room[i] : size * zoom)));
  const box = {
    left: MARGIN.left + Math.round((room[0] - shown[0]) / 2),
    top: MARGIN.top + Math.round((room[1] - shown[1]) / 2),
    width: shown[0],
    height: shown[1],
  };
  const colors = model.colors[picture.diverging ? "diverging" : "sequential"];
  paint(pen, box, (pixels, ...size) => fillTriangles(pixels.fill(OUTSIDE), ...size, frame, model.triangles, colors));
  if (withArrows) {
    const stretch = (box.height / sizes[1]) / (box.width / sizes[0]), length = 0.85 * Math.max(...shown) / model.arrows;
    drawArrows(pen, box, frame.arrows, length, stretch, picture.diverging ? "#0009" : "#fffd");
  }
  const [across, up] = view.axes.map((axis) => new Scale(model.low[axis], model.low[axis] + model.size[axis]));
  const names = view.axes.map((axis) => model.axes[axis]);
  drawAxes(pen, box, across, up, [names[0], names[1] + (view.stretched ? " (not to scale)" : "")]);
  const isSize = question.field === "vorticity" && !picture.diverging;
  drawColorBar(pen, box, colors, picture.range, isSize ? "|vorticity|" : question.field);
}
