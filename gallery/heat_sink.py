"""Finds where 30% of metal best cools an evenly heated plate, by topology optimisation with JAX."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.signal import convolve2d

import vcycle.jax

n, share = 120, 0.3
sink = {"robin": {"alpha": "1e3 * (abs(y - 0.5) < 0.05)", "beta": 1, "value": 0}}
solver = vcycle.Solver([n, n], layout="cell", boundary={"all": {"neumann": 0}, "x_lower": sink})


def mean_temperature(design: jax.Array) -> jax.Array:
    """A blur sets the thinnest fin, and the third power makes grey material a poor bargain."""
    metal = convolve2d(jnp.pad(design, 1, "edge"), np.outer([1, 2, 1], [1, 2, 1]) / 16, "valid")
    return vcycle.jax.solve(solver, 1.0, k=1e-3 + metal**3).mean()


step, design, history = jax.jit(jax.value_and_grad(mean_temperature)), np.full((n, n), share), []
for _ in range(80):
    value, slope = step(design)
    history.append(float(value))
    # The method of optimality criteria, with the multiplier that keeps the share of metal.
    wish = design * np.sqrt(np.maximum(-slope, 0) / -slope.mean())
    trials = np.clip(wish * np.geomspace(0.2, 5, 200)[:, None, None], design - 0.15, design + 0.15).clip(1e-3, 1)
    design = trials[np.abs(trials.mean(axis=(1, 2)) - share).argmin()]
print(f"the mean temperature fell from {history[0]:.2f} to {history[-1]:.2f}")
assert history[-1] < 0.25 * history[0] and abs(design.mean() - share) < 0.01

figure, axes = plt.subplots(1, 2, figsize=(7.5, 3.3), layout="constrained")
u = np.asarray(vcycle.jax.solve(solver, 1.0, k=1e-3 + design**3))
for axis, values, colours, label in zip(axes, [design, u], ["Greys", "inferno"], ["metal", "temperature"], strict=True):
    figure.colorbar(axis.imshow(values.T, origin="lower", extent=(0, 1, 0, 1), cmap=colours), label=label)
figure.savefig("heat_sink.png", dpi=80)
