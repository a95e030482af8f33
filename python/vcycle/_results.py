"""What a solve returns or raises."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# Pickles of these two errors name this module.
from ._errors import DeviceError as DeviceError
from ._errors import InputError as InputError
from ._spline import Spline


@dataclass(frozen=True)
class Report:
    """The record of one solve, with the keys of `vcycle solve --json`."""

    converged: bool
    stop: str
    iterations: int
    residual: float
    history: list[float]
    unknowns: int
    backend: str
    adapter: str | None
    krylov: str
    precision: str
    setup_seconds: float
    solve_seconds: float
    device_seconds: float
    imbalance: float
    steps: list[float]
    enclosure_width: float | None
    work_units: float | None
    counters: dict[str, int] | None
    notes: list[str]
    error_estimate: float = math.nan
    """The estimated largest error against the exact discrete solution. NaN in a report pickled without it."""


@dataclass(frozen=True, eq=False)
class Solution:
    """An answer and how it was reached. NumPy takes it for its array `u`."""

    u: NDArray[np.float64]
    report: Report
    enclosure: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None
    """With method="enclosure": fields below and above the discrete solution."""
    contact: NDArray[np.int8] | None = None
    """With bounds: -1 on the lower one, 1 on the upper, else 0."""
    spline: Spline | None = None
    """With collocation: the solution and its derivatives at any point."""

    def __repr__(self) -> str:
        report = self.report
        return (
            f"<Solution of shape {self.u.shape}: {report.stop} after {report.iterations} iterations, "
            f"residual {report.residual:.1e}, estimated error {report.error_estimate:.1e}>"
        )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.u, dtype=dtype) if copy else np.asarray(self.u, dtype=dtype)


@dataclass(frozen=True, eq=False)
class Fluxes:
    """The flux -k grad u of a solution."""

    faces: list[NDArray[np.float64]]
    """For each axis, one value more along it than there are points: the first and last lie on the sides."""
    outflow: dict[str, float]
    """The total that leaves through each side, such as "x_lower"."""


@dataclass(frozen=True, eq=False)
class Samples:
    """A solution at n points in d dimensions."""

    u: NDArray[np.float64]
    gradient: NDArray[np.float64]
    """It has the shape (n, d), and physical components."""


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """The derivatives of a goal. Each is shaped like its input taken as an array, so that by a number is its sum."""

    f: NDArray[np.float64]
    k: Any
    """An array, or a list or dict of them, as k or k_on_faces was given. It is None if k depends on u."""
    c: NDArray[np.float64]
    boundary: dict[str, NDArray[np.float64]]
    """By the value of each side and body, under its name, and of the "fixed" points."""


class ConvergenceError(RuntimeError):
    """A solve ended above its tolerance. `solution` holds the last iterate and the report."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        report = self.solution.report
        return (
            f"the solve did not converge ({report.stop}): the relative residual is "
            f"{report.residual:.3e} after {report.iterations} iterations"
        ) + "".join(f"; {note}" for note in report.notes)
