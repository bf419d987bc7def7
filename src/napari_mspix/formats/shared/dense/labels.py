"""A file's channel labels, in any order, as an axis."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_mspix.formats.shared.tables import is_number
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.mz.axis import Axis, ascending_order


def numbered_axis(values: Array, path: Path) -> tuple[Axis, Array | None]:
    """Return the axis of some m/z values, and their `ascending_order`."""
    with np.errstate(invalid="ignore"):  # casting a signalling NaN
        mz = np.array(values, dtype=np.float64)
    if not np.isfinite(mz).all():
        raise MassImageError(f"{path}: not all of its m/z values are finite numbers.")
    order = ascending_order(mz)
    return Axis(mz if order is None else mz[order]), order


def named_axis(names: Sequence[str], path: Path) -> Axis:
    """Return the axis of channels that have only names, with a warning if some are m/z values."""
    texts = [name for name in names if not is_number(name)]
    if len(texts) < len(names):
        cause = f"its label {texts[0]!r:.40} is not a number" if texts else "a label is not finite"
        warn(path, f"{cause}, so all its labels are taken for names and not for m/z.")
    return Axis(np.arange(len(names)), "channel", tuple(names))


def marked_axis(mz: Sequence[float], names: Sequence[str], path: Path) -> tuple[Axis, Array]:
    """Return the axis of channels with an m/z and a name, and their order. Repeats get numbers."""
    axis, order = numbered_axis(np.array(mz), path)
    order = np.arange(len(axis)) if order is None else order
    distinct: dict[str, None] = {}
    for name in names:
        numbered = (f"{name} ({number})" for number in itertools.count(2))
        distinct[next(n for n in itertools.chain([name], numbered) if n not in distinct)] = None
    labels = list(distinct)
    return Axis(axis.values, names=tuple(labels[n] for n in order), centroid=True), order
