"""An assembled 5- or 7-point system, which the peers solve and against which every answer is checked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Solvers stop at 1e-8 by their own sums, which round differently from the check's.
ACCEPTED_RESIDUAL = 1.05e-8


@dataclass
class System:
    """Every array has the shape of the grid."""

    f: Array
    diagonal: Array
    lower: list[Array]
    """Each point's entry towards its lower neighbour along each axis."""
    upper: list[Array] | None = None
    """The same towards its upper neighbour, unless the matrix is symmetric."""
    is_unknown: NDArray[np.bool_] | None = None
    """Where this is false, a point has an identity row and u = 0, so a solver may leave it out."""

    @cached_property
    def matrix(self) -> scipy.sparse.dia_matrix:
        strides = [int(np.prod(self.f.shape[axis + 1 :])) for axis in range(self.f.ndim)]
        below = above = [entries.ravel()[stride:] for entries, stride in zip(self.lower, strides, strict=True)]
        if self.upper is not None:
            above = [entries.ravel()[:-stride] for entries, stride in zip(self.upper, strides, strict=True)]
        offsets = [0, *strides, *(-stride for stride in strides)]
        return scipy.sparse.diags([self.diagonal.ravel(), *above, *below], offsets)

    def residual(self, u: Array) -> float:
        # NumPy's norm would wake the threads of its BLAS, which then spin and take a core from the next timed solve.
        return float(np.sqrt(np.square(self.f.ravel() - self.matrix @ u.ravel()).sum() / np.square(self.f).sum()))
