import numpy as np
import pytest
import torch

import vcycle
from vcycle.torch import outflow, solve

SIDES = {"x_lower": {"dirichlet": 1}, "y": {"neumann": 0}}


def field(*shape, dtype=torch.float64):
    return torch.tensor(np.random.default_rng(sum(shape)).uniform(1, 2, shape), dtype=dtype, requires_grad=True)


def make(**arguments):
    return vcycle.Solver([5, 4], layout="cell", boundary=SIDES, tolerance=1e-12, **arguments)


def test_gradients_pass_the_frameworks_own_check():
    solver = make(b=[2, 1], g="u^3")
    assert torch.autograd.gradcheck(lambda f, k, c: solve(solver, f, k, c), (field(5, 4), field(2, 5, 4), field()))
    assert torch.autograd.gradcheck(lambda a, b: outflow(solver, "x_upper", 1, [a, b]), (field(5, 4), field(4)))


def test_solves_in_one_graph_or_batch_do_not_disturb_each_other():
    solver, both = make(k=3), field(2, 5, 4)
    assert torch.autograd.gradcheck(lambda k: solve(solver, solve(solver, 1, k[0]), k[1]) * solve(solver, k[0]), both)
    assert np.allclose(solve(solver, 1, both)[1].detach(), make(k=both[1].detach().numpy()).solve(1).u)
    assert np.allclose(solve(solver, 1), solver.solve(1).u) and solve(solver, both[:0]).shape == (0, 5, 4)


def test_single_precision_keeps_its_type_and_its_accuracy():
    single, double = field(5, 4, dtype=torch.float32), field(5, 4)
    for k in single, double:
        u = solve(make(), 1, k)
        u.sum().backward()
        assert u.dtype == k.grad.dtype == k.dtype
    assert np.allclose(single.grad, double.grad, rtol=1e-4, atol=1e-6)


def test_a_failed_solve_raises():
    with pytest.raises(vcycle.ConvergenceError):
        solve(vcycle.Solver([90, 90], max_iterations=1), 1, field())
