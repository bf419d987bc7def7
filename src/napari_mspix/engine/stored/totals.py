"""Each pixel's TIC and normalisers, and the whole image's spectra: computed once, and cached.

Totals that a file stores are never used for display: real writers leave them out or let them
wrap, and reading them is not much quicker than adding up the entries.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.engine.entries.overflow import is_wide
from napari_mspix.engine.entries.windows import WindowSet
from napari_mspix.engine.sums import dense, scan
from napari_mspix.engine.sums.spectra import Tally
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.model.arrays import Array, frozen, sum_dtype
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.spectrum import Presence, Spectrum
from napari_mspix.model.progress import Progress, report

#: Levels with at most this many cells are kept. A view of a finer one scans its few pixels.
KEPT_CELLS = 2**23
_PLANES = ("tic", *scan.OWN_NORMS)


class Totals:
    """The totals of one source, computed when they are first needed."""

    def __init__(self, source: Source, entry: cache.Entry) -> None:
        self._source, self._entry, info = source, entry, source.info
        self._lock = threading.Lock()
        self._levels: dict[tuple[str, int], Array] = {}
        self._spectra: dict[str, dict[str, Array]] = {}
        #: What is computed together, since one more pass would cost more than it does.
        self._passes = [{"tic"}, {"spectrum"}, {"rms", "max"}]
        if source.is_dense and Tally.empty(info).marks is None:
            self._passes = [{"tic", "rms", "max", "spectrum", "maxima"}]
        elif not source.seeks and (info.compressed or info.n_entries < tiling.TASK_ENTRIES):
            self._passes[:2] = [{"tic", "spectrum"}]
        self._passes.append({"median"})
        self._finest = int(is_wide(info.dtype))  # level 0 would need an overflow check
        while Region.whole(level_shape(info.shape, self._finest)).size > KEPT_CELLS:
            self._finest += 1

    def finest(self, name: str) -> int:
        """Return the finest level of a plane that is kept."""
        # These are so much slower to scan than the TIC that all their pixels are worth more room.
        is_slow = name == "median" or (name in ("rms", "max") and not self.has_maxima)
        is_small = Region.whole(self._source.info.shape).size <= 4 * KEPT_CELLS
        return 0 if is_slow and is_small else self._finest

    @property
    def has_maxima(self) -> bool:
        return "maxima" in self._passes[0]

    def level(self, level: int, progress: Progress | None = None, name: str = "tic") -> Array:
        """Return each cell's sum of its pixels' TIC or normaliser, at `finest` or above."""
        if (known := self._levels.get((name, level))) is not None:  # not to wait for another's pass
            return known
        with self._turn(progress):
            finest = self.finest(name)
            if not (self._recall(name, level) or self._recall(name, finest)):
                self._survey(name, progress)
            if (name, level) not in self._levels:
                self._keep(name, level, scan.coarsen(self._levels[name, finest], level - finest))
            return self._levels[name, level]

    def spectrum(
        self, progress: Progress | None = None, keep: bool = True, name: str = "spectrum"
    ) -> Spectrum:
        """Return the sum or ``"maxima"``, read-only. Without `keep`, only the cache holds it."""
        with self._turn(progress):
            if name not in self._spectra and (stored := self._load(name)):
                self._spectra[name] = stored
            if name not in self._spectra:
                self._survey(name, progress)
            return self._as_spectrum(self._spectra[name] if keep else self._spectra.pop(name))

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

    def _recall(self, name: str, level: int) -> bool:
        if (name, level) not in self._levels and (stored := self._load(f"{name}-{level}")):
            self._levels[name, level] = frozen(stored["sums"])
        return (name, level) in self._levels

    def _survey(self, name: str, progress: Progress | None) -> None:
        info, level = self._source.info, self.finest(name)
        wanted, whole = (
            next(names for names in self._passes if name in names),
            Region.whole(info.shape),
        )
        counts = sum_dtype(info.dtype, info.max_count) if level == 0 else np.float64
        planes = {
            name: np.zeros(level_shape(info.shape, level), counts if name == "tic" else np.float64)
            for name in wanted.intersection(_PLANES)
        }
        totals = {name: Tally.empty(info, name == "maxima") for name in wanted.difference(_PLANES)}
        # Bands are whole rows of cells, so no two threads write to one cell.
        rows = max(tiling.bands(info, whole)[0].shape[0], 1 << level)
        bands = list(whole.tiles(-(-rows >> level) << level, info.shape[1]))
        for parts in parallel.imap(
            lambda band: self._add_band(band, level, planes, totals), bands, progress
        ):
            for name, part in parts.items():
                totals[name].merge(part)
        for name, cells in planes.items():
            self._keep(name, level, cells)
        for name, total in totals.items():
            self._keep_spectrum(name, total)

    def _keep_spectrum(self, name: str, total: Tally) -> None:
        total.n_pixels = self._source.count_sampled()
        arrays = {"sums": total.result(self._source.info), "n_pixels": np.array(total.n_pixels)}
        if (presence := total.presence) is not None:
            arrays["presence"] = np.array(presence)
        self._spectra[name] = arrays = _packed(arrays)
        self._store(name, **arrays)

    def _add_band(
        self, band: Region, level: int, planes: dict[str, Array], spectra: Collection[str]
    ) -> dict[str, Tally]:
        """Add a band to each of `planes`, and return its part of each of `spectra`."""
        source, info = self._source, self._source.info
        parts, whole = (
            {n: Tally.empty(info, n == "maxima") for n in spectra},
            Region.whole(info.shape),
        )
        if "median" in planes:
            scan.add_norms(source, "median", level, band, planes["median"][band.top >> level :])
            return parts
        rows = source.rows(band) if self.has_maxima or not spectra else None
        if rows is not None and (folded := dense.fold(rows, len(info.axis))) is not None:
            for name, cells in planes.items():
                scan.add_pixels(
                    dense.as_plane(rows, folded.figures[name]), band, level, whole, cells
                )
            for part in parts.values():
                part.add_folded(folded)
            return parts
        everything = WindowSet.of(info, [None])
        is_plain = not parts and len(everything.channels) == len(info.axis)
        read = (
            source.blocks if "rms" in planes else source.intensities if is_plain else source.binned
        )
        for block in read(band):
            if "tic" in planes:
                scan.add_window(block, info, everything, level, whole, planes["tic"])
            for name, norms in (scan.own_norms(block, info) if "rms" in planes else {}).items():
                scan.add_pixels(norms, block.region, level, whole, planes[name])
            for part in parts.values():
                part.add(block, None, info)
        return parts

    def _as_spectrum(self, arrays: dict[str, Array]) -> Spectrum:
        if (used := arrays.get("channels")) is not None:
            arrays, length = dict(arrays), len(self._source.info.axis)
            for name in arrays.keys() & {"sums", "presence"}:
                whole = np.zeros((*arrays[name].shape[:-1], length), arrays[name].dtype)
                whole[..., used], arrays[name] = arrays[name], whole
        counts = arrays.get("presence")
        return Spectrum(
            self._source.info.axis.values,
            frozen(arrays["sums"]),
            int(arrays["n_pixels"]),
            presence=None if counts is None else Presence(*frozen(counts)),
        )

    def _keep(self, name: str, level: int, cells: Array) -> None:
        self._levels[name, level] = frozen(cells)
        self._store(f"{name}-{level}", sums=cells)

    def _store(self, name: str, **arrays: Array) -> None:
        self._entry.store(name, n_nonfinite=np.array(self._source.n_nonfinite), **arrays)

    def _load(self, name: str) -> dict[str, Array] | None:
        """Return stored totals, with the warning that computing them gave."""
        stored = self._entry.load(name)
        if stored and stored["n_nonfinite"]:
            self._source.warn_of_nonfinite(int(stored["n_nonfinite"]))
        return stored


def _packed(arrays: dict[str, Array]) -> dict[str, Array]:
    """Leave out empty channels if most are, as in each of a slide's hundreds of pieces."""
    is_used = arrays["sums"] != 0
    if "presence" in arrays:
        is_used |= arrays["presence"].any(axis=0)
    if len(used := np.flatnonzero(is_used)) > len(is_used) / 4:
        return arrays
    kept = {name: arrays[name][..., used] for name in arrays.keys() & {"sums", "presence"}}
    return arrays | kept | {"channels": used.astype(np.uint32)}
