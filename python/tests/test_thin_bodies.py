"""Bodies that are thin, close to each other, flush with a side or across a seam."""

import warnings

import numpy as np
import pytest

import vcycle

LAYOUTS = ["vertex", "cell"]
CHANNEL = {"all": {"neumann": 0}, "x_lower": {"dirichlet": 1}, "x_upper": {"dirichlet": 0}}
pytestmark = pytest.mark.filterwarnings("error")


def body(name, shape, **boundary):
    return {"name": name, "shape": shape, "boundary": boundary}


def flows(cells, bodies, f=0, **arguments):
    solver = vcycle.Solver(cells, body=bodies, tolerance=1e-10, **arguments)
    found = solver.outflow(f, solver.solve(f))
    if f == 0:
        assert abs(sum(found.values())) <= 1e-7 * max(1, *map(abs, found.values()))
    return found


def shell(rng, dimensions, cells):
    """A tilted box or a ball with a random centre and a wall of 0.01 to 2 cells, and the level of its middle."""
    centre, turn = rng.uniform(0.46, 0.54, dimensions), np.linalg.qr(rng.normal(size=(dimensions, dimensions)))[0]
    along = ["+".join(f"({a})*({x}-{c})" for a, x, c in zip(row, "xyz", centre, strict=False)) for row in turn]
    if rng.random() < 0.5:
        level = f"sqrt({'+'.join(f'({s})^2' for s in along)}) - 0.3"
    else:
        level = f"abs({along[0]})"
        for s in along[1:]:
            level = f"max({level}, abs({s}))"
        level += " - 0.21"
    return f"abs({level}) - {0.5 * 0.01 * 200 ** rng.random() / cells}", level


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("dimensions", "cells", "count"), [(2, 40, 25), (3, 18, 4)])
def test_closed_shells_leak_nothing(layout, dimensions, cells, count):
    rng = np.random.default_rng(cells)
    for _ in range(count):
        shape, level = shell(rng, dimensions, cells)
        grid = {"cells": [cells] * dimensions, "layout": layout, "tolerance": 1e-11}
        grounded = vcycle.solve(0, body=body("can", shape, dirichlet=0), boundary={"all": {"dirichlet": 1}}, **grid)
        inside = vcycle.solve(0, fixed={"where": 1, "value": level}, **grid).u < 0
        assert np.abs(grounded.u[inside]).max() < 1e-9, shape
        core = body("core", f"({level}) + 0.13", dirichlet=1)
        found = flows(grid["cells"], [core, body("can", shape, neumann=0)], layout=layout)
        assert abs(found["core"]) < 1e-7, shape


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("cells_thick", [0, 0.2, 1])
def test_a_foil_round_a_wire_has_the_charge_of_a_coaxial_line(layout, cells_thick):
    half = cells_thick / 64
    bodies = [
        body("wire", "hypot(x, y) - 0.2", dirichlet=1),
        body("foil", f"abs(hypot(x, y) - 0.6) - {half}", dirichlet=0),
    ]
    found = flows([64, 64], bodies, layout=layout, lower=[-1, -1], upper=[1, 1])
    assert found["foil"] == pytest.approx(2 * np.pi / np.log((0.6 - half) / 0.2), rel=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("half", [1e-4, 0.004, 0.02])
def test_a_thin_insulating_wall_along_the_flow_takes_only_its_own_width(layout, half):
    tilt = "(y - 0.4037 - 0.25 * x)"
    wall = body("wall", f"abs{tilt} / hypot(1, 0.25) - {half}", neumann=0)
    solver = vcycle.Solver([48, 48], layout=layout, body=wall, boundary={"all": {"dirichlet": "x + 0.25 * y"}})
    solution, (x, y) = solver.solve(), solver.coordinates()
    outside = np.abs(y - 0.4037 - 0.25 * x) > 1.04 * half
    assert np.abs(solution.u - x - 0.25 * y)[outside].max() < 0.6 / 48


@pytest.mark.parametrize("layout", LAYOUTS)
def test_walls_that_overlap_or_are_tilted_close_a_channel(layout):
    low = body("low", "max(abs(x - 0.5) - 0.1, y - 0.511)", neumann=0)
    high = body("high", "max(abs(x - 0.5) - 0.1, 0.507 - y)", neumann=0)
    tilted = body("wall", "abs(x - 0.503 + 0.25*(y - 0.5)) - 0.5/50", neumann=0)
    for bodies in [low, high], [tilted]:
        assert abs(flows([50, 50], bodies, layout=layout, boundary=CHANNEL)["x_upper"]) < 1e-8


@pytest.mark.parametrize("layout", LAYOUTS)
def test_gaps_narrower_than_a_cell_carry_their_flow(layout):
    a, b, e = 0.2, 0.3, 0.095
    core = body("core", f"hypot(x - 0.5027 - {e}, y - 0.5) - {a}", dirichlet=1)
    found = flows([100, 100], [core, body("sheath", f"{b} - hypot(x - 0.5027, y - 0.5)", dirichlet=0)], layout=layout)
    assert found["sheath"] == pytest.approx(2 * np.pi / np.arccosh((a * a + b * b - e * e) / (2 * a * b)), rel=0.01)
    plate = body("plate", "abs(x - 0.303) - 0.3", dirichlet=0)
    assert flows([20, 4], [plate], layout=layout, k=2, boundary=CHANNEL)["plate"] == pytest.approx(2 / 0.003)
    robin = CHANNEL | {"x_lower": {"robin": {"alpha": 1, "beta": 0.5, "value": 1}}}
    assert flows([20, 4], [plate], layout=layout, k=2, boundary=robin)["plate"] == pytest.approx(1 / 0.5015)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_duct_may_be_flush_with_the_box(layout):
    solid = body("solid", "-max(abs(x - 0.5) - 0.5, abs(y - 0.5) - 0.25)", neumann=0)
    assert flows([32, 32], [solid], layout=layout, boundary=CHANNEL)["x_upper"] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("condition", [{"neumann": 0}, {"dirichlet": 0.3}, {"floating": 0.5}])
def test_a_body_goes_on_across_a_seam(layout, condition):
    sides = {"x": "periodic", "y_lower": {"dirichlet": 1}}
    discs = [body("disc", f"hypot(x - {x}, y - 0.5) - 0.3013", **condition) for x in (0.1, 0.5, 1.0)]
    found = [flows([60, 60], [disc], layout=layout, boundary=sides)["y_upper"] for disc in discs]
    assert found == pytest.approx([found[1]] * 3, rel=1e-7)


def test_a_mask_has_one_inside():
    mask = np.zeros((40, 8), bool)
    mask[20:] = True
    sides = {"all": {"neumann": 0}, "x_lower": {"dirichlet": 0}}
    for shape in mask, "x > 0.5":
        u = vcycle.solve(0, cells=[40, 8], layout="cell", body=body("plate", shape, dirichlet=1), boundary=sides).u
        assert u[:, 3] == pytest.approx(np.minimum((np.arange(40) + 0.5) / 20, 1), abs=1e-6)
    found = flows([8, 40], [body("solid", mask.T, neumann=0)], layout="cell", boundary=CHANNEL)
    assert found["x_upper"] == pytest.approx(0.5)


@pytest.mark.parametrize("rubbish", [np.nan, np.inf, -1, 0, 1e30])
def test_coefficients_may_be_anything_inside_an_electrode(rubbish):
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, 41)], indexing="ij")
    inside, core = np.hypot(x - 0.5, y - 0.5) < 0.21, [body("core", "hypot(x - 0.5, y - 0.5) - 0.21", dirichlet=1)]
    terms = {"k": 1 + x, "c": y, "f": x * y}
    spoilt = {name: np.where(inside, rubbish, values) for name, values in terms.items()}
    found = []
    for fields, b in (terms, x), (spoilt, np.where(inside, rubbish, x)):
        solver = vcycle.Solver([40, 40], body=core, k=fields["k"], c=fields["c"], b=[b, 0], tolerance=1e-11)
        found.append(solver.outflow(fields["f"], solver.solve(fields["f"]))["core"])
    assert found[1] == pytest.approx(found[0], rel=1e-9)


