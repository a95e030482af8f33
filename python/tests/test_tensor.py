"""A full tensor k."""

import pickle

import numpy as np
import pytest

import vcycle


def test_a_tensor_takes_fields_of_every_kind_and_its_flux_has_the_cross_terms():
    k = {"xx": np.full((30, 20), 4.0), "yy": "3", "xy": lambda x, y: 1.5 + 0 * x}
    solver = vcycle.Solver(k=k, layout="cell", boundary={"all": {"dirichlet": "x + 2 * y"}}, tolerance=1e-12)
    solver = pickle.loads(pickle.dumps(solver))
    x, y = solver.coordinates()
    solution = solver.solve()
    assert np.abs(solution.u - (x + 2 * y)).max() < 1e-10 and solution.report.krylov == "cg"
    assert solver.outflow(0, solution)["x_lower"] == pytest.approx(4 + 1.5 * 2)
    solver.update(k={"xx": 4, "yy": 3})
    assert solver.outflow(0, solver.solve())["x_lower"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("k", "words"),
    [
        ({}, "needs its entries"),
        ({"xx": 1, "xy": 0.5}, "needs yy"),
        ({"xx": 1, "yy": 1, "yx": 0.5}, 'unknown entry "yx"'),
        ({"xx": 1, "yy": 1, "xy": np.eye(9)}, r"k.xy is 1 at index \[0, 0\].*positive definite"),
        ({"xx": "1 + u", "yy": 1, "xy": 0.5}, "depend on u"),
    ],
)
def test_a_bad_tensor_is_refused(k, words):
    with pytest.raises(vcycle.InputError, match=words):
        vcycle.solve(1, cells=[8, 8], k=k)
