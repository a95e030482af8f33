/** Materials that the page makes itself. */

/** A cube or a square of n cells a side, with 1 outside some overlapping grains and 0 inside. They are the same every time. */
export function grains(n: number, dimensions: 2 | 3, count: number, radius: number): Uint8Array {
  const values = new Uint8Array(n ** dimensions).fill(1);
  // Lehmer's generator, with the multiplier of Park and Miller.
  let state = 1;
  const random = (): number => (state = (state * 48271) % 2147483647) / 2147483647;
  const near = (centre: number, reach: number): [number, number] => [Math.max(Math.ceil(centre - reach), 0), Math.min(centre + reach, n - 1)];
  for (let grain = 0; grain < count; grain++) {
    const [z, y, x, reach] = [dimensions === 3 ? n * random() : 0, n * random(), n * random(), radius * (0.6 + 0.8 * random())];
    const [[firstPage, lastPage], [firstRow, lastRow]] = [near(z, dimensions === 3 ? reach : 0), near(y, reach)];
    for (let page = firstPage; page <= lastPage; page++) {
      for (let row = firstRow; row <= lastRow; row++) {
        const [first, last] = near(x, Math.sqrt(reach ** 2 - (page - z) ** 2 - (row - y) ** 2));
        for (let column = first; column <= last; column++) values[(page * n + row) * n + column] = 0;
      }
    }
  }
  return values;
}
