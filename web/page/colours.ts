/** Colour maps, their bars, and pictures of arrays. */

import { element, make } from "./dom.js";

export type Colour = readonly number[];
/** Colours at equal steps from 0 to 1. */
export type ColourMap = readonly Colour[];

export const BLUE_TO_RED: ColourMap = [[44, 100, 190], [140, 184, 232], [247, 246, 242], [244, 166, 130], [204, 58, 46]];
export const HEAT: ColourMap = [[8, 6, 30], [84, 20, 110], [186, 54, 86], [246, 140, 30], [252, 250, 176]];
export const GREY: ColourMap = [[38, 42, 50], [236, 238, 242]];

export function colourAt(map: ColourMap, share: number): Colour {
  const place = Math.min(Math.max(share || 0, 0), 1) * (map.length - 1);
  const below = Math.min(Math.floor(place), map.length - 2);
  return map[below].map((part, channel) => part + (place - below) * (map[below + 1][channel] - part));
}

export function showScale(id: string, map: ColourMap, low: string, title: string, high: string): void {
  const bar = make("div");
  bar.style.background = `linear-gradient(to right, ${map.map((colour) => `rgb(${colour.join()})`).join()})`;
  element(id, HTMLElement).replaceChildren(bar, ...[low, title, high].map((text) => make("span", text)));
}

/** Gives a canvas one pixel for each value. */
export function paint(canvas: HTMLCanvasElement, width: number, height: number, colour: (column: number, row: number) => Colour): void {
  const image = new ImageData(width, height);
  image.data.fill(255);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) image.data.set(colour(column, row), 4 * (row * width + column));
  }
  [canvas.width, canvas.height] = [width, height];
  canvas.getContext("2d")?.putImageData(image, 0, 0);
}
