"""What is to be written, as the columns of a table about the image that the user gave."""

from typing import cast

import numpy as np

from napari_mspix.engine.views import View
from napari_mspix.engine.views.regrouping import PeakSums, SumPeaks
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.coverage import unmeasured
from napari_mspix.model.data.source import Source
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.mz.window import Window


class Columns(View):
    """An excerpt of `whole`, in whose pixels ROIs and alignments are given.

    Attributes
    ----------
    offset
        Where its first pixel lies in `whole`, which may be a crop itself.
    order
        Each channel's column. Peaks are sorted on an axis, but columns are as they were asked for.
    """

    def __init__(self, excerpt: Source, whole: Source) -> None:
        super().__init__(excerpt)
        top, left = whole.offset if isinstance(whole, View) else (0, 0)
        self.offset, self.whole = (self.offset[0] - top, self.offset[1] - left), whole.info
        self.order = np.asarray(getattr(excerpt, "given_order", range(len(self.info.axis))))

    def names(self) -> list[str]:
        """Return the columns' names, no two alike."""
        axis = self.info.axis
        names = [*(axis.names or (f"{mz:.10g}" for mz in axis.values.tolist()))]
        if len(set(names)) < len(names):
            names = [f"{name} #{n}" for name, n in zip(names, self.order.tolist(), strict=True)]
        return [names[channel] for channel in np.argsort(self.order)]

    def positions(self) -> Array:
        """Return each column's m/z, or other place on the axis."""
        return np.asarray(self.info.axis.values[np.argsort(self.order)])

    def lacking(self) -> Array:
        """Return whether each section did not measure each column, as (sections, columns)."""
        if isinstance(sums := self.base, PeakSums):
            step = cast(SumPeaks, self.info.facts.recipe[-1])
            return unmeasured(sums.base.info, step.windows)
        axis = self.info.axis
        ions: list[Selection] = [*(axis.names or (Window(mz, mz) for mz in axis.values.tolist()))]
        return unmeasured(self.info, ions)
