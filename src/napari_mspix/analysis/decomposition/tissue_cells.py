"""Which cells of any level are tissue, for models that must not take the background for it."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from napari_mspix.analysis.features import covering
from napari_mspix.analysis.tissue.pieces import tissue_mask
from napari_mspix.analysis.tissue.scores import score_tissue
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress


@dataclass(frozen=True, eq=False)
class TissueCells:
    """The tissue, as a mask of the cells of a level."""

    mask: Array
    level: int
    doubtful: tuple[str, ...]
    _coarser: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, image: MassImage, progress: Progress | None) -> Self:
        """Find it. Where that is doubtful, a whole section counts, so that no tissue is hidden."""
        scores = score_tissue(image, progress)
        mask = tissue_mask(scores)
        for name in scores.doubtful:
            mask[covering(scores.sections[name], scores.level).slices] = True
        return cls(mask, scores.level, scores.doubtful)

    def at(self, level: int, cells: Region) -> Array:
        """Return whether each of some cells of any level holds tissue."""
        return self.holds(level, *np.ogrid[cells.slices])

    def holds(self, level: int, rows: Array, columns: Array) -> Array:
        """Do the same for the rows and the columns of some cells."""
        if level <= self.level:
            return np.asarray(self.mask[rows >> self.level - level, columns >> self.level - level])
        if level not in self._coarser:
            mask = self.mask
            for axis, size in enumerate(mask.shape):
                starts = np.arange(0, size, 1 << level - self.level)
                mask = np.logical_or.reduceat(mask, starts, axis)
            self._coarser[level] = mask
        return np.asarray(self._coarser[level][rows, columns])
