// Comparing an answer with one that was pinned.

// A frame of the same field and plane that shows the `frame` less the `pinned` one, at each point as it moves.
export function difference(frame, pinned) {
  const [low, high] = frame.picture.range, [pinnedLow, pinnedHigh] = pinned.picture.range;
  const changes = frame.shades.map((shade, i) => (
    low - pinnedLow + shade * (high - low) - pinned.shades[i] * (pinnedHigh - pinnedLow)
  ));
  const sizes = changes.map(Math.abs).sort();
  const most = sizes[Math.floor(0.99 * sizes.length)] || sizes.at(-1);  // A corner's peak would wash out the rest.
  return {
    ...frame,
    name: `change in ${frame.name}`,
    shades: changes.map((change) => 0.5 + (most ? change / (2 * most) : 0)),
    picture: { ...frame.picture, range: [-most, most], diverging: true },
  };
}

export function changeText(value, pinned) {
  if (value === null || pinned === null) return "–";
  if (pinned === 0) return value === 0 ? "0%" : "–";
  const percent = 100 * (value - pinned) / Math.abs(pinned);
  return `${percent > 0 ? "+" : ""}${Number(percent.toPrecision(3))}%`;
}
