import _thread
import multiprocessing
import pickle
import threading

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import cg, spsolve

import vcycle

RNG = np.random.default_rng(1)
F = RNG.standard_normal((37, 24))
K = np.exp(RNG.standard_normal(F.shape))


def matrix(k):
    """The 2D cell-centred operator on the unit box with zero Dirichlet sides."""
    total = 0
    for axis, n in enumerate(k.shape):
        step = sparse.eye(n + 1, n) - sparse.eye(n + 1, n, k=-1)
        gradient = n * (
            sparse.kron(step, sparse.eye(k.shape[1])) if axis == 0 else sparse.kron(sparse.eye(k.shape[0]), step)
        )
        resistance = np.pad(0.5 / k, [(1, 1) if other == axis else (0, 0) for other in range(2)])
        faces = 1 / (np.delete(resistance, 0, axis) + np.delete(resistance, -1, axis))
        total = total + gradient.T @ sparse.diags(faces.ravel()) @ gradient
    return total.tocsc()


def direct(k, f):
    return spsolve(matrix(k), f.ravel()).reshape(f.shape)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_solve_equals_scipys_direct_solve(backend):
    solution = vcycle.solve(F, k=K, layout="cell", tolerance=1e-11, backend=backend)
    np.testing.assert_allclose(solution, direct(K, F), atol=1e-11)
    assert solution.report.backend == backend
    assert solution.report.iterations <= 15


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i1", "u8", "?", np.longdouble])
def test_arrays_of_any_type_and_order(dtype):
    f = np.abs(3 * F).astype(dtype)
    expected = direct(np.ones(F.shape), f.astype(float))
    for array in (f, np.asfortranarray(f), f[::-1].copy()[::-1], np.repeat(f, 2, axis=1)[:, ::2]):
        np.testing.assert_allclose(vcycle.solve(array, layout="cell").u, expected, atol=1e-8)


def test_updates_guesses_and_fluxes():
    solver = vcycle.Solver(F.shape, layout="cell", tolerance=1e-11)
    k = K.copy()
    solver.update(k=k)
    k *= 2
    solution = solver.solve(F)
    np.testing.assert_allclose(solution.u, direct(K, F), atol=1e-11)
    assert solver.solve(F, guess=solution).report.iterations == 0
    assert sum(solver.fluxes(F, solution).outflow.values()) == pytest.approx(F.mean())
    solver.update(boundary={"all": {"dirichlet": 2}}, values_only=True)
    np.testing.assert_allclose(solver.solve(F).u, solution.u + 2, atol=1e-8)
    assert "37 x 24" in str(solver)


def test_sides_fixed_points_and_convection():
    sides = {"y": "periodic", "x_lower": {"neumann": -2}, "x_upper": {"robin": {"alpha": 1, "beta": 1, "value": 3}}}
    fixed = {"where": "abs(x - 0.5) < 0.01", "value": "x"}
    solver = vcycle.Solver([20, 9], k=[2, 5], b=[3, 1], boundary=sides, fixed=fixed, tolerance=1e-12)
    assert solver.shape == (21, 9)
    np.testing.assert_allclose(solver.solve(3).u - solver.coordinates()[0], 0, atol=1e-10)


def test_the_preconditioner_serves_scipys_cg():
    preconditioner = vcycle.Preconditioner(F.shape, k=K, layout="cell", precision="double")
    np.testing.assert_allclose(preconditioner.operator @ F.ravel(), matrix(K) @ F.ravel())
    u, info = cg(matrix(K), preconditioner.right_hand_side(F), M=preconditioner, rtol=1e-11, maxiter=15)
    assert info == 0
    np.testing.assert_allclose(u, direct(K, F).ravel(), atol=1e-11)


def test_a_reaction_with_an_enclosure():
    expected = direct(K, F)
    solution = vcycle.solve(F + 9 * np.sinh(expected), k=K, g="9 * sinh(u)", layout="cell", method="enclosure")
    lower, upper = solution.enclosure
    assert np.all((lower <= expected) & (expected <= upper))
    assert solution.report.enclosure_width < 1e-7


def test_bounds_and_their_contact_set():
    solution = vcycle.solve(np.ones(F.shape), bounds={"upper": 0.05}, layout="cell", tolerance=1e-11)
    residual = 1 - (matrix(np.ones(F.shape)) @ solution.u.ravel()).reshape(F.shape)
    assert solution.u.max() == 0.05
    assert np.all(residual[solution.contact == 1] >= 0)
    np.testing.assert_allclose(residual[solution.contact == 0], 0, atol=1e-8)


def test_collocation_is_exact_for_a_bicubic_and_survives_pickling():
    sides = {"all": {"dirichlet": "x^3 * y"}}
    solution = vcycle.solve(
        "6 * x * y", cells=[9, 7], collocation={"uxx": 1, "uyy": 1}, boundary=sides, tolerance=1e-13
    )
    x = np.linspace(0, 1, 5)
    for spline in (solution.spline, pickle.loads(pickle.dumps(solution)).spline):
        np.testing.assert_allclose(spline(x, 0.3, orders=[1, 0]), 0.9 * x**2, atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"k": K.T}, "transposed"),
        ({"k": -K}, r"index \[0, 0\]"),
        ({"k": K + 1j}, "real numbers"),
        ({"tolerence": 1}, "did you mean 'tolerance'"),
        ({"cycle": "x"}, "not one of"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"boundary": {"x": {"neuman": 0}}}, "did you mean 'neumann'"),
        ({"g": "import os"}, "unknown name"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(vcycle.InputError, match=words):
        vcycle.solve(F, **arguments)


def test_failures_carry_the_last_iterate():
    with pytest.raises(vcycle.ConvergenceError, match="cancelled") as raised:
        vcycle.solve(F, callback=lambda iteration, _: iteration == 2)
    assert pickle.loads(pickle.dumps(raised.value)).solution.report.iterations == 2
    with pytest.raises(MemoryError):
        vcycle.solve(1, cells=[10**6] * 3)


def test_another_thread_runs_during_a_solve_and_can_interrupt_it():
    solver = vcycle.Solver([300, 300], method="relaxation", max_iterations=20_000)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt) as raised:
        solver.solve(1)
    assert "native.solve" in str(raised.traceback[-1].statement)


def peak(solver):
    return solver.solve(1).u.max()


def inherited_peak(solver, queue):
    queue.put(peak(solver))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_used_solver_works_in_other_processes(method):
    solver, context = vcycle.Solver([400, 400]), multiprocessing.get_context(method)
    expected, queue = peak(solver), context.Queue()
    with context.Pool(2) as pool:
        assert pool.map_async(peak, [solver] * 2).get(60) == [expected] * 2
    context.Process(target=inherited_peak, args=(solver, queue), daemon=True).start()
    assert queue.get(timeout=60) == expected
