"""Solutions at any points, and point sources."""

import pickle

import numpy as np
import pytest

import vcycle

LAYOUTS = ["vertex", "cell"]
CABLE = [
    {"name": "core", "shape": "hypot(x, y) - 0.2", "boundary": {"dirichlet": 1}},
    {"name": "sheath", "shape": "0.9 - hypot(x, y)", "boundary": {"dirichlet": 0}},
]
SQUARE = {"lower": [-1, -1], "upper": [1, 1]}


def circle(radius, count=400):
    return radius * np.stack([np.cos(np.arange(count)), np.sin(np.arange(count))], axis=1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("cells_away", [0, 0.2, 1.5])
def test_the_field_is_right_up_to_an_electrode(layout, cells_away):
    errors = []
    for n in 75, 150, 300:
        solver, radius = vcycle.Solver([n, n], layout=layout, body=CABLE, **SQUARE), 0.2 + cells_away * 2 / n
        found, exact = solver.sample(solver.solve(), circle(radius)), -circle(1 / radius) / np.log(4.5)
        assert found.u == pytest.approx(np.log(0.9 / radius) / np.log(4.5), abs=8 / n**2)
        errors.append(np.linalg.norm(found.gradient - exact, axis=1).max() * radius * np.log(4.5))
    assert errors[1] < (0.02 if cells_away else 0.035) and errors[2] < 0.8 * errors[1] < 0.8**2 * errors[0]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_flow_round_a_cylinder_is_right_up_to_its_wall(layout):
    exact, rod = "x * (1 + 0.09 / (x^2 + y^2))", {"shape": "hypot(x, y) - 0.3", "boundary": {"neumann": 0}}
    solver = vcycle.Solver([120, 120], layout=layout, body=rod, boundary={"all": {"dirichlet": exact}}, **SQUARE)
    points = circle(0.3001)
    found, z = solver.sample(solver.solve(), points), points @ [1, 1j]
    assert found.u == pytest.approx((z + 0.09 / z).real, abs=1e-3)
    assert found.gradient @ [1, -1j] == pytest.approx(1 - 0.09 / z**2, abs=0.05)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_smooth_fields_are_second_order_up_to_the_sides(layout, dimensions):
    points, wave, errors = np.random.default_rng(1).random((3000, dimensions)), [2, 3, 1][:dimensions], []
    points[:20] = points[:20].round()
    for n in 20, 40:
        solver = vcycle.Solver([n] * dimensions, layout=layout, x_edges="s * (1 + s) / 2", k="1 + x + y^2")
        u = np.sin(sum(a * x for a, x in zip(wave, solver.coordinates(), strict=True)))
        found = solver.sample(u, points)
        slopes = np.cos(points @ wave)[:, None] * wave
        errors.append([np.abs(found.u - np.sin(points @ wave)).max(), np.abs(found.gradient - slopes).max()])
    assert np.all(np.divide(*errors) > 3.2) and max(errors[1]) < 0.03


def test_layers_foils_gaps_and_seams_keep_their_own_fields():
    sides = {"x_lower": {"dirichlet": 1}, "y": {"neumann": 0}}
    solver = vcycle.Solver([10, 3], layout="cell", k="where(x < 0.5, 1, 9)", boundary=sides)
    found = solver.sample(solver.solve(), [[0.49, 0.3], [0.51, 1]])
    assert found.u == pytest.approx([0.118, 0.098]) and found.gradient[:, 0] == pytest.approx([-1.8, -0.2])

    foil = {"shape": "abs(x - 0.42) - 0.001", "boundary": {"dirichlet": 3}}
    solver = vcycle.Solver(
        [10, 3], body=[foil, {"shape": "abs(x - 0.6) - 0.17", "boundary": {"dirichlet": 4}}], boundary=sides
    )
    found = solver.sample(solver.solve(), [[0.418, 0.3], [0.42, 0.3], [0.4255, 0.3], [0.6, 0.3]])
    assert found.u == pytest.approx([1 + 2 * 0.418 / 0.419, 3, 3.5, 4], abs=1e-5)
    assert found.gradient[:, 0] == pytest.approx([2 / 0.419, 0, 1 / 0.009, 0], rel=1e-3)

    for layout in LAYOUTS:
        solver = vcycle.Solver([7], layout=layout, boundary={"x": {"periodic": {"jump": 2}}})
        x = np.linspace(-2.1, 3, 50)
        found = solver.sample(solver.solve(), x)
        assert np.ptp(found.u - 2 * x) < 1e-7 and found.gradient == pytest.approx(2)


def test_gradients_have_physical_components():
    solver = vcycle.Solver(
        [40, 80], lower=[1, 0], upper=[2, 2 * np.pi], coordinates="cylindrical", boundary={"y": "periodic"}
    )
    found = solver.sample("x * cos(y)", [[1.5, 1.0], [1.2, -0.01]])
    assert found.gradient == pytest.approx(np.array([[np.cos(1), -np.sin(1)], [1, 0.01]]), abs=2e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_point_sources_are_the_transpose_of_sampling(layout):
    rng = np.random.default_rng(2)
    grounded = [body | {"boundary": {"dirichlet": 0}} for body in CABLE]
    solver = vcycle.Solver([30, 40], layout=layout, body=grounded, k="1 + 5 * (x > 0.5)", **SQUARE)
    points, rates, u = (
        circle(1, 300) * rng.uniform(0.2, 0.89, (300, 1)),
        rng.normal(size=300),
        rng.normal(size=solver.shape),
    )
    assert (solver.point_sources(points, rates) * u).sum() * 4 / 1200 == pytest.approx(
        rates @ solver.sample(u, points).u
    )
    # A share ln(0.9 / r) / ln(4.5) of a source drains into the core, by reciprocity.
    solver = vcycle.Solver([120, 120], layout=layout, body=grounded, **SQUARE)
    f = solver.point_sources([[0.3, 0.4]], 2)
    assert solver.outflow(f, solver.solve(f))["core"] == pytest.approx(2 * np.log(1.8) / np.log(4.5), rel=1e-3)


def test_a_source_keeps_its_rate_at_a_corner_on_an_axis_and_beside_a_wall():
    rod = {"shape": "hypot(x - 0.5, y - 0.5) - 0.2", "boundary": {"neumann": 0}}
    for layout in LAYOUTS:
        solver = vcycle.Solver([20, 20], layout=layout, coordinates="axisymmetric", body=rod)
        f = solver.point_sources([[0, 0.3], [1, 1], [0.701, 0.5]], [1, 2, 4])
        assert sum(solver.outflow(f, solver.solve(f)).values()) == pytest.approx(7)


def test_bad_points_are_named_and_an_update_is_followed():
    solver = vcycle.Solver([20, 20], body=CABLE, **SQUARE)
    solution = solver.solve()
    for points, message in ([[0, 1.1]], "inside the box"), ([[np.nan, 0]], "finite"), ([[0, 0, 0]], "shape"):
        with pytest.raises(vcycle.InputError, match=message):
            solver.sample(solution, points)
    with pytest.raises(vcycle.InputError, match='source 1 lies inside the body "core"'):
        solver.point_sources([[0.5, 0], [0, 0]], [1, 1])
    assert solver.sample(solution, np.empty((0, 2))).gradient.shape == (0, 2)
    solver.update(body=[CABLE[0] | {"boundary": {"dirichlet": 5}}, CABLE[1]], values_only=True)
    assert pickle.loads(pickle.dumps(solver)).sample(solution, [0, 0]).u == solver.sample(solution, [0, 0]).u == [5]
