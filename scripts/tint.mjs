// Compiles each WGSL file of a folder that needs no f64 with Google's compiler, Tint, at WebGPU's default limits.
import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { create } from "webgpu";

const folder = process.argv[2];
const gpu = create(["backend=null"]);
const device = await (await gpu.requestAdapter()).requestDevice();
const portable = readdirSync(folder)
  .map((name) => [name, readFileSync(join(folder, name), "utf8")])
  .filter(([, code]) => !code.includes("enable wgpu_f64"));

let failures = 0;
for (const [name, code] of portable) {
  device.pushErrorScope("validation");
  device.createComputePipeline({ layout: "auto", compute: { module: device.createShaderModule({ code }) } });
  const error = await device.popErrorScope();
  if (error) {
    console.error(`${name}: ${error.message}`);
    failures += 1;
  }
}
console.log(`Tint accepts ${portable.length - failures} of ${portable.length} shaders`);
process.exit(failures > 0 || portable.length === 0 ? 1 : 0);
