/** Access to the document. Text only ever enters it as text, so no name of a file or expression can become markup. */

export function element<T extends HTMLElement>(id: string, kind: new () => T): T {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page has no ${id}`);
  return found;
}

export function say(id: string, text: string): void {
  element(id, HTMLElement).textContent = text;
}

export function make<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, ...children: (Node | string)[]): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

export function sentence(text: string): string {
  return text && `${text}${text.endsWith(".") ? "" : "."}`;
}

export function messageOf(error: unknown): string {
  return sentence(error instanceof Error ? error.message : String(error));
}

export function figure(value: number): string {
  return String(Number(value.toPrecision(4)));
}

/** A long job with a button that starts it and one that cancels it. Its elements' ids start with its name. */
export class Job {
  #controller = new AbortController();

  constructor(
    readonly name: string,
    readonly starter: HTMLButtonElement,
  ) {
    element(`${name}-cancel`, HTMLButtonElement).onclick = () => this.#controller.abort();
  }

  /** Shows what is being done, and which share is done if that is known. */
  report(status: string, share?: number): void {
    const bar = element(`${this.name}-progress`, HTMLProgressElement);
    if (share === undefined) bar.removeAttribute("value");
    else bar.value = share;
    say(`${this.name}-status`, status);
  }

  /** Runs the work in place of any that is still running. */
  async run(work: (signal: AbortSignal) => Promise<void>): Promise<void> {
    this.#controller.abort();
    const own = (this.#controller = new AbortController());
    this.#setBusy(true);
    say(`${this.name}-error`, "");
    try {
      await work(own.signal);
    } catch (error) {
      if (own !== this.#controller) return;
      this.report(own.signal.aborted ? "Cancelled." : "", 0);
      say(`${this.name}-error`, own.signal.aborted ? "" : messageOf(error));
    }
    if (own === this.#controller) this.#setBusy(false);
  }

  #setBusy(isBusy: boolean): void {
    this.starter.disabled = isBusy;
    element(`${this.name}-cancel`, HTMLButtonElement).disabled = !isBusy;
  }
}
