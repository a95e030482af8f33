"""Times vcycle beside other solvers in one run, and checks every answer against an assembled matrix."""

import argparse
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import peers
from problems import PROBLEMS, Problem

Row = tuple[str, dict[str, float]]


def streaming_bandwidth() -> float:
    """GB/s of y += x on all cores."""
    parts = [(np.ones(1 << 24), np.ones(1 << 24)) for _ in range(peers.CORES)]
    times = []
    with ThreadPoolExecutor(peers.CORES) as pool:
        for _ in range(8):
            started = time.perf_counter()
            list(pool.map(lambda part: np.add(part[0], part[1], out=part[0]), parts))
            times.append(time.perf_counter() - started)
    return 24e-9 * (1 << 24) * peers.CORES / min(times)


def measure(problem: Problem, hypre: peers.Hypre, wanted: list[str]) -> tuple[Row, str]:
    """Each solver's least time among its answers that pass the check, and hypre's best setting."""
    times: dict[str, float] = {}
    best = ""
    for name, solver in peers.solvers(hypre).items():
        for seconds, u, setting in solver(problem) if any(word in name for word in wanted) else ():
            residual = problem.residual(u)
            print(f"{problem.name}: {name} {setting}: {seconds:.3f} s, residual {residual:.1e}", flush=True)
            if residual <= 1.05e-8 and seconds < times.get(name, np.inf):
                times[name] = seconds
                best = setting if name == "hypre" else best
    return (problem.name, times), best


def table(rows: list[Row], settings: list[str], names: list[str]) -> str:
    lines = ["| Problem | " + " | ".join(names) + " | hypre's setting |", "|---" + "|--:" * len(names) + "|---|"]
    for (problem, times), setting in zip(rows, settings, strict=True):
        ours = times.get("vcycle", np.nan)
        ratios = {name: "" if name == "vcycle" else f" ({seconds / ours:.3g}×)" for name, seconds in times.items()}
        cells = [f"{times[name]:.3g}{ratios[name]}" if name in times else "" for name in names]
        lines.append(f"| {problem} | {' | '.join(cells)} | {setting} |")
    return "\n".join(lines)


def chart(rows: list[Row], names: list[str], path: Path) -> None:
    figure, axes = plt.subplots(figsize=(9.5, 1.6 + 0.42 * len(rows)), layout="constrained")
    for name, marker in zip(names, "o.x1sD^v*", strict=False):
        points = [(times[name], rank) for rank, (_, times) in enumerate(rows) if name in times]
        axes.scatter([x for x, _ in points], [y for _, y in points], label=name, marker=marker, s=55, zorder=2)
    axes.set_yticks(range(len(rows)), [problem for problem, _ in rows])
    axes.set(xscale="log", xlabel="seconds to a relative residual of 1e-8 (further left is faster)")
    axes.invert_yaxis()
    axes.grid(color="0.9")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=[""], help="only those whose name has one of these words")
    parser.add_argument("--solvers", nargs="+", default=[""], help="only those whose name has one of these words")
    parser.add_argument("--docs", type=Path, help="rewrite the table in this page, and the chart beside it")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        hypre = peers.Hypre(Path(folder))
        chosen = [spec for spec in PROBLEMS if any(word in spec[0] for word in arguments.problems)]
        results = [measure(Problem(*spec), hypre, arguments.solvers) for spec in chosen]
    rows = [row for row, _ in results]
    names = [name for name in peers.solvers(hypre) if any(name in times for _, times in rows)]
    text = table(rows, [setting for _, setting in results], names)
    text += f"\n\nStreaming bandwidth in the same run: {streaming_bandwidth():.0f} GB/s on {os.cpu_count()} cores."
    print(f"\n{text}")
    if arguments.docs:
        before, _, after = arguments.docs.read_text().split("<!-- comparison -->")
        arguments.docs.write_text(f"{before}<!-- comparison -->\n{text}\n<!-- comparison -->{after}")
        chart(rows, names, arguments.docs.with_name("comparison.png"))


if __name__ == "__main__":
    main()
