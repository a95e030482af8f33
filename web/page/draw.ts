/** The first job: draw materials and electrodes, and see the field follow. */

import { type Backend, type Solution, Solver } from "../package/index.js";
import { BLUE_TO_RED, colourAt, paint, showScale } from "./colours.js";
import { element, figure, make, messageOf, say, sentence } from "./dom.js";
import { fieldLines } from "./field-lines.js";
import { HEIGHT, PENS, type Point, WIDTH, asTerms, blank, example, stroke } from "./sketch.js";

/** The potential is shown in this many bands, whose edges are equipotentials. */
const BANDS = 24;
const KEY_STEPS: Partial<Record<string, Point>> = { ArrowLeft: [-3, 0], ArrowRight: [3, 0], ArrowUp: [0, 3], ArrowDown: [0, -3] };

const canvas = element("draw-field", HTMLCanvasElement);
const form = element("draw-form", HTMLFormElement);
const width = element("draw-width", HTMLInputElement);
const source = element("draw-source", HTMLInputElement);
const backend = element("draw-backend", HTMLSelectElement);
const cells = make("canvas");

let sketch = example();
let cursor: Point = [WIDTH / 2, HEIGHT / 2];
let solver: Solver | undefined;
let solution: Solution | undefined;
let lines: Point[][] = [];
let [isSolving, isStale, solverBackend] = [false, false, ""];

function render(): void {
  const context = canvas.getContext("2d");
  if (!context) return;
  const size = solution?.u.reduce((most, u) => Math.max(most, Math.abs(u)), 0) || 1;
  paint(cells, WIDTH, HEIGHT, (i, j) => {
    const band = Math.min(Math.floor((BANDS * (1 + (solution?.u[i * HEIGHT + j] ?? 0) / size)) / 2), BANDS - 1);
    return sketch[i * HEIGHT + j].colour ?? colourAt(BLUE_TO_RED, (band + 0.5) / BANDS);
  });
  showScale("draw-scale", BLUE_TO_RED, `−${figure(size)} V`, "potential u", `+${figure(size)} V`);
  context.setTransform(canvas.width / WIDTH, 0, 0, -canvas.height / HEIGHT, 0, canvas.height);
  context.drawImage(cells, 0, 0);
  context.beginPath();
  // There is no field inside a conductor, so a line shows only in the medium.
  const shows = ([x, y]: Point): boolean => sketch[Math.floor(x) * HEIGHT + Math.floor(y)] === PENS.medium;
  for (const line of lines) line.forEach((point, step) => (step && shows(point) ? context.lineTo(...point) : context.moveTo(...point)));
  if (canvas.matches(":focus-visible")) {
    context.moveTo(cursor[0] + width.valueAsNumber, cursor[1]);
    context.arc(...cursor, width.valueAsNumber, 0, 2 * Math.PI);
  }
  [context.strokeStyle, context.lineWidth] = ["#1b2230c0", 0.35];
  context.stroke();
}

async function solveOnce(): Promise<void> {
  const [drawn, started] = [[...sketch], performance.now()];
  if (solver && solverBackend === backend.value) {
    await solver.update(asTerms(drawn));
  } else {
    await solver?.free();
    [solver, solverBackend] = [undefined, backend.value];
    const box = { cells: [WIDTH, HEIGHT], upper: [3, 2], layout: "cell", boundary: { all: { neumann: 0 } } } as const;
    solver = await Solver.create({ ...box, ...asTerms(drawn), backend: solverBackend as Backend, tolerance: 1e-9 });
  }
  solution = await solver.solve(source.value.trim() || 0, { guess: solution });
  const { report } = solution;
  say("draw-time", `${(performance.now() - started).toFixed(0)} ms`);
  say("draw-iterations", String(report.iterations));
  say("draw-place", `the ${report.backend.toUpperCase()}`);
  say("draw-estimate", `${report.error_estimate.toExponential(0)} V`);
  say("draw-notes", report.notes.map((note) => `The solver ${sentence(note)}`).join(" "));
  lines = fieldLines(drawn, solution.u);
}

/** Shows the sketch at once, and solves for its latest state as often as the solver keeps up. */
async function follow(): Promise<void> {
  isStale = true;
  render();
  if (isSolving) return;
  canvas.ariaBusy = String((isSolving = true));
  while (isStale) {
    isStale = false;
    const fault = await solveOnce().then(() => "", messageOf);
    if (fault) [solution, lines] = [undefined, []];
    say("draw-error", fault);
    render();
  }
  canvas.ariaBusy = String((isSolving = false));
}

function moveTo(point: Point, draws: boolean): void {
  const pen = PENS[new FormData(form).get("pen") as keyof typeof PENS];
  if (draws) stroke(sketch, pen, width.valueAsNumber, cursor, point);
  cursor = point;
  if (draws) void follow();
  else render();
}

function pointOf({ clientX, clientY }: PointerEvent): Point {
  const box = canvas.getBoundingClientRect();
  return [((clientX - box.left) / box.width) * WIDTH, ((box.bottom - clientY) / box.height) * HEIGHT];
}

export function startDrawing(): void {
  canvas.onpointerdown = (event) => {
    if (!event.isPrimary || event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    moveTo((cursor = pointOf(event)), true);
  };
  canvas.onpointermove = (event) => {
    if (event.isPrimary && canvas.hasPointerCapture(event.pointerId)) moveTo(pointOf(event), true);
  };
  canvas.onkeydown = (event) => {
    const step = KEY_STEPS[event.key];
    if (!step) return;
    event.preventDefault();
    const [x, y] = [WIDTH, HEIGHT].map((most, axis) => Math.min(Math.max(cursor[axis] + step[axis], 0), most));
    moveTo([x, y], event.shiftKey);
  };
  canvas.onfocus = canvas.onblur = render;
  form.onsubmit = (event) => event.preventDefault();
  source.onchange = backend.onchange = () => void follow();
  for (const [id, fresh] of [["draw-example", example], ["draw-clear", blank]] as const) {
    element(id, HTMLButtonElement).onclick = () => {
      sketch = fresh();
      void follow();
    };
  }
  void follow();
}
