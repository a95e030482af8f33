"""The table of solves under MPI: ranks beside threads and beside hypre, and the memory that each rank needs."""

import json
import os
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from cases import still
from hypre import CORES, Hypre
from hypre_settings import FOR_CONSTANT_K, FOR_MATERIALS, FOR_MODEL_PROBLEMS, Setting
from problems import Problem
from runs import Run, fastest
from system import Array, System

ROOT = Path(__file__).resolve().parents[2]
RUNS = 7
MEMORY_RANKS = 8
DRIVEN = """
grid = { cells = %s, layout = "cell" }
equation = { k = { file = "field.npy" } }
boundary = { all = { neumann = 0 }, x_lower = { dirichlet = 1 }, x_upper = { dirichlet = 0 } }
"""


@dataclass
class Job:
    """A problem file with the one array that it reads, and the same problem as a matrix."""

    text: str
    field: Array
    system: System
    unknowns: tuple[slice, ...]
    hypre_settings: list[Setting]


def poisson(points: int) -> Job:
    problem = Problem("", (points,) * 3, "constant")
    text = f'grid = {{ cells = {[points + 1] * 3} }}\nequation = {{ f = {{ file = "field.npy" }} }}'
    return Job(text, np.pad(problem.f, 1), problem.system, problem.inner, FOR_MODEL_PROBLEMS + FOR_CONSTANT_K)


def material(name: str, shape: tuple[int, ...]) -> Job:
    case = still(name, shape)
    return Job(DRIVEN % list(shape), case.k[0], case.systems[0], (), FOR_MATERIALS)


JOBS: dict[str, Callable[[], Job]] = {
    "Poisson 255³": lambda: poisson(255),
    "Drops 128³": lambda: material("drops", (128, 128, 128)),
    "Drops 1024²": lambda: material("drops", (1024, 1024)),
    "Pores 128³": lambda: material("pores", (128, 128, 128)),
}


def solve(folder: Path, ranks: int, threads: int) -> dict[str, Any]:
    """The command's report, with the largest peak of resident memory among its processes, in bytes."""
    program = Path(os.environ.get("CARGO_TARGET_DIR", "target")).resolve() / "release/vcycle"
    (peaks := folder / "peaks").unlink(missing_ok=True)
    line = [ROOT / "scripts/mpirun", "-n", ranks] if ranks > 1 else []
    line += ["/usr/bin/time", "-f", "%M", "-a", "-o", peaks, program, "solve", "p.toml", "--json", "--out", "u.npy"]
    line += ["--backend", "cpu", "--threads", threads]
    report = json.loads(subprocess.run(list(map(str, line)), cwd=folder, capture_output=True, check=True).stdout)
    return {**report, "peak": 1024 * max(map(int, peaks.read_text().split()))}


def row(name: str, hypre: Hypre) -> str:
    job = JOBS[name]()
    with tempfile.TemporaryDirectory() as path:
        folder = Path(path)
        # What a process needs before it solves anything, MPI included, is measured on a tiny grid.
        (folder / "p.toml").write_text("grid = { cells = [8, 8, 8] }")
        idle = [solve(folder, ranks, 1)["peak"] for ranks in (1, MEMORY_RANKS)]
        (folder / "p.toml").write_text(job.text)
        np.save(folder / "field.npy", job.field)
        whole, part = (
            solve(folder, ranks, 1)["peak"] - base for ranks, base in zip((1, MEMORY_RANKS), idle, strict=True)
        )
        runs: list[list[Run]] = [[], []]
        for _ in range(RUNS):
            for kept, (ranks, threads) in zip(runs, [(1, CORES), (CORES, 1)], strict=True):
                report = solve(folder, ranks, threads)
                residual = job.system.residual(np.load(folder / "u.npy")[job.unknowns])
                kept.append(
                    Run("", [report["setup_seconds"] + report["solve_seconds"]], [report["iterations"]], [residual])
                )
    by_threads, by_ranks = map(fastest, runs)
    theirs = hypre.best(name, [job.system], job.hypre_settings)
    if not (by_threads and by_ranks and theirs):
        return f"| {name} | an answer failed its check |"
    cells = [
        f"{by_threads.seconds:.3g}",
        f"{by_ranks.seconds:.3g} ({by_ranks.seconds / by_threads.seconds:.2f}×)",
        f"{by_threads.iterations}, {by_ranks.iterations}",
        f"{theirs.seconds:.3g} ({theirs.seconds / by_ranks.seconds:.2g}×)",
        f"{part / whole:.3f}",
    ]
    return f"| {name} | {' | '.join(cells)} |"


def table(names: list[str], hypre: Hypre) -> str:
    header = [
        f"| Problem | {CORES} threads, s | {CORES} ranks, s (over threads) | Iterations | hypre, s (over our ranks) "
        f"| Memory of one of {MEMORY_RANKS} ranks |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    return "\n".join([*header, *(row(name, hypre) for name in names)])
