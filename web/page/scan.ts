/** The second job: the effective conductivity and the tortuosity of a scan. */

import { type Image, VcycleError, conductivity, readImage } from "../package/index.js";
import { GREY, HEAT, colourAt, paint, showScale } from "./colours.js";
import { Job, element, figure, make, say, sentence } from "./dom.js";
import { grains } from "./samples.js";

/** An image with more values than this has grey levels rather than labels, and is split at a threshold. */
const MOST_LABELS = 12;
const DIRECTIONS = ["slices", "rows", "columns"];

const slice = element("scan-slice", HTMLInputElement);
const axis = element("scan-axis", HTMLSelectElement);
const rows = element("scan-rows", HTMLTableSectionElement);
const job = new Job("scan", element("scan-solve", HTMLButtonElement));

let image: Image;
let [low, high] = [0, 1];
let readPhases: () => Record<string, number>;
/** For each axis that has been solved, the size of the flux in each voxel over its mean. */
let fluxes: (Float32Array | undefined)[] = [];

function nameOf(along: number): string {
  return `axis ${along} (${DIRECTIONS[3 - image.shape.length + along]})`;
}

function render(): void {
  const [height, width] = image.shape.slice(-2);
  const [start, flux] = [slice.valueAsNumber * height * width, fluxes[axis.selectedIndex]];
  const at = (column: number, row: number): number => start + row * width + column;
  say("scan-slice-number", `${slice.valueAsNumber + 1} of ${Number(slice.max) + 1}`);
  paint(element("scan-labels", HTMLCanvasElement), width, height, (column, row) =>
    colourAt(GREY, (image.values[at(column, row)] - low) / (high - low)),
  );
  showScale("scan-label-scale", GREY, figure(low), "value", figure(high));
  // The brightest hundredth of the slice is clipped, as a few throats would leave all else dark.
  const sorted = flux?.slice(start, start + height * width).sort();
  const most = sorted?.[Math.floor(0.99 * sorted.length)] || 1;
  paint(element("scan-flux", HTMLCanvasElement), width, height, (column, row) => colourAt(HEAT, (flux?.[at(column, row)] ?? 0) / most));
  showScale("scan-flux-scale", HEAT, "0", "× the mean", most.toPrecision(2));
  say("scan-flux-title", flux ? `Flux along ${nameOf(axis.selectedIndex)}` : "No flux yet");
}

function forgetResults(): void {
  fluxes = [];
  rows.replaceChildren();
  element("scan-results", HTMLTableElement).hidden = true;
  say("scan-notes", (image.notes ?? []).map(sentence).join(" "));
  render();
}

function numberInput(label: string, value: number, least = "0"): HTMLInputElement {
  const input = Object.assign(make("input"), { type: "number", step: "any", min: least, required: true, value: String(value) });
  element("scan-inputs", HTMLElement).append(make("label", label, input));
  return input;
}

function show(name: string, next: Image): void {
  if (next.shape.length < 2 || next.shape.length > 3 || next.values.length === 0) {
    throw new VcycleError("InputError", `${name} has the shape [${next.shape.join(", ")}], but a scan has two or three axes with voxels`);
  }
  const labels = new Set<number>();
  let [least, most] = [Infinity, -Infinity];
  for (const value of next.values) {
    [least, most] = [Math.min(least, value), Math.max(most, value)];
    if (labels.size <= MOST_LABELS) labels.add(value);
  }
  if (!Number.isFinite(most - least)) throw new VcycleError("InputError", `${name} has values that are not finite`);
  [image, low, high] = [next, least, most];
  element("scan-inputs", HTMLElement).replaceChildren();
  if (labels.size <= MOST_LABELS) {
    const inputs = [...labels].sort((a, b) => a - b).map((label) => [label, numberInput(`Label ${label}`, Number(label !== 0))] as const);
    readPhases = () => Object.fromEntries(inputs.map(([label, input]) => [label, input.valueAsNumber]));
  } else {
    const threshold = numberInput("Threshold", Number(figure((low + high) / 2)), "");
    const [below, above] = [numberInput("k up to it", 0), numberInput("k above it", 1)];
    readPhases = () => {
      const split = threshold.valueAsNumber;
      const firstAbove = (image.values as Float64Array).reduce((first, value) => (value > split ? Math.min(first, value) : first), Infinity);
      return {
        ...(split >= low && { [`${low}..${split}`]: below.valueAsNumber }),
        ...(split < high && { [`${firstAbove}..${high}`]: above.valueAsNumber }),
      };
    };
  }
  say("scan-name", `${name}, ${image.shape.join(" × ")}`);
  axis.replaceChildren(...image.shape.map((_, along) => make("option", nameOf(along))));
  axis.selectedIndex = image.shape.length - 1;
  slice.max = String(image.shape.length === 3 ? image.shape[0] - 1 : 0);
  slice.valueAsNumber = Math.floor(Number(slice.max) / 2);
  forgetResults();
}

