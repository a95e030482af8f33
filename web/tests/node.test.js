// The package under Node, and as it is installed.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import { build } from "vite";

import { PACKAGE, assertClose, assertMatches, browser, cases, npy, scratch, serve, solveSteps } from "./support.js";

const module = join(PACKAGE, "index.js");
const { Solver, check, conductivity, readImage } = await import(module);
const parabola = (height) => Array.from({ length: 11 }, (_, i) => (height * i * (10 - i)) / 25);

test("the CPU gives the native answers", async () => {
  for (const { expected, ...given } of cases()) assertMatches(await solveSteps({ module, ...given, backend: "cpu" }), expected, "cpu");
});

test("the manual's example runs", () => {
  const [, example] = readFileSync(join(PACKAGE, "README.md"), "utf8").match(/```js\n([^]*?)```/);
  const printed = execFileSync("node", ["--input-type=module", "--eval", example], { cwd: PACKAGE, encoding: "utf8" });
  assert.match(printed, /^3640 \d+ cpu/);
});

test("auto says that there is no WebGPU, and gpu fails", async () => {
  const { report } = await (await Solver.create({ cells: 10 })).solve(8);
  assert.match(report.notes.join(), /ran on the CPU because WebGPU is not available/);
  await assert.rejects(Solver.create({ cells: 10, backend: "gpu" }), { name: "DeviceError", message: /no GPU adapter/ });
  await assert.rejects(check(), { name: "DeviceError" });
});

test("fields of every kind have their last index fastest", async () => {
  const solver = await Solver.create({
    cells: [4, 3],
    spacing: 0.5,
    layout: ["cell", "vertex"],
    fields: { top: 6 },
    k_on_faces: [Float32Array.from({ length: 20 }, (_, at) => 1 + (at % 4)), 0],
    boundary: { y: { neumann: 0 }, x_lower: { dirichlet: Int16Array.of(2, 2, 2, 2) }, x_upper: { dirichlet: "top" } },
  });
  const solution = await solver.solve("0 * top");
  assert.deepEqual([solver.shape, solution.shape], [[4, 4], [4, 4]]);
  assertClose(solution.u, [2.5, 3.5, 4.5, 5.5].flatMap((u) => [u, u, u, u]), 1e-8);
  assertClose([(await solver.outflow(0, solution)).x_lower], [2 * 0.5 * (0.5 + 2 + 3 + 2)], 1e-7);
  await solver.update({ k: 1 });
  assertClose([(await solver.outflow(0, await solver.solve())).x_lower], [2 * 1.5], 1e-7);
});

test("bad input is refused by name, and leaves the solver as it was", async () => {
  const solver = await Solver.create({ cells: [10], k: 2 });
  for (const [call, message] of [
    [solver.update({ k: -1 }), /k is -1/],
    [solver.update({ k: new Float64Array(3) }), /k: has 3 values, but the shape \[11\] needs 11/],
    [solver.update({ k: () => 1 }), /k cannot be a function/],
    [solver.update({ c: NaN }), /c is NaN/],
    [solver.update({ cells: [5] }), /cannot change cells/],
    [solver.solve("1 +* x"), /^f: .* at character 4/],
    [solver.solve([1, 2]), /typed array/],
    [Solver.create({ cells: [8], tolerence: 1 }), /did you mean "tolerance"/],
    [Solver.create({ cells: [8], g: '"\n[x]' }), /^g: /],
    [Solver.create({}), /cells/],
  ].map(([call, message]) => [call.then(assert.fail, (error) => error), message])) {
    await assert.rejects(call.then((error) => Promise.reject(error)), { name: "InputError", message });
  }
  assertClose((await solver.solve(16)).u, parabola(1), 1e-8);
  await solver.free();
  await assert.rejects(solver.solve(1), /freed/);
  for (const cells of [[900, 900, 900], [70000, 70000], [2 ** 32 + 4]]) await assert.rejects(Solver.create({ cells }), { name: "MemoryError" });
});

test("a solve that fails carries its last iterate", async () => {
  const error = await (await Solver.create({ cells: [90, 90], max_iterations: 1 })).solve(1).catch((error) => error);
  assert.deepEqual([error.name, error.solution.report.stop, error.solution.u.length], ["ConvergenceError", "max_iterations", 91 * 91]);
});

test("calls keep their order and their arrays, and solvers outlive a cancelled solve", async () => {
  const [small, large, k] = [await Solver.create({ cells: 10 }), await Solver.create({ cells: [150, 150, 150] }), new Float64Array(11)];
  const controller = new AbortController();
  void small.update({ k: k.fill(4) });
  const cancelled = large.solve(1, { signal: controller.signal, callback: () => controller.abort() });
  const later = small.solve(16);
  k.fill(-1);
  await assert.rejects(cancelled, { name: "AbortError" });
  assertClose((await later).u, parabola(0.5), 1e-8);
  await assert.rejects(small.solve(1, { signal: controller.signal }), { name: "AbortError" });
});

test("a laminate in a file has the harmonic and the arithmetic mean", async () => {
  const labels = Uint8Array.from({ length: 20 * 12 }, (_, at) => (at < 120 ? 7 : 200));
  const image = await readImage(new File([npy(labels, [20, 12], "|u1")], "layers.npy"));
  const found = await conductivity(image, { phases: { 7: 1, "90..255": 3 }, fields: true });
  assertClose(found.conductivity, [1.5, 2], 1e-7);
  assert.deepEqual(found.flux.map((flux) => flux.length), [480, 480]);
  await assert.rejects(readImage(new File([npy(labels, [2000, 2000, 2000], "|u1")], "huge.npy")), /huge\.npy/);
});

test("the packed package is small, and solves under Node and under a bundler", async () => {
  const cwd = scratch();
  const run = (command, ...rest) => execFileSync(command, rest, { cwd, encoding: "utf8" }).trim();
  assert.ok(gzipSync(readFileSync(join(PACKAGE, "engine/engine_bg.wasm"))).length < 2e6);
  writeFileSync(join(cwd, "package.json"), '{ "type": "module" }');
  run("npm", "install", "--offline", "--no-audit", run("npm", "pack", "--silent", PACKAGE));
  const program = 'import { Solver } from "vcycle"; console.log((await (await Solver.create({ cells: 10 })).solve(8)).u[5].toFixed(6));';
  assert.equal(run("node", "--input-type=module", "--eval", program), "1.000000");

  writeFileSync(join(cwd, "index.html"), `<script type="module">${program}</script>`);
  await build({ root: cwd, logLevel: "error" });
  const page = await (await browser()).newPage();
  const printed = page.waitForEvent("console", (line) => line.type() === "log");
  await page.goto(await serve(join(cwd, "dist")));
  assert.equal((await printed).text(), "1.000000");
});
