"""When a laser ablated each pixel, and what the gas alone gave meanwhile."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region


@dataclass(frozen=True, eq=False)
class Ablation:
    """Times are in seconds, by the trace's clock.

    Attributes
    ----------
    boxes, times
        Each line's top, bottom, left and right, and the times of the first and last pixel in that.
    gas_times, gas
        When the gas blank is known, and each channel's values then. There may be no such time.
    """

    boxes: Array
    times: Array
    gas_times: Array
    gas: Mapping[str, Array]

    def lines_in(self, region: Region) -> Array:
        """Return whether each line meets a region."""
        top, bottom, left, right = self.boxes.T
        in_rows = (top < region.bottom) & (bottom > region.top)
        return np.asarray(in_rows & (left < region.right) & (right > region.left))

    def times_in(self, region: Region) -> Array:
        """Return when each pixel of a region was ablated; NaN for those that were not."""
        found, meets = np.full(region.shape, np.nan), self.lines_in(region)
        for sides, (first, last) in zip(self.boxes[meets].tolist(), self.times[meets], strict=True):
            part = (box := Region(*sides)) & region
            start = part.top - box.top + part.left - box.left  # a line is one pixel wide
            steps = (start + np.arange(part.size)).reshape(part.shape)
            found[part.within(region)] = first + steps * (last - first) / max(box.size - 1, 1)
        return found
