"""Telling whether a file still holds the image that some work was made on."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_mspix.engine.entries import compact, point_mz
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region

_PROBES, _ENTRIES = 16, 2048


@dataclass(frozen=True)
class Signature:
    """An image's shape and a few of its sums, which a copy or a move leaves as they are.

    Attributes
    ----------
    probes
        Short runs of pixels, each with its sum of intensities, and of those times their m/z.
    """

    shape: tuple[int, int]
    probes: tuple[tuple[Region, float, float], ...]

    @classmethod
    def of(cls, source: Source) -> Self:
        rows, columns = shape = source.info.shape
        length = min(math.ceil(_ENTRIES * rows * columns / max(source.info.n_entries, 1)), columns)
        runs: dict[Region, None] = {}
        for number in range(_PROBES):  # each at another height, and spread by the golden ratio
            row = (2 * number + 1) * rows // (2 * _PROBES)
            left = int(number * 0.618 % 1 * (columns - length + 1))
            runs[Region(row, row + 1, left, left + length)] = None
        return cls(shape, tuple((run, *_sums(source, run)) for run in runs))

    def difference(self, source: Source) -> str | None:
        """Say how an image is another, if it is."""
        if (shape := source.info.shape) != self.shape:
            return "it had {} × {} pixels and has {} × {}".format(*self.shape, *shape)
        for run, *sums in self.probes[:_PROBES]:
            if not np.allclose(_sums(source, run & Region.whole(shape)), sums, rtol=1e-7, atol=0):
                return "its spectra differ"
        return None


def _sums(source: Source, run: Region) -> tuple[float, float]:
    total = moment = 0.0
    for block in map(compact, source.blocks(run)):
        values = np.abs(block.intensities.astype(np.float64))
        total, moment = total + values.sum(), moment + values @ point_mz(block, source.info)
    return float(np.nan_to_num(total)), float(np.nan_to_num(moment))
