"""Groundwater in a confined aquifer between two rivers, with a lens of clay and a pumping well."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import vcycle

x, y = np.meshgrid(np.arange(2.5, 2000, 5), np.arange(2.5, 1000, 5), indexing="ij")
noise = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(x.shape), 8)
transmissivity = 5e-3 * np.exp(noise / noise.std())  # m²/s
is_clay = np.hypot((x - 700) / 60, (y - 500) / 300) < 1
transmissivity[is_clay] = 1e-9

# The source is per unit area, so the well's 4 litres a second are spread over its cell of 25 m².
f = np.zeros(x.shape)
f[280, 100] = -0.004 / 25

rivers = {"x_lower": {"dirichlet": 352.0}, "x_upper": {"dirichlet": 350.0}, "y": {"neumann": 0.0}}
solver = vcycle.Solver(k=transmissivity, layout="cell", spacing=5, boundary=rivers)
head = solver.solve(f)
outflow = solver.outflow(f, head)
print(f"the rivers gain {1e3 * outflow['x_lower']:.2f} and {1e3 * outflow['x_upper']:.2f} litres a second")
print(f"the heads are within about {head.report.error_estimate:.0e} m of the discrete solution")
assert np.isclose(sum(outflow.values()), -0.004, rtol=1e-5)

flow_x, flow_y = (-transmissivity * slope for slope in solver.gradient(head))
figure, axes = plt.subplots(figsize=(8, 3.7), layout="constrained")
figure.colorbar(axes.contourf(x, y, head.u, 24, cmap="YlGnBu"), label="head, m")
axes.streamplot(x.T, y.T, flow_x.T, flow_y.T, color="black", linewidth=0.5)
axes.contourf(x, y, is_clay, [0.5, 1.5], colors="tan", zorder=3)
axes.set(aspect="equal", ylim=(0, 1000), xlabel="x, m", ylabel="y, m")
figure.savefig("groundwater.png", dpi=80)
