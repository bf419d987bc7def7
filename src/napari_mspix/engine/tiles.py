"""The values of one tile of one level, from the totals, the index or a scan."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.engine.entries import compact, select_pixels
from napari_mspix.engine.entries.moves import Move
from napari_mspix.engine.entries.overflow import check_unwrapped, is_wide
from napari_mspix.engine.entries.windows import (
    Span,
    WindowSet,
    disjoint,
    everything,
    span_of,
    stored_spans,
)
from napari_mspix.engine.kernels.index import DamagedIndex
from napari_mspix.engine.stored import index
from napari_mspix.engine.stored.totals import Totals
from napari_mspix.engine.sums import dense, scan, spectra
from napari_mspix.engine.sums.scan import normalizer_of
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.model.arrays import Array, DType, sum_dtype
from napari_mspix.model.data.block import BLOCK_SIZE, Block
from napari_mspix.model.data.coverage import unmeasured
from napari_mspix.model.data.facts import Section
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import warn
from napari_mspix.model.geometry.grids import cells_over
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.limits import MAX_LEVEL, check_range
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.line import Pixel
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress

# What an entry costs when it is read from the index or decoded, against 1 when it is scanned.
_INDEXED_COST = 3
_COMPRESSED_COST = 12
#: What it costs to find a window in one spectrum.
_SEEK_COST = 32
#: Cells, and indexed entries, that one thread handles in about the time that starting two takes.
_SMALL_TASK = 2**18
_DENSE_PER_INDEXED = 8

Result = TypeVar("Result")

_window_set = lru_cache(maxsize=4)(WindowSet)


@dataclass(frozen=True)
class Amounts:
    """The line that makes amounts of a signal, which is over any `divisors`, or else its pixels."""

    divisors: range
    slope: float
    intercept: float
    #: The sections that did not measure the ion.
    lacks: tuple[Region, ...]


@dataclass(frozen=True)
class Request:
    """Which ion images to compute, in terms of the source's own entries.

    Attributes
    ----------
    recipes
        For each image, the windows to add up and those to divide by. Without them, each window
        is an image.
    """

    windows: tuple[Span, ...]
    level: int = 0
    normalizer: scan.Normalizer | None = None
    recipes: tuple[tuple[range, range | Amounts], ...] = ()

    @property
    def depth(self) -> int:
        return len(self.recipes or self.windows)

    @property
    def divides(self) -> bool:
        return self.normalizer is not None or any(divisors for _, divisors in self.recipes)

    @property
    def undivided(self) -> Any:
        """Each image's value where there is nothing to divide by: a ratio has none."""
        return np.array([np.nan if divisors else 0 for _, divisors in self.recipes] or 0.0)


