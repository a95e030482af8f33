"""Times open sides, sampling and gradients, each beside a plain solve in the same run. The last row needs JAX."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import vcycle


def race(*rivals: Callable[[], object], rounds: int = 5) -> list[float]:
    """The least time of each, as they take turns."""
    times = np.zeros((rounds, len(rivals)))
    for row in times:
        for column, rival in enumerate(rivals):
            start = time.perf_counter()
            rival()
            row[column] = time.perf_counter() - start
    return [float(least) for least in times.min(axis=0)]


def open_sides(name: str, cells: list[int], **grid: Any) -> None:
    opened, closed = (vcycle.Solver(cells, boundary=sides, backend="cpu", **grid) for sides in ({"all": "open"}, {}))
    f = np.exp(-100 * sum((x - centre) ** 2 for x, centre in zip(closed.coordinates(), (0.4, 0.55, 0.5), strict=False)))
    ours, plain = race(lambda: opened.solve(f), lambda: closed.solve(f))
    print(f"open sides, {name}: {ours / plain:.1f} closed solves")


def sampling() -> None:
    ball = {"shape": "hypot(hypot(x - 0.5, y - 0.5), z - 0.5) - 0.25", "boundary": {"dirichlet": 1}}
    solver, points = vcycle.Solver([100] * 3, body=ball, backend="cpu"), np.random.default_rng(0).random((10**6, 3))
    solution = solver.solve()
    ours, plain = race(lambda: solver.sample(solution, points), solver.solve, rounds=3)
    print(f"a million points round a ball at 100³: {ours:.2f} s, or {ours / plain:.1f} solves")


def drops(solver: vcycle.Solver) -> Any:
    return np.where(sum(np.sin(14 * x + axis) for axis, x in enumerate(solver.coordinates())) > 1, 1e-2, 1.0)


def gradient() -> None:
    solver = vcycle.Solver([100] * 3, layout="cell", backend="cpu")
    k, f, weights = drops(solver), *np.random.default_rng(0).random((2, *solver.shape))

    def step() -> vcycle.Solution:
        solver.update(k=k)
        return solver.solve(f)

    ours, plain = race(lambda: solver.sensitivities(f, step(), weights), step)
    print(f"a value with its gradient at 100³: {ours / plain:.2f} updates and solves")


def against_jax(n: int = 256) -> None:
    import jax
    import jax.numpy as jnp

    from vcycle.jax import solve

    jax.config.update("jax_enable_x64", True)
    solver = vcycle.Solver([n, n], layout="cell", backend="cpu")

    def by_cg(k: Any) -> Any:
        """The same equations, with Jacobi's preconditioner. Beyond a side, k is infinite and u is zero."""
        resistances = jnp.pad(0.5 / k, 1)
        across = n * n / (resistances[1:, 1:-1] + resistances[:-1, 1:-1])
        along = n * n / (resistances[1:-1, 1:] + resistances[1:-1, :-1])
        diagonal = across[1:] + across[:-1] + along[:, 1:] + along[:, :-1]

        def product(u: Any) -> Any:
            u = jnp.pad(u, 1)
            return -jnp.diff(across * jnp.diff(u[:, 1:-1], axis=0), axis=0) - jnp.diff(along * jnp.diff(u[1:-1]))

        cg: Any = jax.scipy.sparse.linalg.cg
        return cg(product, jnp.ones((n, n)), tol=1e-8, M=lambda r: r / diagonal)[0]

    ours = jax.jit(jax.grad(lambda k: (solve(solver, 1.0, k) ** 2).sum()))
    theirs, k = jax.jit(jax.grad(lambda k: (by_cg(k) ** 2).sum())), jnp.asarray(drops(solver))
    difference = float(jnp.abs(ours(k) - theirs(k)).max() / jnp.abs(theirs(k)).max())
    # A new k for each call keeps the solver from reusing its levels.
    fresh = (k * (1 + 1e-3 * count) for count in range(1, 99))
    times = race(lambda: np.asarray(ours(next(fresh))), lambda: np.asarray(theirs(next(fresh))), rounds=3)
    print(f"a gradient at {n}²: {times[1] / times[0]:.0f} times as fast as JAX's cg, and equal to {difference:.0e}")


if __name__ == "__main__":
    open_sides("1024²", [1024, 1024])
    open_sides("1024² axisymmetric", [1024, 1024], coordinates="axisymmetric")
    open_sides("64³", [64] * 3)
    open_sides("128³", [128] * 3)
    sampling()
    gradient()
    against_jax()
