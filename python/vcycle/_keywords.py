"""The keyword arguments as types, so that editors and type checkers know them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from numpy.typing import ArrayLike

Field: TypeAlias = ArrayLike | str | Callable[..., ArrayLike]
"""A number, an array, an expression, or a function that takes one array of coordinates for each axis."""
Condition: TypeAlias = str | Mapping[str, Any]
"""The word "periodic" or "open", or a dict with one key: dirichlet, neumann, robin, floating, oblique or periodic."""
Callback: TypeAlias = Callable[[int, float], object]


class Options(TypedDict, total=False):
    """How to solve. These are the keys of a problem file's [solver], with `backend` and `threads`."""

    tolerance: float | None
    absolute_tolerance: float | None
    max_iterations: int | None
    cycle: Literal["v", "w", "f", "fmg"] | str | None
    smoother: Literal["red-black", "jacobi"] | str | None
    post_smoother: Literal["red-black", "jacobi"] | str | None
    sweeps: Sequence[int] | None
    relaxation: float | None
    restriction: Literal["full-weighting", "injection"] | str | None
    prolongation: Literal["linear", "quadratic"] | str | None
    krylov: Literal["auto", "none", "cg", "gcr"] | str | None
    precision: Literal["mixed", "double", "single"] | str | None
    method: Literal["auto", "monotone", "enclosure", "relaxation"] | str | None
    approach: Literal["auto", "below", "above"] | str | None
    step: float | None
    coarsening: Literal["auto", "geometric", "algebraic"] | str | None
    max_levels: int | None
    remove_imbalance: bool | None
    backend: Literal["auto", "cpu", "gpu"] | str | None
    threads: int | None
    handoff: int | None
    fallback: bool | None


class Grid(TypedDict, total=False):
    """The grid, apart from its cells."""

    lower: ArrayLike | None
    upper: ArrayLike | None
    spacing: ArrayLike | None
    layout: Literal["vertex", "cell"] | str | Sequence[str] | None
    coordinates: Literal["cartesian", "axisymmetric", "cylindrical", "spherical"] | str | None
    x_edges: Field | None
    y_edges: Field | None
    z_edges: Field | None


class Terms(TypedDict, total=False):
    """What an update can replace."""

    k: Field | Sequence[Field] | Mapping[str, Field] | None
    k_on_faces: Field | Sequence[Field] | None
    b: Field | Sequence[Field] | None
    c: Field | None
    g: str | None
    boundary: Mapping[str, Condition] | None
    body: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
    fixed: Mapping[str, Field] | None
    bounds: Mapping[str, Field] | None
    collocation: Mapping[str, Field] | None
    fields: Mapping[str, Field] | None


class Arguments(Grid, Terms, Options, total=False):
    """All the keywords of a solver."""
