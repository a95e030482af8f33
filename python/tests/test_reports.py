import pickle
from pathlib import Path

import numpy as np
import pytest

import vcycle


def test_the_error_estimate_is_near_the_error():
    f = np.random.default_rng(0).standard_normal((90, 70))
    rough, tight = (vcycle.solve(f, k="1 + x", tolerance=tolerance) for tolerance in (1e-5, 0))
    assert 0.1 < rough.report.error_estimate / np.abs(rough.u - tight.u).max() < 10


def test_input_without_effect_raises_a_warning_at_the_callers_line():
    with pytest.warns(UserWarning, match="covers no point") as caught:
        vcycle.solve(1, cells=[8, 8], fixed={"where": "x > 2", "value": 1})
    assert caught[0].filename == __file__


def test_pickles_of_the_first_release_open_and_solve():
    solver, solution, collocated = pickle.loads(Path(__file__).with_name("version1.pickle").read_bytes())
    np.testing.assert_allclose(solver.solve(1).u, solution.u, atol=1e-9)
    assert solution.report.converged
    assert np.isnan(solution.report.error_estimate)
    assert collocated.spline(0.3) == pytest.approx(0.3 * (0.3 - 1))
