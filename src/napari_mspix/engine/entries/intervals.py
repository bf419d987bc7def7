"""Finding which of many intervals each m/z lies in, in about constant time."""

import weakref

import numpy as np

from napari_mspix.compiler import Index, inner, kernel, stands_in_for
from napari_mspix.engine.kernels.scan import prefetch
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.mz.axis import Axis, midpoints
from napari_mspix.model.mz.mobility import MobilitySteps

_MAX_BUCKETS = 2**22
_MIN_BUCKETS = 2**14
#: Edges that are compared at once. Those of two close windows usually share a bucket.
_COMPARED = 4
#: With more edges than the processor's cache holds, memory is asked for some values ahead.
_CACHED_EDGES, _AHEAD = 2**15, 16

_nearest: "weakref.WeakKeyDictionary[Axis | MobilitySteps, Intervals]" = weakref.WeakKeyDictionary()


class Intervals:
    """The intervals between ascending, finite edges. It is safe under threads.

    Attributes
    ----------
    buckets
        The table that it works out, which may be kept and given again with the same edges.
    """

    def __init__(self, edges: Array, buckets: Array | None = None) -> None:
        positive = frozen(edges)[edges.searchsorted(0, "right") :].view(np.int64)
        first, last = (int(positive[0]), int(positive[-1])) if len(positive) else (0, 0)
        n_buckets = min(max(2 * len(edges), _MIN_BUCKETS), _MAX_BUCKETS)
        shift = ((last - first) // n_buckets).bit_length()
        if buckets is None:
            keys = np.where(edges > 0, edges, 0.0).view(np.int64)
            before = np.cumsum(np.bincount(np.maximum(keys - first, 0) >> shift, minlength=1))
            buckets = np.append(0, before).astype(np.uint32)
        self.buckets = frozen(buckets)
        if len(edges) < _COMPARED:  # nothing compares as above NaN
            edges = np.append(edges, np.full(_COMPARED, np.nan))
        self._table = frozen(edges), self.buckets, first, shift

    def find(self, mz: Array) -> Array:
        """Return how many edges lie at or below each value, as uint32."""
        out = np.empty(len(mz), dtype=np.uint32)
        _find_intervals(as_floats(mz), *self._table, out)
        return out


def nearest_channels(axis: Axis | MobilitySteps, mz: Array) -> Array:
    """Return the channel, or the step, that is nearest to each value, as uint32."""
    if axis not in _nearest:
        _nearest[axis] = Intervals(midpoints(axis.values))
    return _nearest[axis].find(mz)


def as_floats(mz: Array) -> Array:
    """Return m/z values in one of the two types that kernels are compiled for."""
    return frozen(mz if mz.dtype.kind == "f" else mz.astype(np.float64))


@kernel
def _find_intervals(
    mz: Array, edges: Array, before: Array, first: int, shift: int, out: Array
) -> None:
    # A positive float's bits grow like its logarithm, so their top part picks a bucket of about
    # one edge, and the binary search has next to nothing left to do.
    last_bucket, last_start = len(before) - 2, Index(len(edges) - _COMPARED)
    for entry in range(len(mz)):
        if len(edges) > _CACHED_EDGES and entry + 2 * _AHEAD < len(mz):
            prefetch(before, _bucket(mz[entry + 2 * _AHEAD], first, shift, last_bucket))
            prefetch(
                edges, int(before[Index(_bucket(mz[entry + _AHEAD], first, shift, last_bucket))])
            )
        value = np.float64(mz[entry])
        bucket = Index(_bucket(value, first, shift, last_bucket))
        low, high = Index(before[bucket]), Index(before[bucket + Index(1)])
        while high - low > Index(_COMPARED):
            middle = (low + high) >> Index(1)
            if edges[middle] <= value:
                low = middle
            else:
                high = middle
        # The last steps have no branch, which would be mispredicted half the time.
        found = start = min(low, last_start)
        for step in range(_COMPARED):
            found += Index(edges[start + Index(step)] <= value)
        out[entry] = found


@stands_in_for(_find_intervals)
def _find_intervals_plainly(
    mz: Array, edges: Array, _before: Array, _first: int, _shift: int, out: Array
) -> None:
    out[:] = np.where(np.isnan(mz), 0, edges.searchsorted(mz.astype(np.float64), "right"))


@inner
def _bucket(value: float, first: int, shift: int, last: int) -> int:
    return min((max(int(np.float64(value).view(np.int64)), first) - first) >> shift, last)
