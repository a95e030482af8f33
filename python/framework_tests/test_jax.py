import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import vcycle
from vcycle.jax import outflow, solve

jax.config.update("jax_enable_x64", True)
SIDES = {"x_lower": {"dirichlet": 1}, "y": {"neumann": 0}}


def fields(count, shape=(9, 7)):
    return tuple(jnp.asarray(np.random.default_rng(seed).uniform(1, 2, shape)) for seed in range(count))


def make(**arguments):
    return vcycle.Solver([9, 7], layout="cell", boundary=SIDES, tolerance=1e-12, **arguments)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_gradients_pass_the_frameworks_own_check(wrap):
    solver, faces = make(b=[2, 1], g="u^3"), make(k_on_faces=[1, 1])
    check_grads(wrap(lambda f, k, c: solve(solver, f, k, c)), fields(3), 1, modes=["rev"])
    check_grads(wrap(lambda f, a, b: outflow(solver, "x_upper", f[0], [a, b[0, 0]])), fields(3), 1, modes=["rev"])
    check_grads(wrap(lambda a, b: solve(faces, 1.0, [a, b])), fields(1, (10, 7)) + fields(1, (9, 8)), 1, modes=["rev"])


def test_solves_in_one_graph_or_batch_do_not_disturb_each_other():
    solver, (f, a, b) = make(k=3), fields(3)
    before = solver.solve(f).u
    check_grads(
        jax.jit(lambda a, b: solve(solver, solve(solver, f, a), b) * solve(solver, a)), (a, b), 1, modes=["rev"]
    )
    assert np.array_equal(solver.solve(f).u, before) and np.allclose(solve(solver, f), before)
    slope = jax.grad(lambda k: (solve(solver, f, k) ** 2).sum())
    assert np.allclose(jax.jit(jax.vmap(slope))(jnp.stack([a, b])), np.stack([slope(a), slope(b)]))
    assert np.allclose(solve(solver, f, jnp.stack([a, b]))[1], make(k=b).solve(f).u)


def test_single_precision_keeps_its_type_and_its_accuracy():
    solver, (k,) = make(), fields(1)
    slope = jax.jit(jax.grad(lambda k: solve(solver, 1.0, k).sum()))
    found = slope(k.astype(np.float32))
    assert found.dtype == np.float32 and np.allclose(found, slope(k), rtol=1e-4, atol=1e-6)


def test_a_failed_solve_raises():
    solver = vcycle.Solver([90, 90], max_iterations=1)
    with pytest.raises(vcycle.ConvergenceError):
        jax.grad(lambda k: solve(solver, 1.0, k).sum())(2.0)
    with pytest.raises(Exception, match="did not converge"):
        jax.jit(jax.grad(lambda k: solve(solver, 1.0, k).sum()))(2.0).block_until_ready()
    with pytest.raises(vcycle.InputError, match="must broadcast"):
        solve(solver, jnp.ones((5, 5)))


def test_the_package_imports_neither_framework():
    subprocess.run(
        [sys.executable, "-c", "import sys, vcycle; assert not {'jax', 'torch'} & set(sys.modules)"], check=True
    )
