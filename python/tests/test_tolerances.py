"""The absolute tolerance."""

import pickle

import pytest

import vcycle


@pytest.mark.parametrize("equation", [{}, {"collocation": {"uxx": -1, "uyy": -1}}])
def test_an_absolute_tolerance_is_kept_and_can_be_changed_for_one_solve(equation):
    solver = pickle.loads(pickle.dumps(vcycle.Solver([64, 64], absolute_tolerance=1e-2, **equation)))
    report = solver.solve(100).report
    assert report.converged and report.stop == "absolute_tolerance"
    assert 100 * report.history[-2] > 1e-2 > 95 * report.residual
    assert solver.solve(100, absolute_tolerance=0).report.stop == "tolerance"
    assert solver.solve(1e-3).report.iterations == 0
    with pytest.raises(vcycle.InputError, match="absolute_tolerance"):
        solver.solve(100, tolerance=0.5, absolute_tolerance=-1)
    assert solver.solve(100).report.history == report.history
