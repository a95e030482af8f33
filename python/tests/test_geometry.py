import pickle

import numpy as np
import pytest

import vcycle


def test_a_moving_sphere_on_a_stretched_axisymmetric_grid_keeps_its_charge():
    def sphere(height):
        return [{"name": "ball", "shape": f"hypot(x, y - {height}) - 0.2", "boundary": {"dirichlet": 5}}]

    solver = vcycle.Solver([80, 120], coordinates="axisymmetric", x_edges="s * (1 + s) / 2", layout="cell")
    r, z = solver.coordinates()
    assert r[0, 0] == pytest.approx(0.25 * (1 / 80 + 1 / 80**2))
    for height in (0.4, 0.55):
        solver.update(body=sphere(height), boundary={"all": {"dirichlet": f"1 / hypot(x, y - {height})"}})
        solution, distance = pickle.loads(pickle.dumps(solver)).solve(), np.hypot(r, z - height)
        assert np.abs(solution.u - 1 / distance)[distance > 0.2].max() < 0.01
        assert solver.outflow(0, solution)["ball"] == pytest.approx(-4 * np.pi, rel=2e-3)
        assert np.abs(solver.gradient(solution)[0] + r / distance**3)[distance > 0.3].max() < 0.05


def test_a_jump_and_listed_edges_give_a_straight_line():
    edges = [0.0, 0.1, 0.5, 0.6, 2.0]
    u = vcycle.solve(np.zeros(4), x_edges=edges, boundary={"x": {"periodic": {"jump": 4}}}).u
    assert np.allclose(u - u[0], 2 * np.array(edges[:-1]))


def test_bad_geometry_is_refused_and_a_tiny_body_warns():
    pin = {"shape": "hypot(x - 0.3, y - 0.3) - 0.01", "boundary": {"dirichlet": 1}}
    for arguments, words in [
        ({"x_edges": [0, 2, 1, 3, 4]}, "increase"),
        ({"coordinates": "polar"}, "cylindrical"),
        ({"body": [{"shape": 1}]}, "a body must be"),
        ({"body": pin, "collocation": {"uxx": 1, "uyy": 1}}, "body cannot be used"),
    ]:
        with pytest.raises(vcycle.InputError, match=words):
            vcycle.Solver([4, 4], **arguments)
    with pytest.warns(UserWarning, match="too small"):
        vcycle.solve(1, cells=[4, 4], body=pin)


def test_an_axisymmetric_grid_has_no_z():
    with pytest.raises(vcycle.InputError, match="z is called y"):
        vcycle.solve("hypot(x, z)", cells=[8, 8], layout="cell", coordinates="axisymmetric")
