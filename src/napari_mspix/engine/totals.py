"""The total-ion levels and the total spectrum, computed once and kept in the cache.

Totals that a file stores are never used for display: real writers leave them out or let them
wrap, and reading them is not much quicker than adding up the entries.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from napari_mspix.engine import cache, parallel, scan, tiling
from napari_mspix.engine.exact import is_wide
from napari_mspix.engine.spectra import Tally, joined
from napari_mspix.engine.windows import WindowSet
from napari_mspix.model.arrays import Array, frozen, sum_dtype
from napari_mspix.model.progress import Progress, report
from napari_mspix.model.region import Region, level_shape
from napari_mspix.model.source import Source
from napari_mspix.model.spectrum import Presence, Spectrum

#: Levels with at most this many cells are kept. A view of a finer one scans its few pixels.
KEPT_CELLS = 2**23


class Totals:
    """The totals of one source, computed when they are first needed."""

    def __init__(self, source: Source, entry: cache.Entry) -> None:
        self._source, self._entry = source, entry
        self._lock = threading.Lock()
        self._levels: dict[int, Array] = {}
        self._spectrum: Spectrum | None = None
        shape = source.info.shape
        # The spectrum costs more than the image, and should delay it only to save decoding twice.
        self._together = source.info.compressed or source.info.n_entries < tiling.TASK_ENTRIES
        #: The finest level that is kept. Level 0 of 64-bit integers needs an overflow check.
        self.finest = int(is_wide(source.info.dtype))
        while Region.whole(level_shape(shape, self.finest)).size > KEPT_CELLS:
            self.finest += 1

    def level(self, level: int, progress: Progress | None = None) -> Array:
        """Return each cell's sum of all intensities, for a level of at least `finest`."""
        with self._turn(progress):
            if level not in self._levels and (stored := self._load(f"tic-{level}")):
                self._levels[level] = frozen(stored["sums"])
            if level not in self._levels:
                if self.finest not in self._levels and not self._load_finest():
                    self._survey(progress, tic=True, spectrum=self._together)
                if level > self.finest:
                    self._keep(level, scan.coarsen(self._levels[self.finest], level - self.finest))
            return self._levels[level]

    def spectrum(self, progress: Progress | None = None, keep: bool = True) -> Spectrum:
        """Return the sum of all pixels, read-only. Without `keep`, only the cache holds it."""
        with self._turn(progress):
            if self._spectrum is None and (stored := self._load("spectrum")):
                self._spectrum = self._as_spectrum(stored)
            if self._spectrum is None:
                self._survey(progress, tic=self._together, spectrum=True)
            assert self._spectrum is not None
            found, self._spectrum = self._spectrum, self._spectrum if keep else None
            return found

    @contextmanager
    def _turn(self, progress: Progress | None) -> Iterator[None]:
        """Wait for any other thread's survey, in a way that `progress` can cancel."""
        self._source.check()
        while not self._lock.acquire(timeout=0.1):
            report(progress, 0.0)
        try:
            yield
        finally:
            self._lock.release()

    def _load_finest(self) -> bool:
        if stored := self._load(f"tic-{self.finest}"):
            self._levels[self.finest] = frozen(stored["sums"])
        return bool(stored)

    def _survey(self, progress: Progress | None, tic: bool, spectrum: bool) -> None:
        source, info, level = self._source, self._source.info, self.finest
        dtype = sum_dtype(info.dtype, info.max_count) if level == 0 else np.dtype(np.float64)
        cells = np.zeros(level_shape(info.shape, level), dtype=dtype)
        whole, everything = Region.whole(info.shape), WindowSet.of(info, [None])

        def add_band(band: Region) -> Tally:
            part = Tally.empty(info)
            for block in source.blocks(band):
                if tic:
                    scan.add_window(block, info, everything, level, whole, cells)
                if spectrum:
                    part.add(block, None, info)
            return part

        # Bands are whole rows of cells, so no two threads write to one cell.
        rows = max(tiling.bands(info, whole)[0].shape[0], 1 << level)
        rows = -(-rows >> level) << level
        parts = parallel.imap(add_band, list(whole.tiles(rows, info.shape[1])), progress)
        total = joined(parts, info)
        if tic:
            self._keep(level, cells)
        if spectrum:
            arrays = {"sums": total.result(info), "n_pixels": np.array(source.count_sampled())}
            if (presence := total.presence) is not None:
                arrays["presence"] = np.array(presence)
            self._spectrum = self._as_spectrum(arrays)
            self._store("spectrum", **arrays)

    def _as_spectrum(self, arrays: dict[str, Array]) -> Spectrum:
        counts = arrays.get("presence")
        return Spectrum(
            self._source.info.axis.values,
            frozen(arrays["sums"]),
            int(arrays["n_pixels"]),
            presence=None if counts is None else Presence(*frozen(counts)),
        )

    def _keep(self, level: int, cells: Array) -> None:
        self._levels[level] = frozen(cells)
        self._store(f"tic-{level}", sums=cells)

    def _store(self, name: str, **arrays: Array) -> None:
        self._entry.store(name, n_nonfinite=np.array(self._source.n_nonfinite), **arrays)

    def _load(self, name: str) -> dict[str, Array] | None:
        """Return stored totals, with the warning that computing them gave."""
        stored = self._entry.load(name)
        if stored and stored["n_nonfinite"]:
            self._source.warn_of_nonfinite(int(stored["n_nonfinite"]))
        return stored
