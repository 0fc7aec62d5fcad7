// One output along one parameter.

import { cleared, drawAxes, write } from "./axes.js";
import { Scale } from "./numbers.js";

// `here` is the present point, as [parameter, output], and `pinned` is any other to compare with.
export function drawCurve(canvas, curve, output, across, names, here, pinned) {
  const { pen, width, height } = cleared(canvas), values = curve.outputs[output];
  const box = { left: 72, top: 22, width: width - 90, height: height - 62 }, known = values.filter((y) => y !== null);
  if (!known.length) return write(pen, "This output has no value here.", width / 2, height / 2);
  if (pinned && pinned[1] !== null) known.push(pinned[1]);
  const low = Math.min(...known), high = Math.max(...known);
  const pad = Math.max(0.06 * (high - low), 1e-4 * Math.max(-low, high)) || 1, up = new Scale(low - pad, high + pad);
  const place = (x, y) => [box.left + across.share(x) * box.width, box.top + (1 - up.share(y)) * box.height];
  const dot = (x, y, radius, color) => {
    pen.beginPath();
    pen.arc(...place(x, y), radius, 0, 2 * Math.PI);
    pen.fillStyle = color;
    pen.fill();
  };
  drawAxes(pen, box, across, up, names);

  pen.beginPath();
  values.forEach((y, i) => {
    if (y !== null) pen[i && values[i - 1] !== null ? "lineTo" : "moveTo"](...place(curve.values[i], y));
  });
  Object.assign(pen, { strokeStyle: curve.status ? "#2a788e" : "#a7b1ba", lineWidth: 2 });
  pen.stroke();
  const flagged = (curve.status ?? []).flatMap((status, i) => (status === "ok" ? [] : [i]));
  for (const i of flagged) dot(curve.values[i], values[i] ?? up.low, 3, "#b3261e");
  if (pinned && pinned[1] !== null) dot(...pinned, 6, "#ff7a1a");
  if (here[1] !== null && up.low <= here[1] && here[1] <= up.high) dot(...here, 5, "#1d2730");
  const verdict = flagged.length ? "the red points are not ok" : "every point is ok";
  write(pen, curve.status ? verdict : "checking…", box.left + box.width, 11, "right");
}
