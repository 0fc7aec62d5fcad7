// Arrows and streamlines, from rasters of the velocity's two components on the screen. Lengths are in CSS pixels.

const ARROW_SPACING = 30;
const LINE_SPACING = 16;
const STEP = 2;
const MOST_STEPS = 1500;
const LEAST_STEPS = 25;
const AT_REST = 1e-5;  // of the greatest speed

function addHead(path, x, y, angle, length) {
  for (const turn of [-0.45, 0.45]) {
    path.moveTo(x, y);
    path.lineTo(x - length * Math.cos(angle + turn), y - length * Math.sin(angle + turn));
  }
}

export function arrows(width, height, across, down) {
  const found = [];
  for (let y = ARROW_SPACING / 2; y < height; y += ARROW_SPACING) {
    for (let x = ARROW_SPACING / 2; x < width; x += ARROW_SPACING) {
      const u = across.at(x, y), v = down.at(x, y);
      if (Math.hypot(u, v) > AT_REST) found.push({ x, y, u, v });
    }
  }
  const scale = 0.85 * ARROW_SPACING / Math.max(...found.map(({ u, v }) => Math.hypot(u, v)));
  const path = new Path2D();
  for (const { x, y, u, v } of found) {
    const length = scale * Math.hypot(u, v);
    if (length < 1.5) continue;
    path.moveTo(x, y);
    path.lineTo(x + scale * u, y + scale * v);
    addHead(path, x + scale * u, y + scale * v, Math.atan2(v, u), Math.min(5, length / 2));
  }
  return path;
}

// Each line runs until it leaves the flow, or enters a square of the screen that a line has already crossed.
export function streamlines(width, height, across, down) {
  const columns = Math.ceil(width / LINE_SPACING);
  const squareOf = (x, y) => Math.floor(y / LINE_SPACING) * columns + Math.floor(x / LINE_SPACING);
  const crossed = new Set();

  function step(x, y, length) {
    const u = across.at(x, y), v = down.at(x, y), speed = Math.hypot(u, v);
    return speed > AT_REST ? [length * u / speed, length * v / speed] : null;
  }

  function follow(x, y, sense, own) {
    const points = [];
    let square = squareOf(x, y);
    while (points.length < MOST_STEPS) {
      const half = step(x, y, sense * STEP / 2);
      const whole = half && step(x + half[0], y + half[1], sense * STEP);
      if (!whole) break;
      x += whole[0];
      y += whole[1];
      if (squareOf(x, y) !== square) {
        square = squareOf(x, y);
        if (crossed.has(square) || own.has(square)) break;
        own.add(square);
      }
      points.push([x, y]);
    }
    return points;
  }

  const path = new Path2D();
  for (let x = LINE_SPACING / 2; x < width; x += LINE_SPACING) {
    for (let y = LINE_SPACING / 2; y < height; y += LINE_SPACING) {
      if (crossed.has(squareOf(x, y))) continue;
      const own = new Set([squareOf(x, y)]);
      const forwards = follow(x, y, 1, own);
      const points = [...follow(x, y, -1, own).reverse(), [x, y], ...forwards];
      if (points.length < LEAST_STEPS) continue;
      own.forEach((square) => crossed.add(square));
      points.forEach((point, i) => path[i ? "lineTo" : "moveTo"](...point));
      const [before, middle] = points.slice(Math.floor(points.length / 2));
      addHead(path, ...middle, Math.atan2(middle[1] - before[1], middle[0] - before[0]), 5);
    }
  }
  return path;
}
