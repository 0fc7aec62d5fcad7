// The part of the domain that is shown. Places are shares of the scene's box, and the screen's are in CSS pixels.

const NARROWEST = 1e-4;

export class View {
  toScale = true;
  #wanted = [[0, 1], [0, 1]];  // a range along each axis

  show(ranges) {
    this.#wanted = ranges;
  }

  // Widens the wanted ranges to fill the `room`, as far as the domain goes. `sizes` are the domain's own.
  fit(room, sizes) {
    let spans = this.#wanted.map(([low, high]) => Math.max(high - low, NARROWEST));
    let pixels = [room.width, room.height];
    if (this.toScale) {
      const zoom = Math.min(...spans.map((span, i) => pixels[i] / (span * sizes[i])));
      spans = spans.map((_, i) => Math.min(1, pixels[i] / (zoom * sizes[i])));
      pixels = spans.map((span, i) => Math.max(1, Math.round(span * sizes[i] * zoom)));
    }
    this.ranges = this.#wanted.map(([low, high], i) => {
      const span = Math.min(spans[i], 1);
      const start = Math.min(Math.max((low + high - span) / 2, 0), 1 - span);
      return [start, start + span];
    });
    this.box = {
      left: room.left + Math.round((room.width - pixels[0]) / 2),
      top: room.top + Math.round((room.height - pixels[1]) / 2),
      width: pixels[0],
      height: pixels[1],
    };
    this.pixelsPerShare = this.ranges.map(([low, high], i) => pixels[i] / (high - low));
  }

  // Places, as pixels from the box's top left corner.
  onScreen(places) {
    const corners = new Float32Array(places.length);
    for (let i = 0; i < places.length; i += 2) {
      corners[i] = (places[i] - this.ranges[0][0]) * this.pixelsPerShare[0];
      corners[i + 1] = (this.ranges[1][1] - places[i + 1]) * this.pixelsPerShare[1];
    }
    return corners;
  }

  placeAt(x, y) {
    return [this.ranges[0][0] + x / this.pixelsPerShare[0], this.ranges[1][1] - y / this.pixelsPerShare[1]];
  }

  // The place at the pixel (x, y) stays there.
  zoom(factor, x = this.box.width / 2, y = this.box.height / 2) {
    const fixed = this.placeAt(x, y);
    if (factor > 1 && this.ranges.some(([low, high]) => high - low <= factor * NARROWEST)) return;
    this.#wanted = this.ranges = this.ranges.map((ends, i) => ends.map((end) => fixed[i] + (end - fixed[i]) / factor));
    this.pixelsPerShare = this.pixelsPerShare.map((pixels) => pixels * factor);
  }

  pan(right, down) {
    const shifts = [-right / this.pixelsPerShare[0], down / this.pixelsPerShare[1]];
    this.#wanted = this.ranges = this.ranges.map((ends, i) => ends.map((end) => end + shifts[i]));
  }
}

// The wheel zooms and a drag pans. `onPoint` gets the pointer's pixel in the view's box, or nothing when it leaves.
export function followPointer(canvas, view, onChange, onPoint) {
  const inBox = (event) => [event.offsetX - view.box.left, event.offsetY - view.box.top];
  let last = null;
  canvas.addEventListener("wheel", (event) => {
    if (!view.box) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
    view.zoom(2 ** (-Math.max(-300, Math.min(300, pixels)) / 300), ...inBox(event));
    onChange();
  }, { passive: false });
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    last = event;
  };
  canvas.onpointerup = canvas.onpointercancel = () => { last = null; };
  canvas.onpointerleave = () => onPoint(null);
  canvas.onpointermove = (event) => {
    if (!view.box) return;
    if (last) {
      view.pan(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
      onChange();
    }
    onPoint(inBox(event));
  };
}
