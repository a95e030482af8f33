"""Floating bodies, open sides and capacitance matrices, against exact solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, exp1

import vcycle

SQUARE = {"lower": [-1, -1], "upper": [1, 1]}
OPEN = {"all": "open"}
pytestmark = pytest.mark.filterwarnings("error")


def body(name, shape, **boundary):
    return {"name": name, "shape": shape, "boundary": boundary}


def cable(half, charge):
    ring = body("ring", f"abs(hypot(x, y) - 0.55) - {half}", floating=charge)
    return [body("core", "hypot(x, y) - 0.2", dirichlet=1), ring, body("sheath", "0.9 - hypot(x, y)", dirichlet=0)]


def gap_capacitances(half):
    return 2 * np.pi / np.log((0.55 - half) / 0.2), 2 * np.pi / np.log(0.9 / (0.55 + half))


@pytest.mark.parametrize(("backend", "layout"), [("cpu", "vertex"), ("cpu", "cell"), ("gpu", "cell")])
@pytest.mark.parametrize(("half", "charge"), [(0.05, 0), (0.001, 3)])
def test_a_floating_ring_in_a_cable(backend, layout, half, charge):
    solver = vcycle.Solver([150, 150], body=cable(half, charge), layout=layout, backend=backend, **SQUARE)
    first, second = solver.solve(), solver.solve()
    inner, outer = gap_capacitances(half)
    assert solver.sample(first, [[0.55, 0]]).u[0] == pytest.approx((inner + charge) / (inner + outer), abs=1e-4)
    found = solver.outflow(0, first)
    assert found["ring"] == pytest.approx(-charge, abs=1e-6) and abs(sum(found.values())) < 1e-5
    assert second.u == pytest.approx(first.u, abs=1e-6) and second.report.iterations <= 16
    assert first.report.backend == backend and len(first.report.history) == first.report.iterations + 1


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_capacitance_matrix_of_a_cable_ignores_values_and_charges(backend):
    solver = vcycle.Solver([100, 100], body=cable(0.05, 2), backend=backend, **SQUARE)
    before, steps = solver.solve(1).u, []
    matrix, (a, b) = solver.capacitance(lambda iteration, _: steps.append(iteration)), gap_capacitances(0.05)
    assert matrix == pytest.approx(np.array([[a, -a, 0], [-a, a + b, -b], [0, -b, b]]), rel=1e-3, abs=1e-6)
    assert matrix == pytest.approx(matrix.T, abs=1e-6) and steps.count(0) == 3
    assert solver.solve(1).u == pytest.approx(before, abs=1e-6)


def test_floating_plates_in_an_insulated_box_need_charges_that_balance():
    def plates(second):
        return [body("a", "abs(x - 0.203) - 0.001", floating=2), body("b", "0.8 - x", floating=second)]

    solver = vcycle.Solver([40, 5], body=plates(-2), k=4, boundary={"all": {"neumann": 0}})
    u = solver.solve().u[:, 2]
    assert u[0] - u[-1] == pytest.approx(2 * 0.596 / 4)
    solver.update(body=plates(-1), values_only=True)
    with pytest.raises(vcycle.InputError, match="cannot balance"):
        solver.solve()


def test_a_lattice_of_perfect_conductors_has_rayleighs_conductivity():
    sides, share = {"x": {"periodic": {"jump": -1}}, "y": "periodic"}, np.pi * 0.09
    for x in 0.5, 0.1:
        solver = vcycle.Solver([60, 60], body=body("rod", f"hypot(x - {x}, y - 0.5) - 0.3", floating=0), boundary=sides)
        flow = solver.fluxes(0, solver.solve()).faces[0][round(60 * (x + 0.5)) % 60].mean()
        assert flow == pytest.approx(1 + 2 * share / (1 - share - 0.305827 * share**4), rel=1e-3)


def test_a_floating_plate_in_an_electrolyte_follows_grahames_equation():
    plate = body("plate", "x - 1e-4", floating=30)
    solver = vcycle.Solver(
        [2000], upper=[12], x_edges="12 * s^2", body=plate, g="sinh(u)", boundary={"x_lower": {"neumann": 0}}
    )
    assert solver.solve().u[0] == pytest.approx(brentq(lambda u: 2 * np.sinh(u / 2) - 30, 0, 20), abs=2e-3)


def test_a_floating_body_behind_a_poor_conductor_finds_its_level():
    k = "where(abs(x - 0.5) < 0.3, 1, 1e-9)"
    sides = {"x_lower": {"dirichlet": 1}, "y": {"neumann": 0}}
    ball = body("ball", "hypot(x - 0.5, y - 0.5) - 0.1", floating=0)
    assert vcycle.solve(0, cells=[40, 40], layout="cell", k=k, body=ball, boundary=sides).u[20, 20] == pytest.approx(
        0.5, abs=1e-5
    )


def gaussian(kind, cells, layout, **arguments):
    """The largest error for an off-centre charge of 1 in a medium with k = 2."""
    centre, width = {"plane": [0.2, -0.1], "space": [0.2, -0.1, 0.15], "rings": [0, 0.2]}[kind], 0.2
    box = {"lower": [0, -1], "coordinates": "axisymmetric"} if kind == "rings" else {"lower": [-1] * len(centre)}
    shape = [cells, cells + cells // 4, cells][: len(centre)]
    solver = vcycle.Solver(shape, upper=[1.1] * len(centre), layout=layout, k=2, boundary=OPEN, **box, **arguments)
    r = np.sqrt(sum((x - c) ** 2 for x, c in zip(solver.coordinates(), centre, strict=True)) + 1e-20) / width
    f = np.exp(-(r**2)) / (np.sqrt(np.pi) * width) ** (2 if kind == "plane" else 3)
    exact = -(np.log(r * width) + exp1(r**2) / 2) / (4 * np.pi) if kind == "plane" else erf(r) / (8 * np.pi * r * width)
    solution = solver.solve(f)
    assert sum(solver.outflow(f, solution).values()) == pytest.approx(1, abs=0.02) and solution.report.iterations <= 24
    errors = np.abs(solution.u - exact)
    return errors.max(), errors[-1].max()


@pytest.mark.parametrize("layout", ["vertex", "cell"])
@pytest.mark.parametrize(("kind", "cells"), [("plane", 64), ("space", 32), ("rings", 64)])
def test_an_isolated_charge_is_second_order(kind, cells, layout):
    coarse, fine = (np.array(gaussian(kind, n, layout)) for n in (cells, 2 * cells))
    assert fine[0] < 8e-4 and 3.6 < coarse[0] / fine[0] < 4.4 and coarse[1] / fine[1] > 3


def test_open_sides_on_a_gpu_and_on_stretched_cells():
    assert gaussian("plane", 64, "cell", backend="gpu") == pytest.approx(gaussian("plane", 64, "cell"), abs=1e-8)
    coarse, fine = (gaussian("space", n, "vertex", x_edges="-1 + 1.5 * s + 0.6 * s^3")[0] for n in (24, 48))
    assert 3.5 < coarse / fine < 4.5


def test_an_isolated_sphere_has_its_capacitance():
    ball = body("ball", "hypot(hypot(x - 0.31, y + 0.2), z - 0.13) - 1", dirichlet=1)
    solver = vcycle.Solver([60] * 3, lower=[-2] * 3, upper=[2] * 3, body=ball, boundary=OPEN)
    assert solver.capacitance()[0, 0] == pytest.approx(4 * np.pi, rel=1e-3)


@pytest.mark.parametrize("layout", ["vertex", "cell"])
def test_bodies_and_dielectrics_in_open_space(layout):
    box = {"lower": [0, -2], "upper": [2, 2.5], "coordinates": "axisymmetric", "layout": layout, "boundary": OPEN}
    solver = vcycle.Solver([60, 135], body=body("ball", "hypot(x, y) - 1", floating=8 * np.pi), **box)
    solution = solver.solve()
    assert solver.sample(solution, [[0, 0], [1.5, 2], [2, 0]]).u == pytest.approx([2, 0.8, 1], rel=1e-3)
    assert solver.solve(guess=solution).report.iterations <= 4
    solver.update(body=body("ball", "hypot(x, y) - 0.5", dirichlet=1), k="1 + 3 * (hypot(x, y) < 1)")
    assert -solver.outflow(0, solver.solve())["ball"] == pytest.approx(4 * np.pi / 1.25, rel=5e-3)
    wire = body("wire", "hypot(x - 0.001, y) - 0.002", dirichlet=1)
    solver = vcycle.Solver([80, 80], lower=[-0.01] * 2, upper=[0.01] * 2, layout=layout, body=wire, boundary=OPEN)
    assert -solver.outflow(0, solver.solve())["wire"] == pytest.approx(-2 * np.pi / np.log(0.002), rel=1e-3)


BALL = "hypot(x - 0.5, y - 0.5) - 0.2"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boundary": {"x": "open"}}, "every side that has an area"),
        ({"boundary": OPEN, "cells": [9]}, "in 2D or 3D"),
        ({"boundary": OPEN, "k": "1 + x"}, "one positive constant"),
        ({"boundary": OPEN, "c": 1}, "c to be zero"),
        ({"boundary": OPEN, "b": [1, 0]}, "b to be zero"),
        ({"boundary": OPEN, "g": "u^3"}, "g to be zero"),
        ({"boundary": OPEN, "body": body("floor", "y - 0.2", dirichlet=0)}, "a gap between them"),
        ({"boundary": OPEN, "method": "enclosure"}, "open sides cannot be combined"),
        ({"boundary": {"all": {"floating": 0}}}, "only a body can"),
        ({"body": {"shape": BALL, "boundary": "open"}}, "needs a dirichlet"),
        ({"body": body("a", BALL, floating="x")}, "must be a number"),
        ({"body": body("a", BALL, floating=np.nan)}, "a finite charge"),
        ({"body": body("a", BALL, floating=0), "k": "1 + u^2"}, "a k that depends on u"),
        ({"body": body("a", "x - 0.3", floating=0)}, "touches the side"),
        ({"body": [body("a", BALL, floating=0), body("b", "0.6 - x", dirichlet=0)]}, 'touches the body "b"'),
    ],
)
def test_what_cannot_float_or_be_open_is_refused_by_name(arguments, message):
    with pytest.raises(vcycle.InputError, match=message):
        vcycle.solve(1, **({"cells": [20, 20]} | arguments))


def test_a_preconditioner_and_a_capacitance_say_what_they_need():
    with pytest.raises(vcycle.InputError, match="a preconditioner"):
        vcycle.Preconditioner([20, 20], boundary=OPEN)
    with pytest.raises(vcycle.InputError, match="needs a Dirichlet or a floating body"):
        vcycle.Solver([20, 20]).capacitance()
    with pytest.raises(vcycle.ConvergenceError):
        vcycle.Solver([90, 90], body=cable(0.05, 0), max_iterations=1, **SQUARE).capacitance()
