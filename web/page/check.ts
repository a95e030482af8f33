/** The third job: the verdict of `vcycle check` on this GPU, and its times beside the CPU's. */

import { type Backend, Solver, check } from "../package/index.js";
import { Job, element, say } from "./dom.js";
import { grains } from "./samples.js";

const job = new Job("check", element("check-run", HTMLButtonElement));
const report = element("check-report", HTMLPreElement);
const verdict = element("check-verdict", HTMLElement);
const copy = element("check-copy", HTMLButtonElement);

interface Trial {
  name: string;
  n: number;
  dimensions: 2 | 3;
  hasDrops: boolean;
}

/** A software adapter gets small grids, as its times mean nothing anyway. */
function trials(isSoftware: boolean): Trial[] {
  const [square, cube] = isSoftware ? [128, 32] : [1024, 96];
  return [
    { name: `Poisson, ${square}²`, n: square, dimensions: 2, hasDrops: false },
    { name: `a new k and a solve, ${square}²`, n: square, dimensions: 2, hasDrops: true },
    { name: `a new k and a solve, ${cube}³`, n: cube, dimensions: 3, hasDrops: true },
  ];
}

/** The least of three times in milliseconds, as the solver reports them, without compiling. */
async function time({ n, dimensions, hasDrops }: Trial, backend: Backend, signal: AbortSignal): Promise<number> {
  const k = hasDrops ? Float32Array.from(grains(n, dimensions, 20, n / 12), (outside) => (outside ? 1 : 1e-3)) : 1;
  const solver = await Solver.create({ cells: new Array<number>(dimensions).fill(n), layout: "cell", k, backend }, { signal });
  try {
    let least = Infinity;
    for (let round = 0; round < 3; round++) {
      if (hasDrops) await solver.update({ k }, { signal });
      const { setup_seconds, solve_seconds } = (await solver.solve(1, { signal })).report;
      least = Math.min(least, 1000 * (setup_seconds + solve_seconds));
    }
    return least;
  } finally {
    await solver.free();
  }
}

async function run(signal: AbortSignal): Promise<void> {
  [verdict.className, verdict.textContent, copy.disabled] = ["verdict", "No verdict yet", true];
  job.report("Compiling the shaders, and comparing the answers.");
  const { adapter, isSoftware, passed, problems } = await check({ signal });
  const conclusion = `GPU ${passed ? "agrees" : "does NOT agree"} with the CPU`;
  const row = (name: string, ...cells: string[]): string => `  ${name.padEnd(36)}${cells.join("")}\n`;
  report.textContent = `browser  ${navigator.userAgent}\nadapter  ${adapter}${isSoftware ? " (software)" : ""}\n`;
  report.append(...problems.map(({ name, fault }) => row(name, fault === null ? "agrees" : `FAILS: ${fault}`)), `verdict  the ${conclusion}\n`);
  [verdict.className, verdict.textContent, copy.disabled] = [`verdict ${passed ? "passed" : "failed"}`, `The ${conclusion}`, false];

  report.append("\n", row("milliseconds to 1e-8", ...["CPU", isSoftware ? "software" : "GPU"].map((text) => text.padStart(10))));
  const all = trials(isSoftware);
  for (const [done, trial] of all.entries()) {
    job.report(`Timing ${trial.name}.`, (1 + done) / (1 + all.length));
    const times = [await time(trial, "cpu", signal), await time(trial, "gpu", signal)];
    report.append(row(trial.name, ...times.map((ms) => ms.toFixed(1).padStart(10))));
  }
  if (isSoftware) report.append("This adapter is software, so its times are no GPU's.\n");
  job.report("Done.", 1);
}

export function startCheck(): void {
  element("check-form", HTMLFormElement).onsubmit = (event) => {
    event.preventDefault();
    void job.run(run);
  };
  copy.onclick = async () => {
    try {
      await navigator.clipboard.writeText(report.textContent);
      say("check-status", "Copied.");
    } catch {
      getSelection()?.selectAllChildren(report);
      say("check-status", "The report is selected; copy it with your keyboard.");
    }
  };
}
