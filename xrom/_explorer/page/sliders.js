// A slider and a number box for each parameter.

import { Scale, brief } from "./numbers.js";

const LOGARITHMIC_FROM = 20;  // a positive range's high end over its low

function rounded(scale, share) {
  if (share <= 0 || share >= 1) return share <= 0 ? scale.low : scale.high;
  const value = scale.value(share), step = Math.abs(scale.value(share + 0.001) - value);
  const unit = 10 ** Math.floor(Math.log10(step));
  return Math.min(scale.high, Math.max(scale.low, Number((Math.round(value / unit) * unit).toPrecision(14))));
}

// Returns the scales, the values, which it keeps up to date, and a function that shows some pinned values.
export function addSliders(parent, parameters, onChange, onError) {
  const scales = parameters.map(({ low, high }) => new Scale(low, high, low > 0 && high / low >= LOGARITHMIC_FROM));
  const values = scales.map((scale) => rounded(scale, 0.5));
  const marks = [];
  parameters.forEach(({ name, low, high }, i) => {
    const make = (tag, properties, within = parent) => (
      within.appendChild(Object.assign(document.createElement(tag), properties))
    );
    const title = `${brief(low, 6)} to ${brief(high, 6)}`;
    make("label", { textContent: name, htmlFor: `number-${i}` });
    const track = make("div", { className: "track" });
    const slider = make("input", { type: "range", id: `slider-${i}`, min: 0, max: 1, step: 0.001, title }, track);
    make("small", { textContent: brief(low, 6) }, track);
    marks.push(make("small", { className: "pin" }, track));
    make("small", { textContent: brief(high, 6) }, track);
    slider.ariaLabel = name;
    const box = make("input", { type: "number", id: `number-${i}`, min: low, max: high, step: "any", title });
    slider.value = 0.5;
    box.value = brief(values[i], 15);
    const take = (value) => {
      values[i] = value;
      box.removeAttribute("aria-invalid");
      onChange();
    };
    slider.oninput = () => {
      take(rounded(scales[i], slider.valueAsNumber));
      box.value = brief(values[i], 15);
    };
    box.onchange = () => {
      if (low <= box.valueAsNumber && box.valueAsNumber <= high) {
        slider.value = scales[i].share(box.valueAsNumber);
        return take(box.valueAsNumber);
      }
      box.setAttribute("aria-invalid", "true");
      onError(new Error(`${name} must be a number from ${title}. The page still shows ${name} = ${values[i]}.`));
    };
  });
  const markPinned = (pinned) => marks.forEach((mark, i) => { mark.textContent = pinned ? brief(pinned[i], 6) : ""; });
  return { scales, values, markPinned };
}
