"""One multigrid cycle as a SciPy operator."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from . import _native
from ._errors import InputError
from ._process import PerProcess
from ._setup import Array, Field, as_array, as_field, extra_points


class Preconditioner(LinearOperator):  # type: ignore[misc]
    """The approximate inverse of a linear problem's matrix. The arguments are those of `Solver`.

    Vectors are fields flattened in C order. A row is the equation times its point's share of a cell,
    so both operators are symmetric unless there is convection; at a point that is no unknown both
    are the identity. With precision="double" the cycle is linear to rounding, as `cg` assumes.

    >>> from scipy.sparse.linalg import cg
    >>> M = Preconditioner([40, 30], precision="double")
    >>> u, info = cg(M.operator, M.right_hand_side(1.0), M=M, rtol=1e-10)
    >>> info, u.reshape(M.grid_shape).shape
    (0, (41, 31))
    """

    def __init__(self, cells: int | Sequence[int], **arguments: Any) -> None:
        if arguments.get("collocation") is not None:
            raise InputError("collocation has no preconditioner")
        self._core = PerProcess(_native.Preconditioner, copy.deepcopy({"cells": cells, **arguments}))
        self.grid_shape = tuple(int(n) + extra_points(arguments, axis) for axis, n in enumerate(np.atleast_1d(cells)))
        super().__init__(np.float64, (math.prod(self.grid_shape),) * 2)

    def _apply(self, x: Array, inverse: bool) -> Array:
        return self._core.get().apply(as_array("the vector", x).reshape(self.grid_shape), inverse).ravel()

    def _matvec(self, x: Array) -> Array:
        return self._apply(x, True)

    @property
    def operator(self) -> LinearOperator:
        """The matrix A itself, applied in f64."""
        return LinearOperator(self.shape, lambda x: self._apply(x, False), dtype=np.float64)

    def right_hand_side(self, f: Field) -> Array:
        """The b for which A u = b is the problem with the source `f`, boundary and fixed values included."""
        return self._core.get().right_hand_side(as_field("f", f)).ravel()
