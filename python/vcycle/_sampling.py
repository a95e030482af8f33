"""Turns functions, and arrays that broadcast, into arrays with the shape of their points.

This is done once, when an argument is given. So a solver can be pickled whatever the function was, and a later change
to the function's state has no effect. Anything else passes through, to be checked with the other arguments.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from . import _native
from ._errors import InputError
from ._setup import EDGES, GRID, Array, as_array, extra_points, is_per_axis, key_for, setup

TABLES = ("fixed", "bounds", "collocation", "fields")


def _as_numpy(value: Any) -> Any:
    """Converts another library's array, such as one of JAX or pandas. Anything else passes through."""
    is_array = hasattr(value, "__array__") or hasattr(value, "__array_interface__") or isinstance(value, memoryview)
    return np.asanyarray(value) if is_array and not callable(value) and not isinstance(value, np.generic) else value


def _fitted(name: str, value: Any, lines: list[Array], normal: int | None = None) -> Any:
    """A field at the points that `lines` span. On a side, the line along `normal` has one point and is left out."""
    shape, value = [len(line) for line in lines], _as_numpy(value)
    if callable(value):
        value = as_array(name, value(*np.meshgrid(*lines, indexing="ij")))
    if not isinstance(value, np.ndarray) or value.ndim == 0 or np.ma.is_masked(value):
        return value
    if normal is not None:
        del shape[normal]
        value = value.squeeze(normal) if value.ndim == len(lines) and value.shape[normal] == 1 else value
    try:
        return value if list(value.shape) == shape else np.broadcast_to(value, shape)
    except ValueError:
        return value


def _has_points(value: Any) -> bool:
    """Whether a value is or holds a function or an array."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(_has_points, value.values() if isinstance(value, Mapping) else value[:3]))
    return callable(value) or isinstance(_as_numpy(value), np.ndarray)


class Points:
    """The points of a solver's grid."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._arguments = arguments
        self.dimensions = np.size(arguments["cells"])
        self.sides = [axis + end for axis in "xyz"[: self.dimensions] for end in ("_lower", "_upper")]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        cells = np.atleast_1d(self._arguments["cells"])
        return tuple(int(n) + extra_points(self._arguments, axis) for axis, n in enumerate(cells))

    @cached_property
    def _lines(self) -> list[list[list[float]]]:
        return _native.lines(setup({key: value for key, value in self._arguments.items() if key in GRID}))

    @cached_property
    def lines(self) -> list[Array]:
        """The positions of the points along each axis."""
        return [np.array(positions[:count]) for (_, positions), count in zip(self._lines, self.shape, strict=True)]

    def _with_line(self, axis: int, line: Any) -> list[Array]:
        return [*self.lines[:axis], np.atleast_1d(line), *self.lines[axis + 1 :]]

    def field(self, name: str, value: Any) -> Any:
        """A field at the points, or a dict of them."""
        if isinstance(value, Mapping):
            return {key: self.field(f"{key} of {name}", part) for key, part in value.items()}
        value = _as_numpy(value)
        is_ready = not callable(value) and (not isinstance(value, np.ndarray) or value.shape in (self.shape, ()))
        return value if is_ready else _fitted(name, value, self.lines)

    def _on_faces(self, axis: int, value: Any) -> Any:
        edges, positions = map(np.array, self._lines[axis])
        if len(positions) == len(edges):
            return _fitted("k_on_faces", value, self._with_line(axis, (edges[1:] + edges[:-1]) / 2))
        count = len(positions) + extra_points({**self._arguments, "layout": "vertex"}, axis)
        return _fitted("k_on_faces", value, self._with_line(axis, edges[:count]))

    def _on_side(self, side: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: self._on_side(side, part) for key, part in value.items()}
        axis = "xyz".index(side[0])
        position = self._lines[axis][0][0 if side.endswith("lower") else -1]
        return _fitted(side, value, self._with_line(axis, position), axis)

    def _boundary(self, boundary: Mapping[str, Any]) -> dict[str, Any]:
        """A key with a function or an array is replaced by the single sides that it decides."""
        keys = {side: key for side in self.sides if (key := key_for(boundary, side)) and _has_points(boundary[key])}
        # A key that others override everywhere has no points, and is dropped.
        kept = {
            key: condition
            for key, condition in boundary.items()
            if not _has_points(condition) or key not in ("all", *self.sides, *"xyz"[: self.dimensions])
        }
        return kept | {side: self._on_side(side, boundary[key]) for side, key in keys.items()}

    def terms(self, terms: Mapping[str, Any]) -> dict[str, Any]:
        """The terms, with each field fitted to its points."""
        fitted = dict(terms)
        for name, given in terms.items():
            value = _as_numpy(given) if name in ("k", "b") else given
            if name == "boundary" and isinstance(value, Mapping) and _has_points(value):
                fitted[name] = self._boundary(value)
            elif name == "body":
                fitted[name] = (
                    [self.field(name, body) for body in value]
                    if isinstance(value, list | tuple)
                    else self.field(name, value)
                )
            elif name == "k_on_faces" and is_per_axis(name, value, self.dimensions):
                fitted[name] = [self._on_faces(axis, part) for axis, part in enumerate(value)]
            elif name in ("k", "b") and is_per_axis(name, value, self.dimensions):
                fitted[name] = [self.field(name, part) for part in value]
            elif name in ("k", "b", "c", *TABLES):
                fitted[name] = self.field(name, value)
        return fitted


