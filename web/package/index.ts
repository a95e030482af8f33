/** Multigrid for elliptic equations on structured grids, on WebGPU or the CPU. */

import { type Connection, inTurn } from "./connection.js";
import { asDocument, asField, copied, refuse, updated } from "./keywords.js";
import type { Check, Conductivity, Field, Image, Keywords, SampleOptions, Solution, Terms, Watch } from "./types.js";
import { VcycleError } from "./types.js";

export * from "./types.js";

/** No image that is small enough to be solved has a larger file, even in f64. */
const MOST_FILE_BYTES = 160 << 20;

let solvers = 0;
const forget = (id: number): Promise<void> => inTurn((connection) => connection.call("free", [id]));
const abandoned = new FinalizationRegistry<number>((id) => void forget(id));

function valuesOf(name: string, field: Field | Solution): number | string | Float64Array {
  return asField(name, typeof field === "object" && "u" in field ? field.u : field);
}

/** A problem with its levels built. Calls may be made without waiting for earlier ones, and run in their order. */
export class Solver {
  readonly #id = solvers++;
  #keywords: Keywords | undefined;
  #shape: number[] = [];

  private constructor(keywords: Keywords) {
    this.#keywords = keywords;
    abandoned.register(this, this.#id, this);
  }

  /** Checks a problem and builds its levels. */
  static async create(keywords: Keywords, watch: Watch = {}): Promise<Solver> {
    const solver = new Solver({ ...copied("the keywords", keywords) });
    await solver.#run(watch, () => Promise.resolve());
    return solver;
  }

  /** The shape of the source and of the solution. */
  get shape(): number[] {
    return [...this.#shape];
  }

  /** Replaces some terms, and reuses the solver's memory. Bad input leaves the solver as it was. */
  async update(terms: Terms, watch: Watch = {}): Promise<void> {
    const changes = copied("the terms", terms);
    await this.#run(watch, async (connection, before) => {
      const keywords = updated(before, changes);
      await connection.call("update", [this.#id, asDocument(keywords)], watch);
      this.#keywords = keywords;
    });
  }

  /** Solves for the source `f`. */
  async solve(f: Field = 0, options: Watch & { guess?: Field | Solution } = {}): Promise<Solution> {
    const [source, guess] = [asField("f", f), options.guess == null ? undefined : valuesOf("the guess", options.guess)];
    return this.#run(options, (connection) => connection.call("solve", [this.#id, source, guess], options));
  }

  /** The total flow through each side, into the "fixed" points and into each named body. */
  async outflow(f: Field, solution: Field | Solution): Promise<Record<string, number>> {
    const [source, u] = [asField("f", f), valuesOf("u", solution)];
    return this.#run({}, (connection) => connection.call("outflow", [this.#id, source, u]));
  }

  /** Frees the solver's memory now, rather than when it is collected. */
  async free(): Promise<void> {
    abandoned.unregister(this);
    await inTurn((connection) => {
      this.#keywords = undefined;
      return connection.call("free", [this.#id]);
    });
  }

  /** Builds the solver if this worker has not, and then does the work. */
  #run<T>(watch: Watch, work: (connection: Connection, keywords: Keywords) => Promise<T>): Promise<T> {
    return inTurn(async (connection) => {
      const keywords = this.#keywords ?? refuse("the solver has been freed");
      try {
        if (!connection.built.has(this.#id)) {
          this.#shape = await connection.call("create", [this.#id, asDocument(keywords), keywords.backend ?? "auto"], watch);
          connection.built.add(this.#id);
        }
        return await work(connection, keywords);
      } catch (error) {
        // After a fault of the device, the next call builds the solver on a new one.
        if (error instanceof VcycleError && error.name === "DeviceError") connection.built.delete(this.#id);
        throw error;
      }
    });
  }
}

/** Reads a scan from a TIFF, PNG or .npy file, or one channel of it. It may have up to 256³ voxels. */
export async function readImage(file: Blob, options: Watch & { channel?: number } = {}): Promise<Required<Image>> {
  const name = "name" in file ? String(file.name) : "the image";
  if (file.size > MOST_FILE_BYTES) {
    const sizes = `${Math.round(file.size / 2 ** 20)} MiB, and the limit here is ${MOST_FILE_BYTES >> 20} MiB`;
    throw new VcycleError("MemoryError", `${name} is too large: it has ${sizes}`);
  }
  const bytes = new Uint8Array(await file.arrayBuffer());
  return inTurn((connection) => connection.call("readImage", [name, bytes, options.channel], options));
}

/** The effective conductivity and the tortuosity of an image. Without phases, zero insulates and one other value has k = 1. */
export async function conductivity(image: Image, options: SampleOptions = {}): Promise<Conductivity> {
  const phases = Object.entries(options.phases ?? {}).map(([labels, k]) => {
    const ends = labels.split("..").map((end) => (end.trim() ? Number(end) : NaN));
    if (ends.length > 2 || ends.some(Number.isNaN)) refuse(`phases: "${labels}" is no label, nor a range such as "90..255"`);
    return [ends[0], ends[ends.length - 1], k];
  });
  const { periodic = false, axes, fields = false, backend = "auto" } = options;
  const request = { shape: image.shape, spacing: image.spacing ?? [1], phases, periodic, axes, fields, backend };
  const values = asField("the image", image.values);
  if (typeof values !== "object") return refuse("the image must have a typed array of values");
  return inTurn((connection) => connection.call("conductivity", [values, request], options));
}

/** Solves a set of small problems on this GPU, and compares them with the CPU's, as `vcycle check` does. */
export function check(watch: Watch = {}): Promise<Check> {
  return inTurn((connection) => connection.call("check", [], watch));
}
