"""The capacitance of a cable whose core lies off its centre, beside the exact value."""

import matplotlib.pyplot as plt
import numpy as np

import vcycle

permittivity = 2.25 * 8.8541878e-12
core, shield, offset = 0.5e-3, 2e-3, 0.7e-3

# A body's shape is negative inside it, so the shield is everything beyond its radius.
solver = vcycle.Solver(
    [128, 128],
    lower=[-2.1e-3, -2.1e-3],
    upper=[2.1e-3, 2.1e-3],
    k=permittivity,
    body=[
        {"name": "core", "shape": lambda x, y: np.hypot(x - offset, y) - core, "boundary": {"dirichlet": 1}},
        {"name": "shield", "shape": lambda x, y: shield - np.hypot(x, y), "boundary": {"dirichlet": 0}},
    ],
)
potential = solver.solve()

# The charge on a body is minus the flow into it. In 2D it is per metre of depth, and here it is for one volt.
capacitance = -solver.outflow(0, potential)["core"]
exact = 2 * np.pi * permittivity / np.arccosh((core**2 + shield**2 - offset**2) / (2 * core * shield))
print(f"{1e12 * capacitance:.2f} pF/m, where the exact value is {1e12 * exact:.2f} pF/m")
assert abs(capacitance / exact - 1) < 5e-4

x, y = np.broadcast_arrays(*solver.coordinates())
is_metal = (np.hypot(x - offset, y) < core) | (np.hypot(x, y) > shield)
strength = np.where(is_metal, np.nan, np.hypot(*solver.gradient(potential)))
figure, axes = plt.subplots(figsize=(5.2, 3.8), layout="constrained")
figure.colorbar(axes.pcolormesh(1e3 * x, 1e3 * y, strength), label="field strength, V/m")
axes.contour(1e3 * x, 1e3 * y, potential.u, np.arange(0.1, 1, 0.1), colors="white", linewidths=0.5)
axes.set(aspect="equal", xlabel="x, mm", ylabel="y, mm")
figure.savefig("capacitance.png", dpi=80)
