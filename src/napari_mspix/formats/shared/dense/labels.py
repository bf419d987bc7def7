"""A file's channel labels, in any order, as an axis."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.axis import Axis, ascending_order
from napari_mspix.model.errors import MassImageError


def numbered_axis(values: Array, path: Path) -> tuple[Axis, Array | None]:
    """Return the axis of some m/z values, and their `ascending_order`."""
    with np.errstate(invalid="ignore"):  # casting a signalling NaN
        mz = np.array(values, dtype=np.float64)
    if not np.isfinite(mz).all():
        raise MassImageError(f"{path}: not all of its m/z values are finite numbers.")
    order = ascending_order(mz)
    return Axis(mz if order is None else mz[order]), order


def named_axis(names: Sequence[str]) -> Axis:
    """Return the axis of channels that have only names."""
    return Axis(np.arange(len(names)), "channel", tuple(names))
