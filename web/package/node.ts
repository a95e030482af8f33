/** The modules of Node, or nothing in a browser. They are not imported, so that a bundler never looks for them. */

const host = (globalThis as { process?: Partial<NodeJS.Process> }).process;

export const threads = host?.getBuiltinModule?.("node:worker_threads");
export const files = host?.getBuiltinModule?.("node:fs");
