// The three jobs of the page, driven as a user would. Each leaves a screenshot at two widths beside the page.

import assert from "node:assert/strict";
import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { PAGE, browser, npy, scratch, serve } from "./support.js";

const address = await serve(PAGE);
const context = await (await browser()).newContext({ hasTouch: true, permissions: ["clipboard-read", "clipboard-write"] });
context.setDefaultTimeout(300_000);

/** Opens a tab of the page. It must then throw nothing, and ask no other host for anything. */
async function open(t, tab) {
  const [page, faults] = [await context.newPage(), []];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => request.url().startsWith(address) || faults.push(request.url()));
  t.after(() => page.close().then(() => assert.deepEqual(faults, [])));
  await page.goto(address);
  await page.getByRole("tab", { name: tab }).click();
  return page;
}

async function photograph(page, name) {
  for (const width of [375, 1280]) {
    await page.setViewportSize({ width, height: 900 });
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is too wide for ${width}`);
    await page.screenshot({ path: join(PAGE, "../screenshots", `${name}-${width}.png`), fullPage: true });
  }
}

test("the field follows what is drawn", async (t) => {
  const page = await open(t, "Draw a field");
  const canvas = page.locator("#draw-field");
  /** Red minus blue at a place in the picture, once it is up to date. That has the sign of the potential. */
  const warmth = async (x, y) => {
    await page.locator('#draw-field[aria-busy="false"]').waitFor();
    const [red, , blue] = await canvas.evaluate((c, [x, y]) => [...c.getContext("2d").getImageData(x * c.width, y * c.height, 1, 1).data], [x, y]);
    return red - blue;
  };
  assert.ok((await warmth(0.03, 0.5)) > 80 && (await warmth(0.97, 0.7)) < -80);
  assert.ok(Number(await page.locator("#draw-iterations").textContent()) > 3);
  await photograph(page, "draw");

  // A finger and then the keyboard place two electrodes, and the mouse walls the first one in.
  await page.getByRole("button", { name: "Clear" }).click();
  await page.getByLabel("+1 V electrode").check();
  await canvas.tap();
  assert.ok((await warmth(0.1, 0.1)) > 120);
  await page.getByLabel("−1 V electrode").check();
  for (const key of [...Array(20).fill("ArrowLeft"), "Shift+ArrowUp"]) await canvas.press(key);
  const beforeTheWall = await warmth(0.02, 0.02);
  await page.getByLabel("Insulator").check();
  const box = await canvas.boundingBox();
  await page.mouse.move(box.x + 0.4 * box.width, box.y + 2);
  await page.mouse.down();
  await page.mouse.move(box.x + 0.4 * box.width, box.y + box.height, { steps: 5 });
  await page.mouse.up();
  assert.ok(beforeTheWall < 0 && (await warmth(0.02, 0.02)) < -120 && (await warmth(0.9, 0.9)) > 120);

  await page.getByLabel("Solve on").selectOption("gpu");
  await page.locator("#draw-place", { hasText: "GPU" }).waitFor();
  assert.ok((await warmth(0.02, 0.02)) < -120 && (await warmth(0.9, 0.9)) > 120);
  await page.getByLabel("Source f").fill("<b>x</b>");
  await page.getByLabel("Source f").press("Enter");
  await page.getByRole("alert").filter({ hasText: "at character 1" }).waitFor();
});

test("a scan gives its conductivity, and a bad one gives words", async (t) => {
  const page = await open(t, "Measure a scan");
  const column = (number) => page.locator(`#scan-rows td:nth-child(${number})`).allTextContents();
  await page.getByText("Solved in").waitFor();
  assert.deepEqual((await column(3)).map((tortuosity) => tortuosity > 1.2 && tortuosity < 3), [true, true, true]);
  await photograph(page, "scan");

  const [name, layers] = ["<img src=x>.npy", Uint8Array.from({ length: 8 * 10 * 12 }, (_, at) => (at < 480 ? 1 : 2))];
  const dataTransfer = await page.evaluateHandle(([name, bytes]) => {
    const transfer = new DataTransfer();
    transfer.items.add(new File([Uint8Array.from(bytes)], name));
    return transfer;
  }, [name, [...npy(layers, [8, 10, 12], "|u1")]]);
  await page.locator("#scan").dispatchEvent("drop", { dataTransfer });
  await page.getByLabel("Label 2").fill("3");
  await page.getByLabel("Label 2").press("Enter");
  await page.getByText("Solved in").waitFor();
  assert.deepEqual([await column(2), await page.locator("#scan-name").textContent()], [["1.5", "2", "2"], `${name}, 8 × 10 × 12`]);

  // A photograph has grey levels, and so gets a threshold.
  const grey = Uint8Array.from({ length: 16 * 16 }, (_, at) => at);
  await page.locator("#scan-file").setInputFiles({ name: "grey.npy", mimeType: "", buffer: npy(grey, [16, 16], "|u1") });
  await page.getByLabel("Threshold").press("Enter");
  await page.getByText("Solved in").waitFor();
  assert.deepEqual([await column(2), await column(3)], [["0", "0.5"], ["no path", "1"]]);

  const [broken, huge] = ["broken.tif", "huge.tif"].map((file) => join(scratch(), file));
  for (const file of [broken, huge]) writeFileSync(file, "II*\0 and no more");
  truncateSync(huge, 3 << 28);
  for (const [file, words] of [[broken, "broken.tif"], [huge, "too large"]]) {
    await page.locator("#scan-file").setInputFiles(file);
    await page.getByRole("alert").filter({ hasText: words }).waitFor();
  }
});

test("the check gives a verdict and times to copy", async (t) => {
  const page = await open(t, "Check this GPU");
  await page.getByRole("button", { name: "Run" }).click();
  await page.locator("#check-run:enabled").waitFor();
  assert.equal(await page.locator("#check-error").textContent(), "");
  await page.getByRole("button", { name: "Copy" }).click();
  await page.getByText("Copied").waitFor();
  const copied = await page.evaluate(() => navigator.clipboard.readText());
  assert.match(copied, /verdict {2}the GPU agrees with the CPU[^]*Poisson, \d+² +[\d.]+ +[\d.]+/);
  await photograph(page, "check");
});
