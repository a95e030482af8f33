"""Solves that PyTorch's autograd can differentiate. This module needs PyTorch."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch

from ._differentiable import Operation
from ._solver import Solver

__all__ = ["outflow", "solve"]


def solve(solver: Solver, f: Any, k: Any = None, c: Any = None) -> torch.Tensor:
    """The solution u, differentiable once in f, k and c.

    Each is a number or a tensor that broadcasts, and may have a leading batch axis. k may also be a list with one for
    each axis, which lies on the faces if the solver's k does. The solver gives the grid, the sides and whatever is not
    passed, as they are at this call, and is not changed. A solve that fails raises an error.
    """
    return _apply(Operation(solver, f, k, c, None))


def outflow(solver: Solver, through: str, f: Any, k: Any = None, c: Any = None) -> torch.Tensor:
    """The flow of that solution through one side, such as "x_upper", or into one body."""
    return _apply(Operation(solver, f, k, c, through))


def _numpy(tensor: torch.Tensor) -> Any:
    return tensor.detach().to("cpu", torch.float64).numpy()


class _Solve(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    @staticmethod
    def forward(ctx: Any, operation: Operation, dtype: torch.dtype, device: torch.device, *fields: torch.Tensor) -> Any:
        value, ctx.u = operation.forward([_numpy(field) for field in fields])
        ctx.operation, ctx.places = operation, [(field.dtype, field.device) for field in fields]
        ctx.save_for_backward(*fields[1:])
        return torch.tensor(value, dtype=dtype, device=device)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> Any:
        return torch.autograd.function.once_differentiable(_transposed)(ctx, *cotangents)


def _transposed(ctx: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
    slopes = ctx.operation.backward([_numpy(field) for field in ctx.saved_tensors], ctx.u, _numpy(cotangent))
    pairs = zip(slopes, ctx.places, strict=True)
    return None, None, None, *(torch.from_numpy(slope).to(device, dtype) for slope, (dtype, device) in pairs)


def _apply(operation: Operation) -> torch.Tensor:
    tensors = [field for field in operation.fields if isinstance(field, torch.Tensor)]
    types = [tensor.dtype for tensor in tensors if tensor.is_floating_point()] or [torch.float64]
    dtype, device = functools.reduce(torch.promote_types, types), tensors[0].device if tensors else torch.device("cpu")
    given = [
        field if isinstance(field, torch.Tensor) else torch.from_numpy(np.array(field, dtype=np.float64))
        for field in operation.fields
    ]
    batch = operation.batch([tuple(field.shape) for field in given])
    fields = [field.expand(batch + shape) for field, shape in zip(given, operation.shapes, strict=True)]
    members = zip(*fields, strict=True) if batch else [tuple(fields)]
    apply: Any = _Solve.apply
    values: list[torch.Tensor] = [apply(operation, dtype, device, *member) for member in members]
    if not values:
        return torch.empty(batch + operation.shape, dtype=dtype, device=device)
    return torch.stack(values) if batch else values[0]
