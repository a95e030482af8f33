"""Assembles vcycle's cell layout on the unit square or cube, with a unit drop along x and the other sides insulated."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from system import Array, System

BOUNDARY = {"all": {"neumann": 0.0}, "x_lower": {"dirichlet": 1.0}, "x_upper": {"dirichlet": 0.0}}
# This must equal the constant of the same name in src/discrete/convection.rs.
LEAST_DOWNSTREAM_SHARE = 0.1


def assemble(k: Array, b: list[Array] | None = None, per_axis: list[Array] | None = None) -> System:
    """The system for as many cells along each axis, with no source. With a velocity `b`, k must be positive.

    Rows are multiplied by h², which keeps the relative residual and puts the identity rows on the scale of the rest.
    For other cells or an anisotropic material, `per_axis` has each axis's positive k/h², which replaces k.
    """
    is_unknown = _reaches_a_dirichlet_side(k)
    k = np.where(is_unknown, k, 0.0)
    f, diagonal = np.zeros(k.shape), np.where(is_unknown, 0.0, 1.0)
    lower, upper = [], []
    for axis in range(k.ndim):
        below, above = _diffusion(np.moveaxis(per_axis[axis] if per_axis else k, axis, 0))
        if b is not None:
            below, above = _with_convection(below, above, np.moveaxis(b[axis], axis, 0) / len(k), axis == 0)
        # A Dirichlet side lies half a cell away, which doubles its weight.
        for side in (below[0], above[-1]):
            side *= 2 if axis == 0 else 0
        if axis == 0:
            f[0] = below[0]
        diagonal += np.moveaxis(below + above, 0, axis)
        below[0] = above[-1] = 0
        lower.append(np.ascontiguousarray(np.moveaxis(-below, 0, axis)))
        upper.append(np.ascontiguousarray(np.moveaxis(-above, 0, axis)))
    return System(f, diagonal, lower, None if b is None else upper, is_unknown)


def assemble_stretched(f: Array, y_edges: Array) -> System:
    """The system for k = 1 and the source `f`, with unequal cells along y. Rows are multiplied by volume over h."""
    widths = np.diff(y_edges)[None, :, None] * len(f)
    even = assemble(np.ones(f.shape))
    lower = [even.lower[0] * widths, np.zeros(f.shape), even.lower[2] * widths]
    lower[1][:, 1:] = -2 / (widths[:, 1:] + widths[:, :-1])
    diagonal = -sum((entries + np.roll(entries, -1, axis) for axis, entries in enumerate(lower)), np.zeros(f.shape))
    diagonal[[0, -1]] += 2 * widths
    return System((even.f + f / len(f) ** 2) * widths, diagonal, lower, None, even.is_unknown)


def _reaches_a_dirichlet_side(k: Array) -> NDArray[np.bool_]:
    """The other cells are solid or in closed pores. They would make the matrix singular, and vcycle gives them 0."""
    regions, _ = ndimage.label(k > 0)
    return np.asarray((k > 0) & np.isin(regions, regions[[0, -1]]))


def _diffusion(k: Array) -> tuple[Array, Array]:
    """The weights of each cell's lower and upper face along the first axis. A side has the cell's own k."""
    with np.errstate(divide="ignore"):
        faces = 2 / (1 / k[1:] + 1 / k[:-1])
    return np.concatenate([k[:1], faces]), np.concatenate([faces, k[-1:]])


def _with_convection(below: Array, above: Array, drift: Array, has_dirichlet_sides: bool) -> tuple[Array, Array]:
    """Central differences for a `drift` of b·h, plus the least diffusion that keeps an M-matrix."""
    rises = drift > 0
    upstream, downstream = np.where(rises, below, above), np.where(rises, above, below)
    least = np.zeros(drift.shape)
    if not has_dirichlet_sides:
        # A cell with an insulated side upstream keeps some of its diffusion downstream, lest its row vanish.
        least[0] = LEAST_DOWNSTREAM_SHARE * downstream[0] * rises[0]
        least[-1] = LEAST_DOWNSTREAM_SHARE * downstream[-1] * ~rises[-1]
    downstream_weight = np.maximum(downstream - np.abs(drift) / 2, least)
    upstream_weight = upstream + np.abs(drift) + downstream_weight - downstream
    return np.where(rises, upstream_weight, downstream_weight), np.where(rises, downstream_weight, upstream_weight)
