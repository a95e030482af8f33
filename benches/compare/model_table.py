"""The table and the chart of the model problems, on which every solver runs."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import peers
from hypre import Hypre
from hypre_settings import FOR_CONSTANT_K, FOR_MODEL_PROBLEMS
from problems import Problem
from system import ACCEPTED_RESIDUAL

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


def measure(problem: Problem, hypre: Hypre, wanted: list[str]) -> tuple[Row, str]:
    """Each solver's least time among its answers that pass the check, and hypre's best setting."""
    times: dict[str, float] = {}
    for name, solver in peers.SOLVERS.items():
        for seconds, u, setting in solver(problem) if any(word in name for word in wanted) else ():
            residual = problem.system.residual(u)
            print(f"{problem.name}: {name} {setting}: {seconds:.3f} s, residual {residual:.1e}", flush=True)
            if residual <= ACCEPTED_RESIDUAL and seconds < times.get(name, np.inf):
                times[name] = seconds
    settings = FOR_MODEL_PROBLEMS + FOR_CONSTANT_K * problem.is_constant
    best = hypre.best(problem.name, [problem.system], settings) if any(word in "hypre" for word in wanted) else None
    if best:
        times["hypre"] = best.seconds
    return (problem.name, times), best.description if best else ""


def columns(rows: list[Row]) -> list[str]:
    """The solvers that have a time in some row, with hypre as the first of the peers."""
    names = list(peers.SOLVERS)
    names.insert(names.index("PyAMG"), "hypre")
    return [name for name in names if any(name in times for _, times in rows)]


def table(rows: list[Row], settings: list[str]) -> str:
    names = columns(rows)
    lines = ["| Problem | " + " | ".join(names) + " | hypre's setting |", "|---" + "|--:" * len(names) + "|---|"]
    for (problem, times), setting in zip(rows, settings, strict=True):
        ours = times.get("vcycle", np.nan)
        ratios = {name: "" if name == "vcycle" else f" ({seconds / ours:.3g}×)" for name, seconds in times.items()}
        cells = [f"{times[name]:.3g}{ratios[name]}" if name in times else "" for name in names]
        lines.append(f"| {problem} | {' | '.join(cells)} | {setting} |")
    lines.append(f"\nStreaming bandwidth in the same run: {streaming_bandwidth():.0f} GB/s on {peers.CORES} cores.")
    return "\n".join(lines)


def chart(rows: list[Row], path: Path) -> None:
    figure, axes = plt.subplots(figsize=(9.5, 1.6 + 0.42 * len(rows)), layout="constrained")
    for name, marker in zip(columns(rows), "o.x1sD^v*", strict=False):
        points = [(times[name], row) for row, (_, times) in enumerate(rows) if name in times]
        axes.scatter([x for x, _ in points], [y for _, y in points], label=name, marker=marker, s=55, zorder=2)
    axes.set_yticks(range(len(rows)), [problem for problem, _ in rows])
    axes.set(xscale="log", xlabel="seconds to a relative residual of 1e-8 (further left is faster)")
    axes.invert_yaxis()
    axes.grid(color="0.9")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)
