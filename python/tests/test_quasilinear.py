"""Random problems whose k depends on u: fronts, dry cells, freezing, radiation and soils.

VCYCLE_PROBLEMS sets how many.
"""

import os

import numpy as np
import pytest

import vcycle


def draw_law(rng, family):
    """Returns k as an expression, k and its integral as functions, and the range of the given values."""
    if family == "power":
        m = rng.choice([1, 1.5, 2.5, 3, 5])
        return f"u^{m}", lambda u: u**m, lambda u: u ** (m + 1) / (m + 1), (0, 2)
    if family == "freezing":
        ratio = 10 ** rng.uniform(-2, 2)
        k = lambda u: np.where(u < 0, ratio, 1)  # noqa: E731
        return f"where(u < 0, {ratio}, 1)", k, lambda u: k(u) * u, (-8, 8)
    if family == "dry":
        integral = lambda u: np.maximum(u, 0) ** 2 / 2 + 1e-6 * u  # noqa: E731
        return "max(u, 0) + 1e-6", lambda u: np.maximum(u, 0) + 1e-6, integral, (-2, 6)
    if family == "exponential":
        rate = rng.uniform(-5, 5)
        return f"exp({rate} * u)", lambda u: np.exp(rate * u), lambda u: np.exp(rate * u) / rate, (-1.5, 1.5)
    return "150 * (300 / u)^1.3", lambda u: 150 * (300 / u) ** 1.3, lambda u: -15e4 * (300 / u) ** 0.3, (250, 900)


def laplacian(shape):
    """The matrix of a unit box of vertices with insulated sides, and the volumes."""
    lines, widths = [], []
    for n in shape:
        difference = np.diff(np.eye(n), axis=0)
        lines.append(difference.T @ difference * (n - 1))
        widths.append(np.r_[0.5, np.ones(n - 2), 0.5] / (n - 1))
    matrix = np.kron(lines[0], np.diag(widths[1])) + np.kron(np.diag(widths[0]), lines[1])
    return matrix, np.outer(*widths).ravel(), widths[1]


def kirchhoff_trial(rng, family, backend):
    """Returns the error over the range of u, by one direct Newton step for Kirchhoff's transform."""
    text, k, integral, (low, high) = draw_law(rng, family)
    shape = (rng.integers(4, 40), rng.integers(3, 12))
    matrix, volumes, widths = laplacian(shape)
    x, y = np.meshgrid(*[np.linspace(0, 1, n) for n in shape], indexing="ij")
    sides = {"all": {"neumann": 0}, "x_lower": {"dirichlet": rng.uniform((low + high) / 2, high)}}
    c, before, source, loss, guess = 0, 0, 0 * x, np.zeros(shape), None
    if family == "radiation":
        sides["x_upper"], loss[-1] = {"neumann": "-5e-8 * (u^4 - 81)"}, 5e-8 * widths
        if rng.random() < 0.5:
            del sides["x_lower"]
        source = 10 ** rng.uniform(3, 4.5) * (1 + y)
    elif rng.random() < 0.5:
        # An implicit step from a medium that is cold or dry.
        c, guess = 10 ** rng.uniform(0, 3), low + (high - low) * np.maximum(1 - 9 * (x - 0.6) ** 2 - y**2, 0)
        before = guess
    else:
        sides["x_upper"] = {"dirichlet": rng.choice([low, rng.uniform(low, high)])}
        source = (family != "exponential") * rng.uniform(0, 2) * y
    f = source + c * before
    u = vcycle.solve(f, k=text, c=c, boundary=sides, guess=guess, backend=backend).u.ravel()

    free = np.ones(shape, bool)
    free[0], free[-1] = "x_lower" not in sides, "dirichlet" not in sides.get("x_upper", {})
    free, loss = free.ravel(), loss.ravel()
    residual = volumes * (f.ravel() - c * u) - matrix @ integral(u) - loss * (u**4 - 81)
    jacobian = matrix * k(u) + np.diag(c * volumes + 4 * loss * u**3)
    return abs(np.linalg.solve(jacobian[np.ix_(free, free)], residual[free])).max() / np.ptp(u)


def soil_trial(rng, backend):
    """Returns the error of steady rain on a van Genuchten soil, against an integration of Darcy's law."""
    a, n = rng.choice([(3.6, 1.56), (14.5, 2.68), (7.5, 1.89), (2.0, 1.41)])
    m, rain, depth = 1 - 1 / n, 10 ** rng.uniform(-3, -0.5), rng.uniform(0.5, 3)
    saturation = f"(1 + ({a} * max(x - u, 0))^{n})^(-{m})"
    k = f"sqrt({saturation}) * (1 - (1 - ({saturation})^{1 / m})^{m})^2"
    sides = {"x_lower": {"dirichlet": 0}, "x_upper": {"neumann": rain}}
    u = vcycle.solve(0, cells=[int(rng.integers(200, 400))], upper=[depth], k=k, boundary=sides, backend=backend).u
    pressure, steps = 0.0, 3000
    for _ in range(steps):
        wetness = (1 + (a * max(-pressure, 0)) ** n) ** -m
        pressure += depth / steps * (rain / (wetness**0.5 * (1 - (1 - wetness ** (1 / m)) ** m) ** 2) - 1)
    return abs(u[-1] - depth - pressure) / depth


@pytest.mark.parametrize("family", ["power", "freezing", "dry", "exponential", "radiation", "soil"])
def test_no_random_problem_is_solved_wrongly_and_few_fail(family):
    count, failures = int(os.environ.get("VCYCLE_PROBLEMS", 510)) // 6, []
    for seed in range(count):
        rng, backend = np.random.default_rng(seed), "gpu" if seed % 40 == 1 else "cpu"
        try:
            if family == "soil":
                assert soil_trial(rng, backend) < 2e-3, seed
            else:
                assert kirchhoff_trial(rng, family, backend) < 1e-5, seed
        except vcycle.ConvergenceError as error:
            failures.append((seed, str(error)))
    assert len(failures) <= count // 50, failures
