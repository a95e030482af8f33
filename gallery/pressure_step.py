"""The pressure step of a two-phase flow on a staggered grid: a bubble of air begins to rise in a tank of water."""

import matplotlib.pyplot as plt
import numpy as np

import vcycle

n, h, dt = 96, 0.001, 1e-3
x, y = np.meshgrid(*[(np.arange(n) + 0.5) * h] * 2, indexing="ij")
density = np.where(np.hypot(x - 0.048, y - 0.04) < 0.015, 1.2, 1000.0)

# Velocities live on the faces, and are zero on the walls. Gravity has just acted on the fluid at rest.
vx, vy = np.zeros((n + 1, n)), np.zeros((n, n + 1))
vy[:, 1:-1] = -9.81 * dt
divergence = (np.diff(vx, axis=0) + np.diff(vy, axis=1)) / h

# The pressure obeys -div(grad p / density) = -div v / dt. In a closed tank it is found with a mean of zero.
# In a time loop, call solver.update(k=1 / density) and pass the last pressure as the guess.
solver = vcycle.Solver(k=1 / density, layout="cell", spacing=h, boundary={"all": {"neumann": 0}})
f = -divergence / dt
pressure = solver.solve(f)

# The fluxes are -grad p / density on the faces, with the solver's own mean of k, so no divergence is left.
flux_x, flux_y = solver.fluxes(f, pressure).faces
vx, vy = vx + dt * flux_x, vy + dt * flux_y
remaining = np.abs(np.diff(vx, axis=0) + np.diff(vy, axis=1)).max() / h / np.abs(divergence).max()
print(f"{pressure.report.iterations} iterations leave {remaining:.0e} of the divergence")
assert remaining < 1e-6

figure, axes = plt.subplots(figsize=(4.8, 3.8), layout="constrained")
figure.colorbar(axes.contourf(x, y, pressure.u, 20, cmap="Blues"), label="pressure, Pa")
axes.contour(x, y, density, [500], colors="white")
axes.streamplot(x.T, y.T, (vx[1:] + vx[:-1]).T, (vy[:, 1:] + vy[:, :-1]).T, color="black", linewidth=0.5, density=0.8)
axes.set(aspect="equal", xlabel="x, m", ylabel="y, m")
figure.savefig("pressure_step.png", dpi=80)
