// Times a step with moving drops at 256², under Node and natively on one thread. It needs the Python package for that.
//
//     node web/bench.js PACKAGE

import { execFileSync } from "node:child_process";
import { resolve } from "node:path";

const { Solver } = await import(resolve(process.argv[2], "index.js"));
const [N, STEPS] = [256, 60];

const NATIVE = `
import time, numpy as np, vcycle
solver = vcycle.Solver([${N}, ${N}], layout="cell", backend="cpu", threads=1)
i, j = np.indices(solver.shape)
times = []
for step in range(${STEPS}):
    k = np.where(np.sin(0.11 * i + 0.05 * step) * np.sin(0.09 * j) > 0.5, 1e-3, 1.0)
    start = time.perf_counter()
    solver.update(k=k)
    solver.solve(1)
    times.append(1e3 * (time.perf_counter() - start))
print(np.median(times))`;

const solver = await Solver.create({ cells: [N, N], layout: "cell", backend: "cpu" });
const times = [];
for (let step = 0; step < STEPS; step++) {
  const wave = (at) => Math.sin(0.11 * Math.floor(at / N) + 0.05 * step) * Math.sin(0.09 * (at % N));
  const k = Float64Array.from({ length: N * N }, (_, at) => (wave(at) > 0.5 ? 1e-3 : 1));
  const start = performance.now();
  await solver.update({ k });
  await solver.solve(1);
  times.push(performance.now() - start);
}
const [ours, native] = [times.sort((a, b) => a - b)[STEPS / 2], Number(execFileSync("python3", ["-c", NATIVE]))];
console.log(`median step: ${ours.toFixed(1)} ms under Node, ${native.toFixed(1)} ms natively, ratio ${(ours / native).toFixed(2)}`);
