"""Multigrid for -div(k grad u) + b·grad u + c u + g(u) = f on a box, on the CPU or any GPU.

>>> import numpy as np, vcycle
>>> solution = vcycle.solve(np.ones((101, 65)), boundary={"y": {"neumann": 0}})
>>> round(float(solution.u.max()), 6)
0.125

The arguments have the names of the problem file. See `Solver` for all of them.
"""

from ._conductivity import EffectiveConductivity, conductivity
from ._native import VERSION
from ._preconditioner import Preconditioner
from ._results import ConvergenceError, DeviceError, Fluxes, InputError, Report, Samples, Sensitivities, Solution
from ._solver import Solver, solve
from ._spline import Spline

__version__ = VERSION
__all__ = [
    "ConvergenceError",
    "DeviceError",
    "EffectiveConductivity",
    "Fluxes",
    "InputError",
    "Preconditioner",
    "Report",
    "Samples",
    "Sensitivities",
    "Solution",
    "Solver",
    "Spline",
    "conductivity",
    "solve",
]