def test_a_value_changes_on_the_same_levels_and_a_shape_does_not():
    solver = vcycle.Solver([32, 32], body=[body("a", "hypot(x - 0.5, y - 0.5) - 0.2", dirichlet=1)])
    before = solver.solve().u
    solver.update(body=[body("a", "hypot(x - 0.5, y - 0.5) - 0.2", dirichlet=2)], values_only=True)
    assert solver.solve().u == pytest.approx(2 * before, abs=1e-7)
    with pytest.raises(vcycle.InputError, match="a shape"):
        solver.update(body=[body("a", "hypot(x - 0.5, y - 0.5) - 0.3", dirichlet=2)], values_only=True)


def test_what_the_grid_cannot_show_is_named():
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, 33)], indexing="ij")
    with pytest.warns(UserWarning, match='"foil".*an array cannot show'):
        vcycle.solve(
            1, cells=[32, 32], body=body("foil", np.abs(np.hypot(x - 0.5, y - 0.5) - 0.3) - 0.002, dirichlet=0)
        )
    pinned = "min(hypot(x - 0.3, y - 0.3) - 0.1, hypot(x - 0.703, y - 0.703) - 0.004)"
    with pytest.warns(UserWarning, match='a part of the body "pins" near index'):
        vcycle.solve(1, cells=[32, 32], body=body("pins", pinned, dirichlet=0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        vcycle.solve(1, cells=[32, 32], body=body("disc", np.hypot(x - 0.5, y - 0.5) - 0.3, dirichlet=0))


def test_the_flows_balance_where_an_inlet_overlaps_an_electrode_or_a_fixed_point_lies_in_one():
    electrode = {"shape": "hypot(x - 0.75, y - 0.5) - 0.25", "boundary": {"dirichlet": 0.5}}
    inlet = {"shape": "hypot(x - 0.375, y - 0.75) - 0.25", "boundary": {"neumann": 0.5}}
    pin = {"where": "hypot(x - 0.78, y - 0.43) < 0.02", "value": 2}
    for terms in {"body": [electrode, inlet]}, {"body": electrode, "fixed": pin}:
        solver = vcycle.Solver([9, 7], boundary={"y": "periodic"}, tolerance=1e-12, **terms)
        assert abs(sum(solver.outflow(0, solver.solve()).values())) < 1e-10
