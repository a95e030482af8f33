"""Set up once, solve many times."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._keywords import Arguments, Callback, Condition, Field, Terms
from ._process import PerProcess
from ._results import ConvergenceError, Fluxes, InputError, Report, Samples, Sensitivities, Solution
from ._sampling import Points, sampled
from ._setup import (
    OPTIONS,
    SIDES,
    TERMS,
    Array,
    Input,
    Setup,
    as_array,
    as_field,
    check_keys,
    differ_only_in_values,
    key_for,
    setup,
)
from ._spline import Spline

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Solver:
    """A problem with its levels built. `print` shows them.

    A field is a number, an expression in x, y and z, a function such as `lambda x, y: x * y` that takes arrays, or
    an array whose index [i, j, k] is (x, y, z). An array may have any real type and memory order, and may broadcast.

    Args:
        cells: The intervals along each of one to three axes. By default they follow from the array arguments.
        lower, upper: The corners of the box. The default is the unit box.
        spacing: The size of a cell, as one number or one for each axis, in place of `upper`.
        layout: "vertex", with n + 1 points along n cells (n if periodic), or "cell", with n; or a list with one
            of those for each axis.
        x_edges, y_edges, z_edges: The n + 1 edges of unequal cells, as a list or an expression in s from 0 to 1.
        coordinates: "cartesian", "axisymmetric" (r, z), "cylindrical" (r, θ, z) or "spherical" (r, θ, φ).
            Expressions and sides still call the axes x, y and z, in that order.
        k: A field, or a list with one per axis. Zero insulates. An expression may use u, and so may a Neumann value.
            A dict with the keys "xx", "yy", "zz", "xy", "xz" and "yz" is a symmetric tensor.
        k_on_faces: In place of k, a list with its values on the faces across each axis. Along that axis a cell grid has
            n + 1 faces, or n if periodic, and face i lies below cell i. A vertex grid has n, between its points.
        b: A list with one field per axis.
        c: A field.
        g: An expression that may use u, such as "sinh(u)".
        boundary: For example {"all": {"neumann": 0}, "x_lower": {"dirichlet": 1}, "y": "periodic",
            "x_upper": {"robin": {"alpha": 2, "beta": 1, "value": 0}}}. The default is zero Dirichlet.
            {"periodic": {"jump": 1}} imposes a mean gradient. With {"all": "open"} the medium goes on for ever.
        body: A list of {"name": "core", "shape": field, "boundary": {"dirichlet": 1}}. The shape is negative
            inside, and the condition, which may also be Neumann or Robin, holds where it is zero. A mask of zeros and
            ones is a shape too. With {"floating": charge} the body has one unknown value all over it.
        fields: Names for fields, which every expression may use, such as {"kappa": array}.
        fixed: {"where": field, "value": field}.
        bounds: {"lower": field, "upper": field}, either or both.
        collocation: {"uxx": ..., "uyy": ..., "ux": ..., "uy": ..., "u": ...} in place of k, b, c and g.
        tolerance, absolute_tolerance, max_iterations, cycle, method, precision, backend, threads: These and the other
            keys of the problem file's [solver].

    Raises:
        InputError, DeviceError, MemoryError.
    """

    def __init__(self, cells: int | Sequence[int] | None = None, **arguments: Unpack[Arguments]) -> None:
        # The arguments are used again later, and by then the caller may have changed its arrays.
        self._start(copy.deepcopy(sampled({"cells": cells, **arguments})))

    def _start(self, arguments: dict[str, Any]) -> None:
        build = _native.Solver if arguments.get("collocation") is None else _native.Collocation
        self._core: PerProcess[Any] = PerProcess(build, arguments)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the source and of the solution."""
        return Points(self._core.arguments).shape

    def coordinates(self) -> tuple[Array, ...]:
        """The position of the points along each axis, shaped to broadcast against one another."""
        return tuple(np.meshgrid(*Points(self._core.arguments).lines, indexing="ij", sparse=True))

    def update(
        self, *, values_only: bool = False, sides: Mapping[str, Condition] | None = None, **terms: Unpack[Terms]
    ) -> None:
        """Replaces some of k, b, c, g, boundary, body, fixed, bounds, fields and collocation, reusing the buffers.

        `boundary` replaces all the sides, so those that it leaves out become zero Dirichlet sides, with a warning.
        `sides` has the same form, and changes only the sides that it names.

        With `values_only` the levels are kept too, and only the values of sides and bodies, fixed values and bounds
        are read. Bad input leaves the solver as it was.
        """
        check_keys("update", terms, (*TERMS, "sides", "values_only"))
        before, changes = self._core.arguments, dict(terms)
        names = Points(before).sides
        if sides is not None:
            check_keys("sides", sides, SIDES)
            old: Any = changes.get("boundary", before.get("boundary"))
            kept = {side: old[key] for side in names if (key := key_for(old, side)) and not key_for(sides, side)}
            changes["boundary"] = kept | dict(sides)
        arguments = {**before, **copy.deepcopy(Points(before).terms(changes))}
        if (before.get("collocation") is None) != (arguments.get("collocation") is None):
            raise InputError("changing to or from collocation takes a new solver")
        if (values_only and before.get("collocation") is None) and (
            set(changes) - {"boundary", "body", "fixed", "bounds"}
            or not differ_only_in_values(setup(before), setup(arguments))
        ):
            raise InputError(
                "values_only can change only boundary values, fixed values and bounds; "
                "to change a mask, a shape, a coefficient or a kind of side, leave it out"
            )
        self._replace(arguments, values_only)
        if dropped := _dropped_sides(names, before.get("boundary"), arguments.get("boundary")):
            advice = "use update(sides=...) to change some sides and keep the rest"
            warnings.warn(
                f"boundary replaced all sides, and reset {', '.join(dropped)} to zero Dirichlet; {advice}", stacklevel=2
            )

    def _replace(self, arguments: dict[str, Any], values_only: bool) -> None:
        native = self._core.get()
        if isinstance(native, _native.Collocation):
            native.update(setup(arguments))
        else:
            native.update(setup(arguments), values_only)
        self._core.arguments = arguments

    def solve(
        self,
        f: Field = 0.0,
        guess: Field | Solution | None = None,
        callback: Callback | None = None,
        *,
        tolerance: float | None = None,
        absolute_tolerance: float | None = None,
    ) -> Solution:
        """Solves for the source `f`, without holding the GIL.

        `callback(iteration, residual)` is called at the start and after each iteration, and cancels
        the solve by returning true. With collocation, `guess` must be an earlier Solution. Input that
        has no effect, such as a mask that covers no point, raises a warning. `tolerance` and
        `absolute_tolerance` hold for this solve alone.

        Raises:
            ConvergenceError: The solve ended above its tolerance.
        """
        native = self._core.get()
        with ExitStack() as restore:
            for change, value in (native.set_tolerance, tolerance), (native.set_absolute_tolerance, absolute_tolerance):
                if value is not None:
                    restore.callback(change, change(value))
            return self._solve(f, guess, callback)

    def _field(self, name: str, value: Field | Solution) -> Input:
        return as_field(name, Points(self._core.arguments).field(name, value))

    def _solve(self, f: Field, guess: Field | Solution | None, callback: Callback | None) -> Solution:
        """Both public ways to solve call this directly, so that a warning names the user's line."""
        native, source = self._core.get(), self._field("f", f)
        if isinstance(native, _native.Collocation):
            earlier = guess.spline if isinstance(guess, Solution) else None
            if guess is not None and earlier is None:
                raise InputError("with collocation the guess must be an earlier Solution")
            answer, report = native.solve(source, earlier._native if earlier else None, callback)
            spline = Spline(setup(self._core.arguments), answer)
            solution = Solution(spline.derivative(*[0] * len(self.shape)), Report(**report), spline=spline)
        else:
            u, report = native.solve(source, None if guess is None else self._field("the guess", guess), callback)
            contact = native.contact(u) if self._core.arguments.get("bounds") else None
            solution = Solution(u, Report(**report), native.enclosure(), contact)
        return _checked(solution, stacklevel=4)

    def solve_many(self, sources: Iterable[Field]) -> list[Solution]:
        """Solves for each of several sources, which may be stacked along the first axis of an array.

        All share the levels, the boundary values and the fixed values. On the CPU, small linear problems are solved
        side by side, one on each thread.

        Raises:
            ConvergenceError: For the first solve that ended above its tolerance.
        """
        if isinstance(sources, np.ndarray) and sources.ndim > 1 and sources.ndim != len(self.shape) + 1:
            raise InputError(f"sources has shape {sources.shape}, but must stack arrays of shape {self.shape}")
        if (
            isinstance(sources, np.ndarray)
            and sources.ndim > 1
            and sources.shape[:-1] == self.shape != sources.shape[1:]
        ):
            raise InputError("sources must be stacked along the first axis; use np.moveaxis(sources, -1, 0)")
        native, arguments = self._core.get(), self._core.arguments
        is_plain = not arguments.get("bounds") and str(arguments.get("method")).lower() != "enclosure"
        solutions = []
        if isinstance(native, _native.Solver) and is_plain:
            for u, report in native.solve_many([self._field("f", f) for f in sources]):
                solutions.append(_checked(Solution(u, Report(**report)), stacklevel=3))
        else:
            solutions.extend(self._solve(f, None, None) for f in sources)
        return solutions

    def fluxes(self, f: Field, u: Field | Solution) -> Fluxes:
        """The flux on every face and through each side, for the solution `u` with the source `f`."""
        faces, outflow = _native.fluxes(self._with_faces(), self._field("f", f), self._field("u", u))
        return Fluxes(faces, dict(outflow))

    def outflow(self, f: Field, u: Field | Solution) -> dict[str, float]:
        """The total flow through each side, into the "fixed" points, and into each body by its name.

        Without convection they add up to the net source. The charge of an electrode is minus the flow into it.
        """
        return _native.outflow(self._with_faces(), self._field("f", f), self._field("u", u))

    def gradient(self, u: Field | Solution) -> list[Array]:
        """The gradient of a solution at the points, with one array for each axis, in physical components."""
        return _native.gradient(self._with_faces(), self._field("u", u))

    def sample(self, solution: Field | Solution, points: ArrayLike) -> Samples:
        """u and its gradient at points of shape (n, d) in the grid's own coordinates, right up to a wall.

        Inside an electrode u is its value, inside any other body zero, and the gradient is zero in both.
        """
        return Samples(*self._probe().sample(self._field("u", solution), self._positions(points)))

    def point_sources(self, points: ArrayLike, rates: ArrayLike) -> Array:
        """The field f that holds a source of each rate at each point. It is the transpose of `sample`."""
        positions, amounts = self._positions(points), as_array("rates", rates)
        if amounts.ndim > 1:
            raise InputError(f"rates has shape {amounts.shape}, but must be a number or have one for each point")
        return self._probe().point_sources(positions, amounts if amounts.ndim else np.full(len(positions), amounts))

    def _probe(self) -> _native.Probe:
        if self._core.arguments.get("collocation") is not None:
            raise InputError("with collocation, use the solution's spline")
        return self._core.companion(_native.Probe)

    def _positions(self, points: ArrayLike) -> Array:
        positions, axes = as_array("points", points), np.size(self._core.arguments["cells"])
        if positions.ndim == 1 and (axes == 1 or len(positions) in (0, axes)):
            return positions.reshape(-1, axes)
        if positions.ndim != 2:
            raise InputError(f"points has shape {positions.shape}, but must have the shape (n, {axes})")
        return positions

    def capacitance(self, callback: Callback | None = None) -> Array:
        """Maxwell's matrix over the Dirichlet and floating bodies, in their order, on the solver's levels.

        Entry [i, j] is the flow out of body i when body j is at 1, and all other values and sources are 0. `callback`
        is as for `solve`, and counts from zero for each body.
        """
        self._with_faces()
        matrix, notes = _converged(*_native.capacitance(self._core.get(), callback))
        _warn(notes, stacklevel=3)
        return np.asarray(matrix)

    def sensitivities(self, f: Field, solution: Field | Solution, weights: Field) -> Sensitivities:
        """The derivatives of the sum of `weights` times u, exact for the discrete equations, by one more solve.

        `solution` is that of the solver's present problem for the source `f`. Points on a bound stay there.
        """
        return self._sensitivities(f, solution, self._field("weights", weights))

    def outflow_sensitivities(
        self, f: Field, solution: Field | Solution, weights: Mapping[str, float]
    ) -> Sensitivities:
        """The same for a weighted sum of the flows that `outflow` gives, such as {"x_upper": 1}."""
        if not isinstance(weights, Mapping):
            raise InputError('weights must be a dict, such as {"x_upper": 1}')
        return self._sensitivities(f, solution, {str(name): float(weight) for name, weight in weights.items()})

    def _sensitivities(self, f: Field, solution: Field | Solution, goal: Input | dict[str, float]) -> Sensitivities:
        if isinstance(source := self._field("f", f), np.ndarray) and source.shape != self.shape:
            raise InputError(f"f has shape {source.shape}, but must have the shape {self.shape}")
        flat, u, k = self._with_faces(), self._field("u", solution), self._core.arguments.get("k")
        by_f, by_k, by_c, by_values = _converged(*_native.sensitivities(self._core.get(), flat, u, goal))
        is_listed = any(isinstance(self._core.arguments.get(name), list | tuple) for name in ("k", "k_on_faces"))
        if not by_k:
            by_k = None
        elif isinstance(k, Mapping):
            by_k = dict(zip(("xx", "yy", "zz"), by_k, strict=False))
        elif len(by_k) == 1 and not is_listed:
            by_k = by_k[0]
        return Sensitivities(by_f, by_k, by_c, by_values)

    def _with_faces(self) -> Setup:
        if self._core.arguments.get("collocation") is not None:
            raise InputError("collocation has no faces; use the solution's spline")
        return setup(self._core.arguments)

    def __copy__(self) -> Solver:
        """An independent solver for the same problem."""
        other = type(self).__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._start(dict(self._core.arguments))
        return other

    def __repr__(self) -> str:
        arguments = {key: value for key, value in self._core.arguments.items() if value is not None}
        shown = [
            f"{key}={value!r}" if key in OPTIONS or isinstance(value, str | int | float) else f"{key}=..."
            for key, value in arguments.items()
            if key != "cells"
        ]
        return f"Solver({', '.join([str(np.atleast_1d(arguments['cells']).tolist()), *shown])})"

    def __str__(self) -> str:
        native = self._core.get()
        return str(native) if isinstance(native, _native.Solver) else f"collocation on {self.shape} vertices"


