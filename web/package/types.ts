/** A flat array, with the last index fastest. */
export type Values =
  | Float64Array
  | Float32Array
  | Int32Array
  | Uint32Array
  | Int16Array
  | Uint16Array
  | Int8Array
  | Uint8Array
  | Uint8ClampedArray;

/** A number, an expression in x, y and z, or one value for each point. */
export type Field = number | string | Values;

export type Condition =
  | "periodic"
  | "open"
  | { dirichlet: Field }
  | { neumann: Field }
  | { robin: { alpha: Field; beta: Field; value?: Field } }
  | { periodic: { jump?: number } }
  | { floating: number };

type Axis = "x" | "y" | "z";
export type Side = "all" | Axis | `${Axis}_${"lower" | "upper"}`;
export type Backend = "auto" | "cpu" | "gpu";
type Layout = "vertex" | "cell";

export interface Body {
  name?: string;
  /** Negative inside the body. */
  shape: Field;
  boundary: Condition;
}

/** What an update can replace. `null` removes a term. */
export interface Terms {
  k?: Field | readonly Field[] | Partial<Record<"xx" | "yy" | "zz" | "xy" | "xz" | "yz", Field>> | null;
  k_on_faces?: readonly Field[] | null;
  b?: readonly Field[] | null;
  c?: Field | null;
  g?: string | null;
  boundary?: Partial<Record<Side, Condition>> | null;
  body?: Body | readonly Body[] | null;
  fixed?: { where: Field; value?: Field } | null;
  bounds?: { lower?: Field; upper?: Field } | null;
  fields?: Record<string, Field> | null;
}

/** The keys of a problem file, as Python takes them. */
export interface Keywords extends Terms {
  cells: number | readonly number[];
  lower?: readonly number[];
  upper?: readonly number[];
  /** The size of a cell, in place of `upper`. */
  spacing?: number | readonly number[];
  layout?: Layout | readonly Layout[];
  coordinates?: "cartesian" | "axisymmetric" | "cylindrical" | "spherical";
  x_edges?: string | Values | readonly number[];
  y_edges?: string | Values | readonly number[];
  z_edges?: string | Values | readonly number[];
  backend?: Backend;
  tolerance?: number;
  absolute_tolerance?: number;
  max_iterations?: number;
  method?: "auto" | "monotone" | "enclosure" | "relaxation";
  precision?: "mixed" | "double" | "single";
  cycle?: "v" | "w" | "f" | "fmg";
  smoother?: "red-black" | "jacobi";
  post_smoother?: "red-black" | "jacobi";
  sweeps?: readonly [number, number];
  relaxation?: number;
  restriction?: "full-weighting" | "injection";
  prolongation?: "linear" | "quadratic";
  krylov?: "auto" | "none" | "cg" | "gcr";
  coarsening?: "auto" | "geometric" | "algebraic";
  max_levels?: number;
  fallback?: boolean;
  approach?: "auto" | "below" | "above";
  step?: number;
  remove_imbalance?: boolean;
  handoff?: number;
}

/** The keys of the JSON report. */
export interface Report {
  converged: boolean;
  stop: string;
  iterations: number;
  residual: number;
  error_estimate: number;
  history: number[];
  unknowns: number;
  ranks: number;
  backend: "cpu" | "gpu";
  adapter: string | null;
  krylov: string;
  precision: string;
  setup_seconds: number;
  solve_seconds: number;
  device_seconds: number;
  imbalance: number;
  steps: number[];
  notes: string[];
  enclosure_width?: number;
  counters?: Record<"dispatches" | "submissions" | "waits" | "bytes_up" | "bytes_down" | "device_bytes", number>;
}

export interface Solution {
  u: Float64Array;
  shape: number[];
  report: Report;
}

export interface Watch {
  /** Cancels the call, whose promise is then rejected with the signal's reason. */
  signal?: AbortSignal;
  /** Is told the relative residual at the start and after each iteration. */
  callback?: (iteration: number, residual: number) => void;
}

export interface Image {
  values: Values;
  shape: readonly number[];
  /** The size of a voxel along each axis, or one size for all. */
  spacing?: readonly number[];
  /** What the file was taken to declare. */
  notes?: readonly string[];
}

export interface SampleOptions extends Watch {
  /** The k of each label, or of a range such as "90..255". Labels that are not named insulate. */
  phases?: Record<string, number>;
  periodic?: boolean;
  axes?: readonly number[];
  /** Whether to keep the potential and the flux. */
  fields?: boolean;
  backend?: Backend;
}

/** Each list has an entry for each axis. An axis that was left out has NaN or `null`, and a blocked one 0 or `null`. */
export interface Conductivity {
  conductivity: number[];
  porosity: number;
  tortuosity: (number | null)[];
  tensor: number[][] | null;
  potential: (Float64Array | null)[];
  /** The flux at the centres of the voxels, with its components along a further, last axis. */
  flux: (Float64Array | null)[];
  reports: (Report | null)[];
  notes: string[];
}

export interface Check {
  adapter: string;
  isSoftware: boolean;
  passed: boolean;
  problems: { name: string; fault: string | null }[];
}

export type ErrorName = "InputError" | "ConvergenceError" | "DeviceError" | "MemoryError" | "InternalError";

/** Why a promise was rejected. Its name and its message are those of the error in Python. */
export class VcycleError extends Error {
  constructor(
    override readonly name: ErrorName,
    message: string,
    /** The last iterate of a solve that did not converge. */
    readonly solution?: Solution,
  ) {
    super(message);
  }
}