class TileReader:
    """Reads tiles of one source, and owns what is derived from it."""

    #: How many measured pixels each of the source's is the sum of. Its tallies count those.
    n_summed = 1

    def __init__(self, source: Source) -> None:
        self.source = source
        self._entry = cache.Entry(source.info.fingerprint, source.info.path)
        self.totals = Totals(source, self._entry)
        self._lock = threading.Lock()
        self.index = self._find_index()

    @staticmethod
    def of(source: Source) -> "TileReader":
        """Return the reader that suits a source."""
        reader: TileReader = getattr(source, "reader_type", TileReader)(source)
        return reader

    @property
    def has_index(self) -> bool:
        return self.index is not None

    @property
    def index_size(self) -> int:
        return index.estimate_size(self.source.info)

    def total_spectrum(self, progress: Progress | None, keep: bool = True) -> Spectrum:
        return self.totals.spectrum(progress, keep)

    def total_maxima(self, progress: Progress | None) -> Spectrum | None:
        """Return the whole image's maximum spectrum, if that comes with the other totals."""
        return self.totals.spectrum(progress, name="maxima") if self.totals.has_maxima else None

    def prepare(self, request: Request, progress: Progress | None) -> None:
        """Compute the totals that a request `needs_totals` of, with progress."""
        for name in self._totals_for(request):
            self.totals.level(request.level, progress, name)

    def windows(self, spans: tuple[Span, ...]) -> WindowSet:
        return _window_set(spans, len(self.source.info.axis))

    def dtype(self, request: Request) -> DType:
        if request.level or request.divides:
            return np.dtype(np.float64)
        return sum_dtype(self.source.info.dtype, self.source.info.max_count)

    def needs_totals(self, request: Request) -> bool:
        return bool(self._totals_for(request))

    def tile_shape(self, request: Request) -> tuple[int, int]:
        """Return the cells of one task, which covers more where it will not have to scan."""
        scans = request.normalizer in scan.OWN_NORMS and not self.needs_totals(request)
        indexed = self.index and request.level > 0 and not scans
        kept = request.normalizer is None and self.needs_totals(request)
        effort = tiling.shortcut_effort(self.source.info) if indexed or kept else 1
        info, depth, n_read = self.source.info, max(len(request.windows), 1), None
        if self._is_quick(request):
            return level_shape(info.shape, request.level)
        if self.source.seeks and not self._reads_norms(request):
            share = len(self.windows(request.windows).channels) / len(info.axis)
            n_read = _SEEK_COST * self.source.count_sampled() + share * info.n_entries
        return tiling.tile_shape(info, request.level, depth, effort, n_read)

    def workload(self, request: Request) -> float:
        """Return as many indexed entries as take the same time, or infinity for a scan."""
        ion_index, spans = self._index_for(request.windows), request.windows
        if self._reads_norms(request):
            return math.inf
        if self.source.is_dense:
            width = sum(len(span.channels) for span in spans)
            return width * self.source.count_sampled() / _DENSE_PER_INDEXED
        if ion_index is not None:
            with contextlib.suppress(DamagedIndex):  # reading will find that too, and see to it
                return ion_index.find(spans, Region.whole(self.source.info.shape)).n_entries
        return math.inf

    def read_into(self, request: Request, cells: Region, out: Array) -> None:
        """Put what `read` returns into zeros of the request's type."""
        plain = not (request.recipes or self._is_kept(request.windows[0], request.level))
        if not plain or is_wide(self.source.info.dtype):
            out[...] = self.read(request, cells)
            return
        # Adding up in place saves clearing and copying a tile, which can be half the time.
        self.source.check()
        windows, level = self.windows(request.windows), request.level
        if len(windows) == 1 and out.flags.c_contiguous:
            self._add_up(windows, level, cells, out)
        elif not self._add_without_scan(
            windows, level, cells.pixels(level, self.source.info.shape), out
        ):
            # Row by row, turning many windows round stays in the processor's cache.
            for row, sums in zip(out, self.sums(windows, level, cells), strict=True):
                row[...] = sums
        if request.normalizer is None:
            to_means(out, request.level, cells, self.source.info.shape)
        else:
            divide(out, self.norms(request, cells)[..., None], out)

    def read(self, request: Request, cells: Region) -> Array:
        """Return the requested images in a region of their level: (rows, columns, windows)."""
        sums, norms = self.fractions(request, cells)
        if norms is not None:
            return divide(sums, norms, otherwise=request.undivided)
        return to_means(sums, request.level, cells, self.source.info.shape)

    def mean_parts(self, request: Request, pixels: Region) -> tuple[Array, Array]:
        """Return two arrays like `read`'s. Over any pixels, their sums' ratio is the mean.

        They are a ratio's two sides, and for any other image its values and ones.
        """
        sums, norms = self.fractions(request, pixels)
        if norms is None:
            return sums, np.broadcast_to(1.0, sums.shape)
        are_ratios = np.isnan(request.undivided)
        below = np.broadcast_to(np.where(are_ratios, norms, 1.0), sums.shape)
        return np.where(are_ratios, sums, divide(sums, norms)), below

    def fractions(self, request: Request, cells: Region) -> tuple[Array, Array | None]:
        """Return each image's sums and, if the request `divides`, what to divide them by."""
        sums = self.sums(self.windows(request.windows), request.level, cells)
        norms = None if request.normalizer is None else self.norms(request, cells)[..., None]
        if not request.recipes:
            return sums, norms

        def added(run: range) -> Array:
            return np.asarray(sums[..., run.start : run.stop].sum(axis=2, dtype=sums.dtype))

        if not request.divides:
            return np.dstack([added(run) for run, _ in request.recipes]), None
        shape, sampled = self.source.info.shape, lru_cache(self.count_sampled)
        usual = cell_sizes(request.level, cells, shape) if norms is None else norms[..., 0]

        def sides(run: range, by: range | Amounts) -> tuple[Array, Array]:
            if isinstance(by, range):
                return added(run), added(by) if by else usual
            below = 1.0 * (added(by.divisors) if by.divisors else sampled(request.level, cells))
            # So the amount in any pixels is still the ratio of two sums.
            above = (added(run) - by.intercept * below.astype(np.float64)) / by.slope
            for region in by.lacks:
                if (part := cells_over(region, 1 << request.level) & cells).size:
                    above[part.within(cells)] = below[part.within(cells)] = 0
            return above, below

        above, below = zip(*itertools.starmap(sides, request.recipes), strict=True)
        return np.dstack(above), np.dstack(below)

    def norms(self, request: Request, cells: Region) -> Array:
        """Return each cell's sum of the request's normaliser."""
        if isinstance(request.normalizer, Span):
            return self.sums(self.windows((request.normalizer,)), request.level, cells)[..., 0]
        assert request.normalizer is not None
        if request.level >= self.totals.finest(request.normalizer):
            return self.totals.level(request.level, None, request.normalizer)[cells.slices]
        norms, pixels = np.zeros(cells.shape), cells.pixels(request.level, self.source.info.shape)
        scan.add_norms(self.source, request.normalizer, request.level, pixels, norms)
        return norms

    def sums(self, windows: WindowSet, level: int, cells: Region, narrow: bool = False) -> Array:
        """Return each cell's sum in each window: (rows, columns, windows).

        Above level 0 they are float64, unless they may be `narrow` and certainly fit int32.
        """
        self.source.check()
        if len(windows) == 1 and self._is_kept(windows.spans[0], level):
            return self.totals.level(level)[cells.slices][..., None].copy()
        info, dtype = self.source.info, self.dtype(Request((), level))
        if narrow and info.max_count and sum_dtype(info.dtype, info.max_count << 2 * level) == "i4":
            dtype = np.dtype(np.int32)
        shape = (*cells.shape, len(windows) + (len(windows) > 1))
        sums = self._add_up(windows, level, cells, np.zeros(shape, dtype))
        if dtype.kind != "f" and is_wide(info.dtype):
            rough = self._add_up(windows, level, cells, np.zeros(shape))
            check_unwrapped(self.source.info.path, sums, rough)
        return sums

    def bands(self, extent: Region) -> list[Region]:
        """Cut an ROI's extent into tasks for `tally`."""
        if (found := self.index) is None or (tiles := found.tiles) is None:
            return tiling.bands(self.source.info, extent)
        return list(extent.tiles(1 << tiles.level, self.source.info.shape[1]))

    def tally(self, roi: Roi | None, band: Region) -> spectra.Tally:
        """Return the sums of an ROI's pixels within one band of rows."""
        if roi is not None and (found := self.index) is not None and found.tiles is not None:
            try:
                return found.tiles.tally(self.source, roi, band)
            except DamagedIndex:
                self._drop(found)
        return spectra.tally(self.source, roi, False, band)

    def pools(self, spans: tuple[Span, ...]) -> "list[tuple[TileReader, tuple[Span, ...]]]":
        """Return readers that together have all its entries, each with its own such spans."""
        return [(self, spans)]

    def pooled(
        self,
        windows: WindowSet,
        roi: Roi | None,
        reduce: Callable[[Block], Result],
        progress: Progress | None,
    ) -> list[Result] | Iterator[Result]:
        """Reduce compact blocks that hold an ROI's entries in some windows, in no known pixels."""
        info, found = self.source.info, self._index_for(windows.spans)
        if roi is None and found is not None:
            try:
                hits = found.find([Span(windows.channels)], Region.whole(info.shape))
                if hits.n_entries <= min(info.n_entries // _INDEXED_COST, tiling.TASK_ENTRIES):
                    return list(map(reduce, found.pooled(hits)))
            except DamagedIndex:
                self._drop(found)

        def read(band: Region) -> list[Result]:
            return [
                reduce(select_pixels(b, mask[b.region.within(part)]) if roi else compact(b))
                for part, mask in (roi.pieces(band) if roi else [(band, np.ones(0))])
                for b in windows.unlabelled(self.source, part)
            ]

        extent = Region.whole(info.shape) if roi is None else roi.extent(info.shape)
        rows = tiling.band_rows(info, BLOCK_SIZE, max(extent.shape[1], 1))
        bands = list(extent.tiles(rows, info.shape[1]))
        return itertools.chain.from_iterable(parallel.imap(read, bands, progress))

    def count_sampled(self, level: int, cells: Region) -> Array:
        """Return the number of sampled pixels in each cell."""
        pixels = cells.pixels(level, self.source.info.shape)
        if self._all_sampled:
            return cell_sizes(level, cells, self.source.info.shape)
        counts = np.zeros(cells.shape)
        for band in pixels.tiles(max(BLOCK_SIZE // max(pixels.shape[1], 1), 1), pixels.right):
            scan.add_pixels(self.source.sampled(band), band, level, pixels, counts)
        return counts.astype(np.int64)

    def build_index(self, progress: Progress | None) -> None:
        self.source.check()
        if self.source.info.fingerprint is None:
            return  # an image in memory has nowhere to keep one
        with self._entry.locked(index.NAME, progress):
            found = self._find_index()  # another process may just have built it
            if found is None or not found.is_intact(progress):
                self.index = found = None
                size = index.estimate_size(self.source.info)
                with self._entry.building(index.NAME, size) as folder:
                    index.build(self.source, folder, progress)
            self.index = found or self._find_index()

    def close(self) -> None:
        self.source.close()
        self.index = None

    @cached_property
    def _all_sampled(self) -> bool:
        return self.source.count_sampled() == Region.whole(self.source.info.shape).size

    def _is_quick(self, request: Request) -> bool:
        """Return whether there is so little to add up that threads would only delay it."""
        rows, columns = level_shape(self.source.info.shape, request.level)
        is_small = rows * columns * max(len(request.windows), 1) <= _SMALL_TASK
        return is_small and self.workload(request) <= _SMALL_TASK

    def _reads_norms(self, request: Request) -> bool:
        return request.normalizer is not None and not self.needs_totals(
            replace(request, windows=())
        )

    def _index_for(self, spans: tuple[Span, ...]) -> index.IonIndex | None:
        # An index of entries with their own m/z knows that, but not their channels.
        serves = not self.source.info.own_mz or all(span.bounds for span in spans)
        return self.index if serves else None

    def _totals_for(self, request: Request) -> list[str]:
        spans = (*request.windows, request.normalizer)
        names = ["tic"] * any(self._is_kept(span, request.level) for span in spans)
        if isinstance(by := request.normalizer, str) and request.level >= self.totals.finest(by):
            names.append(by)
        return names

    def _is_kept(self, window: object, level: int) -> bool:
        return window == everything(self.source.info) and level >= self.totals.finest("tic")

    def _add_up(self, windows: WindowSet, level: int, cells: Region, out: Array) -> Array:
        pixels = cells.pixels(level, self.source.info.shape)
        own = out[..., : len(windows)]
        if not self._add_without_scan(windows, level, pixels, own):
            scan.add_windows(self.source, windows, level, pixels, out)
        return own

    def _add_without_scan(self, windows: WindowSet, level: int, pixels: Region, out: Array) -> bool:
        return (
            not windows.covered
            or dense.add_runs(self.source, windows.windows, level, pixels, out)
            or self._add_indexed(windows, level, pixels, out)
        )

    def _add_indexed(self, windows: WindowSet, level: int, pixels: Region, out: Array) -> bool:
        """Fill `out` from the index, if there is one and a scan would not be quicker."""
        ion_index, info = self._index_for(windows.spans), self.source.info
        if ion_index is None:
            return False
        scan_cost = info.n_entries * pixels.size / (info.shape[0] * info.shape[1]) + pixels.size
        if info.compressed:
            scan_cost = _COMPRESSED_COST * info.n_entries * pixels.shape[0] / info.shape[0]
        try:
            if len(windows) == 1 and ion_index.add_wide(
                windows.spans[0], level, pixels, out[..., 0]
            ):
                return True
            found = ion_index.find(windows.spans, pixels)
            if _INDEXED_COST * found.n_entries > scan_cost:
                return False
            ion_index.add(found, level, pixels, out)
        except DamagedIndex:
            out[...] = 0
            self._drop(ion_index)
            return False
        return True

    def _drop(self, damaged: index.IonIndex) -> None:
        with self._lock:
            if self.index is not damaged:
                return
            self.index = None
        self._entry.discard(index.NAME)
        warn(self.source.info.path, "its ion index was damaged and is no longer used; rebuild it.")

    def _find_index(self) -> index.IonIndex | None:
        folder = self._entry.find(index.NAME)
        found = None if folder is None else index.IonIndex.open(folder, self.source.info)
        if found is not None and found.n_nonfinite:
            self.source.warn_of_nonfinite(found.n_nonfinite)
        return found


def cell_sizes(level: int, cells: Region, shape: tuple[int, int]) -> Array:
    """Return the number of pixels in each cell."""
    side = 1 << level
    heights = np.minimum(shape[0] - side * np.arange(cells.top, cells.bottom), side)
    return np.outer(heights, np.minimum(shape[1] - side * np.arange(cells.left, cells.right), side))


def divide(sums: Array, norms: Array, out: Array | None = None, otherwise: Any = 0) -> Array:
    """Return sums over their normalisers, and `otherwise` where a normaliser is zero."""
    with np.errstate(all="ignore"):  # also, huge values may add up to infinity
        out = np.divide(sums, norms, out, dtype=np.float64)
    if (is_zero := norms == 0).any():
        np.copyto(out, otherwise, where=is_zero)
    return out


def to_means(sums: Array, level: int, cells: Region, shape: tuple[int, int]) -> Array:
    """Divide, in place, each cell's sums by the number of pixels that it has."""
    if level:
        side = 1 << level
        widths = np.minimum(shape[1] - side * np.arange(cells.left, cells.right, 1.0), side)
        widths = widths.reshape(-1, *[1] * (sums.ndim - 2))
        sums[:-1] /= side * widths
        sums[-1:] /= min(shape[0] - side * (cells.bottom - 1), side) * widths
    return sums


def make_request(
    windows: Sequence[Window | str | Combination | None],
    level: int,
    normalize: Window | str | None,
    shown: ImageInfo,
    moves: Sequence[Move],
    stored: ImageInfo,
) -> Request:
    """Windows are on the `shown` axis, to which `moves` take the entries that are `stored`."""
    normalizer = normalizer_of(shown, normalize)
    spans: list[Span] = []

    def added(terms: Sequence[Window | str | None]) -> range:
        start = len(spans)
        spans.extend(disjoint([span_of(shown, term) for term in terms]))
        return range(start, len(spans))

    def recipe(window: Window | str | Combination | None) -> tuple[range, range | Amounts]:
        if not isinstance(window, Combination):
            return added([window]), added(())
        terms, divisors = added(window.terms), added(window.divisors)
        if (line := window.line) is None:
            return terms, divisors
        for section, pixel in zip(shown.sections, pixels_of(shown), strict=True):
            line.require(pixel, section.name if shown.is_study else shown.path)
        lacking = itertools.compress(shown.sections, unmeasured(shown, [window])[:, 0])
        lacks = tuple(section.region for section in lacking)
        return terms, Amounts(divisors, line.slope, line.intercept, lacks)

    recipes: tuple[tuple[range, range | Amounts], ...] = ()
    if any(isinstance(window, Combination) for window in windows):
        recipes = tuple(map(recipe, windows))
    else:
        spans += [span_of(shown, w) for w in windows if not isinstance(w, Combination)]
    if isinstance(normalizer, Span):
        *spans, normalizer = stored_spans([*spans, normalizer], moves, stored)
    else:
        spans = stored_spans(spans, moves, stored)
    return Request(tuple(spans), check_range("level", level, MAX_LEVEL), normalizer, recipes)


def pixels_of(info: ImageInfo) -> list[Pixel]:
    """Return what a standard curve must know of each section's pixels."""

    def pixel(section: Section) -> Pixel:
        steps: list[Any] = [*section.recipe, *info.facts.recipe]
        side = math.prod(step.factor for step in steps if step.name == "bin_pixels")
        return math.prod(section.pixel_size_um) if section.pixel_size_um else None, side

    return list(map(pixel, info.sections))


def warn_of_normalizer(source: Source, name: str) -> None:
    """Say if the RMS or the median will not do what it is asked for."""
    info = source.info
    is_profile = name == "median" and info.is_profile
    if is_profile and 2 * info.n_entries < source.count_sampled() * len(info.axis):
        warn(info.path, "most of its values are 0, and a pixel whose median is 0 shows as empty.")
    if name == "rms" and len({section.n_channels for section in info.sections}) > 1:
        warn(
            info.path,
            "RMS divides by each section's own number of channels. These differ, so it does "
            "not put them on one scale; TIC does.",
        )
