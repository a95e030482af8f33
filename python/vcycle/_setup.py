"""Turns keyword arguments into the flat form that the native half reads."""

import difflib
import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._errors import DeviceError, InputError
from ._keywords import Field, Grid, Options, Terms

Array: TypeAlias = NDArray[np.float64]
Input: TypeAlias = float | str | Array

EDGES = ("x_edges", "y_edges", "z_edges")
GRID = ("cells", *Grid.__annotations__)
TERMS = tuple(Terms.__annotations__)
OPTIONS = tuple(Options.__annotations__)
SIDES = ("all", *(axis + end for axis in "xyz" for end in ("", "_lower", "_upper")))
CONDITIONS = {
    "dirichlet": (),
    "neumann": (),
    "floating": (),
    "robin": ("alpha", "beta", "value"),
    "oblique": ("ux", "uy", "u", "value"),
    "periodic": ("jump",),
}


@dataclass
class Setup:
    cells: list[int]
    lower: list[float]
    upper: list[float]
    layout: list[str]
    g: str | None
    terms: list[tuple[str, list[Input]]]
    sides: list[tuple[str, str, list[Input]]]
    # These have defaults, because a pickled spline may hold a Setup without them.
    coordinates: str = "cartesian"
    edges: Sequence[tuple[int, Input]] = ()
    bodies: Sequence[tuple[str | None, Input, str, list[Input]]] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A spline that was pickled in format 1 or 2 has one word for the layout of all its axes.
        vars(self).update(state, layout=_layouts(state["layout"], len(state["cells"])))


def check_keys(place: str, given: Iterable[str], known: Sequence[str]) -> None:
    for key in given:
        if key not in known:
            nearest = difflib.get_close_matches(str(key), known, 1, 0.7)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"the keys here are {', '.join(known)}"
            raise InputError(f"unknown key {key!r} in {place}; {hint}")


