/** What has been drawn, and the problem that it stands for. Positions count cells from the lower left corner. */

import type { Terms } from "../package/index.js";

export const [WIDTH, HEIGHT] = [240, 160];
export type Point = readonly [number, number];

/** A conductor is a material that conducts so well that it floats at one potential. */
export const PENS = {
  medium: { k: 1, potential: 0, colour: undefined },
  conductor: { k: 1e5, potential: 0, colour: [217, 169, 40] },
  insulator: { k: 0, potential: 0, colour: [43, 47, 54] },
  positive: { k: 1e5, potential: 1, colour: [140, 13, 24] },
  negative: { k: 1e5, potential: -1, colour: [11, 47, 115] },
} as const;
export type Pen = (typeof PENS)[keyof typeof PENS];

/** The pen that last touched each cell, with y running fastest. */
export type Sketch = Pen[];

export function blank(): Sketch {
  return new Array<Pen>(WIDTH * HEIGHT).fill(PENS.medium);
}

export function stroke(sketch: Sketch, pen: Pen, radius: number, [x, y]: Point, [toX, toY]: Point): void {
  const [dx, dy] = [toX - x, toY - y];
  for (let i = 0; i < WIDTH; i++) {
    for (let j = 0; j < HEIGHT; j++) {
      const [fromX, fromY] = [i + 0.5 - x, j + 0.5 - y];
      const along = Math.min(Math.max((fromX * dx + fromY * dy) / (dx * dx + dy * dy || 1), 0), 1);
      if ((fromX - along * dx) ** 2 + (fromY - along * dy) ** 2 <= radius ** 2) sketch[i * HEIGHT + j] = pen;
    }
  }
}

/** A current that has to pass a wall with a gap in it, and a conductor that draws it in. */
export function example(): Sketch {
  const sketch = blank();
  stroke(sketch, PENS.positive, 5, [24, 48], [24, 112]);
  stroke(sketch, PENS.negative, 12, [206, 52], [206, 52]);
  stroke(sketch, PENS.insulator, 3, [96, 0], [96, 66]);
  stroke(sketch, PENS.insulator, 3, [96, 160], [110, 122]);
  stroke(sketch, PENS.conductor, 7, [138, 106], [176, 96]);
  return sketch;
}

export function asTerms(sketch: Sketch): Terms {
  const value = Float64Array.from(sketch, (pen) => pen.potential);
  const fixed = value.some(Boolean) ? { where: value, value } : null;
  return { k: Float64Array.from(sketch, (pen) => pen.k), fixed };
}
