// Ties the controls to the model's answers. Names from the model only ever become text.

import { watchSize } from "./axes.js";
import { drawCurve } from "./curve.js";
import { brief } from "./numbers.js";
import { describePixel, drawPicture } from "./picture.js";
import { difference } from "./pin.js";
import { setText, showResults } from "./results.js";
import { askCheck, askCurve, askFrame, askModel, askVtu } from "./server.js";
import { addSliders } from "./sliders.js";
import { throttled } from "./throttle.js";
import { View, followPointer } from "./view.js";

const REST = 150;  // milliseconds without a change, after which the slower questions are asked
const WIDE = 2.9;  // A first view that is so many times wider than high gets the window's whole width.
const element = (id) => document.getElementById(id);
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);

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

const model = await askModel().catch((error) => {
  lose(error);
  throw error;
});
model.triangles &&= Uint32Array.from(model.triangles);
for (const [name, bytes] of Object.entries(model.colors)) {
  model.colors[name] = new Uint32Array(Uint8Array.from(bytes).buffer);
}

const { scales, values, markPinned } = addSliders(element("parameters"), model.parameters, changed, complain);
const hasCurve = model.outputs.length > 0 && values.length > 0;
const view = new View();
let frame = null, drawn = null, curve = null, checked = null, pinned = null, pointer = null;
let restTimer, painting, questions = 0, frames = 0;

const plane = () => model.views[element("across").selectedIndex];
const level = () => model.low[plane().across] + element("level").valueAsNumber * model.size[plane().across];

function frameQuestion(point = values) {
  const slice = plane().across === null ? {} : { across: plane().across, level: level() };
  return { values: [...point], field: element("field").value, ...slice };
}

function curveQuestion() {
  const along = element("curve-along").selectedIndex;
  const others = values.map((value, i) => (i === along ? scales[i].low : value));
  return { values: others, along: model.parameters[along].name, logarithmic: scales[along].logarithmic };
}

function showCurve() {
  if (!curve || !frame || element("curve").classList.toggle("stale", !same(curve.question, curveQuestion()))) return;
  const output = element("curve-of").selectedIndex;
  const along = model.parameters.findIndex(({ name }) => name === curve.question.along);
  const names = [curve.question.along, model.outputs[output]];
  const dotOf = (answer) => answer && [answer.values[along], answer.outputs[output]];
  drawCurve(element("curve"), curve, output, scales[along], names, dotOf(frame), dotOf(pinned));
}

// The present answer, the pinned one, or the change between them.
function frameToDraw() {
  const choice = element("compare").value;
  const isAlike = pinned?.picture && frame.picture && same({ ...pinned.question, values: frame.values }, frame.question);
  if (!isAlike || choice === "now") return frame;
  return choice === "pinned" ? { ...pinned, name: `pinned ${pinned.name}` } : difference(frame, pinned);
}

function showProbe() {
  setText(element("probe"), pointer && drawn ? describePixel(model, drawn, view, pointer) : "");
}

function show() {
  if (!frame) return;
  const options = Object.fromEntries(["arrows", "streamlines", "mesh"].map((id) => [id, element(id).checked]));
  const otherShape = model.moves && element("compare").value !== "pinned" && pinned?.picture && pinned.places;
  view.toScale = element("to-scale").checked;
  drawn = frameToDraw();
  drawPicture(element("picture"), model, drawn, view, { ...options, otherShape });
  showProbe();
  showResults(model, frame, same(checked?.values, frame.values) ? checked : null, pinned);
  if (frame.status === null) showStatus("checking…");
  else showStatus(frame.status, frame.status === "ok" ? "good" : "bad");
  const isDoubtful = pinned?.status && pinned.status !== "ok";
  setText(element("pinned-status"), isDoubtful ? `The pinned answer: ${pinned.status}` : "");
  if (model.accuracy) setText(element("accuracy"), model.accuracy[frame.question.field]);
  showCurve();
  for (const id of ["picture", "results"]) element(id).classList.remove("stale");
  Object.assign(element("picture").dataset, { shows: JSON.stringify(frame.question), frames });
}

function showSoon() {
  painting ??= requestAnimationFrame(() => {
    painting = null;
    show();
  });
}

async function answerTo(question, careful) {
  const asked = plane();
  const answer = await askFrame({ ...question, careful });
  const isSize = question.field === "vorticity" && !answer.picture?.diverging;
  return { ...answer, question, plane: asked, name: isSize ? "|vorticity|" : question.field };
}

