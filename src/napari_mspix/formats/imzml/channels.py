"""From the points of an imzML file's spectra to the channels of its image."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine.cache import Entry
from napari_mspix.engine.threads import parallel
from napari_mspix.formats.imzml.binary import StoredArrays
from napari_mspix.formats.shared.spectra import AxisBuilder, SharedAxis, axis_of
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.progress import Progress


@dataclass(frozen=True, eq=False)
class Continuous:
    """Spectra that share one m/z array. `table` holds the channel of each of its points."""

    axis: Axis
    metadata: dict[str, Any]
    table: Array
    lengths: Array

    @property
    def is_in_order(self) -> bool:
        """Whether each point is the channel of its own number."""
        return np.array_equal(self.table, np.arange(len(self.axis)))

    def narrow(self, spectra: Array, channels: range) -> tuple[Array, Array]:
        """Return how many of each spectrum's points to skip, and then to read, for `channels`."""
        inside = np.flatnonzero((self.table >= channels.start) & (self.table < channels.stop))
        first, count = inside[0], inside[-1] + 1 - inside[0]
        return np.full(len(spectra), first), count * (self.lengths[spectra] > 0)

    def points(self, spectra: Array, skips: Array, counts: Array) -> tuple[Array, Array | None]:
        """Return the channels, and any m/z of their own, of the points that `narrow` chose."""
        points = self.table[skips.max(initial=0) :][: counts.max(initial=0)]
        return np.tile(points, np.count_nonzero(counts)), None


@dataclass(frozen=True, eq=False)
class Processed:
    """Spectra with their own m/z arrays. It has the methods of `Continuous`."""

    shared: SharedAxis
    mz: StoredArrays
    ascending: bool

    @property
    def axis(self) -> Axis:
        return self.shared.axis

    @property
    def metadata(self) -> dict[str, Any]:
        return self.shared.metadata

    @property
    def is_searchable(self) -> bool:
        return self.ascending and self.mz.is_searchable

    def narrow(self, spectra: Array, channels: range) -> tuple[Array, Array]:
        if len(channels) == len(self.axis) or not self.is_searchable:
            return np.zeros_like(spectra), self.mz.lengths[spectra]
        firsts, lasts = self.mz.search(spectra, *self.shared.span(channels))
        return firsts, lasts - firsts

    def points(self, spectra: Array, skips: Array, counts: Array) -> tuple[Array, Array | None]:
        mz = self.mz.read(spectra, skips, counts)
        return self.shared.channels(mz), mz if self.shared.own_mz else None


def find_channels(
    path: Path,
    mz: StoredArrays,
    unused: Array,
    centroid: bool | None,
    bin_ppm: float | None,
    has_mobility: bool,
    entry: Entry,
    progress: Progress,
) -> Continuous | Processed:
    """Return the spectra's channels. Their offsets tell the mode; the XML's word is not needed."""
    used = np.flatnonzero(mz.lengths)
    if len(used) and not len(unused) and np.ptp(mz.offsets[used]) == np.ptp(mz.lengths[used]) == 0:
        values = mz.whole(used[:1]).astype(np.float64)
        return _continuous(values, mz.lengths, centroid, bin_ppm, has_mobility)

    def survey() -> dict[str, Array]:
        found = _survey(path, mz, unused, centroid, bin_ppm, progress)
        return found.shared.to_arrays() | {"ascending": np.array(found.ascending)}

    stored = entry.mapped("axis", survey)
    return Processed(SharedAxis.from_arrays(stored), mz, bool(stored["ascending"]))


def _continuous(
    values: Array, lengths: Array, centroid: bool | None, bin_ppm: float | None, has_mobility: bool
) -> Continuous:
    if not np.isfinite(values).all():
        raise EntryError("an m/z is not a finite number")
    if bin_ppm is None and not has_mobility:  # then equal values are separate channels
        order = np.argsort(values, kind="stable")
        axis = Axis(values[order], centroid=centroid)
        return Continuous(axis, {}, np.argsort(order).astype(np.uint32), lengths)
    shared = axis_of(np.unique(values), bin_ppm, centroid)
    return Continuous(shared.axis, shared.metadata, shared.channels(values), lengths)


def _survey(
    path: Path,
    mz: StoredArrays,
    unused: Array,
    centroid: bool | None,
    bin_ppm: float | None,
    progress: Progress,
) -> Processed:
    """Read every m/z array once, in the order of the file."""

    def read(spectra: Array) -> tuple[Array, Array, bool, bool]:
        values, lengths = mz.whole(spectra), mz.lengths[spectra]
        falls = values[1:] < values[:-1]
        falls[np.cumsum(lengths)[:-1] - 1] = False
        return values, lengths, builder.bin_ahead(values), not falls.any()

    builder, ascending = AxisBuilder(path, bin_ppm), True
    first, *others = mz.batches()  # it settles the bins, which the threads can then fill
    surveyed = chain(map(read, [first]), parallel.imap(read, others, progress))
    for values, lengths, is_binned, in_order in surveyed:
        builder.add(values, lengths, is_binned)
        ascending &= in_order
    builder.add(unused)
    return Processed(builder.finish(centroid), mz, ascending)
