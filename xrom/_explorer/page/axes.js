// A canvas, and axes on it. Lengths are in CSS pixels.

const sizes = new Map();  // Asking a canvas for its size would lay the page out again.

export function watchSize(canvas, onChange) {
  new ResizeObserver(([{ contentRect }]) => {
    sizes.set(canvas, [contentRect.width, contentRect.height]);
    onChange();
  }).observe(canvas);
}

export function cleared(canvas) {
  const ratio = Math.min(window.devicePixelRatio, 2), [width, height] = sizes.get(canvas) ?? [1, 1];
  if (canvas.width !== Math.round(width * ratio) || canvas.height !== Math.round(height * ratio)) {
    Object.assign(canvas, { width: Math.round(width * ratio), height: Math.round(height * ratio) });
  }
  const pen = canvas.getContext("2d", { alpha: false, willReadFrequently: true });  // Its pixels are made on the CPU.
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  Object.assign(pen, { font: "12px system-ui, sans-serif", lineWidth: 1, strokeStyle: "#8894a0", fillStyle: "white" });
  pen.fillRect(0, 0, width + 1, height + 1);
  return { pen, width, height };
}

export function write(pen, text, x, y, align = "center", upright = false) {
  pen.save();
  Object.assign(pen, { fillStyle: "#1d2730", textAlign: align, textBaseline: "middle" });
  pen.translate(x, y);
  if (upright) pen.rotate(-Math.PI / 2);
  pen.fillText(text, 0, 0);
  pen.restore();
}

export function drawAxes(pen, box, across, up, names) {
  const bottom = box.top + box.height;
  pen.strokeRect(box.left - 0.5, box.top - 0.5, box.width + 1, box.height + 1);
  for (const [value, text] of across.ticks(box.width / 65)) {
    const x = box.left + across.share(value) * box.width;
    pen.strokeRect(x, bottom + 1, 0, 4);
    write(pen, text, x, bottom + 14);
  }
  let widest = 0;
  for (const [value, text] of up.ticks(box.height / 45)) {
    const y = bottom - up.share(value) * box.height;
    pen.strokeRect(box.left - 5, y, 4, 0);
    write(pen, text, box.left - 8, y, "right");
    widest = Math.max(widest, pen.measureText(text).width);
  }
  write(pen, names[0], box.left + box.width / 2, bottom + 30);
  write(pen, names[1], Math.max(7, box.left - widest - 20), box.top + box.height / 2, "center", true);
}