async function fetchFrame(careful) {
  const question = frameQuestion(), number = ++questions;
  const answer = { ...await answerTo(question, careful), number };
  if (careful ? !same(question, frameQuestion()) : number < frame?.number) return;  // It has been overtaken.
  frame = answer;
  frames += 1;
  showSoon();
}

// The pinned answer follows the field and the slice that are shown.
const updatePinned = throttled(async () => {
  const old = pinned;
  if (!old || (old.status !== null && same(old.question, frameQuestion(old.values)))) return;
  const answer = await answerTo(frameQuestion(old.values), true);
  if (pinned === old) pinned = answer;
  showSoon();
}, complain);

const refineFrame = throttled(async () => {
  if (frame?.status === null && same(frame.question, frameQuestion())) await fetchFrame(true);
}, lose);

const refineCurve = throttled(async () => {
  const question = curveQuestion();
  if (curve.status !== null || !same(curve.question, question)) return;
  const answer = await askCurve({ ...question, careful: true });
  if (same(curve.question, question)) curve = { ...answer, question };
  showCurve();
}, complain);

const updateCurve = throttled(async () => {
  if (!hasCurve) return;
  const question = curveQuestion();
  if (!same(curve?.question, question)) curve = { ...await askCurve(question), question };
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
  const { across } = plane();
  if (across !== null) {
    const place = Math.abs(level()) < 1e-5 * model.size[across] ? 0 : level();
    element("position").textContent = `${model.axes[across]} = ${brief(place, 3)}`;
  }
  updateFrame();
  updatePinned();
}

function chosenRanges() {
  const { ranges } = model.windows[element("window").selectedIndex];
  return plane().axes.map((axis) => ranges[axis]);
}

function chooseWindow() {
  view.show(chosenRanges());
  showSoon();
}

function choosePlane() {
  const { across, level: start, stretched } = plane();
  if (across !== null) element("level").value = (start - model.low[across]) / model.size[across];
  element("to-scale").checked = !stretched || element("window").selectedIndex > 0;
  chooseWindow();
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
  checked = { ...await askCheck({ values: point }), values: point };
  show();
});

onClick("download", "Writing…", async (point) => {
  const href = URL.createObjectURL(await askVtu({ values: point }));
  Object.assign(document.createElement("a"), { href, download: "flow.vtu" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
});

element("pin").onclick = () => {
  pinned = pinned ? null : frame;
  element("pin").textContent = pinned ? "Unpin" : "Pin this answer";
  Object.assign(element("compare"), { hidden: !pinned, value: "now" });
  markPinned(pinned?.values);
  updatePinned();
  show();
};

const choices = {
  field: model.fields,
  across: model.views.map(({ across }) => model.axes[across] ?? ""),
  window: model.windows.map(({ name }) => name),
  "curve-of": model.outputs,
  "curve-along": model.parameters.map(({ name }) => name),
};
for (const [id, names] of Object.entries(choices)) element(id).append(...names.map((name) => new Option(name, name)));
const isPlane = model.size.length === 2;
document.title = `${model.title} – xrom`;
document.body.classList.toggle("exported", Boolean(model.accuracy));
element("title").textContent = model.title;
element("tolerance").textContent = model.note;
element("slice").hidden = isPlane;
element("trend").hidden = !hasCurve;
element(isPlane ? "streamlines" : "arrows").checked = true;  // Lines within a slice are not the flow's paths.
if (model.moves && !model.triangles) element("compare").querySelector("[value=change]").remove();  // Its points differ.
element("window").selectedIndex = model.first_window;
const [width, height] = chosenRanges().map(([low, high], i) => (high - low) * model.size[plane().axes[i]]);
document.querySelector("main").classList.toggle("wide", width > WIDE * height);

element("field").onchange = element("level").oninput = changed;
element("across").onchange = choosePlane;
element("window").onchange = element("picture").ondblclick = chooseWindow;
for (const id of ["arrows", "streamlines", "mesh", "to-scale", "compare", "curve-of"]) element(id).onchange = show;
for (const [id, factor] of [["zoom-in", 1.5], ["zoom-out", 1 / 1.5]]) {
  element(id).onclick = () => view.box && [view.zoom(factor), show()];
}
followPointer(element("picture"), view, showSoon, (pixel) => {
  pointer = pixel;
  showProbe();
});
for (const id of ["picture", "curve"]) watchSize(element(id), show);
element("curve-along").onchange = updateCurve;
choosePlane();