function relativeSizes(flux: Float64Array, along: number): Float32Array {
  const [count, components] = [image.values.length, image.shape.length];
  const sizes = new Float32Array(count);
  let mean = 0;
  for (let voxel = 0; voxel < count; voxel++) mean += flux[voxel * components + along] / count;
  for (let at = 0; at < flux.length; at++) sizes[Math.floor(at / components)] += (flux[at] / mean) ** 2;
  return sizes.map(Math.sqrt);
}

/** Takes one axis at a time, so that only one flux is ever held in f64. */
async function solve(signal: AbortSignal): Promise<void> {
  const [phases, notes, started] = [readPhases(), new Set(image.notes), performance.now()];
  forgetResults();
  for (const along of image.shape.keys()) {
    const callback = (iteration: number, residual: number): void => {
      const share = Math.min(Math.max(-Math.log10(residual) / 8, 0), 1);
      job.report(`Solving along ${nameOf(along)}: iteration ${iteration}.`, (along + share) / image.shape.length);
    };
    callback(0, 1);
    const found = await conductivity(image, { phases, axes: [along], fields: true, signal, callback });
    const [flux, report, tortuosity] = [found.flux[along], found.reports[along], found.tortuosity[along]];
    fluxes[along] = flux ? relativeSizes(flux, along) : undefined;
    const cells = [nameOf(along), figure(found.conductivity[along]), tortuosity ? figure(tortuosity) : "no path", String(report?.iterations ?? 0)];
    rows.append(make("tr", ...cells.map((text) => make("td", text))));
    for (const note of [...found.notes, ...(report?.notes ?? [])]) notes.add(note);
    say("scan-porosity", `${(100 * found.porosity).toFixed(1)}% of the voxels conduct.`);
    say("scan-notes", [...notes].map((note) => `Note: ${sentence(note)}`).join(" "));
    element("scan-results", HTMLTableElement).hidden = false;
    render();
  }
  job.report(`Solved in ${((performance.now() - started) / 1000).toFixed(1)} s.`, 1);
}

function open(file: File | undefined): void {
  if (!file) return;
  void job.run(async (signal) => {
    job.report("Reading the file.");
    show(file.name, await readImage(file, { signal }));
    job.report("Give each label its k, and solve.", 0);
  });
}

export function startScans(): void {
  const [panel, chooser] = [element("scan", HTMLElement), element("scan-file", HTMLInputElement)];
  const showSample = (): void =>
    void job.run((signal) => {
      show("Sample grains", { values: grains(80, 3, 330, 7), shape: [80, 80, 80] });
      return solve(signal);
    });
  chooser.onchange = () => open(chooser.files?.[0]);
  chooser.onclick = () => void (chooser.value = "");
  panel.ondragover = (event) => event.preventDefault();
  panel.ondrop = (event) => {
    event.preventDefault();
    open(event.dataTransfer?.files[0]);
  };
  slice.oninput = axis.onchange = render;
  element("scan-sample", HTMLButtonElement).onclick = showSample;
  element("scan-form", HTMLFormElement).onsubmit = (event) => {
    event.preventDefault();
    void job.run(solve);
  };
  showSample();
}
