"""What the JAX and PyTorch wrappers share: a solve, and its transpose, as functions of NumPy arrays."""

from __future__ import annotations

import copy
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ._errors import InputError
from ._sampling import Points
from ._setup import Array, as_array, is_per_axis
from ._solver import Solver


@dataclass
class _Worker:
    """A second solver that takes the changing coefficients, so that the user's stays as it is."""

    solver: Solver
    lock: threading.Lock = field(default_factory=threading.Lock)
    base: Mapping[str, Any] | None = None
    names: Sequence[str] = ()
    coefficients: Sequence[Array] = ()


_workers: WeakKeyDictionary[Solver, _Worker] = WeakKeyDictionary()


class Operation:
    """A solve as a function of a flat list of fields: f, then the fields of k and c that were passed.

    It keeps the solver's terms as they are now, so a later update does not reach it.
    """

    def __init__(self, solver: Solver, f: Any, k: Any, c: Any, through: str | None) -> None:
        if not isinstance(solver, Solver) or solver._core.arguments.get("collocation") is not None:
            raise InputError("the first argument must be a vcycle.Solver, and not one for collocation")
        if solver not in _workers:
            _workers[solver] = _Worker(copy.copy(solver))
        self._worker, self._base, self._through = _workers[solver], solver._core.arguments, through
        self.grid_shape = solver.shape
        self.shape = self.grid_shape if through is None else ()
        self._is_listed = is_per_axis("k", k, len(self.grid_shape))
        self._is_on_faces = self._is_listed and self._base.get("k_on_faces") is not None
        if isinstance(k, Mapping):
            of_k = {f"k.{entry}": part for entry, part in k.items()}
        elif self._is_listed:
            of_k = {f"k.{axis}": part for axis, part in enumerate(k)}
        else:
            of_k = {} if k is None else {"k": k}
        named = {"f": f, **of_k, **({} if c is None else {"c": c})}
        for name, value in named.items():
            if isinstance(value, str) or callable(value):
                raise InputError(f"{name} must be a number or an array here; give an expression to the solver instead")
        self.names, self.fields = list(named), list(named.values())
        self.shapes = [self._shape_of(name) for name in self.names]

    def _shape_of(self, name: str) -> tuple[int, ...]:
        if self._is_on_faces and name.startswith("k."):
            return tuple(Points(self._base)._on_faces(int(name[2:]), np.zeros(1)).shape)
        return self.grid_shape

    def batch(self, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """The leading batch axis of fields with these shapes, if they have one."""
        sizes = []
        for name, given, shape in zip(self.names, shapes, self.shapes, strict=True):
            fits = all(n in (1, full) for n, full in zip(reversed(given), reversed(shape), strict=False))
            if not fits or len(given) > len(shape) + 1:
                raise InputError(
                    f"{name} has shape {given}, but must broadcast to {shape}, after at most one batch axis"
                )
            sizes.append(given[: max(len(given) - len(shape), 0)])
        try:
            return np.broadcast_shapes(*sizes)
        except ValueError:
            raise InputError(
                f"the batch axes differ in length: {sorted({size[0] for size in sizes if size})}"
            ) from None

    def _solver(self, coefficients: Sequence[Any]) -> Solver:
        """The worker, updated unless it already has these coefficients."""
        worker, names = self._worker, self.names[1:]
        is_current = worker.base is self._base and worker.names == names
        if is_current and all(map(np.array_equal, worker.coefficients, coefficients)):
            return worker.solver
        arrays = [np.array(values, dtype=np.float64, order="C") for values in coefficients]
        terms: dict[str, Any] = dict(zip(names, arrays, strict=True))
        parts = {name[2:]: terms.pop(name) for name in names if name.startswith("k.")}
        if parts or "k" in terms:
            k = terms.get("k", list(parts.values()) if self._is_listed else parts)
            terms |= {"k": None, "k_on_faces": k} if self._is_on_faces else {"k": k, "k_on_faces": None}
        worker.base = None
        worker.solver._replace({**self._base, **terms}, values_only=False)
        worker.base, worker.names, worker.coefficients = self._base, names, arrays
        return worker.solver

    def forward(self, fields: Sequence[Any]) -> tuple[Array, Array]:
        """The value, and the u from which `backward` starts."""
        with self._worker.lock:
            solver, f = self._solver(fields[1:]), as_array("f", fields[0])
            u = solver.solve(f).u
            if self._through is None:
                return u, u
            flows = solver.outflow(f, u)
        if self._through not in flows:
            raise InputError(f"there is no flow through {self._through!r}; the names are {', '.join(flows)}")
        return np.asarray(flows[self._through]), u

    def backward(self, coefficients: Sequence[Any], u: Array, cotangent: Any) -> list[Array]:
        """The derivative by each field of the sum of `cotangent` times the value."""
        with self._worker.lock:
            solver = self._solver(coefficients)
            if self._through is None:
                found = solver.sensitivities(0.0, u, cotangent)
            else:
                found = solver.outflow_sensitivities(0.0, u, {self._through: float(cotangent)})
        by_name: dict[str, Any] = {"f": found.f, "k": found.k, "c": found.c}
        if isinstance(found.k, list | dict):
            parts = found.k.items() if isinstance(found.k, dict) else enumerate(found.k)
            by_name |= {f"k.{key}": part for key, part in parts}
        return [by_name[name] for name in self.names]
