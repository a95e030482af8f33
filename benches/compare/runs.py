"""A solver's pass over one system, or over time steps, with its answers checked."""

from dataclasses import dataclass, field

import numpy as np
from system import ACCEPTED_RESIDUAL


@dataclass
class Run:
    """Each list has an entry for each system. The first of several comes before the steps, and is not counted."""

    setting: str = ""
    times: list[float] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)

    def add(self, seconds: float, iterations: int, residual: float) -> None:
        self.times.append(seconds)
        self.counts.append(iterations)
        self.residuals.append(residual)

    @property
    def seconds(self) -> float:
        return sum(self.times[1:] or self.times)

    @property
    def iterations(self) -> str:
        """The count, or its mean over the time steps."""
        return f"{np.mean(self.counts[1:]):.1f} per step" if self.counts[1:] else str(self.counts[0])

    @property
    def description(self) -> str:
        count, *per_step = self.iterations.split()
        return f"{self.setting}, {' '.join([count, 'iterations', *per_step])}"

    @property
    def is_correct(self) -> bool:
        return all(residual <= ACCEPTED_RESIDUAL for residual in self.residuals)

    def __str__(self) -> str:
        return f"{self.description}: {self.seconds:.3f} s, residual {np.max(self.residuals):.1e}"


def fastest(runs: list[Run]) -> Run | None:
    """The fastest of the runs that pass the check."""
    return min((run for run in runs if run.is_correct), key=lambda run: run.seconds, default=None)
