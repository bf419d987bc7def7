"""What an instrument was set to measure, as an image's metadata holds it: regions and markers."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry import raster
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.window import Window

#: The key of ``{name: [[row, first column, column after the last], ...]}``.
REGIONS = "acquired_regions"
#: The key of ``{name: [m/z, lowest m/z, highest m/z]}``.
MARKERS = "markers"
#: A file's metadata may hold anything under these keys.
_UNSOUND = AttributeError, TypeError, ValueError, OverflowError


def as_runs(rows: Array, columns: Array) -> list[list[int]]:
    """Return some pixels as runs along their rows."""
    order = np.lexsort((columns, rows))
    rows, columns = rows[order], columns[order]
    breaks = np.flatnonzero((np.diff(rows) != 0) | (np.diff(columns) > 1))
    firsts, lasts = np.append(0, breaks + 1), np.append(breaks, len(rows) - 1)
    runs: list[list[int]] = np.column_stack(
        [rows[firsts], columns[firsts], columns[lasts] + 1]
    ).tolist()
    return runs


def stored_markers(metadata: dict[str, Any]) -> dict[str, tuple[float, Window]]:
    """Return each marker's m/z and window."""
    with contextlib.suppress(*_UNSOUND, MassImageError):
        listed = metadata.get(MARKERS, {}).items()
        return {str(name): (float(mz), Window(low, high)) for name, (mz, low, high) in listed}
    return {}


def stored_regions(metadata: dict[str, Any], shape: tuple[int, int]) -> dict[str, Roi]:
    return {name: _Runs(runs) for name, runs in stored_runs(metadata, shape).items()}


def stored_runs(metadata: dict[str, Any], shape: tuple[int, int]) -> dict[str, Array]:
    """Return the regions of which an image, which may have been cropped, has any part."""
    found: dict[str, Array] = {}
    with contextlib.suppress(*_UNSOUND):
        top, left = map(int, metadata.get("crop_origin_pixels", (0, 0)))
        for name, runs in metadata.get(REGIONS, {}).items():
            roi = _Runs(np.array(runs, np.int64).reshape(-1, 3) - (top, left, left))
            if len(inside := roi.within(Region.whole(shape))):
                found[str(name)] = inside
    return found


@dataclass(frozen=True, eq=False)
class _Runs(Roi):
    runs: Array

    def within(self, region: Region) -> Array:
        runs = self.runs - (region.top, region.left, region.left)
        runs[:, 1:] = runs[:, 1:].clip(0, region.shape[1])
        return np.asarray(
            runs[(runs[:, 0] >= 0) & (runs[:, 0] < region.shape[0]) & (runs[:, 1] < runs[:, 2])]
        )

    def extent(self, shape: tuple[int, int]) -> Region:
        (top, left, _), (bottom, _, right) = (
            self.runs.min(axis=0).tolist(),
            self.runs.max(axis=0).tolist(),
        )
        return Region(top, bottom + 1, left, right) & Region.whole(shape)

    def mask(self, region: Region) -> Array:
        return raster.fill(region, self.within(region))
