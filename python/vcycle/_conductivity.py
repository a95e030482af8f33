"""From an image to its effective conductivity."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._keywords import Callback, Options
from ._results import ConvergenceError, Report, Solution
from ._setup import OPTIONS, Array, as_array, check_keys, settings

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True)
class EffectiveConductivity:
    """The transport properties of a sample, with one value for each axis of its array."""

    conductivity: list[float]
    """The mean flux over the mean gradient. It is zero along an axis that no path spans."""
    porosity: float
    """The share of the voxels with k > 0."""
    tortuosity: list[float | None]
    """The mean k over each conductivity, or None along a blocked axis."""
    reports: list[Report | None] = field(repr=False)
    """The report of each solve. A blocked axis needs none."""
    notes: list[str]
    """Labels that had no effect, whether labels were taken for k itself, and how a doubtful file was read."""


def conductivity(
    image: ArrayLike | str | os.PathLike[str],
    phases: Mapping[float, float] | Mapping[int, float] | None = None,
    *,
    periodic: bool = False,
    callback: Callback | None = None,
    **options: Unpack[Options],
) -> EffectiveConductivity:
    """The effective conductivity and tortuosity of an image, whose voxels are unit cubes.

    >>> layers = np.repeat([[1.0], [3.0]], 20, axis=1)
    >>> np.round(conductivity(layers).conductivity, 6).tolist()
    [1.5, 2.0]

    Args:
        image: An array, or the path of a TIFF, PNG, .npy or .npz file, whose indices are (page, row, column).
        phases: The k of each label. Labels that are not named insulate. Without it, an image of integers that are
            zero or one other value has k = 0 and 1, and any other holds k itself, with a warning if it is of integers.
        periodic: Whether the sample is one period of the material. Otherwise each axis in turn gets a unit drop
            between its two faces, with the other sides insulated.
        callback: As in `Solver.solve`. The iteration starts again from 0 with each axis.
    """
    check_keys("the options", options, OPTIONS)
    source: tuple[Array, bool] | str
    if isinstance(image, str | os.PathLike):
        # The size is not known until the file has been read, so it may be one for a GPU.
        source, size = os.fspath(image), 2**31
    else:
        source, size = (
            (as_array("the image", image), bool(phases) or np.asarray(image).dtype.kind != "f"),
            np.size(image),
        )
    pairs = [(float(label), float(k)) for label, k in (phases or {}).items()]
    found = _native.conductivity(source, pairs, periodic, settings(options, size), callback)
    if "u" in found:
        raise ConvergenceError(Solution(found["u"], Report(**found["report"])))
    for note in found["notes"]:
        if note.startswith(("ignored ", "took the image's integers")):
            warnings.warn(note, stacklevel=2)
    return EffectiveConductivity(**{**found, "reports": [report and Report(**report) for report in found["reports"]]})
