// The package in Chromium, imported with no bundler.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { PAGE, assertMatches, browser, cases, serve, solveSteps } from "./support.js";

const [address, module] = [await serve(PAGE), "/package/index.js"];
const withGpu = await browser();

async function open(launched) {
  const page = await launched.newPage();
  await page.goto(`${address}/?check`);
  return page;
}

for (const backend of ["cpu", "gpu"]) {
  test(`the ${backend} gives the native answers`, async () => {
    const page = await open(withGpu);
    for (const { expected, ...given } of cases()) {
      assertMatches(await page.evaluate(solveSteps, { module, ...given, backend }), expected, backend);
    }
  });
}

test("the table of features is true", async () => {
  const [page, table] = [await open(withGpu), readFileSync(new URL("../../docs/features.md", import.meta.url), "utf8")];
  const rows = [...table.matchAll(/^\| (.*) \| `(\{.*\})` .* (yes|no) \|$/gm)];
  assert.ok(rows.length > 10);
  for (const [, name, example, promised] of rows) {
    const given = { module, keywords: { cells: [24, 24], ...JSON.parse(example) }, f: 1, steps: [null], backend: "cpu" };
    const found = await page.evaluate(solveSteps, given).then(() => "yes", ({ message }) => (/InputError/.test(message) ? "no" : message));
    assert.equal(found, promised, name);
  }
});

test("without WebGPU, auto takes the CPU and says so", async () => {
  const page = await open(await browser({ hasWebGpu: false }));
  const [{ report }] = await page.evaluate(solveSteps, { module, keywords: { cells: 10 }, f: 1, steps: [null], backend: "auto" });
  assert.match(report.notes.join(), /ran on the CPU because WebGPU is not available/);
});

test("a lost device is an error, and the next solve opens another", async () => {
  const page = await open(withGpu);
  await page.evaluate(async (module) => {
    globalThis.solver = await (await import(module)).Solver.create({ cells: 200, backend: "gpu" });
    await globalThis.solver.solve(8);
  }, module);
  // The browser's own GPU process is ended, as when a driver is reset.
  await (await withGpu.newBrowserCDPSession()).send("Browser.crashGpuProcess");
  await page.waitForTimeout(1000);
  const solve = () => globalThis.solver.solve(16).then(({ u, report }) => `${report.backend} ${u[100].toFixed(6)}`, String);
  assert.match(await page.evaluate(solve), /^DeviceError: the GPU failed: .*lost/);
  assert.equal(await page.evaluate(solve), "gpu 2.000000");
});

test("the page runs on during a solve, and can cancel it", async () => {
  const page = await open(withGpu);
  const outcome = await page.evaluate(async (module) => {
    // Relaxation alone would take hours on this grid.
    const keywords = { cells: [1500, 1500], method: "relaxation", max_iterations: 1e7, backend: "cpu" };
    const [solver, controller] = [await (await import(module)).Solver.create(keywords), new AbortController()];
    const callback = (iteration) => iteration === 1 && setTimeout(() => controller.abort());
    return solver.solve(1, { signal: controller.signal, callback }).catch((error) => error.name);
  }, module);
  assert.equal(outcome, "AbortError");
});
