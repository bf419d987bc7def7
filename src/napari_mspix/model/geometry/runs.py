"""Pixels as runs along their rows: (row, first column, column after the last)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry import raster
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi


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


@dataclass(frozen=True, eq=False)
class RunsRoi(Roi):
    runs: Array

    def within(self, region: Region) -> Array:
        runs = self.runs - (region.top, region.left, region.left)
        runs[:, 1:] = runs[:, 1:].clip(0, region.shape[1])
        return np.asarray(
            runs[(runs[:, 0] >= 0) & (runs[:, 0] < region.shape[0]) & (runs[:, 1] < runs[:, 2])]
        )

    def extent(self, shape: tuple[int, int]) -> Region:
        return self._box & Region.whole(shape)

    @cached_property
    def _box(self) -> Region:
        (top, left, _), (bottom, _, right) = (
            self.runs.min(axis=0).tolist(),
            self.runs.max(axis=0).tolist(),
        )
        return Region(top, bottom + 1, left, right)

    def mask(self, region: Region) -> Array:
        # Each section of a study asks this of every other section's tissue.
        if not len(self.runs) or not (self._box & region).size:
            return np.zeros(region.shape, bool)
        return raster.fill(region, self.within(region))


@dataclass(frozen=True, eq=False)
class ShiftedRoi(Roi):
    """The pixels that an ROI has in `box`, moved down and to the right."""

    roi: Roi
    box: Region
    rows: int
    columns: int

    def extent(self, shape: tuple[int, int]) -> Region:
        return self.box.shifted(self.rows, self.columns) & Region.whole(shape)

    def mask(self, region: Region) -> Array:
        own, mask = region.shifted(-self.rows, -self.columns), np.zeros(region.shape, bool)
        if (part := own & self.box).size:
            mask[part.within(own)] = self.roi.mask(part)
        return mask


def mask_runs(region: Region, mask: Array) -> Array:
    """Return the true pixels of a region's mask as runs."""
    rows, columns = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    ends = columns.reshape(-1, 2) + region.left
    return np.column_stack([rows[::2] + region.top, ends])