def _shapes(value: Any) -> Iterator[tuple[int, ...]]:
    """The shapes of the arrays in a value. A list is one if it is too long to have an entry for each axis."""
    value = _as_numpy(value)
    if isinstance(value, list | tuple) and len(value) > 3 and not isinstance(value[0], Mapping):
        yield np.shape(value)
    elif isinstance(value, np.ndarray) and value.ndim:
        yield value.shape
    elif isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _shapes(part)


def _shapes_from_faces(arguments: Mapping[str, Any]) -> Iterator[tuple[int, ...]]:
    """The shape of the points that each array of `k_on_faces` implies."""
    given = arguments.get("k_on_faces")
    parts = given if isinstance(given, list | tuple) and len(given) <= 3 else [given]
    for axis, part in enumerate(parts):
        # Unless the axis is periodic, a vertex grid has one face fewer than points, and a cell grid has one more.
        ends = extra_points({**arguments, "layout": "vertex"}, axis)
        surplus = -1 if extra_points(arguments, axis) else ends
        for shape in _shapes(part):
            padded = (1,) * (len(parts) - len(shape)) + shape
            yield tuple(n - surplus if along == axis and n > 1 else n for along, n in enumerate(padded))


def _cells_from_arrays(arguments: Mapping[str, Any], others: list[Any]) -> list[int]:
    """The cells of the grid on which all the array arguments are fields."""
    fields, b = [arguments.get(name) for name in ("k", "c", "body", *TABLES)], _as_numpy(arguments.get("b"))
    fields.append(b[0] if isinstance(b, np.ndarray) and b.ndim > 1 and len(b) else b)
    shapes = [*(shape for value in others + fields for shape in _shapes(value)), *_shapes_from_faces(arguments)]
    if not shapes:
        raise InputError("cells is needed unless f is an array, or k or another field is")
    shape = shapes[0]
    for other in shapes[1:]:
        # The library names a field whose shape does not fit.
        with suppress(ValueError):
            shape = np.broadcast_shapes(shape, other)
    return [points - extra_points(arguments, axis) for axis, points in enumerate(shape)]


def sampled(arguments: Mapping[str, Any], *others: Any) -> dict[str, Any]:
    """All the arguments of a solver, with `cells` and every field filled in. `others` may tell the shape too."""
    arguments = dict(arguments)
    if arguments.get("cells") is None:
        arguments["cells"] = _cells_from_arrays(arguments, list(others))
    for name, cells in zip(EDGES, np.atleast_1d(arguments["cells"]), strict=False):
        if callable(arguments.get(name)):
            arguments[name] = arguments[name](np.linspace(0, 1, cells + 1))
    return Points(arguments).terms(arguments)
