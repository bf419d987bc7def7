"""An axis that many spectra share, and the way from their m/z values to its channels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_mspix.engine.kernels import Index, kernel
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.axis import Axis

_MAX_BUCKETS = 2**22


@dataclass(frozen=True, eq=False)
class SharedAxis:
    """An `Axis` on which every m/z value has exactly one channel. It is safe under threads.

    Attributes
    ----------
    edges
        The lowest m/z of each channel but the first.
    binning
        A sentence that describes the bins, or None if the axis is exact.
    """

    axis: Axis
    edges: Array
    binning: str | None = None

    @property
    def metadata(self) -> dict[str, Any]:
        """What an image on this axis adds to its metadata."""
        return {} if self.binning is None else {"binning": self.binning}

    def channels(self, mz: Array) -> Array:
        """Return each value's channel, as uint32. The values may come in any order."""
        out = np.empty(len(mz), dtype=np.uint32)
        _find_channels(as_floats(mz), *self._lookup, out)
        return out

    def span(self, channels: range) -> tuple[float, float]:
        """Return the m/z from which, and below which, values fall in a run of channels."""
        low = self.edges[channels.start - 1] if channels.start else -np.inf
        high = self.edges[channels.stop - 1] if channels.stop < len(self.axis) else np.inf
        return float(low), float(high)

    @cached_property
    def _lookup(self) -> tuple[Array, Array, int, int]:
        """Return the edges, and how many lie before each bucket of `_find_channels`."""
        keys = np.where(self.edges > 0, self.edges, 0.0).view(np.int64)
        positive = keys[keys > 0]
        first, last = (int(positive[0]), int(positive[-1])) if len(positive) else (0, 0)
        shift = ((last - first) // min(2 * len(keys) + 1, _MAX_BUCKETS)).bit_length()
        before = np.cumsum(np.bincount(np.maximum(keys - first, 0) >> shift, minlength=1))
        return frozen(self.edges), frozen(np.append(0, before).astype(np.uint32)), first, shift


def as_floats(mz: Array) -> Array:
    """Return m/z values in one of the two types that kernels are compiled for."""
    return frozen(mz if mz.dtype.kind == "f" else mz.astype(np.float64))


@kernel
def _find_channels(
    mz: Array, edges: Array, before: Array, first: int, shift: int, out: Array
) -> None:
    # A positive float's bits grow like its logarithm, so their top part picks a bucket of about
    # one edge, and the binary search has next to nothing left to do.
    last_bucket, last_edge = len(before) - 2, Index(max(len(edges) - 1, 0))
    for entry in range(len(mz)):
        value = np.float64(mz[entry])
        key = max(int(np.float64(value).view(np.int64)), first)
        bucket = Index(min((key - first) >> shift, last_bucket))
        low, high = Index(before[bucket]), Index(before[bucket + Index(1)])
        while high - low > Index(1):
            middle = (low + high) >> Index(1)
            if edges[middle] <= value:
                low = middle
            else:
                high = middle
        if len(edges):  # the last step has no branch, which would be mispredicted half the time
            edge = edges[min(low, last_edge)]
            low += Index((low < high) & (edge <= value))
        out[entry] = low
