"""Fits the transmissivity of an aquifer to the heads that 64 boreholes show during four pumping tests."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

import vcycle

n, rng = 64, np.random.default_rng(3)
solver = vcycle.Solver([n, n], layout="cell", boundary={"y": {"neumann": 0}})
boreholes = np.stack(np.meshgrid(*2 * [np.linspace(0.08, 0.92, 8)]), axis=-1).reshape(-1, 2)
pumps = [solver.point_sources([well], [-1.0]) for well in [(0.26, 0.26), (0.26, 0.74), (0.74, 0.26), (0.74, 0.74)]]
truth = 14 * gaussian_filter(rng.normal(size=(n, n)), 6)
solver.update(k=np.exp(truth))
measured = [solver.sample(solver.solve(f), boreholes).u + 2e-4 * rng.normal(size=64) for f in pumps]


def misfit(noise: np.ndarray) -> tuple[float, np.ndarray]:
    """log k is smoothed noise, whose size is penalised. Smoothing is its own transpose."""
    k, total, slope = np.exp(14 * gaussian_filter(noise.reshape(n, n), 6)), 1e-7 * noise @ noise, np.zeros((n, n))
    solver.update(k=k)
    for f, heads, solution in zip(pumps, measured, solver.solve_many(pumps), strict=True):
        errors = solver.sample(solution, boreholes).u - heads
        total += errors @ errors
        slope += solver.sensitivities(f, solution, solver.point_sources(boreholes, 2 * errors) / n**2).k
    return total, 14 * gaussian_filter(k * slope, 6).ravel() + 2e-7 * noise


fit = minimize(misfit, np.zeros(n * n), jac=True, method="L-BFGS-B", options={"maxiter": 60, "gtol": 0, "ftol": 0})
found = 14 * gaussian_filter(fit.x.reshape(n, n), 6)
print(f"log k varies by {truth.std():.2f}, and is found to {(found - truth).std():.2f}")
assert (found - truth).std() < 0.3 * truth.std()
figure, axes = plt.subplots(1, 2, figsize=(7, 3.2), layout="constrained")
for axis, values, title in zip(axes, [truth, found], ["true log k", "fitted log k"], strict=True):
    image = axis.imshow(values.T, origin="lower", extent=(0, 1, 0, 1), vmin=truth.min(), vmax=truth.max())
    axis.set_title(title), axis.plot(*boreholes.T, "w.", markersize=2)
figure.colorbar(image, ax=axes)
figure.savefig("aquifer_fit.png", dpi=80)
