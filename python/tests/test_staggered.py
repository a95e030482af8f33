"""A layout for each axis, as the components of a staggered velocity have."""

import functools
import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

import vcycle

MIXED = [
    layouts for d in (2, 3) for layouts in itertools.product(("vertex", "cell"), repeat=d) if len(set(layouts)) > 1
]


def second_difference(cells, layout):
    """Minus the second derivative at the unknowns of a unit interval with u = 0 at both ends."""
    diagonal = np.full(cells - (layout == "vertex"), 2.0)
    diagonal[[0, -1]] += layout == "cell"
    return cells**2 * sparse.diags([-1.0, diagonal, -1.0], [-1, 0, 1], shape=2 * diagonal.shape)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("layouts", MIXED)
def test_a_viscous_step_matches_a_direct_solve(layouts, backend):
    cells = [70, 21] if len(layouts) == 2 else [17, 12, 14]
    solver = vcycle.Solver(cells, layout=layouts, c=30, backend=backend, tolerance=1e-10, fallback=False)
    assert solver.shape == tuple(n + (layout == "vertex") for n, layout in zip(cells, layouts, strict=True))
    f = np.random.default_rng(0).normal(size=solver.shape)
    inner = tuple(slice(1, -1) if layout == "vertex" else slice(None) for layout in layouts)
    matrix = functools.reduce(lambda a, b: sparse.kronsum(b, a), map(second_difference, cells, layouts))
    exact = spsolve((matrix + 30 * sparse.eye(matrix.shape[0])).tocsc(), f[inner].ravel())
    solution = solver.solve(f)
    assert np.abs(solution.u[inner].ravel() - exact).max() < 1e-8 * np.abs(exact).max()
    assert solution.report.iterations <= 8 and solution.report.backend == backend


@pytest.mark.parametrize("layouts", MIXED[:2])
@pytest.mark.parametrize("form", ["points", "faces", "stretched", "tensor", "body"])
def test_every_kind_of_side_is_second_order(layouts, form):
    # With k = 1 + x, the solution is exp(x) cos(y).
    exact, xy = "exp(x) * cos(y)", 0.3 * (form == "tensor")
    along_x, along_y = f"exp(x) * ((1 + x) * cos(y) - {xy} * sin(y))", f"exp(x) * ({xy} * cos(y) - (1 + x) * sin(y))"
    sides = {
        "all": {"dirichlet": exact},
        "x_upper": {"neumann": along_x},
        "y_upper": {"robin": {"alpha": 2, "beta": 1, "value": f"2 * {exact} + {along_y}"}},
    }
    terms = {
        "points": {"k": "1 + x"},
        "faces": {"k_on_faces": [lambda x, y: 1 + x] * 2},
        "stretched": {"k": "1 + x", "x_edges": "(s + s^2) / 2", "y_edges": "sin(s)"},
        "tensor": {"k": {"xx": "1 + x", "yy": "1 + x", "xy": xy}},
        "body": {"k": "1 + x", "body": {"shape": "hypot(x - 0.4, y - 0.5) - 0.21", "boundary": {"dirichlet": exact}}},
    }[form]
    errors = []
    for n in (32, 128):
        solver = vcycle.Solver([n, n], layout=layouts, boundary=sides, tolerance=1e-11, **terms)
        x, y = solver.coordinates()
        u = solver.solve(f"exp(x) * ({2 * xy} * sin(y) - cos(y))").u
        errors.append(np.abs(u - np.exp(x) * np.cos(y)).max())
    assert errors[1] < 2e-4 and errors[0] / errors[1] > 11


def test_the_cells_follow_from_an_array_and_a_pickle_keeps_the_layouts():
    solver = vcycle.Solver(k=np.ones((9, 6)), layout=["vertex", "cell"], boundary={"y": "periodic"})
    x, y = pickle.loads(pickle.dumps(solver)).coordinates()
    assert np.allclose(x.ravel(), np.arange(9) / 8) and np.allclose(y.ravel(), (np.arange(6) + 0.5) / 6)
    assert np.allclose(solver.solve(2).u, x * (1 - x) + 0 * y)


@pytest.mark.parametrize("layout", [[], ["cell"], ["cell"] * 3, ["cell", "edge"]])
def test_a_bad_list_is_refused(layout):
    with pytest.raises(vcycle.InputError, match="layout"):
        vcycle.Solver([8, 8], layout=layout)
