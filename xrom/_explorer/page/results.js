// The table of outputs and errors. Names from the model only ever become text.

import { brief, supported } from "./numbers.js";
import { changeText } from "./pin.js";

const element = (id) => document.getElementById(id);
const small = (error) => (typeof error === "number" ? error.toExponential(1) : "–");

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function fillRows(id, rows) {
  const body = element(id);
  rows.forEach((texts, i) => {
    const row = body.rows[i] ?? body.insertRow();
    texts.forEach((text, j) => setText(row.cells[j] ?? row.insertCell(), text));
    while (row.cells.length > texts.length) row.deleteCell(-1);
  });
}

function shown(frame, i, value, modelError) {
  return frame.without_limit[i] ? brief(value, 2) : supported(value, modelError + (frame.mesh_errors[i] ?? 0));
}

const ownValue = (frame, i) => shown(frame, i, frame.outputs[i], frame.output_errors?.[i] ?? 0);

// `full` is the full model's check of this very answer, if there is one.
export function showResults(model, frame, full, pinned) {
  element("results").classList.toggle("pinned", Boolean(pinned));
  element("results").classList.toggle("checked", Boolean(full));
  fillRows("outputs", model.outputs.map((name, i) => [
    name,
    ownValue(frame, i),
    small(frame.output_errors?.[i]),
    shown(frame, i, full?.outputs[i] ?? null, 0),
    frame.without_limit[i] ? "no limit" : small(frame.mesh_errors[i]),
    ...(pinned ? [ownValue(pinned, i), changeText(frame.outputs[i], pinned.outputs[i])] : []),
  ]));
  fillRows("fields", model.unknowns.map((name) => (
    [name, "", small(frame.field_errors?.[name]), small(full?.field_errors[name])]
  )));
}
