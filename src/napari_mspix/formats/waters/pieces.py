"""Which functions are pieces of one raster.

MassLynx starts another function whenever a file reaches 1.6 GB, and may flag the last as the lock
mass. So the stage's positions have to tell a piece from a function that was measured alongside.
"""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_mspix.formats.waters.functions import Function
from napari_mspix.formats.waters.stage import Raster
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError

#: A file of this size was closed because it was full.
_FULL_BYTES = 1.5e9
#: The next row is within this many steps; or, while there is only one row, of its own steps.
_NEXT_ROW, _SECOND_ROW = 1.5, 4.5


def join(path: Path, functions: Sequence[Function]) -> list[list[Function]]:
    """Return each function that continues no other, followed by those that continue it."""
    chains: list[list[Function]] = []
    for function in functions:
        own = next((chain for chain in chains if _continues(path, chain, function)), None)
        if own is None:
            chains.append([function])
        else:
            own.append(function)
    return chains


def positions_of(chain: Sequence[Function]) -> Array:
    """Return the (y, x) of the scans that have one, in the order of measuring."""
    positions = np.concatenate([function.positions for function in chain])
    return np.asarray(positions[~np.isnan(positions).any(axis=1)])


def _continues(path: Path, chain: list[Function], function: Function) -> bool:
    if not _is_same_scan(chain[0], function):
        return False
    raster, old, new = None, positions_of(chain), positions_of([function])
    with contextlib.suppress(MassImageError):  # only the main function must lie on a raster
        raster = Raster.of(path, old)
    if raster is None or not len(new) or np.abs(new).max() > 1e6:
        return False
    steps = np.where(np.isfinite(raster.steps), raster.steps, raster.steps.min())
    old, new = (old - raster.origin) / steps, (new - raster.origin) / steps
    moves = np.abs(np.diff(new, axis=0)).max(axis=1)
    is_later = function.index.seconds[0] >= chain[-1].index.seconds[-1]
    # A lock mass stays put, or is measured now and then. The stage may rest for the last scan.
    is_sweep = len(new) > 2 and abs(np.median(moves) - 1) < 0.35
    if not (is_sweep or (len(new) <= 3 and is_later)):
        return False

    covered, own = (np.unique(np.floor(places + 0.35) @ (1, 1j)) for places in (old, new))
    if np.isin(own, covered).sum() > min(1, len(own) - 1):  # it may repeat the pixel at the seam
        return False
    if is_later and chain[-1].data.stat().st_size > _FULL_BYTES and is_sweep:
        return True  # wherever it starts, as in the next region of the slide
    across = int(np.argmin(np.abs(np.diff(old, axis=0)).sum(axis=0)))
    along, start = old[:, 1 - across], new[0]
    reach = _NEXT_ROW if np.isfinite(raster.steps[across]) else _SECOND_ROW
    margin = _NEXT_ROW + np.ptp(along) / 4
    return bool(
        abs(start[across] - old[-1, across]) < reach
        and along.min() - margin < start[1 - across] < along.max() + margin
    )


def _is_same_scan(first: Function, other: Function) -> bool:
    """Return whether two functions measure the same, whichever MS level the later one claims."""
    if first.is_lock_mass or first.is_mrm or other.is_mrm:
        return False
    mass_range, other_range = (
        (float(f.description["precursors"][0]), float(f.description["products"][0]))
        for f in (first, other)
    )
    return (
        first.polarity == other.polarity
        and first.index.value_bytes == other.index.value_bytes
        and other_range in (mass_range, (0, 0))
        and set(first.precursors()) - {None} == set(other.precursors()) - {None}
    )
