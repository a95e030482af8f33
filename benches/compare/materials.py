"""Conductivities of the kinds that users bring, with one value per cell, in two or three dimensions.

Feature sizes are in cells, so a larger grid holds more features rather than smoother ones.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Shape = tuple[int, ...]

MATERIALS = ("drops", "bubbles", "pores", "grains", "log-normal", "foam")
RADIUS = 6
# The balls would fill this share of the box if none of them overlapped.
BALL_SHARE = 0.15
BALL_CONTRAST = 1e3


def material(name: str, shape: Shape, seed: int = 0, contrast: float | None = None) -> Array:
    """The k of one of `MATERIALS`.

    `contrast` replaces the ratio between the two phases of drops, bubbles, grains and foam. Pores, whose solid has
    k = 0, and the log-normal field have no such ratio, and ignore it.
    """
    match name:
        case "drops":
            return np.where(_balls(shape, _centres(shape, seed)), 1 / (contrast or BALL_CONTRAST), 1.0)
        case "bubbles":
            return np.where(_balls(shape, _centres(shape, seed)), 1.0, 1 / (contrast or BALL_CONTRAST))
        case "pores":
            # Each level leaves the pores well above the percolation threshold of its dimension.
            return np.where(_noise(shape, 3, seed) > (-0.35 if len(shape) == 2 else 0.5), 1.0, 0.0)
        case "grains":
            return np.where(_noise(shape, 3, seed) > 0.5, contrast or 1e4, 1.0)
        case "log-normal":
            return np.exp(2.5 * _noise(shape, 3, seed))
        case "foam":
            return np.where(np.abs(_noise(shape, 6, seed)) < 0.12, 1 / (contrast or 1e4), 1.0)
    raise ValueError(f"unknown material {name!r}; the materials are {', '.join(MATERIALS)}")


def moving_drops(shape: Shape, steps: int, seed: int = 0) -> Iterator[Array]:
    """The k of "drops", and then its k after each of `steps` time steps.

    Each drop keeps a direction of its own, and moves half a cell per step, as a flow solver's CFL limit would allow.
    """
    centres = _centres(shape, seed)
    directions = np.random.default_rng([seed, 1]).standard_normal(centres.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for step in range(steps + 1):
        yield np.where(_balls(shape, centres + 0.5 * step * directions), 1 / BALL_CONTRAST, 1.0)


def _noise(shape: Shape, width: float, seed: int) -> Array:
    """A Gaussian random field of unit variance, smoothed over `width` cells."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width, mode="wrap")
    return np.asarray(field / field.std())


def _centres(shape: Shape, seed: int) -> Array:
    """The indices of randomly chosen cells, one to a row."""
    volume = RADIUS ** len(shape) * (np.pi if len(shape) == 2 else 4.19)
    return np.argwhere(np.random.default_rng(seed).random(shape) < BALL_SHARE / volume).astype(np.float64)


def _balls(shape: Shape, centres: Array) -> Mask:
    """The cells within `RADIUS` of a centre, which may lie between cells or outside the box."""
    inside = np.zeros(shape, dtype=bool)
    for centre in centres:
        first, last = (np.clip(np.ceil(centre + reach), 0, shape).astype(int) for reach in (-RADIUS, RADIUS))
        offsets = np.meshgrid(
            *[np.arange(a, b) - x for a, b, x in zip(first, last, centre, strict=True)], indexing="ij"
        )
        inside[tuple(map(slice, first, last))] |= sum(offset**2 for offset in offsets) < RADIUS**2
    return inside
