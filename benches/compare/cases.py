"""The rows of the materials table: twelve materials, a flow, and time steps with moving drops."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from cell_system import assemble
from materials import MATERIALS, Shape, material, moving_drops
from system import Array, System


@dataclass
class Case:
    """One problem for each k. If there are several, the first is only the state that the time steps start from."""

    k: list[Array]
    b: list[Array] | None = None

    @cached_property
    def systems(self) -> list[System]:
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


def time_steps(shape: Shape, steps: int) -> Case:
    return Case(list(moving_drops(shape, steps)))


# A case is made only when its turn comes, because all of them together would take gigabytes.
MATERIAL_CASES: dict[str, Callable[[], Case]] = {
    f"{name.capitalize()} {size}": partial(still, name, shape)
    for size, shape in (("128³", (128, 128, 128)), ("1024²", (1024, 1024)))
    for name in MATERIALS
}
CASES: dict[str, Callable[[], Case]] = {
    **MATERIAL_CASES,
    "Flow 96³, cell Péclet number 10": partial(flow, 96, 10),
    "Moving drops 100³, 20 steps": partial(time_steps, (100, 100, 100), 20),
}
