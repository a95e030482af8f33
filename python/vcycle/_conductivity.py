"""From an image to its effective conductivity."""

from __future__ import annotations

import operator
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import _native
from ._errors import InputError
from ._keywords import Callback, Options
from ._results import ConvergenceError, Report, Solution
from ._setup import OPTIONS, Array, as_array, check_keys, settings

if TYPE_CHECKING:
    from typing_extensions import Unpack

# An array of labels is converted to f64 in pieces of about this many.
PIECE = 2**20


@dataclass(frozen=True)
class EffectiveConductivity:
    """The transport properties of a sample, with one value for each axis of its array."""

    conductivity: list[float]
    """The mean flux over the mean gradient. It is zero along an axis that no path spans, and NaN if not in `axes`."""
    porosity: float
    """The share of the voxels with k > 0."""
    tortuosity: list[float | None]
    """The mean k over each conductivity, or None along an axis that is blocked or was left out."""
    reports: list[Report | None] = field(repr=False)
    """The report of each solve. A blocked axis needs none."""
    notes: list[str]
    """Input that had no effect, whether labels were taken for k itself, and what a file was taken to declare."""
    tensor: Array | None = field(default=None, compare=False)
    """With `periodic`, the whole effective conductivity. An entry is NaN if both of its axes were left out."""
    spacing: Sequence[float] = ()
    """The size of a voxel that was used."""
    potential: Sequence[Array | None] = field(default=(), repr=False, compare=False)
    """With `fields`, the potential under a unit drop along each axis that was solved."""
    flux: Sequence[Array | None] = field(default=(), repr=False, compare=False)
    """Its flux at the centres of the voxels, with the components along a further, last axis."""


@dataclass
class _Request:
    phases: list[tuple[tuple[float, float], float, float]]
    contact: list[tuple[tuple[float, float], tuple[float, float], float]]
    periodic: bool
    spacing: list[float] | None
    directions: Array | None
    axes: list[int] | None
    fields: bool


def _one_or_two(value: Any, expected: str) -> tuple[float, float]:
    try:
        first, last = np.broadcast_to(np.asarray(value, float), 2)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, not {value!r}") from None
    return float(first), float(last)


def _labels(key: Any) -> tuple[float, float]:
    if isinstance(key, range) and key.step == 1:
        key = key.start, key.stop - 1
    elif isinstance(key, str):
        key = key.split("..")
    return _one_or_two(None if isinstance(key, range) else key, "a label is a number, or a range such as (90, 255)")


def _contact(pair: Any, resistance: Any) -> tuple[tuple[float, float], tuple[float, float], float]:
    if not isinstance(pair, tuple) or len(pair) != 2 or as_array("a contact resistance", resistance).ndim:
        raise InputError(f"contact needs two labels and a resistance, as in {{(1, 2): 0.5}}, not {pair}: {resistance}")
    return _labels(pair[0]), _labels(pair[1]), float(resistance)


def _counts(name: str, given: Any) -> list[int] | None:
    if given is None:
        return None
    counts = np.ravel(given)
    if counts.size and (counts.dtype.kind not in "iu" or counts.min() < 0):
        raise InputError(f"{name} must be whole and not negative, not {given!r}")
    return [operator.index(count) for count in counts]


def _pieces(image: Any) -> Iterator[Array]:
    for piece in np.array_split(np.atleast_1d(image), 1 + image.size // PIECE):
        yield np.ravel(np.asarray(piece, np.float64))


def _file(path: str, shape: Any, dtype: Any, channel: Any) -> tuple[str, list[int] | None, str | None, int | None]:
    _counts("channel", channel)
    try:
        return path, _counts("shape", shape), None if dtype is None else np.dtype(dtype).str, channel
    except TypeError as error:
        raise InputError(f"dtype: {error}") from None


def conductivity(
    image: ArrayLike | str | os.PathLike[str],
    phases: Mapping[Any, float | Sequence[float]] | None = None,
    periodic: bool = False,
    spacing: float | Sequence[float] | None = None,
    contact: Mapping[Any, float] | None = None,
    directions: ArrayLike | None = None,
    axes: Sequence[int] | None = None,
    *,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    channel: int | None = None,
    fields: bool = False,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> EffectiveConductivity:
    """The effective conductivity and tortuosity of an image.

    >>> layers = np.repeat([[1.0], [3.0]], 20, axis=1)
    >>> np.round(conductivity(layers).conductivity, 6).tolist()
    [1.5, 2.0]

    Args:
        image: An array, or the path of a TIFF, PNG, .npy or .npz file, of a folder of slices, or of raw voxels. The
            indices are (page, row, column).
        phases: The k of each label, or of a range such as (90, 255), which has both of its ends. Fibres have a pair,
            which is their k along and across. Labels that are not named insulate. Without it, an image of integers
            that are zero or one other value has k = 0 and 1, and any other holds k itself, with a warning if it is of
            integers.
        periodic: Whether the sample is one period of the material, which also gives the whole tensor. Otherwise each
            axis in turn gets a unit drop between its two faces, with the other sides insulated.
        spacing: The size of a voxel along each index. The default is what the file declares, or else 1.
        contact: The resistance for each unit of area between two labels or ranges, as in {(1, 2): 0.5}.
        directions: The way that the fibres run, with the shape (*image.shape, d) or (d,). Its length does not matter.
        axes: Solve along only these.
        shape: The shape of a file of raw voxels, with the last index fastest.
        dtype: Their type. The default is uint8.
        channel: Which of a file's channels or colours to read, counting from 0.
        fields: Whether to keep the potential and the flux of each solve.
        callback: As in `Solver.solve`. The iteration starts again from 0 with each axis.
    """
    check_keys("the options", options, OPTIONS)
    expected = "a phase has one k, or one along its fibres and one across"
    request = _Request(
        [(_labels(label), *_one_or_two(k, expected)) for label, k in (phases or {}).items()],
        [_contact(pair, resistance) for pair, resistance in (contact or {}).items()],
        bool(periodic),
        None if spacing is None else np.ravel(as_array("spacing", spacing)).tolist(),
        None if directions is None else as_array("directions", directions),
        _counts("axes", axes),
        bool(fields),
    )
    source: object
    if isinstance(image, str | os.PathLike):
        # The size is not known until the file has been read, so it may be one for a GPU.
        source, size = _file(os.fspath(image), shape, dtype, channel), 2**31
    elif not (shape is None and dtype is None and channel is None):
        raise InputError("shape, dtype and channel are for files; reshape or index an array itself")
    else:
        array = np.asarray(image)
        if np.ma.is_masked(image) or array.dtype.kind not in "biuf":
            as_array("the image", image)
        are_labels, size = phases or contact or array.dtype.kind != "f", array.size
        source = (array.shape, _pieces(array)) if are_labels else as_array("the image", array)
    found = _native.conductivity(source, request, settings(options, size), callback)
    if "u" in found:
        raise ConvergenceError(Solution(found["u"], Report(**found["report"])))
    for note in found["notes"]:
        if note.startswith(("ignored ", "took the image's integers")):
            warnings.warn(note, stacklevel=2)
    found["reports"] = [report and Report(**report) for report in found["reports"]]
    return EffectiveConductivity(**{**found, "tensor": found["tensor"] and np.array(found["tensor"])})
