// What the tests share. scripts/test-web builds the package, the page and the native command, and names their places.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { extname, join } from "node:path";
import { after } from "node:test";

import { chromium } from "playwright-core";

export const { VCYCLE_PACKAGE: PACKAGE, VCYCLE_PAGE: PAGE, VCYCLE: COMMAND } = process.env;
const TYPES = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".wasm": "application/wasm" };

const closers = [];
after(() => Promise.all(closers.map((close) => close())));

export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), "vcycle-"));
  closers.push(() => rmSync(folder, { recursive: true }));
  return folder;
}

export async function serve(folder) {
  const server = createServer(async ({ url }, response) => {
    const file = join(folder, new URL(url, "http://localhost").pathname.replace(/\/$/, "/index.html"));
    const body = await readFile(file).catch(() => undefined);
    response.writeHead(body ? 200 : 404, { "content-type": TYPES[extname(file)] ?? "text/plain" }).end(body);
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  closers.push(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Debian's Chromium, whose WebGPU runs on SwiftShader. */
export async function browser({ hasWebGpu = true } = {}) {
  const args = hasWebGpu ? ["--enable-unsafe-webgpu"] : ["--disable-gpu", "--disable-software-rasterizer"];
  const launched = await chromium.launch({ executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium", args });
  closers.push(() => launched.close());
  return launched;
}

export function npy(values, shape, type = "<f8") {
  const header = `{'descr': '${type}', 'fortran_order': False, 'shape': (${shape.join(", ")},), }`.padEnd(117) + "\n";
  return Buffer.concat([Buffer.from("\x93NUMPY\x01\x00\x76\x00" + header, "latin1"), Buffer.from(values.buffer)]);
}

/** The native command's answer to a problem file, which may use k.npy. */
export function native(problem, k, shape) {
  const cwd = scratch();
  writeFileSync(join(cwd, "problem.toml"), problem);
  if (k) writeFileSync(join(cwd, "k.npy"), npy(Float64Array.from(k), shape));
  const report = JSON.parse(execFileSync(COMMAND, "solve problem.toml --backend cpu --json --out u.npy".split(" "), { cwd }));
  const file = readFileSync(join(cwd, "u.npy"));
  return { u: new Float64Array(Uint8Array.from(file.subarray(10 + file.readUInt16LE(8))).buffer), report };
}

export function assertClose(found, expected, share) {
  assert.equal(found.length, expected.length);
  const largest = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const gap = largest(Array.from(found, (value, at) => value - expected[at])) / largest(expected);
  assert.ok(gap <= share, `the answers differ by ${gap}`);
}

function drops(shift) {
  const wave = (at) => Math.sin(0.31 * Math.floor(at / 52) + shift) * Math.sin(0.27 * (at % 52));
  return Array.from({ length: 70 * 52 }, (_, at) => (wave(at) > 0.4 ? 1e-3 : 1));
}

const TANK = `grid = { cells = [70, 52], layout = "cell" }
boundary = { all = { neumann = 0 } }
equation = { k = { file = "k.npy" }, f = "cos(pi * x)" }`;

/** Each case has its keywords, its source, the k of each step if that changes, and the native answer of each step. */
export function cases() {
  return [
    {
      keywords: { cells: [40, 33, 29] },
      f: "1 + x",
      steps: [null],
      expected: [native('grid = { cells = [40, 33, 29] }\nequation = { f = "1 + x" }')],
    },
    {
      keywords: { cells: [70, 52], layout: "cell", boundary: { all: { neumann: 0 } } },
      f: "cos(pi * x)",
      steps: [0, 0.4, 0.8].map(drops),
      expected: [0, 0.4, 0.8].map((shift) => native(TANK, drops(shift), [70, 52])),
    },
    {
      keywords: { cells: [90, 71], g: "40 * sinh(u)" },
      f: 200,
      steps: [null],
      expected: [native('grid = { cells = [90, 71] }\nequation = { g = "40 * sinh(u)", f = 200 }')],
    },
  ];
}

/** Solves the steps of a case. It also runs in a browser, so it uses nothing from outside. */
export async function solveSteps({ module, keywords, f, steps, backend }) {
  const solver = await (await import(module)).Solver.create({ ...keywords, backend });
  const solutions = [];
  for (const k of steps) {
    if (k) await solver.update({ k: Float64Array.from(k) });
    const { u, report } = await solver.solve(f);
    solutions.push({ u: [...u], report });
  }
  return solutions;
}

export function assertMatches(solutions, expected, backend) {
  assert.equal(solutions.length, expected.length);
  for (const [step, { u, report }] of solutions.entries()) {
    assertClose(u, expected[step].u, 1e-6);
    assert.deepEqual([report.backend, report.converged, report.notes], [backend, true, []]);
    assert.ok(Math.abs(report.iterations - expected[step].report.iterations) <= (backend === "cpu" ? 1 : 2), JSON.stringify(report));
    assert.deepEqual(Object.keys(expected[step].report).filter((key) => !(key in report)), ["outflow"]);
  }
}
