"""Solves that JAX can differentiate in reverse mode, also under `jit` and `vmap`. This module needs JAX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._differentiable import Operation
from ._solver import Solver

__all__ = ["outflow", "solve"]


def solve(solver: Solver, f: Any, k: Any = None, c: Any = None) -> jax.Array:
    """The solution u, differentiable in f, k and c.

    Each is a number or an array that broadcasts, and may have a leading batch axis. k may also be a list with one for
    each axis, which lies on the faces if the solver's k does. The solver gives the grid, the sides and whatever is not
    passed, as they are when the call is traced, and is not changed. A solve that fails raises an error.
    """
    return _apply(Operation(solver, f, k, c, None))


def outflow(solver: Solver, through: str, f: Any, k: Any = None, c: Any = None) -> jax.Array:
    """The flow of that solution through one side, such as "x_upper", or into one body."""
    return _apply(Operation(solver, f, k, c, through))


def _on_host(work: Callable[..., Sequence[Any]], results: Sequence[Any], *arrays: jax.Array) -> list[jax.Array]:
    """Runs NumPy code. Outside a trace that happens at once, so that an error keeps its type."""

    def typed(*values: Any) -> list[Any]:
        found = work(*map(np.asarray, values))
        return [np.asarray(value, result.dtype) for value, result in zip(found, results, strict=True)]

    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return list(jax.pure_callback(typed, list(results), *arrays, vmap_method="sequential"))
    return [jnp.asarray(value) for value in typed(*arrays)]


def _apply(operation: Operation) -> jax.Array:
    given = [jnp.asarray(field) for field in operation.fields]
    dtype, batch = jnp.result_type(float, *given), operation.batch([field.shape for field in given])
    # The f64 solution travels to the backward pass as pairs of integers, since JAX may be limited to 32 bits.
    results = [
        jax.ShapeDtypeStruct(operation.shape, dtype),
        jax.ShapeDtypeStruct((*operation.grid_shape, 2), np.uint32),
    ]

    def solve_on_host(*fields: Any) -> Sequence[Any]:
        value, u = operation.forward(fields)
        return value, u[..., None].view(np.uint32)

    def transpose_on_host(bits: Any, cotangent: Any, *coefficients: Any) -> Sequence[Any]:
        return operation.backward(coefficients, np.array(bits, order="C").view(np.float64)[..., 0], cotangent)

    def forward(*fields: jax.Array) -> tuple[jax.Array, Any]:
        value, bits = _on_host(solve_on_host, results, *fields)
        return value, (bits, fields[1:])

    def backward(saved: Any, cotangent: jax.Array) -> tuple[jax.Array, ...]:
        slopes = [jax.ShapeDtypeStruct(shape, dtype) for shape in operation.shapes]
        return tuple(_on_host(transpose_on_host, slopes, saved[0], cotangent, *saved[1]))

    function: Any = jax.custom_vjp(lambda *fields: forward(*fields)[0])
    function.defvjp(forward, backward)
    pairs = zip(given, operation.shapes, strict=True)
    fields = [jnp.broadcast_to(field.astype(dtype), batch + shape) for field, shape in pairs]
    value: jax.Array = (jax.vmap(function) if batch else function)(*fields)
    return value