def _warn(notes: Iterable[str], stacklevel: int) -> None:
    for note in notes:
        if note.startswith("ignored "):
            warnings.warn(note, stacklevel=stacklevel)


def _converged(has_converged: bool, outcome: Any) -> Any:
    """The outcome of several solves, which is the last iterate and the report of one if that has failed."""
    if not has_converged:
        raise ConvergenceError(Solution(outcome[0], Report(**outcome[1])))
    return outcome


def _checked(solution: Solution, stacklevel: int) -> Solution:
    """Warns of input that had no effect, and raises an error if the solve failed."""
    _warn(solution.report.notes, stacklevel + 1)
    if not solution.report.converged:
        raise ConvergenceError(solution)
    return solution


def _dropped_sides(names: list[str], old: Any, new: Any) -> list[str]:
    """The sides that had a condition other than the default, and that `new` does not name."""

    def is_default(condition: Any) -> bool:
        return isinstance(condition, Mapping) and np.array_equal(condition.get("dirichlet", 1), 0)

    return [
        side for side in names if (key := key_for(old, side)) and not key_for(new, side) and not is_default(old[key])
    ]


def solve(
    f: Field = 0.0,
    *,
    cells: int | Sequence[int] | None = None,
    guess: Field | Solution | None = None,
    callback: Callback | None = None,
    **arguments: Unpack[Arguments],
) -> Solution:
    """Solves one problem for the source `f`. The other arguments are those of `Solver`.

    Where `f` or another field is an array, `cells` follows from its shape.
    """
    f = f if callable(f) else as_field("f", f)
    solver = Solver.__new__(Solver)
    # Nothing outlives this call, so nothing needs copying.
    solver._start(sampled({"cells": cells, **arguments}, f, guess.u if isinstance(guess, Solution) else guess))
    return solver._solve(f, guess, callback)
