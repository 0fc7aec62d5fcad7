// Ties the controls to the server's answers. Names from the model only ever become text.

import { watchSize } from "./axes.js";
import { drawCurve } from "./curve.js";
import { brief, supported } from "./numbers.js";
import { drawPicture } from "./picture.js";
import { ask, askFrame, throttled } from "./requests.js";
import { addSliders } from "./sliders.js";

const REST = 150;  // milliseconds without a change, after which the slower questions are asked
const element = (id) => document.getElementById(id);
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function complain(error) {
  setText(element("message"), error.message);
}

function showStatus(text, kind = "") {
  setText(element("status"), text);
  element("status").className = kind;
}

function lose(error) {
  complain(error);
  showStatus("no answer", "bad");
  for (const id of ["picture", "results"]) element(id).classList.add("stale");
}

const model = await ask("model", {}).then((response) => response.json()).catch((error) => {
  lose(error);
  throw error;
});
model.triangles &&= Uint32Array.from(model.triangles);
for (const [name, bytes] of Object.entries(model.colors)) {
  model.colors[name] = new Uint32Array(Uint8Array.from(bytes).buffer);
}

const { scales, values } = addSliders(element("parameters"), model.parameters, changed, complain);
const hasCurve = model.outputs.length > 0 && values.length > 0;
let frame = null, curve = null, checked = null, restTimer, painting, questions = 0, frames = 0;

const view = () => model.views[element("across").selectedIndex];
const level = () => model.low[view().across] + element("level").valueAsNumber * model.size[view().across];

function frameQuestion() {
  const slice = view().across === null ? {} : { across: view().across, level: level() };
  return { values: [...values], field: element("field").value, ...slice };
}

function curveQuestion() {
  const along = element("curve-along").selectedIndex;
  const others = values.map((value, i) => (i === along ? scales[i].low : value));
  return { values: others, along: model.parameters[along].name, logarithmic: scales[along].logarithmic };
}

function fillRows(id, rows) {
  const body = element(id);
  rows.forEach((texts, i) => {
    const row = body.rows[i] ?? body.insertRow();
    texts.forEach((text, j) => setText(row.cells[j] ?? row.insertCell(), text));
  });
}

function showResults() {
  const errors = frame.output_errors ?? [];
  const full = same(checked?.values, frame.values) ? checked : { outputs: [], field_errors: {} };
  const small = (error) => (typeof error === "number" ? error.toExponential(1) : "–");
  fillRows("outputs", model.outputs.map((name, i) => {
    const meshError = frame.mesh_errors[i];
    const endless = frame.without_limit[i];
    const shown = (value, modelError) => (endless ? brief(value, 2) : supported(value, modelError + (meshError ?? 0)));
    const ours = shown(frame.outputs[i], errors[i] ?? 0);
    const theirs = shown(full.outputs[i] ?? null, 0);
    return [name, ours, small(errors[i]), theirs, endless ? "no limit" : small(meshError)];
  }));
  fillRows("fields", model.unknowns.map((name) => (
    [name, "", small(frame.field_errors?.[name]), small(full.field_errors[name])]
  )));
  if (frame.status === null) showStatus("checking…");
  else showStatus(frame.status, frame.status === "ok" ? "good" : "bad");
}

function showCurve() {
  if (!curve || !frame || element("curve").classList.toggle("stale", !same(curve.question, curveQuestion()))) return;
  const output = element("curve-of").selectedIndex;
  const along = model.parameters.findIndex(({ name }) => name === curve.question.along);
  const names = [curve.question.along, model.outputs[output]];
  drawCurve(element("curve"), curve, output, scales[along], names, [frame.values[along], frame.outputs[output]]);
}

function show() {
  if (!frame) return;
  drawPicture(element("picture"), model, frame, element("arrows").checked);
  showResults();
  showCurve();
  for (const id of ["picture", "results"]) element(id).classList.remove("stale");
  Object.assign(element("picture").dataset, { shows: JSON.stringify(frame.question), frames });
}

async function fetchFrame(careful) {
  const question = frameQuestion(), asked = view(), number = ++questions;
  const answer = { ...await askFrame({ ...question, careful }), question, view: asked, number };
  if (careful ? !same(question, frameQuestion()) : number < frame?.number) return;  // It has been overtaken.
  frame = answer;
  frames += 1;
  painting ??= requestAnimationFrame(() => {
    painting = null;
    show();
  });
}

const refineFrame = throttled(async () => {
  if (frame?.status === null && same(frame.question, frameQuestion())) await fetchFrame(true);
}, lose);

const refineCurve = throttled(async () => {
  const question = curveQuestion();
  if (curve.status !== null || !same(curve.question, question)) return;
  const answer = await (await ask("curve", { ...question, careful: true })).json();
  if (same(curve.question, question)) curve = { ...answer, question };
  showCurve();
}, complain);

const updateCurve = throttled(async () => {
  if (!hasCurve) return;
  const question = curveQuestion();
  if (!same(curve?.question, question)) curve = { ...await (await ask("curve", question)).json(), question };
  showCurve();
  refineCurve();
}, complain);

// With two questions under way, the server does not wait while an answer travels.
const updateFrame = throttled(async () => {
  clearTimeout(restTimer);
  await fetchFrame(false);
  clearTimeout(restTimer);
  restTimer = setTimeout(() => [refineFrame(), updateCurve()], REST);
}, lose, 2);

function changed() {
  setText(element("message"), "");
  const { across } = view();
  if (across !== null) {
    const place = Math.abs(level()) < 1e-5 * model.size[across] ? 0 : level();
    element("position").textContent = `${model.axes[across]} = ${brief(place, 3)}`;
  }
  updateFrame();
}

function chooseView() {
  const { across, level: start } = view();
  if (across !== null) element("level").value = (start - model.low[across]) / model.size[across];
  changed();
}

function onClick(id, busyText, action) {
  const button = element(id), text = button.textContent;
  button.onclick = async () => {
    Object.assign(button, { disabled: true, textContent: busyText });
    await action([...values]).catch(complain);
    Object.assign(button, { disabled: false, textContent: text });
  };
}

onClick("check", "Solving in full…", async (point) => {
  checked = { ...await (await ask("check", { values: point })).json(), values: point };
  show();
});

onClick("download", "Writing…", async (point) => {
  const href = URL.createObjectURL(await (await ask("vtu", { values: point })).blob());
  Object.assign(document.createElement("a"), { href, download: "flow.vtu" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
});

const choices = {
  field: model.fields,
  across: model.views.map(({ across }) => model.axes[across] ?? ""),
  "curve-of": model.outputs,
  "curve-along": model.parameters.map(({ name }) => name),
};
for (const [id, names] of Object.entries(choices)) element(id).append(...names.map((name) => new Option(name, name)));
document.title = `${model.title} – xrom`;
element("title").textContent = model.title;
element("tolerance").textContent = `Tolerance: ${brief(model.tolerance)} (for an output, of its largest size)`;
element("slice").hidden = model.size.length === 2;
element("trend").hidden = !hasCurve;
const [width, height] = model.views[0].axes.map((axis) => model.size[axis]);
document.querySelector("main").classList.toggle("tall", width < 1.8 * height);
element("field").onchange = element("level").oninput = changed;
element("across").onchange = chooseView;
element("arrows").onchange = element("curve-of").onchange = show;
for (const id of ["picture", "curve"]) watchSize(element(id), show);
element("curve-along").onchange = updateCurve;
chooseView();
