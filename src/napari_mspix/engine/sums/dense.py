"""Ion images and spectra straight from `DenseRows`.

Each function returns nothing, or False, if the source has no rows or a value is not finite. The
blocks, which count such a value as zero, must then serve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_mspix.engine.kernels import dense as kernels
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import DenseRows
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region

#: So many values stay in the processor's cache from one operation to the next.
_CACHED = 2**17


@dataclass(frozen=True, eq=False)
class Folded:
    """Each channel's sum and maximum over some rows, and each row's figure for each normaliser."""

    sums: Array
    maxima: Array
    figures: dict[str, Array]


def add_runs(source: Source, runs: Sequence[range], level: int, pixels: Region, out: Array) -> bool:
    """Add each run of channels to `out`: zeros of (rows, columns, runs) that start at `pixels`."""
    if (rows := source.rows(pixels)) is None or rows.scales is not None:
        return False
    down, across = (part >> level for part in np.divmod(rows.pixels, pixels.shape[1]))
    ends = np.array([(run.start, run.stop) if run else (0, 0) for run in runs], np.int64)
    if not (is_finite := kernels.add_runs(rows.values, rows.starts, down, across, ends, out)):
        out[...] = 0
    return is_finite


def fold(rows: DenseRows | None, n_channels: int, mask: Array | None = None) -> Folded | None:
    """Return the figures of the rows that are in `mask`, which has their region's shape."""
    if rows is None:
        return None
    chosen = slice(None) if mask is None else mask.ravel()[rows.pixels]
    starts = rows.starts[chosen]
    scales = np.ones(len(starts)) if rows.scales is None else rows.scales[chosen]
    sums, maxima, own = (
        np.zeros(n_channels),
        np.full(n_channels, -np.inf),
        np.empty((len(starts), 3)),
    )
    if not kernels.fold(rows.values, starts, scales, sums, maxima, own):
        return None
    rms = np.sqrt(own[:, kernels.SQUARES] / n_channels)
    return Folded(
        sums, maxima, {"tic": own[:, kernels.TOTAL], "rms": rms, "max": own[:, kernels.LARGEST]}
    )


def medians(rows: DenseRows, n_channels: int) -> Array | None:
    """Return the median of each row, as an image of their region."""
    found, middle = np.empty(len(rows.starts)), n_channels // 2
    for start in range(0, len(found), step := _CACHED // n_channels + 1):
        if (table := rows.copied(n_channels, batch := slice(start, start + step))) is None:
            return None
        table.partition(middle)  # numpy vectorises this only for a single rank
        upper = table[:, middle].astype(np.float64)
        lower = upper if n_channels % 2 else table[:, :middle].max(axis=1).astype(np.float64)
        found[batch] = lower / 2 + upper / 2
    return as_plane(rows, found)


def as_plane(rows: DenseRows, values: Array) -> Array:
    """Return a value for each row as an image of their region, with zeros elsewhere."""
    plane = np.zeros(rows.region.size)
    plane[rows.pixels] = values
    return plane.reshape(rows.region.shape)
