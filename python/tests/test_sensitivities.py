"""Sensitivities against central differences, on seeded random problems."""

import copy
import os

import numpy as np
import pytest

import vcycle

FEATURES = ["stretched", "curved", "electrode", "foil", "obstacle", "insulator", "closed", "periodic", "mask", "flow"]
FEATURES += ["fast flow", "g", "radiation", "k(u)", "bounds", "per axis", "faces"]
CLASHES = [
    {"k(u)", "flow"},
    {"k(u)", "fast flow"},
    {"k(u)", "faces"},
    {"k(u)", "insulator"},
    {"curved", "periodic"},
    {"closed", "fast flow"},
    {"closed", "bounds"},
    {"periodic", "fast flow"},
    {"foil", "electrode"},
]


def draw(rng, features, backend):
    """The arguments of a solver, with every value as an array."""
    axes = int(rng.choice([1, 2, 2, 3]))
    cells, layout = rng.integers(7, 12, axes) * (2 if axes < 3 else 1), str(rng.choice(["vertex", "cell"]))
    given = {"cells": cells, "layout": layout, "lower": [1] + [0] * (axes - 1), "upper": [2] + [1] * (axes - 1)}
    given |= {"tolerance": 1e-13, "remove_imbalance": True, "backend": backend, "max_iterations": 400}
    if "stretched" in features:
        given["x_edges"] = "1 + s * (2 + s) / 3"
    if "curved" in features:
        given["coordinates"] = str(rng.choice(["cylindrical", "spherical"] + ["axisymmetric"] * (axes == 2)))
        given["lower"], given["upper"] = [1] + [0.1] * (axes - 1), [2] + [1.1] * (axes - 1)
    sides = {"x": {"periodic": {"jump": 0.7}}} if "periodic" in features else {}
    shape = vcycle.Solver(**given, boundary=sides).shape

    def smooth(low, high, size=shape):
        return np.asarray(rng.uniform(low, high, size))

    for axis in range(len(sides), axes):
        for name in "xyz"[axis] + "_lower", "xyz"[axis] + "_upper":
            value = smooth(0.2, 1, shape[:axis] + shape[axis + 1 :])
            kinds = [
                {"neumann": value - 0.6},
                {"dirichlet": value},
                {"robin": {"alpha": 2, "beta": 0.3, "value": value}},
            ]
            pick = 0 if "closed" in features else rng.integers(int(name == "x_lower" or "fast flow" in features), 3)
            sides[name] = kinds[pick]
    if "radiation" in features and "x_upper" in sides and "fast flow" not in features:
        sides["x_upper"] = {"neumann": "1 - u - u^3"}
    given |= {"boundary": sides, "k": smooth(0.5, 3), "body": []}
    if "closed" not in features:
        given["c"] = smooth(0.1, 3)
    if "insulator" in features:
        given["k"][(slice(1, 3),) * axes] = 0
        given.get("c", given["k"])[(slice(1, 3),) * axes] = 0
    if "per axis" in features:
        given["k"] = [given["k"] * smooth(0.5, 2) for _ in range(axes)]
    if "faces" in features:
        extra = [0 if "xyz"[axis] in sides else 1 if layout == "cell" else -1 for axis in range(axes)]
        given["k_on_faces"] = [
            smooth(0.5, 3, np.add(shape, extra[axis] * np.eye(axes, dtype=int)[axis])) for axis in range(axes)
        ]
        del given["k"]
    if "k(u)" in features:
        given["k"] = str(rng.choice(["1 + u^2", "exp(u) * x", "2 + sin(3 * x + u)"]))
    distance = "sqrt((x - {})^2" + " + (y - 0.52)^2" * (axes > 1) + " + (z - 0.55)^2" * (axes > 2) + ")"
    if "electrode" in features or "foil" in features:
        level = distance.format(1.63) + " - 0.17"
        level = f"abs({level}) - 0.004" if "foil" in features else level
        given["body"].append({"name": "a", "shape": level, "boundary": {"dirichlet": smooth(0.4, 0.9)}})
    if "obstacle" in features and axes > 1:
        conditions = [{"neumann": smooth(-1, 1)}, {"robin": {"alpha": 1, "beta": 0.5, "value": smooth(0, 1)}}]
        given["body"].append(
            {"name": "b", "shape": distance.format(1.27) + " - 0.14", "boundary": conditions[rng.integers(2)]}
        )
    if "mask" in features:
        given["fixed"] = {"where": smooth(0, 1) < 0.06, "value": smooth(0.3, 1)}
    if "flow" in features or "fast flow" in features:
        speed = 150 if "fast flow" in features else 3
        given["b"] = [smooth(0.2, 1) * speed * rng.choice([-1, 1]) for _ in range(axes)]
    if "g" in features:
        given["g"] = "3 * sinh(u)"
    if "bounds" in features:
        given["bounds"] = {"upper": 1.05}
    return given, smooth(-3, 5) + 30 * ("bounds" in features)


