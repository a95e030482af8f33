/** Field lines that each carry the same flow. They follow the fluxes on the faces, so none enters an insulator. */

import { HEIGHT, type Point, type Sketch, WIDTH } from "./sketch.js";

const LINES = 28;
/** The length of a step in cells, and the most steps of a line. */
const [STEP, MOST_STEPS] = [0.4, 4000];
const SIDES: readonly Point[] = [[-1, 0], [1, 0], [0, -1], [0, 1]];

function isInside([x, y]: Point): boolean {
  return x >= 0 && x < WIDTH && y >= 0 && y < HEIGHT;
}

export function fieldLines(sketch: Sketch, u: Float64Array): Point[][] {
  /** The flow out of a cell through one of its faces. */
  const outflow = (i: number, j: number, [di, dj]: Point): number => {
    if (!isInside([i + di, j + dj])) return 0;
    const [own, other] = [i * HEIGHT + j, (i + di) * HEIGHT + j + dj];
    return (2 * (u[own] - u[other])) / (1 / sketch[own].k + 1 / sketch[other].k);
  };

  const advance = ([x, y]: Point, guide: Point, length: number): Point => {
    const [i, j] = guide.map(Math.floor);
    const [left, right, below, above] = SIDES.map((side) => outflow(i, j, side));
    const [alongX, alongY] = [(guide[0] - i) * (left + right) - left, (guide[1] - j) * (below + above) - below];
    const size = Math.hypot(alongX, alongY);
    return [x + (length * alongX) / size, y + (length * alongY) / size];
  };

  /** Follows a line by the midpoint rule, until it reaches an electrode. */
  const trace = (start: Point): Point[] => {
    const isFree = (point: Point): boolean => isInside(point) && !sketch[Math.floor(point[0]) * HEIGHT + Math.floor(point[1])].potential;
    const line: Point[] = [];
    for (let point = start; isFree(point) && line.push(point) < MOST_STEPS; ) {
      const middle = advance(point, point, STEP / 2);
      point = isInside(middle) ? advance(point, middle, STEP) : middle;
    }
    return line;
  };

  // The faces through which the flow leaves the electrodes, in their order round each one.
  const outlets: { start: Point; flow: number }[] = [];
  const isSeen = new Uint8Array(sketch.length);
  sketch.forEach((pen, first) => {
    if (!pen.potential || isSeen[first]) return;
    const [cells, faces]: [number[], typeof outlets] = [[first], []];
    isSeen[first] = 1;
    for (const cell of cells) {
      const [i, j] = [Math.floor(cell / HEIGHT), cell % HEIGHT];
      for (const side of SIDES.filter(([di, dj]) => isInside([i + di, j + dj]))) {
        const [next, flow] = [cell + side[0] * HEIGHT + side[1], outflow(i, j, side)];
        if (sketch[next] === pen && !isSeen[next]) {
          isSeen[next] = 1;
          cells.push(next);
        }
        if (!sketch[next].potential && flow > 0) faces.push({ start: [i + 0.5 + 0.6 * side[0], j + 0.5 + 0.6 * side[1]], flow });
      }
    }
    const [x, y] = [0, 1].map((axis) => faces.reduce((sum, { start }) => sum + start[axis], 0) / faces.length);
    const angle = ({ start }: (typeof outlets)[number]): number => Math.atan2(start[1] - y, start[0] - x);
    outlets.push(...faces.sort((a, b) => angle(a) - angle(b)));
  });

  // Where the electrodes are cut off from each other, what flows is rounding error.
  const share = Math.max(outlets.reduce((sum, { flow }) => sum + flow, 0) / LINES, 1e-3);
  const lines: Point[][] = [];
  let carried = share / 2;
  for (const { start, flow } of outlets) {
    carried += flow;
    if (carried >= share) lines.push(trace(start));
    carried %= share;
  }
  return lines;
}
