"""The model problems: zero Dirichlet sides on the unit box, and a random source."""

import numpy as np
from system import System

PROBLEMS = [
    ("Poisson 255²", (255, 255), "constant"),
    ("Poisson 2047²", (2047, 2047), "constant"),
    ("Poisson 63³", (63, 63, 63), "constant"),
    ("Poisson 127³", (127, 127, 127), "constant"),
    ("Poisson 250³", (250, 250, 250), "constant"),
    ("Poisson 255³", (255, 255, 255), "constant"),
    ("Smooth k 2047²", (2047, 2047), "smooth"),
    ("Smooth k 127³", (127, 127, 127), "smooth"),
    ("Disc of 1000, 2047²", (2047, 2047), "ball"),
    ("Sphere of 1000, 127³", (127, 127, 127), "ball"),
]


class Problem:
    """`k` has a value at every vertex, and `f` at the unknowns."""

    def __init__(self, name: str, shape: tuple[int, ...], kind: str) -> None:
        self.name, self.shape, self.is_constant = name, shape, kind == "constant"
        self.inner = (slice(1, -1),) * len(shape)
        self.f = np.random.default_rng(1).standard_normal(shape)
        axes = np.meshgrid(*[np.linspace(0, 1, n + 2) for n in shape], indexing="ij", sparse=True)
        self.k = np.ones([n + 2 for n in shape])
        if kind == "smooth":
            self.k += 0.9 * np.sin(sum((6 - axis) * x for axis, x in enumerate(axes)))
        elif kind == "ball":
            self.k[sum((x - 0.5) ** 2 for x in axes) < 0.0625] = 1000

        diagonal = np.zeros(shape)
        lower = []
        for axis, n in enumerate(shape):
            line = np.moveaxis(self.k[(*self.inner[:axis], slice(None), *self.inner[axis + 1 :])], axis, 0)
            faces = 2 * (n + 1) ** 2 / (1 / line[1:] + 1 / line[:-1])
            diagonal += np.moveaxis(faces[1:] + faces[:-1], 0, axis)
            faces[0] = 0
            lower.append(np.ascontiguousarray(np.moveaxis(-faces[:-1], 0, axis)))
        self.system = System(self.f, diagonal, lower)
