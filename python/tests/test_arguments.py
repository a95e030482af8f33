import copy
import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import bicg

import vcycle


def test_functions_and_broadcast_arrays_equal_their_expressions():
    grid = {"cells": [20, 14], "layout": "cell", "x_edges": "s^2"}
    robin = {"alpha": 1, "beta": 1, "value": "x + y"}
    by_text = vcycle.solve(
        "x * y", k="1 + x", c="y", boundary={"all": {"dirichlet": "x - y"}, "y_upper": {"robin": robin}}, **grid
    )
    solver = vcycle.Solver(
        **{**grid, "x_edges": np.square}, k=lambda x, y: 1 + x, boundary={"all": {"dirichlet": lambda x, y: x - y}}
    )
    x, y = solver.coordinates()
    solver.update(c=y, sides={"y_upper": {"robin": {**robin, "value": x + 1}}})
    solver = pickle.loads(pickle.dumps(solver))
    np.testing.assert_allclose(solver.solve(lambda x, y: x * y).u, by_text.u, atol=1e-9)


@pytest.mark.parametrize("layout", ["cell", "vertex"])
def test_a_function_gives_k_on_the_faces(layout):
    arguments = {"cells": [12, 9], "layout": layout, "boundary": {"y": "periodic"}}
    by_function = vcycle.solve("y", k_on_faces=[lambda x, y: 1 + x, lambda x, y: 2 + y], **arguments)
    np.testing.assert_allclose(by_function.u, vcycle.solve("y", k_on_faces=["1 + x", "2 + y"], **arguments).u)


def test_the_shape_follows_any_array_and_spacing_sets_the_box():
    solver = vcycle.Solver(k=np.ones((11, 5)), spacing=0.2, boundary={"y": {"neumann": 0}})
    assert solver.shape == (11, 5) and solver.solve(2).u.max() == pytest.approx(1)
    assert vcycle.solve(1, fixed={"where": np.eye(6, 7), "value": 2}, layout="cell").u.shape == (6, 7)
    with pytest.raises(vcycle.InputError, match="shape"):
        vcycle.solve(np.ones((5, 6)), k=np.ones((6, 5)))


def test_a_copy_shares_nothing():
    solver = vcycle.Solver([8, 8])
    before = solver.solve(1).u
    copy.copy(solver).update(k=10)
    assert np.array_equal(solver.solve(1).u, before)


def test_replacing_the_boundary_warns_of_dropped_sides_and_sides_keeps_them():
    solver = vcycle.Solver([8, 8], boundary={"y": {"dirichlet": 5}, "x_lower": {"dirichlet": 1}})
    solver.update(sides={"x_lower": {"dirichlet": 2}}, values_only=True)
    assert solver.solve().u[[4, 0], [0, 4]].tolist() == [5, 2]
    with pytest.warns(UserWarning, match="reset y_lower, y_upper"):
        solver.update(boundary={"x_lower": {"dirichlet": 2}})
    assert solver.solve().u[4, 0] == 0


def test_a_tolerance_holds_for_one_solve():
    solver = vcycle.Solver([64, 64])
    assert solver.solve(1, tolerance=1e-2).report.residual > 1e-5 > 1e-8 > solver.solve(1).report.residual


def test_the_version_the_reprs_and_unrelated_keys():
    assert vcycle.__version__.count(".") == 2
    solver = vcycle.Solver([4, 3], k=np.ones((5, 4)), g="u^3", cycle="w")
    assert repr(solver) == "Solver([4, 3], k=..., g='u^3', cycle='w')"
    assert repr(solver.solve(1)).startswith("<Solution of shape (5, 4): tolerance after")
    with pytest.raises(vcycle.InputError, match="the keys here are"):
        vcycle.Solver([4], viscosity=1)


def test_methods_that_need_the_transpose_work_where_it_exists():
    M = vcycle.Preconditioner([30, 20], k="1 + x", precision="double")
    u, info = bicg(M.operator, M.right_hand_side(1), M=M, rtol=1e-10)
    assert info == 0 and np.allclose(u, vcycle.solve(1, cells=[30, 20], k="1 + x").u.ravel(), atol=1e-8)
    with pytest.raises(NotImplementedError, match="symmetric"):
        vcycle.Preconditioner([8, 8], b=[1, 0]).rmatvec(np.ones(81))


@pytest.mark.parametrize("terms", [{}, {"g": "u^3"}, {"bounds": {"upper": 0.01}}])
def test_many_sources_give_what_each_gives_alone(terms):
    solver, sources = vcycle.Solver([30, 20], **terms), np.random.default_rng(0).random((5, 31, 21))
    for solution, f in zip(solver.solve_many(sources), sources, strict=True):
        np.testing.assert_allclose(solution.u, solver.solve(f).u, atol=1e-9)


def test_sources_are_stacked_along_the_first_axis():
    solver, f = vcycle.Solver([16, 16], layout="cell"), np.ones((16, 16))
    one, two = solver.solve_many(np.stack([f, 2 * f]))
    assert np.allclose(one.u, solver.solve(f).u) and np.allclose(two.u, 2 * one.u)
    for sources in (f, np.stack([f, f], axis=-1)):
        with pytest.raises(vcycle.InputError, match="stack"):
            solver.solve_many(sources)
