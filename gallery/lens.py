"""Traces ions through an einzel lens of three thin tubes, which stands in open space."""

import matplotlib.pyplot as plt
import numpy as np

import vcycle

# On an axisymmetric grid r is called x and z is called y. The tubes are a fifth of a cell thick.
tubes = [
    {"shape": f"max(abs(x - 1) - 0.005, abs(y - {z}) - {half})", "boundary": {"dirichlet": volts}}
    for z, half, volts in [(-3.2, 2, 0), (0, 1, 750), (3.2, 2, 0)]
]
solver = vcycle.Solver(
    [50, 320], lower=[0, -7], upper=[2.5, 9], coordinates="axisymmetric", body=tubes, boundary={"all": "open"}
)
solution = solver.solve()


def acceleration(positions: np.ndarray) -> np.ndarray:
    """For a unit charge and mass. An ion that has crossed the axis has a negative r."""
    mirror = np.where(positions * [1, 0] < 0, -1, 1)
    return np.asarray(-mirror * solver.sample(solution, mirror * positions).gradient)


# Ions of 1000 eV enter parallel to the axis, and move by the leapfrog method.
path, dt = [np.stack([np.linspace(-0.5, 0.5, 11), np.full(11, -6.9)], axis=1)], 5e-4
velocity = np.array([0, np.sqrt(2000)]) + 0.5 * dt * acceleration(path[0])
while path[-1][:, 1].max() < 8.9:
    path.append(path[-1] + dt * velocity)
    velocity += dt * acceleration(path[-1])
r, z = np.transpose(path, (2, 0, 1))
first, last = (solver.sample(solution, np.abs(ends * [1, 0]) + ends * [0, 1]).u for ends in (path[0], path[-1]))
drift = np.abs(0.5 * (velocity**2).sum(axis=1) + last - 1000 - first).max()
focus = z[np.abs(r[:, 4]).argmin(), 4]
print(f"the focus lies at z = {focus:.2f}, and the energy is kept to {drift:.2f} eV")
assert drift < 2 and 1 < focus < 8.5

figure, axes = plt.subplots(figsize=(8, 2.9), layout="constrained")
x, y = (line.ravel() for line in solver.coordinates())
field = axes.contourf(y, np.r_[-x[:0:-1], x], np.r_[solution.u[:0:-1], solution.u], 15, cmap="Oranges")
axes.hlines([-1, 1] * 3, np.repeat([-5.2, -1, 1.2], 2), np.repeat([-1.2, 1, 5.2], 2), colors="black", linewidths=2)
axes.plot(z, r, color="navy", linewidth=0.6)
axes.set(aspect="equal", xlabel="z", ylabel="r")
figure.colorbar(field, label="potential, V")
figure.savefig("lens.png", dpi=80)
