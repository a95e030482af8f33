"""One multigrid cycle as a SciPy operator."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import LinearOperator

from . import _native
from ._errors import InputError
from ._keywords import Arguments, Field
from ._process import PerProcess
from ._sampling import Points, sampled
from ._setup import Array, as_array, as_field

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Preconditioner(LinearOperator):  # type: ignore[misc]
    """The approximate inverse of a linear problem's matrix. The arguments are those of `Solver`.

    Vectors are fields flattened in C order. A row is the equation times its point's share of a mean cell,
    so both operators are symmetric unless there is convection; at a point that is no unknown both
    are the identity. With precision="double" the cycle is linear to rounding, as `cg` assumes.

    >>> from scipy.sparse.linalg import cg
    >>> M = Preconditioner([40, 30], precision="double")
    >>> u, info = cg(M.operator, M.right_hand_side(1.0), M=M, rtol=1e-10)
    >>> info, u.reshape(M.grid_shape).shape
    (0, (41, 31))
    """

    def __init__(self, cells: int | Sequence[int] | None = None, **arguments: Unpack[Arguments]) -> None:
        if arguments.get("collocation") is not None:
            raise InputError("collocation has no preconditioner")
        self._core = PerProcess(_native.Preconditioner, copy.deepcopy(sampled({"cells": cells, **arguments})))
        self.grid_shape = Points(self._core.arguments).shape
        super().__init__(np.float64, (math.prod(self.grid_shape),) * 2)

    def _apply(self, x: Array, inverse: bool) -> Array:
        return self._core.get().apply(as_array("the vector", x).reshape(self.grid_shape), inverse).ravel()

    def _matvec(self, x: Array) -> Array:
        return self._apply(x, True)

    def _transposed(self, x: Array, inverse: bool) -> Array:
        """Both operators are their own transposes, unless a flow or the options make them unsymmetric."""
        given = {key: value for key, value in self._core.arguments.items() if value is not None}
        before, after = given.get("sweeps", (2, 2))
        causes = {
            "b": "b" in given,
            "sweeps": inverse and before != after,
            "post_smoother": inverse and given.get("post_smoother") not in (None, given.get("smoother", "red-black")),
            "restriction": inverse and str(given.get("restriction")).lower() == "injection",
            "prolongation": inverse and str(given.get("prolongation")).lower() == "quadratic",
            "cycle": inverse and str(given.get("cycle")).lower() == "f",
        }
        for key in filter(causes.get, causes):
            raise NotImplementedError(
                f"rmatvec needs a symmetric operator, which this {key} does not give; use gmres or bicgstab"
            )
        return self._apply(x, inverse)

    def _rmatvec(self, x: Array) -> Array:
        return self._transposed(x, True)

    @property
    def operator(self) -> LinearOperator:
        """The matrix A itself, applied in f64."""
        return LinearOperator(
            self.shape, lambda x: self._apply(x, False), lambda x: self._transposed(x, False), dtype=np.float64
        )

    def right_hand_side(self, f: Field) -> Array:
        """The b for which A u = b is the problem with the source `f`, boundary and fixed values included."""
        return self._core.get().right_hand_side(as_field("f", Points(self._core.arguments).field("f", f))).ravel()
