// A field on triangles as a grid of numbers. It is filled here, pixel by pixel, so that the page needs no WebGL.

export class Raster {
  values = new Float32Array(0);  // row by row from the top; NaN outside the domain

  // `corners` has each point's x and y in CSS pixels, and `density` is the raster's pixels for each of those.
  fill(width, height, density, corners, field, triangles) {
    this.width = Math.max(1, Math.round(width * density));
    this.height = Math.max(1, Math.round(height * density));
    this.density = density;
    if (this.values.length !== this.width * this.height) this.values = new Float32Array(this.width * this.height);
    this.values.fill(NaN);
    const count = triangles ? triangles.length : field.length;  // With no list, each three points make a triangle.
    for (let t = 0; t < count; t += 3) {
      if (triangles) this.#triangle(corners, field, triangles[t], triangles[t + 1], triangles[t + 2]);
      else this.#triangle(corners, field, t, t + 1, t + 2);
    }
    return this;
  }

  #triangle(corners, field, a, b, c) {
    const { values, width, height, density } = this;
    let other;  // From the top corner to the bottom one.
    if (corners[2 * a + 1] > corners[2 * b + 1]) { other = a; a = b; b = other; }
    if (corners[2 * b + 1] > corners[2 * c + 1]) { other = b; b = c; c = other; }
    if (corners[2 * a + 1] > corners[2 * b + 1]) { other = a; a = b; b = other; }
    const xa = corners[2 * a] * density - 0.5, ya = corners[2 * a + 1] * density - 0.5;
    const xb = corners[2 * b] * density - 0.5, yb = corners[2 * b + 1] * density - 0.5;
    const xc = corners[2 * c] * density - 0.5, yc = corners[2 * c + 1] * density - 0.5;
    const area = (xb - xa) * (yc - ya) - (xc - xa) * (yb - ya);
    if (!area || Math.max(xa, xb, xc) < 0 || Math.min(xa, xb, xc) > width) return;
    const toB = field[b] - field[a], toC = field[c] - field[a];
    const byX = (toB * (yc - ya) - toC * (yb - ya)) / area, byY = (toC * (xb - xa) - toB * (xc - xa)) / area;
    const long = (xc - xa) / (yc - ya), upper = (xb - xa) / (yb - ya), lower = (xc - xb) / (yc - yb);
    for (let y = Math.min(height, Math.max(0, Math.ceil(ya))) | 0; y < yc && y < height; y++) {
      const one = xa + long * (y - ya), two = y < yb ? xa + upper * (y - ya) : xb + lower * (y - yb);
      const first = Math.min(width, Math.max(0, Math.ceil(one < two ? one : two))) | 0;
      const end = Math.max(0, Math.min(width, Math.ceil(one < two ? two : one))) | 0;
      let value = field[a] + byX * (first - xa) + byY * (y - ya);
      for (let x = first; x < end; x++, value += byX) values[y * width + x] = value;
    }
  }

  // The value of the pixel at a place.
  at(x, y) {
    const column = Math.floor(x * this.density), row = Math.floor(y * this.density);
    const isWithin = column >= 0 && column < this.width && row >= 0 && row < this.height;
    return isWithin ? this.values[row * this.width + column] : NaN;
  }
}
