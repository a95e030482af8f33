/**
 * The one worker that serves all solvers, and the queue of calls to it.
 *
 * A running solve reads no messages, so it is cancelled by ending the worker. The next call starts another, and each solver
 * builds itself again there from its keywords. A trap is survived in the same way.
 */

import { threads } from "./node.js";
import { VcycleError, type Watch } from "./types.js";
import type { Calls, Reply, Request } from "./worker.js";

export class Connection {
  /** The solvers that this worker has built. */
  readonly built = new Set<number>();
  isClosed = false;
  #receive: ((reply: Reply) => void) | undefined;
  readonly #worker: { postMessage(request: Request): void; terminate(): unknown; ref?(): void; unref?(): void };

  constructor() {
    const crash = (message: string): void => {
      this.#receive?.({ failure: { name: "InternalError", message } });
      this.close();
    };
    if (threads) {
      // A flag of the parent, such as --input-type, may not apply to a file.
      const worker = new threads.Worker(new URL("worker.js", String(import.meta.url)), { execArgv: [] });
      worker.on("message", (reply: Reply) => this.#receive?.(reply));
      worker.on("error", (error: Error) => crash(error.message));
      this.#worker = worker;
    } else {
      // Bundlers recognise a worker by this very form.
      const worker = new Worker(new URL("./worker.js", import.meta.url), { type: "module" });
      worker.onmessage = ({ data }: MessageEvent<Reply>) => this.#receive?.(data);
      worker.onerror = ({ message }) => crash(message || "the worker could not be loaded");
      this.#worker = worker;
    }
    this.#worker.unref?.();
  }

  close(): void {
    this.isClosed = true;
    void this.#worker.terminate();
  }

  async call<Name extends keyof Calls>(
    name: Name,
    args: Parameters<Calls[Name]>,
    { signal, callback }: Watch = {},
  ): Promise<Awaited<ReturnType<Calls[Name]>>> {
    signal?.throwIfAborted();
    const { promise, resolve } = resolvable<Reply | undefined>();
    const cancel = (): void => {
      this.close();
      resolve(undefined);
    };
    this.#receive = (reply) => ("progress" in reply ? callback?.(...reply.progress) : resolve(reply));
    this.#worker.postMessage({ name, args });
    // Node may exit while the worker is idle, but not before it has answered.
    this.#worker.ref?.();
    signal?.addEventListener("abort", cancel);
    const reply = await promise;
    signal?.removeEventListener("abort", cancel);
    this.#worker.unref?.();
    this.#receive = undefined;
    if (reply && "value" in reply) return reply.value as Awaited<ReturnType<Calls[Name]>>;
    if (!(reply && "failure" in reply)) throw signal?.reason;
    if (reply.failure.name === "InternalError") this.close();
    throw new VcycleError(reply.failure.name, reply.failure.message, reply.failure.solution);
  }
}

function resolvable<T>(): { promise: Promise<T>; resolve: (value: T) => void } {
  let resolve!: (value: T) => void;
  return { promise: new Promise<T>((settle) => (resolve = settle)), resolve };
}

let current: Connection | undefined;
let queue: Promise<unknown> = Promise.resolve();

/** Runs some calls once all earlier ones have ended. */
export function inTurn<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
  const result = queue.then(() => work(current && !current.isClosed ? current : (current = new Connection())));
  queue = result.catch(() => undefined);
  return result;
}
