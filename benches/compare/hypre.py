"""Finds hypre's best setting for a problem, on one MPI rank per core of this machine."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from hypre_settings import BoomerAmg, Pfmg, Setting
from runs import Run, fastest
from system import System
from tensor_system import TensorSystem

CORES = os.cpu_count() or 1
# A solve is stopped after this many seconds, or once it has taken this many times as long as the best setting's.
LONGEST_SOLVE = 60.0
PATIENCE = 1.2
# A trial of time steps covers the first state and two steps, because all of them in every setting would take minutes.
TRIAL_SYSTEMS = 3
REPEATS = 2
# This is the exit status of hypre_driver.h when a solve passes its limit.
OUT_OF_TIME = 124


class Hypre:
    def __init__(self, folder: Path) -> None:
        """Compiles the programs into `folder`, which also holds the matrices while they are in use."""
        self.folder = folder
        for program in (Pfmg.program, BoomerAmg.program):
            source = Path(__file__).with_name(f"{program}.c")
            subprocess.run(
                ["mpicc", "-O2", "-I/usr/include/hypre", source, "-lHYPRE", "-o", folder / program], check=True
            )

    def best(self, name: str, systems: list[System], settings: list[Setting]) -> Run | None:
        """The fastest correct run over `systems`, each of which starts from the answer to the one before."""
        with tempfile.TemporaryDirectory(dir=self.folder) as path:
            data = Path(path)
            for step, system in enumerate(systems):
                _write(system, data / str(step))
            leader: tuple[Setting, Run] | None = None
            for setting in settings:
                limit = PATIENCE * max(leader[1].times) if leader else LONGEST_SOLVE
                run = self._run(name, data, systems[:TRIAL_SYSTEMS], setting, limit)
                if run and run.is_correct and (leader is None or run.seconds < leader[1].seconds):
                    leader = setting, run
            if leader is None:
                return None
            runs = [run for _ in range(REPEATS) if (run := self._run(name, data, systems, leader[0], LONGEST_SOLVE))]
        return fastest([*runs, leader[1]] if len(systems) <= TRIAL_SYSTEMS else runs)

    def _run(self, name: str, data: Path, systems: list[System], setting: Setting, limit: float) -> Run | None:
        answers = [data / str(step) / "u" for step in range(len(systems))]
        for answer in answers:
            answer.unlink(missing_ok=True)
        launch = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader", "-np", CORES]
        # The program limits only its solves, so mpirun's timeout catches a hang anywhere else.
        launch += ["--timeout", int(len(systems) * (limit + LONGEST_SOLVE))]
        # Otherwise mpirun would wait for seconds on ranks that have already stopped themselves.
        launch += ["--mca", "odls_base_sigkill_timeout", 0]
        numbers = [int(number) for number in (setting.krylov, *setting.options(), *reversed(systems[0].f.shape))]
        line = [*launch, self.folder / setting.program, data, len(systems), limit, *numbers]
        result = subprocess.run(list(map(str, line)), capture_output=True, text=True)
        if result.returncode:
            stopped = result.returncode == OUT_OF_TIME
            reason = f"stopped after {limit:.3f} s" if stopped else f"exit status {result.returncode}\n{result.stderr}"
            print(f"{name}: hypre {setting}: {reason}", flush=True)
            return None
        run = Run(str(setting))
        # hypre's own complaints, about a breakdown for example, go to the same stream.
        reports = [report.split()[1:] for report in result.stdout.splitlines() if report.startswith("solved ")]
        for system, answer, (seconds, iterations) in zip(systems, answers, reports, strict=True):
            run.add(float(seconds), int(iterations), system.residual(np.fromfile(answer)))
        print(f"{name}: hypre {run}", flush=True)
        return run


def _write(system: System, folder: Path) -> None:
    """Writes the files that hypre_driver.h describes. hypre's first axis runs fastest, and so is NumPy's last."""
    folder.mkdir()
    system.f.tofile(folder / "f")
    if isinstance(system, TensorSystem):
        system.rows.indptr.astype(np.int64).tofile(folder / "starts")
        system.rows.indices.astype(np.int64).tofile(folder / "columns")
        system.rows.data.tofile(folder / "values")
    for entry, values in enumerate([system.diagonal, *reversed(system.lower), *reversed(system.upper or [])]):
        values.tofile(folder / f"a{entry}")
    (np.ones(system.f.shape, dtype=bool) if system.is_unknown is None else system.is_unknown).tofile(folder / "unknown")
