// The answers of an exported page. They come from the fits in the page itself, in place of a server.

const data = JSON.parse(document.getElementById("fit").textContent);
const { model, record } = data;
const CURVE = 41;  // points

function unpacked(text, Kind) {
  return new Kind(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

const places = unpacked(data.places, Float32Array);
const onSide = unpacked(data.on_side, Uint8Array);
model.triangles = unpacked(data.triangles, Uint32Array);
for (const field of Object.values(data.fields)) {
  field.modes = unpacked(field.modes, Int16Array);
  field.exists = unpacked(field.exists, Uint8Array);
}

function unitsOf(values) {
  return model.parameters.map(({ low, high }, i) => (
    low > 0 ? Math.log(values[i] / low) / Math.log(high / low) : (values[i] - low) / (high - low)
  ));
}

function evaluate({ degrees, coefficients, signs }, units) {
  const angles = units.map((unit) => Math.acos(Math.max(-1, Math.min(1, 2 * unit - 1))));
  const sums = signs.map(() => 0);
  degrees.forEach((own, term) => {
    const product = own.reduce((before, degree, i) => (degree ? before * Math.cos(degree * angles[i]) : before), 1);
    coefficients[term].forEach((coefficient, i) => { sums[i] += product * coefficient; });
  });
  return sums.map((sum, i) => (signs[i] ? signs[i] * Math.exp(Math.min(sum, 700)) : sum));
}

function statusAt(units) {
  const holds = (gap) => Math.hypot(...units.map((unit, i) => unit - gap[i])) < gap.at(-1);
  return data.gaps.some(holds) ? "not valid here" : "ok";
}

// A field's components at the picture's points.
function fieldAt(name, units) {
  const { modes, steps, exists, components, size, series } = data.fields[name];
  const [scale] = evaluate(size, units);
  const [level, ...weights] = evaluate(series, units);
  const values = Float64Array.from({ length: components * exists.length }, (_, i) => level * exists[i % exists.length]);
  weights.forEach((weight, mode) => {
    const factor = scale * weight * steps[mode], start = mode * values.length;
    for (let i = 0; i < values.length; i++) values[i] += factor * modes[start + i];
  });
  return Array.from({ length: components }, (_, i) => values.subarray(i * exists.length, (i + 1) * exists.length));
}

function pictureAt(name, units) {
  const velocity = fieldAt("velocity", units);
  const speed = velocity[0].map((_, i) => Math.sqrt(velocity.reduce((sum, own) => sum + own[i] ** 2, 0)));
  const diverging = data.components.includes(name);
  const values = name === "speed" ? speed : velocity[data.components.indexOf(name)] ?? fieldAt(name, units)[0];
  const { exists } = data.fields[name] ?? data.fields.pressure;
  const sorted = values.filter((_, i) => exists[i]).sort();
  const peaks = name === "pressure" ? Math.floor(0.01 * sorted.length) : 0;  // A corner's would wash out the rest.
  const ends = [sorted[peaks], sorted.at(-1 - peaks)], most = Math.max(-ends[0], ends[1]);
  const [low, high] = diverging ? [-most, most] : ends;
  const fastest = speed.reduce((a, b) => Math.max(a, b)) || 1;
  const moves = data.fields[data.shape] && fieldAt(data.shape, units);
  return {
    picture: { points: speed.length, range: [low, high], diverging },
    places: moves ? places.map((place, i) => place + moves[i % 2][i >> 1]) : places,
    shades: Float32Array.from(values, (value) => (high > low ? (value - low) / (high - low) : 0.5)),
    velocity: model.views[0].axes.map((axis) => Float32Array.from(velocity[axis], (value) => value / fastest)),
    onSide,
  };
}

export const askModel = async () => model;

export async function askFrame({ values, field }) {
  const units = unitsOf(values);
  const status = statusAt(units);
  const outputs = evaluate(data.outputs, units);
  const meshErrors = evaluate(data.mesh_errors, units);
  return {
    values,
    status,
    outputs,
    output_errors: record.outputs.map(({ scale, fit_error: error }) => (
      status === "ok" ? scale * (error + record.model_tolerance) : null
    )),
    mesh_errors: record.outputs.map(({ worst_mesh_error: worst }, i) => (worst === null ? null : meshErrors[i])),
    without_limit: data.without_limit,
    ...pictureAt(field, units),
  };
}

export async function askCurve({ values, along, logarithmic }) {
  const place = model.parameters.findIndex(({ name }) => name === along);
  const { low, high } = model.parameters[place];
  const shares = Array.from({ length: CURVE }, (_, i) => i / (CURVE - 1));
  const own = shares.map((share) => (logarithmic ? low * (high / low) ** share : low + share * (high - low)));
  const points = own.map((value) => unitsOf(values.map((other, i) => (i === place ? value : other))));
  const rows = points.map((units) => evaluate(data.outputs, units));
  return { values: own, outputs: model.outputs.map((_, i) => rows.map((row) => row[i])), status: points.map(statusAt) };
}

// The page hides the buttons that need the model itself.
export const askCheck = null;
export const askVtu = null;
