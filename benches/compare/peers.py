"""The model problems' solvers other than hypre, each as a generator of (seconds, answer, setting).

Times include set-up, but not assembly.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyamg
import scipy.fft
import scipy.sparse.linalg
from problems import Problem
from system import Array

import vcycle

Runs = Iterator[tuple[float, Array, str]]
CORES = os.cpu_count() or 1
RUNS = 7


def timed(solve: Callable[[], Array], runs: int) -> Runs:
    for _ in range(runs):
        started = time.perf_counter()
        u = solve()
        yield time.perf_counter() - started, u, ""
        del u


def ours(problem: Problem) -> Runs:
    f, k = np.pad(problem.f, 1), 1.0 if problem.is_constant else problem.k
    for _ in range(RUNS):
        started = time.perf_counter()
        solution = vcycle.solve(f, k=k, backend="cpu")
        yield time.perf_counter() - started, solution.u[problem.inner], f"{solution.report.iterations} iterations"


def ours_again(problem: Problem) -> Runs:
    f, k = np.pad(problem.f, 1), 1.0 if problem.is_constant else problem.k
    solver = vcycle.Solver([n + 1 for n in problem.shape], k=k, backend="cpu")
    return timed(lambda: solver.solve(f).u[problem.inner], RUNS)


def command(problem: Problem) -> Runs:
    """The `vcycle` command on .npy files, a new process each time."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "f.npy", np.pad(problem.f, 1))
        np.save(folder / "k.npy", problem.k)
        terms = 'f = {file = "f.npy"}\n' + ("" if problem.is_constant else 'k = {file = "k.npy"}')
        (folder / "p.toml").write_text(f"[grid]\ncells = {[n + 1 for n in problem.shape]}\n[equation]\n{terms}")
        program = Path(os.environ.get("CARGO_TARGET_DIR", "target")).resolve() / "release/vcycle"
        for _ in range(RUNS):
            line = [str(program), "solve", "p.toml", "--backend", "cpu", "--json", "--out", "u.npy"]
            report = json.loads(subprocess.run(line, cwd=folder, capture_output=True, check=True).stdout)
            yield report["setup_seconds"] + report["solve_seconds"], np.load(folder / "u.npy")[problem.inner], ""


def sine_transform(problem: Problem) -> Runs:
    if problem.is_constant:
        waves = [(2 * (n + 1) * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2))) ** 2 for n in problem.shape]
        inverse = 1 / sum(np.meshgrid(*waves, indexing="ij", sparse=True))

        def solve() -> Array:
            modes = scipy.fft.dstn(problem.f, 1, workers=CORES)
            modes *= inverse
            return np.asarray(scipy.fft.idstn(modes, 1, workers=CORES, overwrite_x=True))

        yield from timed(solve, RUNS)


def algebraic(problem: Problem) -> Runs:
    if problem.f.size < 5e6:
        matrix = problem.system.matrix.tocsr()
        yield from timed(lambda: pyamg.ruge_stuben_solver(matrix).solve(problem.f.ravel(), tol=1e-8, accel="cg"), 1)


def direct(problem: Problem) -> Runs:
    if problem.f.size < 1e5:
        matrix = problem.system.matrix.tocsc()
        yield from timed(lambda: scipy.sparse.linalg.spsolve(matrix, problem.f.ravel()), 2)


SOLVERS: dict[str, Callable[[Problem], Runs]] = {
    "vcycle": ours,
    "vcycle, repeat": ours_again,
    "vcycle command": command,
    "PyAMG": algebraic,
    "sine transform": sine_transform,
    "sparse LU": direct,
}
