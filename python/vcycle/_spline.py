"""The answer of a collocation solve."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._setup import Array, Setup, as_array


class Spline:
    """A piecewise cubic or bicubic function with continuous first derivatives."""

    def __init__(self, grid: Setup, native: _native.Spline | Sequence[Array]) -> None:
        self._grid = replace(grid, terms=[], sides=[])
        self._native = native if isinstance(native, _native.Spline) else _native.Spline(self._grid, native)

    def derivative(self, *orders: int) -> Array:
        """A derivative at the vertices, of order 0 or 1 along each axis: (1, 0) is u_x."""
        return self._native.derivative(orders)

    def __call__(self, *coordinates: ArrayLike, orders: Sequence[int] | None = None) -> Array:
        """The value at x, or at x and y, which are broadcast together. `orders` of up to 2 give a derivative."""
        points = as_array("the points", np.stack(np.broadcast_arrays(*coordinates), axis=-1))
        return np.reshape(self._native.at(points, orders or [0] * len(coordinates)), points.shape[:-1])

    def __reduce__(self) -> tuple[Any, ...]:
        orders = itertools.product((0, 1), repeat=len(self._grid.cells))
        return type(self), (self._grid, [self.derivative(*order) for order in orders])
