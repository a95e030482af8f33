"""The table of real materials: vcycle with its default settings beside hypre at its best."""

import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cases import CASES, MATERIAL_CASES, Case
from cell_system import BOUNDARY
from hypre import REPEATS, Hypre
from hypre_settings import FOR_FLOWS, FOR_MATERIALS, FOR_TENSORS
from runs import Run, fastest

import vcycle

# vcycle is not run again on a row once it has taken this many seconds, so that a slow build still ends in minutes.
SECONDS_PER_ROW = 8.0


@dataclass
class Row:
    name: str
    ours: Run | None
    theirs: Run | None

    @property
    def speed(self) -> float | None:
        return self.theirs.seconds / self.ours.seconds if self.ours and self.theirs else None


def solutions(case: Case) -> Iterator[vcycle.Solution]:
    """The answer for each k. The work is done as each is asked for, so the caller can time them one by one."""
    first, *later = case.k
    arguments: dict[str, Any] = {"layout": "cell", "k": first, "b": case.b, "boundary": BOUNDARY, "backend": "cpu"}
    if not later:
        arguments |= {"k": case.tensor or case.per_axis or first, "spacing": case.spacing or None}
        yield vcycle.solve(case.f, cells=first.shape, y_edges=case.y_edges, **arguments)
        return
    solver = vcycle.Solver(first.shape, **arguments)
    yield (solution := solver.solve())
    for k in later:
        solver.update(k=k)
        yield (solution := solver.solve(guess=solution.u))


def run_vcycle(name: str, case: Case) -> Run | None:
    """The fastest correct run, out of as many as hypre's best setting gets."""
    runs: list[Run] = []
    while len(runs) <= REPEATS and sum(run.seconds for run in runs) < SECONDS_PER_ROW:
        run, answers, notes = Run("vcycle"), solutions(case), set()
        for system in case.systems:
            started = time.perf_counter()
            try:
                solution = next(answers)
            except vcycle.ConvergenceError as error:
                print(f"{name}: vcycle: {error}", flush=True)
                return None
            run.add(time.perf_counter() - started, solution.report.iterations, system.residual(solution.u))
            notes.update(solution.report.notes)
        print(f"{name}: {run}", *sorted(notes), sep="; ", flush=True)
        runs.append(run)
    return fastest(runs)


def measure(name: str, hypre: Hypre, solvers: list[str]) -> Row:
    case = CASES[name]()
    settings = FOR_TENSORS if case.tensor else FOR_MATERIALS if case.b is None else FOR_FLOWS
    ours = run_vcycle(name, case) if any(word in "vcycle" for word in solvers) else None
    theirs = hypre.best(name, case.systems, settings) if any(word in "hypre" for word in solvers) else None
    return Row(name, ours, theirs)


def table(rows: list[Row]) -> str:
    lines = [
        "| Problem | vcycle, s | Iterations | hypre, s | Our speed over hypre's | hypre's setting |",
        "|---|--:|--:|--:|--:|---|",
    ]
    for row in rows:
        ours = [f"{row.ours.seconds:.3g}", row.ours.iterations] if row.ours else ["", ""]
        seconds, setting = (f"{row.theirs.seconds:.3g}", row.theirs.description) if row.theirs else ("", "")
        lines.append(f"| {' | '.join([row.name, *ours, seconds, f'{row.speed:.3g}×' if row.speed else '', setting])} |")
    speeds = {row.name: row.speed for row in rows if row.name in MATERIAL_CASES and row.speed}
    if speeds:
        # A material that failed or was not run must not drop out of the summary unnoticed.
        share = "" if len(speeds) == len(MATERIAL_CASES) else f"only {len(speeds)} of "
        worst = min(speeds, key=speeds.__getitem__)
        lines.append(
            f"\nOver {share}the {len(MATERIAL_CASES)} materials, our speed over hypre's is {speeds[worst]:.3g}× "
            f"at worst ({worst}) and {statistics.geometric_mean(speeds.values()):.3g}× in geometric mean."
        )
    return "\n".join(lines)
