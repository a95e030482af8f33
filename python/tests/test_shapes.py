"""The cells that follow from the arguments' shapes."""

import pickle

import numpy as np
import pytest

import vcycle

K = 1 + np.random.default_rng(0).random((8, 6))


class Foreign:
    """An array of another library, which offers NumPy nothing but its protocol."""

    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values


@pytest.mark.parametrize(
    ("layout", "boundary", "faces"),
    [
        ("cell", {}, [(9, 6), (8, 7)]),
        ("cell", {"y": "periodic"}, [(9, 6), (8, 6)]),
        ("cell", {}, [(9, 1), (7,)]),
        ("vertex", {}, [(7, 6), (8, 5)]),
        ("vertex", {"x": "periodic"}, [(8, 6), (8, 5)]),
        ("vertex", {}, [(), (8, 5)]),
    ],
)
@pytest.mark.parametrize("wrap", [np.asarray, Foreign])
def test_k_on_faces_gives_the_cells(layout, boundary, faces, wrap):
    grid = {"layout": layout, "boundary": boundary}
    found = vcycle.solve(1, k_on_faces=[wrap(np.full(shape, 2.0)) for shape in faces], **grid)
    np.testing.assert_allclose(found.u, vcycle.solve(np.ones((8, 6)), k=2, **grid).u, atol=1e-9)


def test_faces_along_one_axis():
    assert vcycle.Solver(k_on_faces=np.ones(9), layout="cell").shape == (8,)
    assert vcycle.Solver(k_on_faces=[[1.0] * 9]).shape == (10,)


@pytest.mark.parametrize("wrap", [Foreign, memoryview, np.ndarray.tolist])
@pytest.mark.parametrize(
    "arguments",
    [
        lambda wrap: {"k": wrap(K)},
        lambda wrap: {"k": [1, wrap(K)]},
        lambda wrap: {"c": wrap(K)},
        lambda wrap: {"b": [wrap(K), 0]},
        lambda wrap: {"fixed": {"where": wrap(K > 1.8), "value": 1}},
        lambda wrap: {"fields": {"rock": wrap(K)}, "k": "rock"},
        lambda wrap: {"body": [{"shape": wrap(1.8 - K), "boundary": {"dirichlet": 1}}]},
        lambda wrap: {"guess": wrap(K)},
    ],
)
def test_arrays_of_other_kinds_give_the_cells(arguments, wrap):
    assert np.array_equal(vcycle.solve(1, **arguments(wrap)).u, vcycle.solve(1, **arguments(np.asarray)).u)


def test_arrays_of_other_libraries_stack_and_broadcast():
    def solved(wrap):
        sides = {"x": {"dirichlet": wrap(K[:1])}}
        solver = vcycle.Solver(b=wrap(np.stack([K, K])), k=wrap(K[:, :1]), boundary=sides)
        return pickle.loads(pickle.dumps(solver)).solve(wrap(K[0])).u

    assert np.array_equal(solved(Foreign), solved(np.asarray))
