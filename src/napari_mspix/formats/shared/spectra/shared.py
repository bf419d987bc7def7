"""An axis that many spectra share, and the way from their m/z values to its channels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_mspix.engine.entries.intervals import Intervals
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.facts import BINNING
from napari_mspix.model.mz.axis import Axis, midpoints

#: The values of `Axis.centroid`, which the cache holds by number.
_CENTROID = (None, False, True)


@dataclass(frozen=True, eq=False)
class SharedAxis:
    """An `Axis` on which every m/z value has exactly one channel. It is safe under threads.

    Attributes
    ----------
    edges
        The lowest m/z of each channel but the first.
    binning
        A sentence that describes the bins, or None if the axis is exact.
    own_mz
        Whether the bins only draw spectra, so that entries must keep their own m/z.
    """

    axis: Axis
    edges: Array
    binning: str | None = None
    own_mz: bool = False
    _buckets: Array | None = None

    @classmethod
    def for_drawing(cls, axis: Axis, bins: str) -> "SharedAxis":
        """Return an axis on which each point is drawn at the nearest channel."""
        sentence = f"Spectra are drawn in {bins}; ion images use each point's own m/z."
        return cls(axis, midpoints(axis.values), sentence, own_mz=True)

    @property
    def metadata(self) -> dict[str, Any]:
        """What an image on this axis adds to its metadata."""
        return {} if self.binning is None else {BINNING: self.binning}

    def channels(self, mz: Array) -> Array:
        """Return each value's channel, as uint32. The values may come in any order."""
        return self._intervals.find(mz)

    def span(self, channels: range) -> tuple[float, float]:
        """Return the m/z from which, and below which, values fall in a run of channels."""
        low = self.edges[channels.start - 1] if channels.start else -np.inf
        high = self.edges[channels.stop - 1] if channels.stop < len(self.axis) else np.inf
        return float(low), float(high)

    def to_arrays(self) -> dict[str, Array]:
        """Return the axis as the cache holds it."""
        return {
            "values": self.axis.values,
            "edges": self.edges,
            "buckets": self._intervals.buckets,
            "centroid": np.array(_CENTROID.index(self.axis.centroid)),
            "binning": np.array(self.binning or ""),
            "own_mz": np.array(self.own_mz),
        }

    @classmethod
    def from_arrays(cls, stored: dict[str, Array]) -> "SharedAxis":
        axis = Axis(stored["values"], centroid=_CENTROID[int(stored["centroid"])])
        binning, own_mz = str(stored["binning"]) or None, bool(stored["own_mz"])
        return cls(axis, stored["edges"], binning, own_mz, stored["buckets"])

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self.edges, self._buckets)
