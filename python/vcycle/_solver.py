"""Set up once, solve many times."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import _native
from ._process import PerProcess
from ._results import ConvergenceError, Fluxes, InputError, Report, Solution
from ._setup import TERMS, Array, Field, Setup, as_field, check_keys, differ_only_in_values, extra_points, setup
from ._spline import Spline

Callback = Callable[[int, float], object]


class Solver:
    """A problem with its levels built. `print` shows them.

    A field is a number, an expression in x, y and z, or an array of any real type and memory order
    whose index [i, j, k] is (x, y, z).

    Args:
        cells: The intervals along each of one to three axes.
        lower, upper: The corners of the box. The default is the unit box.
        layout: "vertex", with n + 1 points along n cells (n if periodic), or "cell", with n.
        x_edges, y_edges, z_edges: The n + 1 edges of unequal cells, as a list or an expression in s from 0 to 1.
        coordinates: "cartesian", "axisymmetric" (r, z), "cylindrical" (r, θ, z) or "spherical" (r, θ, φ).
        k: A field, or a list with one per axis. Zero insulates. `k_on_faces` gives it on the faces.
            An expression may use u, and so may a Neumann value.
        b: A list with one field per axis.
        c: A field.
        g: An expression that may use u, such as "sinh(u)".
        boundary: For example {"all": {"neumann": 0}, "x_lower": {"dirichlet": 1}, "y": "periodic",
            "x_upper": {"robin": {"alpha": 2, "beta": 1, "value": 0}}}. The default is zero Dirichlet.
            {"periodic": {"jump": 1}} imposes a mean gradient.
        body: A list of {"name": "core", "shape": field, "boundary": {"dirichlet": 1}}. The shape is negative
            inside, and the condition, which may also be Neumann or Robin, holds where it is zero.
        fields: Names for fields, which every expression may use, such as {"kappa": array}.
        fixed: {"where": field, "value": field}.
        bounds: {"lower": field, "upper": field}, either or both.
        collocation: {"uxx": ..., "uyy": ..., "ux": ..., "uy": ..., "u": ...} in place of k, b, c and g.
        tolerance, max_iterations, cycle, method, precision, backend, threads: These and the other
            keys of the problem file's [solver].

    Raises:
        InputError, DeviceError, MemoryError.
    """

    def __init__(self, cells: int | Sequence[int], **arguments: Any) -> None:
        # The arguments are used again later, and by then the caller may have changed its arrays.
        self._start(copy.deepcopy({"cells": cells, **arguments}))

    def _start(self, arguments: dict[str, Any]) -> None:
        build = _native.Solver if arguments.get("collocation") is None else _native.Collocation
        self._core: PerProcess[Any] = PerProcess(build, arguments)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the source and of the solution."""
        arguments = self._core.arguments
        return tuple(int(n) + extra_points(arguments, axis) for axis, n in enumerate(np.atleast_1d(arguments["cells"])))

    def coordinates(self) -> tuple[Array, ...]:
        """The position of the points along each axis, shaped to broadcast against one another."""
        positions = _native.positions(setup(self._core.arguments))
        axes = [np.array(line[:points]) for line, points in zip(positions, self.shape, strict=True)]
        return tuple(np.meshgrid(*axes, indexing="ij", sparse=True))

    def update(self, *, values_only: bool = False, **terms: Any) -> None:
        """Replaces some of k, b, c, g, boundary, body, fixed, bounds, fields and collocation, reusing the buffers.

        With `values_only` the levels are kept too, and only boundary values, fixed values and bounds
        are read. Bad input leaves the solver as it was.
        """
        check_keys("update", terms, TERMS)
        native, arguments = self._core.get(), {**self._core.arguments, **copy.deepcopy(terms)}
        if isinstance(native, _native.Collocation) != (arguments.get("collocation") is not None):
            raise InputError("changing to or from collocation takes a new solver")
        if isinstance(native, _native.Collocation):
            native.update(setup(arguments))
        elif values_only and (
            set(terms) - {"boundary", "fixed", "bounds"}
            or not differ_only_in_values(setup(self._core.arguments), setup(arguments))
        ):
            raise InputError("values_only can change only boundary values, fixed values and bounds")
        else:
            native.update(setup(arguments), values_only)
        self._core.arguments = arguments

    def solve(
        self, f: Field = 0.0, guess: Field | Solution | None = None, callback: Callback | None = None
    ) -> Solution:
        """Solves for the source `f`, without holding the GIL.

        `callback(iteration, residual)` is called at the start and after each iteration, and cancels
        the solve by returning true. With collocation, `guess` must be an earlier Solution. Input that
        has no effect, such as a mask that covers no point, raises a warning.

        Raises:
            ConvergenceError: The solve ended above its tolerance.
        """
        return self._solve(f, guess, callback)

    def _solve(self, f: Field, guess: Field | Solution | None, callback: Callback | None) -> Solution:
        """Both public ways to solve call this directly, so that a warning names the user's line."""
        native, source = self._core.get(), as_field("f", f)
        if isinstance(native, _native.Collocation):
            earlier = guess.spline if isinstance(guess, Solution) else None
            if guess is not None and earlier is None:
                raise InputError("with collocation the guess must be an earlier Solution")
            answer, report = native.solve(source, earlier._native if earlier else None, callback)
            spline = Spline(setup(self._core.arguments), answer)
            solution = Solution(spline.derivative(*[0] * len(self.shape)), Report(**report), spline=spline)
        else:
            u, report = native.solve(source, None if guess is None else as_field("the guess", guess), callback)
            contact = native.contact(u) if self._core.arguments.get("bounds") else None
            solution = Solution(u, Report(**report), native.enclosure(), contact)
        for note in solution.report.notes:
            if note.startswith("ignored "):
                warnings.warn(note, stacklevel=3)
        if not solution.report.converged:
            raise ConvergenceError(solution)
        return solution

    def fluxes(self, f: Field, u: Field | Solution) -> Fluxes:
        """The flux on every face and through each side, for the solution `u` with the source `f`."""
        faces, outflow = _native.fluxes(self._with_faces(), as_field("f", f), as_field("u", u))
        return Fluxes(faces, dict(outflow))

    def outflow(self, f: Field, u: Field | Solution) -> dict[str, float]:
        """The total flow through each side, into the "fixed" points, and into each body by its name.

        Without convection they add up to the net source. The charge of an electrode is minus the flow into it.
        """
        return _native.outflow(self._with_faces(), as_field("f", f), as_field("u", u))

    def gradient(self, u: Field | Solution) -> list[Array]:
        """The gradient of a solution at the points, with one array for each axis, in physical components."""
        return _native.gradient(self._with_faces(), as_field("u", u))

    def _with_faces(self) -> Setup:
        if self._core.arguments.get("collocation") is not None:
            raise InputError("collocation has no faces; use the solution's spline")
        return setup(self._core.arguments)

    def __str__(self) -> str:
        native = self._core.get()
        return str(native) if isinstance(native, _native.Solver) else f"collocation on {self.shape} vertices"


def solve(
    f: Field, *, guess: Field | Solution | None = None, callback: Callback | None = None, **arguments: Any
) -> Solution:
    """Solves one problem for the source `f`. The other arguments are those of `Solver`.

    Where `f` is an array, `cells` follows from its shape.
    """
    f = as_field("f", f)
    if arguments.get("cells") is None:
        if not isinstance(f, np.ndarray):
            raise InputError("cells is needed unless f is an array")
        arguments["cells"] = [points - extra_points(arguments, axis) for axis, points in enumerate(f.shape)]
    solver = Solver.__new__(Solver)
    solver._start(arguments)  # Nothing outlives this call, so nothing needs copying.
    return solver._solve(f, guess, callback)
