"""The rows of the materials table: twelve materials, a flow, a stretched channel, fibres, time steps and real data."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import tifffile
from cell_system import assemble, assemble_stretched
from materials import MATERIALS, Shape, material, moving_drops
from system import Array, System
from tensor_system import probe


@dataclass
class Case:
    """One problem for each k. If there are several, the first is only the state that the time steps start from."""

    k: list[Array]
    b: list[Array] | None = None
    y_edges: Array | None = None
    f: Array | float = 0.0
    tensor: dict[str, Array] | None = None
    """This replaces the only k."""
    per_axis: list[Array] | None = None
    """So does this, on cells of the given spacing."""
    spacing: tuple[float, ...] = ()

    @cached_property
    def systems(self) -> list[System]:
        if self.tensor is not None:
            return [probe(self.tensor)]
        if self.per_axis is not None:
            return [assemble(self.k[0], per_axis=[k / h**2 for k, h in zip(self.per_axis, self.spacing, strict=True)])]
        if self.y_edges is not None:
            return [assemble_stretched(np.asarray(self.f), self.y_edges)]
        return [assemble(k, self.b) for k in self.k]


def still(name: str, shape: Shape) -> Case:
    return Case([material(name, shape)])


def flow(cells: int, peclet: float) -> Case:
    """A vortex that fills the cube, free of divergence and tangential to every side, with k = 1.

    `peclet` is the cell Péclet number |b|·h/k where the flow is fastest.
    """
    angles = np.meshgrid(*[np.pi * (np.arange(cells) + 0.5) / cells] * 3, indexing="ij", sparse=True)
    (sx, sy, sz), (cx, cy, cz) = [np.sin(angle) for angle in angles], [np.cos(angle) for angle in angles]
    directions = [sx * cy * cz, -0.5 * cx * sy * cz, -0.5 * cx * cy * sz]
    return Case([np.ones((cells,) * 3)], [peclet * cells * direction for direction in directions])


def channel(cells: int) -> Case:
    """A random source between two walls, towards which the cells shrink as Chebyshev's points do."""
    shape = (cells,) * 3
    edges = (1 - np.cos(np.pi * np.linspace(0, 1, cells + 1))) / 2
    return Case([np.ones(shape)], y_edges=edges, f=cells**2 * np.random.default_rng(1).standard_normal(shape))


def fibres(cells: int, ratio: float) -> Case:
    """Fibres that conduct `ratio` times better along than across, and turn smoothly through all three axes."""
    x, y, z = (np.indices((cells,) * 3) + 0.5) / cells
    direction = np.array([np.cos(x + 2 * y), np.sin(x + 2 * y), z]) / np.hypot(1, z)
    pairs = [(i, j) for i in range(3) for j in range(i, 3)]
    tensor = {"xyz"[i] + "xyz"[j]: (i == j) + (ratio - 1) * direction[i] * direction[j] for i, j in pairs}
    return Case([tensor["xx"]], tensor=tensor)


def time_steps(shape: Shape, steps: int) -> Case:
    return Case(list(moving_drops(shape, steps)))


def berea(folder: Path) -> Case:
    """A corner of Imperial College London's scan of Berea sandstone, whose pores are 0."""
    return Case([(tifffile.imread(folder / "berea.tif", key=range(160))[:, :160, :160] == 0).astype(float)])


def spe10(folder: Path) -> Case:
    """Model 2 of the Tenth SPE Comparative Solution Project (Christie and Blunt, 2001), in millidarcy and feet."""
    kx, kz = (np.load(folder / "spe10.npz")[name].astype(float, order="C") for name in ("kx", "kz"))
    return Case([kx], per_axis=[kx, kx, kz], spacing=(20, 10, 2))


# A case is made only when its turn comes, because all of them together would take gigabytes.
MATERIAL_CASES: dict[str, Callable[[], Case]] = {
    f"{name.capitalize()} {size}": partial(still, name, shape)
    for size, shape in (("128³", (128, 128, 128)), ("1024²", (1024, 1024)))
    for name in MATERIALS
}
CASES: dict[str, Callable[[], Case]] = {
    **MATERIAL_CASES,
    "Flow 96³, cell Péclet number 10": partial(flow, 96, 10),
    "Stretched channel 128³": partial(channel, 128),
    **{f"Fibres 96³, ratio {ratio}": partial(fibres, 96, ratio) for ratio in (10, 100)},
    "Moving drops 100³, 20 steps": partial(time_steps, (100, 100, 100), 20),
}
# Public data is not kept in the repository.
if data := os.environ.get("VCYCLE_DATA"):
    CASES |= {"Berea sandstone 160³": partial(berea, Path(data)), "SPE10 reservoir": partial(spe10, Path(data))}
