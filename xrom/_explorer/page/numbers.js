// Numbers as text, and the scales of sliders and axes.

export function brief(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return size !== 0 && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

// To the digits that its error supports.
export function supported(value, error) {
  if (value === null) return "–";
  if (!(error > 0) || value === 0) return brief(value, 5);
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(error)) + 1;
  if (digits < 1) return "0";
  const size = Math.abs(value), shown = Math.min(digits, 7);
  return size < 1e-3 || size >= 10 ** shown ? value.toExponential(shown - 1) : value.toPrecision(shown);
}

// Between a range and [0, 1].
export class Scale {
  constructor(low, high, logarithmic = false) {
    Object.assign(this, { low, high, logarithmic });
  }

  share(value) {
    const { low, high } = this;
    return this.logarithmic ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
  }

  value(share) {
    const { low, high } = this;
    return this.logarithmic ? low * (high / low) ** share : low + share * (high - low);
  }

  // A value to about a thousandth of the range.
  text(value) {
    const unit = 10 ** Math.floor(Math.log10((this.high - this.low) / 1000));
    return brief(Math.round(value / unit) * unit, 12);
  }

  // About `count` round values in the range, each with its text. One alone would show no scale.
  ticks(count) {
    const { low, high } = this;
    if (this.logarithmic) {
      const first = Math.ceil(Math.log10(low) - 1e-9), last = Math.floor(Math.log10(high) + 1e-9);
      const stride = Math.ceil((last - first + 1) / count), values = [];
      for (let power = first; power <= last; power += stride) values.push(10 ** power);
      if (values.length < 2) {  // Within two decades, there is room for 2 and 5 as well.
        const between = [0.2, 0.5, 2, 5].map((factor) => Number((factor * 10 ** first).toPrecision(1)));
        values.push(...between.filter((value) => low <= value && value <= high));
      }
      return values.map((value) => [value, brief(value)]);
    }
    const rough = (high - low) / Math.max(count, 2);
    if (!(rough > 1e-14 * Math.abs(low))) return [[low, brief(low)]];
    const power = 10 ** Math.floor(Math.log10(rough));
    const steps = [1, 2, 5, 10].map((factor) => factor * power).filter((size) => size < 0.50001 * (high - low));
    const step = steps.find((size) => size >= 0.8 * rough) ?? steps.at(-1);
    const isPlain = step >= 1e-4 && Math.max(-low, high) < 1e6;  // Then no label has an exponent.
    const ticks = [];
    for (let i = Math.ceil(low / step - 1e-9); i <= high / step + 1e-9; i++) {
      const value = Number((i * step).toPrecision(12));
      ticks.push([i * step, isPlain ? String(value) : brief(value, 12)]);
    }
    return ticks;
  }
}
