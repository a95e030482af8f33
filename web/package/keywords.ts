/** Turns keywords into a problem file, so that the library's own reader checks them. */

import { type Field, type Keywords, type Terms, type Values, VcycleError } from "./types.js";

const GRID = ["cells", "lower", "upper", "layout", "coordinates", "x_edges", "y_edges", "z_edges"];
const EQUATION = ["k", "k_on_faces", "b", "c", "g"];
const SECTIONS = ["boundary", "body", "fixed", "bounds", "fields"];

/** The text of a problem file, in which `{ array = n }` stands for one of the arrays. */
export interface Document {
  text: string;
  arrays: Float64Array[];
}

export function refuse(message: string): never {
  throw new VcycleError("InputError", message);
}

function isValues(value: unknown): value is Values {
  const isOther = value instanceof DataView || value instanceof BigInt64Array || value instanceof BigUint64Array;
  return ArrayBuffer.isView(value) && !isOther;
}

/** An array is copied, so the caller may change it while the call is waiting its turn. */
export function asField(name: string, value: Field): number | string | Float64Array {
  if (typeof value === "number" || typeof value === "string") return value;
  return isValues(value) ? new Float64Array(value) : refuse(`${name} must be a number, an expression or a typed array`);
}

/** The same for all the arrays in some keywords. */
export function copied<T>(name: string, value: T): T {
  if (isValues(value)) return new Float64Array(value) as T;
  if (Array.isArray(value)) return value.map((item: unknown) => copied(name, item)) as T;
  if (value === null || ["undefined", "number", "string", "boolean"].includes(typeof value)) return value;
  if (Object.prototype.toString.call(value) !== "[object Object]") {
    return refuse(`${name} cannot be a ${typeof value} of this kind; give a number, an expression or a typed array`);
  }
  return Object.fromEntries(Object.entries(value as object).map(([key, item]) => [key, copied(key, item)])) as T;
}

/** The keywords after an update. One form of k replaces the other. */
export function updated(keywords: Keywords, terms: Terms): Keywords {
  const given = Object.entries(terms).filter(([, value]) => value !== undefined);
  const [stray] = given.find(([key]) => ![...EQUATION, ...SECTIONS].includes(key)) ?? [];
  if (stray !== undefined) refuse(`an update cannot change ${stray}; it takes ${[...EQUATION, ...SECTIONS].join(", ")}`);
  const withoutK = (terms.k ?? terms.k_on_faces ?? null) === null ? {} : { k: null, k_on_faces: null };
  return { ...keywords, ...withoutK, ...Object.fromEntries(given) };
}

function withCorner({ spacing, ...keywords }: Keywords): Keywords {
  if (spacing === undefined) return keywords;
  const [cells, sizes] = [[keywords.cells].flat(), [spacing].flat()];
  if (keywords.upper !== undefined || (sizes.length !== 1 && sizes.length !== cells.length)) {
    refuse("spacing takes the place of upper, and is one number or one for each axis");
  }
  const upper = cells.map((count, axis) => (keywords.lower?.[axis] ?? 0) + count * (sizes[axis] ?? sizes[0]));
  return { ...keywords, upper };
}

export function asDocument(keywords: Keywords): Document {
  const arrays: Float64Array[] = [];
  const entries = (table: object): [string, unknown][] => Object.entries(table).filter(([, item]) => item != null);
  const pair = ([key, value]: [string, unknown]): string => `${JSON.stringify(key)} = ${write(value)}`;
  const write = (value: unknown): string => {
    if (value instanceof Float64Array) return `{ array = ${arrays.push(value) - 1} }`;
    if (Array.isArray(value)) return `[${value.map(write).join(", ")}]`;
    if (typeof value === "number") return value.toExponential().replace("Infinity", "inf").replace("NaN", "nan");
    if (value == null) return refuse("a list cannot have a null in it");
    return typeof value === "object" ? `{ ${entries(value).map(pair).join(", ")} }` : JSON.stringify(value);
  };

  if (keywords.k != null && keywords.k_on_faces != null) refuse("k_on_faces cannot be used with k");
  const all = entries(withCorner(keywords)).filter(([key]) => key !== "backend");
  const among = (keys: string[]): object => Object.fromEntries(all.filter(([key]) => keys.includes(key)));
  const options = all.filter(([key]) => ![...GRID, ...EQUATION, ...SECTIONS].includes(key));
  const file = { grid: among(GRID), equation: among(EQUATION), solver: Object.fromEntries(options), ...among(SECTIONS) };
  return { text: entries(file).map(pair).join("\n"), arrays };
}
