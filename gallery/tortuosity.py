"""The tortuosity of a scanned sample, and the paths that the flow takes through it."""

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from scipy import ndimage

import vcycle

# Smoothed noise stands in for a segmented scan, in which pores are 255 and solid is 0.
noise = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((96, 96, 96)), sigma=(2, 3, 3))
is_pore = noise > np.quantile(noise, 0.6)
tifffile.imwrite("scan.tif", 255 * is_pore.astype(np.uint8))

sample = vcycle.conductivity("scan.tif")
print(f"porosity {sample.porosity:.2f}, tortuosity by axis {sample.tortuosity}")

# This is the solve behind the first axis. Doing it by hand gives the field as well as the total.
sides: dict[str, dict[str, float]] = {"all": {"neumann": 0}, "x_lower": {"dirichlet": 1}, "x_upper": {"dirichlet": 0}}
solver = vcycle.Solver(k=is_pore, layout="cell", spacing=1, boundary=sides)
solution = solver.solve()
assert np.isclose(solver.outflow(0, solution)["x_upper"] / 96, sample.conductivity[0])

speed = np.linalg.norm(solver.gradient(solution), axis=0)
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for axes, field, title in (left, solution.u, "concentration"), (right, speed, "flux"):
    axes.set(title=title, facecolor="0.85")
    figure.colorbar(axes.imshow(np.where(is_pore, field, np.nan)[:, :, 48].T, origin="lower"))
figure.savefig("tortuosity.png", dpi=80)
