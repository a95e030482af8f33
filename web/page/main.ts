/** The tabs. A job starts when it is first shown, and the address remembers which that is. */

import { startCheck } from "./check.js";
import { element } from "./dom.js";
import { startDrawing } from "./draw.js";
import { startScans } from "./scan.js";

const unstarted = new Map(Object.entries({ draw: startDrawing, scan: startScans, check: startCheck }));
const names = [...unstarted.keys()];

function select(chosen: string): void {
  for (const name of names) {
    const tab = element(`tab-${name}`, HTMLButtonElement);
    [tab.ariaSelected, tab.tabIndex] = name === chosen ? ["true", 0] : ["false", -1];
    element(name, HTMLElement).hidden = name !== chosen;
  }
  history.replaceState(null, "", `?${chosen}`);
  unstarted.get(chosen)?.();
  unstarted.delete(chosen);
}

names.forEach((name, place) => {
  const tab = element(`tab-${name}`, HTMLButtonElement);
  tab.onclick = () => select(name);
  tab.onkeydown = ({ key }) => {
    if (key !== "ArrowLeft" && key !== "ArrowRight") return;
    const next = names[(place + (key === "ArrowRight" ? 1 : names.length - 1)) % names.length];
    select(next);
    element(`tab-${next}`, HTMLButtonElement).focus();
  };
});
select(names.find((name) => location.search === `?${name}`) ?? "draw");
