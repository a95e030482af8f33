"""Water from a pond soaks into a dry soil whose diffusivity grows a thousandfold as it gets wet."""

import matplotlib.pyplot as plt
import numpy as np

import vcycle

# u is the saturation. The pond covers the left fifth of the surface, and a lens of silt lies in the water's way.
x, y = np.meshgrid(np.arange(0.005, 1, 0.01), np.arange(0.005, 0.6, 0.01), indexing="ij")
texture = np.where(np.hypot((x - 0.25) / 0.15, (y - 0.33) / 0.03) < 1, 0.02, 1.0)
pond = (x < 0.2) & (y > 0.59)
steps, rate = 20, 50.0
solver = vcycle.Solver(
    x.shape,
    layout="cell",
    spacing=0.01,
    k="texture * 1e-3 * 1000^u",
    fields={"texture": texture},
    c=rate,
    fixed={"where": pond, "value": 1},
    boundary={"all": {"neumann": 0}},
)

u, soaked_in = pond.astype(float), 0.0
figure, axes = plt.subplots(figsize=(6.5, 3.7), layout="constrained")
for step in range(1, steps + 1):
    source = np.where(pond, 0, rate * u)
    solution = solver.solve(source, guess=u)
    soaked_in -= solver.outflow(source, solution)["fixed"] / rate
    u = solution.u
    if step % 4 == 0:
        axes.contour(x, y, u, [0.3], colors="black", linewidths=0.5)
stored = 1e-4 * u[~pond].sum()
print(f"{soaked_in:.5f} has soaked in, and the soil holds {stored:.5f}")
assert np.isclose(soaked_in, stored, rtol=1e-5) and u[-1, 0] < 1e-3

figure.colorbar(axes.contourf(x, y, u.clip(0, 1), 20, cmap="YlGnBu"), label="saturation")
axes.contour(x, y, texture, [0.5], colors="tan")
axes.set(aspect="equal", xlabel="x, m", ylabel="y, m")
figure.savefig("infiltration.png", dpi=80)