def slots(given, found):
    """Yields the holder and the key of each input, with the derivative by it."""
    for name in "k", "k_on_faces":
        if isinstance(given.get(name), list):
            yield from ((given[name], axis, slope) for axis, slope in enumerate(found.k))
        elif isinstance(given.get(name), np.ndarray):
            yield given, name, found.k
    if "c" in given:
        yield given, "c", found.c
    if "fixed" in given:
        yield given["fixed"], "value", found.boundary["fixed"]
    for name, condition in [*given["boundary"].items(), *((body["name"], body["boundary"]) for body in given["body"])]:
        if name in found.boundary:
            holder, key = (condition["robin"], "value") if "robin" in condition else (condition, next(iter(condition)))
            yield holder, key, found.boundary[name]


def check(seed, features, backend="cpu"):
    rng = np.random.default_rng(seed)
    given, f = draw(rng, features, backend)
    solver = vcycle.Solver(**given)
    solution, weights = solver.solve(f), rng.normal(size=solver.shape)
    by_flow = {name: rng.normal() for name in solver.outflow(f, solution)}

    def goals(source):
        other = vcycle.Solver(**(copy.deepcopy(given) | {"backend": "cpu"}))
        u = other.solve(source).u
        return np.array(
            [(weights * u).sum(), sum(by_flow[name] * flow for name, flow in other.outflow(source, u).items())]
        )

    both = [solver.sensitivities(f, solution, weights), solver.outflow_sensitivities(f, solution, by_flow)]
    assert solver.solve(f).u == pytest.approx(solution.u, abs=1e-9)
    inputs = zip(*([({"f": f}, "f", found.f), *slots(given, found)] for found in both), strict=True)
    for (holder, key, first), (_, _, second) in inputs:
        value, ends, step = holder[key], [], 1e-5
        direction = rng.normal(size=value.shape) * (value != 0)
        for sign in 1, -1:
            holder[key] = np.asarray(value + sign * step * direction)
            ends.append(goals(holder["f"] if key == "f" else f))
        holder[key] = value
        for slope, difference in zip((first, second), (ends[0] - ends[1]) / (2 * step), strict=True):
            size = np.linalg.norm(slope * direction)
            assert slope.shape == value.shape
            assert (slope * direction).sum() == pytest.approx(difference, abs=1e-5 * size + 1e-6), (seed, features, key)


@pytest.mark.filterwarnings("ignore:ignored")
@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_alone_and_with_others(feature):
    rng = np.random.default_rng(FEATURES.index(feature))
    for round in range(int(os.environ.get("VCYCLE_GRADIENTS", "4"))):
        features = {feature}
        for other in rng.choice(FEATURES, min(round, 4)):
            features |= set() if any(clash <= features | {other} for clash in CLASHES) else {str(other)}
        check(int(rng.integers(1 << 30)), sorted(features))


@pytest.mark.parametrize("features", [["electrode"], ["flow"], ["g", "stretched"]])
def test_on_a_gpu(features):
    check(5, features, "gpu")


def test_numbers_stand_for_arrays_and_a_long_first_axis_keeps_its_order():
    solver = vcycle.Solver([70, 3], k=2, boundary={"x_lower": {"dirichlet": 3}, "y": {"neumann": 0}}, tolerance=1e-12)
    solution = solver.solve()
    found = solver.outflow_sensitivities(0, solution, {"x_upper": 1})
    assert found.k.shape == (71, 4) and [found.k.sum(), found.boundary["x_lower"].sum()] == pytest.approx([3, 2])
    weights = np.zeros((71, 4))
    weights[7, 1] = 1
    assert solver.sensitivities(0, solution, weights).boundary["x_upper"].sum() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boundary": {"all": "open"}}, "open sides"),
        ({"body": {"shape": "hypot(x - 0.5, y - 0.5) - 0.2", "boundary": {"floating": 1}}}, "floating bodies"),
        ({"k": "1 + u^2", "b": [1, 0]}, "convection together with"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(arguments, message):
    solver = vcycle.Solver([12, 12], **arguments)
    with pytest.raises(vcycle.InputError, match=f"sensitivities do not cover {message}"):
        solver.sensitivities(1, solver.solve(1), 1)
