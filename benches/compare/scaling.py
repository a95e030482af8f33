"""Prints how iterations, time, memory and the cost of an update change with the size and contrast of each material."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from cell_system import BOUNDARY
from materials import MATERIALS, Array, material

import vcycle

# The last size has ten times the unknowns of the one before.
SHAPES = [(256, 256), (1296, 1296), (4096, 4096), (48, 48, 48), (119, 119, 119), (256, 256, 256)]
MIDDLE_SHAPES = [(1024, 1024), (128, 128, 128)]
PROBLEM = """
grid = { cells = %s, layout = "cell" }
equation = { k = { file = "k.npy" } }
boundary = { all = { neumann = 0 }, x_lower = { dirichlet = 1 }, x_upper = { dirichlet = 0 } }
"""


def by_command(k: Array) -> dict[str, Any]:
    """The report of the command, with the peak resident memory of its process in bytes."""
    program = Path(os.environ.get("CARGO_TARGET_DIR", "target")).resolve() / "release/vcycle"
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "k.npy"), k)
        Path(folder, "p.toml").write_text(PROBLEM % list(k.shape))
        line = ["/usr/bin/time", "-f", "%M", str(program), "solve", "p.toml", "--backend", "cpu", "--json"]
        result = subprocess.run(line, cwd=folder, capture_output=True, check=True)
    return {**json.loads(result.stdout), "peak": 1024 * int(result.stderr.split()[-1])}


def count(report: dict[str, Any]) -> str:
    return f"{report['iterations']}{'*' * any(note.startswith('changed') for note in report['notes'])}"


def update_in_iterations(k: Array) -> float:
    solver = vcycle.Solver(k.shape, layout="cell", k=k, boundary=BOUNDARY, backend="cpu")
    updates, iterations = [], []
    for _ in range(4):
        solver.update(k=k)
        started = time.perf_counter()
        report = solver.solve().report
        iterations.append((time.perf_counter() - started) / report.iterations)
        updates.append(report.setup_seconds)
    return min(updates) / min(iterations)


def main() -> None:
    print("| Material | Iterations, small to large | At 1e8 | Time × | Memory × | Peak bytes per cell | Update |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for shapes, middle in ((SHAPES[:3], MIDDLE_SHAPES[0]), (SHAPES[3:], MIDDLE_SHAPES[1])):
        for name in MATERIALS:
            reports = [by_command(material(name, shape)) for shape in shapes]
            has_contrast = name not in ("pores", "log-normal")
            harsh = count(by_command(material(name, shapes[-1], contrast=1e8))) if has_contrast else ""
            before, after = (report["setup_seconds"] + report["solve_seconds"] for report in reports[1:])
            cells = [
                f"{name.capitalize()}, {len(middle)}D",
                ", ".join(map(count, reports)),
                harsh,
                f"{after / before:.1f}",
                f"{reports[2]['peak'] / reports[1]['peak']:.1f}",
                f"{reports[2]['peak'] / np.prod(shapes[-1]):.0f}",
                f"{update_in_iterations(material(name, middle)):.1f}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
