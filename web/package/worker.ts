/** The worker in which all solves run, so that none can freeze the page. It gets one request at a time. */

import init, { Handle, check, conductivity, readImage, whyNoGpu } from "./engine/engine.js";
import type { Document } from "./keywords.js";
import { files, threads } from "./node.js";
import type { Backend, Check, Conductivity, ErrorName, Image, Report, Solution } from "./types.js";

export interface Request {
  name: keyof Calls;
  args: unknown[];
}

export interface Failure {
  name: ErrorName;
  message: string;
  solution?: Solution;
}

export type Reply = { progress: [number, number] } | { value: unknown } | { failure: Failure };
export type Calls = typeof calls;
type Field = number | string | Float64Array;

const solvers = new Map<number, { handle: Handle; notes: string[] }>();
const port = threads?.parentPort ?? self;
const module = new URL("./engine/engine_bg.wasm", import.meta.url);
const ready = init({ module_or_path: files?.readFileSync(module) ?? module });
let notesOnGpu: Promise<string[]> | undefined;

function send(reply: Reply): void {
  port.postMessage(reply, { transfer: buffersOf(reply) } as never);
}

/** Results are handed over rather than copied. */
function buffersOf(value: unknown): ArrayBufferLike[] {
  if (ArrayBuffer.isView(value)) return [value.buffer];
  return typeof value === "object" && value !== null ? Object.values(value).flatMap(buffersOf) : [];
}

function tell(iteration: number, residual: number): void {
  send({ progress: [iteration, residual] });
}

/** The note that `auto` gives where there is no WebGPU. */
async function notesFor(backend: Backend): Promise<string[]> {
  if (backend !== "auto") return [];
  notesOnGpu ??= whyNoGpu().then((reason) => (reason ? [`ran on the CPU because WebGPU is not available: ${reason}`] : []));
  return notesOnGpu;
}

function withNotes(report: Report | null, notes: string[]): void {
  report?.notes.push(...notes);
}

function solver(id: number): { handle: Handle; notes: string[] } {
  const found = solvers.get(id);
  if (!found) throw new Error("the solver has not been built");
  return found;
}

const calls = {
  async create(id: number, { text, arrays }: Document, backend: Backend): Promise<number[]> {
    calls.free(id);
    const handle = await Handle.create(text, arrays, backend);
    solvers.set(id, { handle, notes: await notesFor(backend) });
    return handle.shape() as number[];
  },

  update(id: number, { text, arrays }: Document): Promise<void> {
    return solver(id).handle.update(text, arrays);
  },

  async solve(id: number, f: Field, guess: Field | undefined): Promise<Solution> {
    const solution = (await solver(id).handle.solve(f, guess, tell)) as Solution;
    withNotes(solution.report, solver(id).notes);
    return solution;
  },

  outflow(id: number, f: Field, u: Field): Record<string, number> {
    return Object.fromEntries(solver(id).handle.outflow(f, u) as [string, number][]);
  },

  free(id: number): void {
    solvers.get(id)?.handle.free();
    solvers.delete(id);
  },

  readImage(name: string, bytes: Uint8Array, channel: number | undefined): Required<Image> {
    return readImage(name, bytes, channel) as Required<Image>;
  },

  async conductivity(values: Float64Array, request: { backend: Backend }): Promise<Conductivity> {
    const [found, notes] = [(await conductivity(values, request, tell)) as Conductivity, await notesFor(request.backend)];
    for (const report of found.reports) withNotes(report, notes);
    return found;
  },

  async check(): Promise<Check> {
    const verdict = (await check()) as Pick<Check, "passed" | "problems">;
    // wgpu passes on only the description, which browsers leave empty.
    const info = (await navigator.gpu.requestAdapter({ powerPreference: "high-performance" }))?.info;
    const adapter = [info?.vendor, info?.architecture, info?.device, info?.description].filter(Boolean).join(" ");
    return { ...verdict, adapter: adapter || "not named by the browser", isSoftware: info?.isFallbackAdapter ?? false };
  },
};

/** The engine rejects with a plain object. An `Error` means that it could not load, or has trapped. */
function fail(cause: Error | Failure): void {
  send({ failure: cause instanceof Error ? { name: "InternalError", message: cause.message } : cause });
}

async function answer({ name, args }: Request): Promise<void> {
  await ready;
  send({ value: await (calls[name] as (...all: unknown[]) => unknown)(...args) });
}

port.addEventListener("message", (event: Event) => void answer((event as MessageEvent<Request>).data).catch(fail));