def as_array(name: str, value: Any) -> Array:
    """An f64 array in any memory order, copied only if it has another type."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked values; fill them first")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a number, an expression or an array of real numbers, not of {array.dtype}")
    return np.require(array, np.float64, "A")


def as_field(name: str, value: Field) -> Input:
    if isinstance(value, str):
        return value
    array = as_array(name, value)
    return float(array) if array.ndim == 0 else array


def _table(name: str, table: object, keys: Sequence[str], required: Sequence[str] = ()) -> list[Input]:
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a dict with the keys {', '.join(keys)}")
    check_keys(name, table, keys)
    if any(key not in table for key in required):
        raise InputError(f"{name} needs {' and '.join(required)}")
    return [as_field(f"{key} of {name}", table.get(key, 0)) for key in keys]


def _side(side: str, condition: object) -> tuple[str, str, list[Input]]:
    if isinstance(condition, str) and condition in ("periodic", "open"):
        return side, condition, []
    if not isinstance(condition, Mapping) or len(condition) != 1:
        raise InputError(
            f'the side {side} must be "periodic", "open" or a dict with one key, such as {{"dirichlet": 0}}'
        )
    check_keys(f"the side {side}", condition, list(CONDITIONS))
    ((kind, value),) = condition.items()
    if kind == "floating" and not isinstance(as_field("floating", value), float):
        raise InputError("the charge of a floating body must be a number")
    if not CONDITIONS[kind]:
        return side, kind, [as_field(side, value)]
    fields = _table(f"{kind} on {side}", value, CONDITIONS[kind], ("alpha", "beta") if kind == "robin" else ())
    if kind == "periodic" and not isinstance(fields[0], float):
        raise InputError(f"the jump on {side} must be a number")
    return side, kind, fields


def _body(body: object) -> tuple[str | None, Input, str, list[Input]]:
    if not isinstance(body, Mapping) or "shape" not in body or "boundary" not in body:
        raise InputError('a body must be a dict, such as {"shape": "hypot(x, y) - 1", "boundary": {"dirichlet": 0}}')
    check_keys("a body", body, ("name", "shape", "boundary"))
    _, kind, fields = _side("of a body", body["boundary"])
    return None if body.get("name") is None else str(body["name"]), as_field("shape", body["shape"]), kind, fields


def _edges(name: str, edges: Field) -> Input:
    field = as_field(name, edges)
    if not isinstance(field, str) and np.ndim(field) != 1:
        raise InputError(f"{name} must be a list of numbers or an expression in s")
    return field


def _terms(name: str, value: Any, axes: int) -> list[tuple[str, list[Input]]]:
    if name == "fields":
        if not isinstance(value, Mapping):
            raise InputError('fields must be a dict, such as {"kappa": array}')
        return [(f"fields.{key}", [as_field(str(key), field)]) for key, field in value.items()]
    if name == "k" and isinstance(value, Mapping):
        if not value:
            raise InputError('a tensor k needs its entries, such as {"xx": 2, "yy": 1, "xy": 0.5}')
        return [(f"k.{key}", [as_field(f"{key} of k", field)]) for key, field in value.items()]
    if name == "fixed":
        return [(name, _table(name, value, ("where", "value"), ("where",)))]
    if name == "collocation":
        return [(name, _table(name, value, ("uxx", "uyy", "ux", "uy", "u")))]
    if name == "bounds":
        bounds = zip(("lower", "upper"), _table(name, value, ("lower", "upper")), strict=True)
        return [(key, [bound]) for key, bound in bounds if key in value]
    return [(name, [as_field(name, part) for part in (value if is_per_axis(name, value, axes) else [value])])]


def is_per_axis(name: str, value: Any, axes: int) -> bool:
    """Whether a term is a list with one field for each axis. Only b can be stacked in an array."""
    is_listed = isinstance(value, list | tuple) or (name == "b" and axes > 1 and np.ndim(value) > 0)
    return name != "c" and is_listed and len(value) == axes


def setup(arguments: Mapping[str, Any]) -> Setup:
    """Checks the names and shapes of the arguments. The library checks their values."""
    check_keys("the arguments", arguments, GRID + TERMS + OPTIONS)
    given = {key: value for key, value in arguments.items() if value is not None}
    cells = [operator.index(n) for n in np.atleast_1d(given["cells"])]
    if not all(0 <= n < 2**63 for n in cells):
        raise InputError("cells must be positive")
    for first, others in (
        ("collocation", ("k", "k_on_faces", "b", "c", "g", "body", "fixed", "bounds")),
        ("k", ("k_on_faces",)),
    ):
        if first in given and (clash := [key for key in others if key in given]):
            raise InputError(f"{clash[0]} cannot be used with {first}")
    if not isinstance(given.get("g", ""), str):
        raise InputError('g must be an expression, such as "sinh(u)"')
    if not isinstance(given.get("boundary", {}), Mapping):
        raise InputError('boundary must be a dict, such as {"all": {"neumann": 0}}')
    check_keys("boundary", given.get("boundary", {}), SIDES)
    bodies, lower = given.get("body", []), np.atleast_1d(given.get("lower", [0.0] * len(cells)))
    if "spacing" in given:
        if "upper" in given or np.size(given["spacing"]) not in (1, len(cells)) or len(lower) != len(cells):
            raise InputError("spacing takes the place of upper, and is one number or one for each axis")
        given["upper"] = lower + np.multiply(cells, as_array("spacing", given["spacing"]))
    return Setup(
        cells=cells,
        lower=lower.tolist(),
        upper=np.atleast_1d(given.get("upper", [1.0] * len(cells))).tolist(),
        layout=_layouts(given.get("layout"), len(cells)),
        g=given.get("g"),
        terms=[
            term
            for key in TERMS
            if key in given and key not in ("g", "boundary", "body")
            for term in _terms(key, given[key], len(cells))
        ],
        sides=[_side(side, condition) for side, condition in given.get("boundary", {}).items()],
        coordinates=given.get("coordinates", "cartesian"),
        edges=[(axis, _edges(key, given[key])) for axis, key in enumerate(EDGES) if key in given],
        bodies=[_body(body) for body in (bodies if isinstance(bodies, list | tuple) else [bodies])],
    )


def differ_only_in_values(old: Setup, new: Setup) -> bool:
    """Whether the mask of fixed points, each body's name and shape, and every alpha and beta are the same."""

    def geometry(flat: Setup) -> list[Any]:
        conditions = [side[2] for side in flat.sides] + [body[3] for body in flat.bodies]
        conditions += [fields for name, fields in flat.terms if name == "fixed"]
        names_and_shapes = [part for body in flat.bodies for part in body[:2]]
        return [part for fields in conditions for part in fields[:-1]] + names_and_shapes

    before, after = geometry(old), geometry(new)
    return len(before) == len(after) and all(np.array_equal(a, b) for a, b in zip(before, after, strict=True))


def key_for(boundary: object, side: str) -> str | None:
    """The most specific key of `boundary` that covers a side such as "x_lower"."""
    return next((key for key in (side, side[0], "all") if isinstance(boundary, Mapping) and key in boundary), None)


def extra_points(arguments: Mapping[str, Any], axis: int) -> int:
    """How many more points than cells an axis has."""
    key = key_for(arguments.get("boundary"), "xyz"[min(axis, 2)] + "_lower")
    condition = arguments["boundary"][key] if key else None
    is_periodic = "periodic" in condition if isinstance(condition, Mapping) else condition == "periodic"
    layouts = _layouts(arguments.get("layout"), axis + 1)
    return int(axis < len(layouts) and layouts[axis].lower() == "vertex" and not is_periodic)


def _layouts(given: object, dimensions: int) -> list[str]:
    """The layout of each axis, from one word or a list of them."""
    if isinstance(given, list | tuple):
        return [str(word) for word in given]
    return [str("vertex" if given is None else given)] * dimensions


_gpu_process: int | None = None


def settings(arguments: Mapping[str, Any], points: int) -> dict[str, Any]:
    """The options. A forked child is kept off a device that its parent may have opened, where it would hang."""
    global _gpu_process
    chosen = {key: arguments[key] for key in OPTIONS if arguments.get(key) is not None}
    backend = str(chosen.get("backend", "auto")).lower()
    if _gpu_process not in (None, os.getpid()):
        if backend == "gpu":
            raise DeviceError('a GPU cannot be used after a fork; use multiprocessing.get_context("spawn")')
        chosen["backend"] = "cpu" if backend == "auto" else backend
    elif backend == "gpu" or (backend == "auto" and points >= 2**20):
        _gpu_process = os.getpid()
    return chosen
