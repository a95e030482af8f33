import numpy as np
import pytest
from scipy.optimize import brentq

import vcycle


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_wall_whose_k_rises_with_u_radiates_what_it_conducts(backend):
    sides = {"x_lower": {"dirichlet": 900}, "x_upper": {"neumann": "-sigma * (u^4 - 293^4)"}}
    solver = vcycle.Solver(400, k="1 + 0.01 * u", boundary=sides, fields={"sigma": 5.67e-8}, backend=backend)
    solution = solver.solve()
    surface = brentq(lambda t: 900 - t + 0.005 * (900**2 - t**2) - 5.67e-8 * (t**4 - 293**4), 293, 900)
    assert solution.u[-1] == pytest.approx(surface, abs=1e-3)
    assert solver.fluxes(0, solution).outflow["x_upper"] == pytest.approx(5.67e-8 * (surface**4 - 293**4), rel=1e-5)


def test_a_named_field_serves_every_expression_and_can_be_updated():
    kappa = np.random.default_rng(0).uniform(0, 50, (30, 20))
    solver = vcycle.Solver(kappa.shape, layout="cell", g="kappa * u", fields={"kappa": kappa})
    for values in (kappa, 2 * kappa[::-1]):
        solver.update(fields={"kappa": values})
        np.testing.assert_allclose(solver.solve("kappa").u, vcycle.solve(values, layout="cell", c=values).u, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"c": "u"}, "c: may not depend on u"),
        ({"k": "1 + u", "method": "monotone"}, "does not cover a k that depends on u"),
        ({"fields": {"pi": 3}}, "already has a meaning"),
    ],
)
def test_misplaced_terms_are_refused_by_name(arguments, words):
    with pytest.raises(vcycle.InputError, match=words):
        vcycle.solve(1, cells=8, **arguments)
