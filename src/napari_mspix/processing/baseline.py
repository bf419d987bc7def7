"""Removing each profile's baseline, once, into the cache."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from napari_mspix.compiler import Index, inner, intrinsic, kernel
from napari_mspix.engine import cache
from napari_mspix.engine.cache.maps import map_array
from napari_mspix.engine.entries import tidy_channels, to_dense
from napari_mspix.engine.image import MassImage, cache_for, derive
from napari_mspix.engine.threads import parallel
from napari_mspix.engine.views import View
from napari_mspix.formats.shared.pixels import PixelList, block_of, pieces
from napari_mspix.model.arguments import Count, checked
from napari_mspix.model.arrays import Array, DType, aligned, frozen
from napari_mspix.model.data import block as blocks
from napari_mspix.model.data.block import Block, DenseRows
from napari_mspix.model.data.facts import Baseline, BaselineMethod
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import is_uneven
from napari_mspix.model.progress import Progress
from napari_mspix.model.rules import Must

_NAME, _FILE = "baseline", "rows.npy"
#: The most that an image without a file may take in memory.
_MAX_HELD_BYTES = 2**31
_ORDER = 3
#: SNIP takes so many spectra side by side, and so many of their channels through all its rounds.
_LANES, _STRIP = 4, 320
#: So many values stay in the processor's cache from one operation to the next.
_CACHED = 2**14


METHOD_NAMES = {"snip": "SNIP", "tophat": "top-hat"}
_SNIP = (
    "Ryan CG, Clayton E, Griffin WL, Sie SH, Cousens DR (1988). SNIP, a statistics-sensitive "
    "background treatment for the quantitative analysis of PIXE spectra in geoscience "
    "applications. Nuclear Instruments and Methods in Physics Research B 34, 396–402."
)
_SAVITZKY_GOLAY = (
    "Savitzky A, Golay MJE (1964). Smoothing and differentiation of data by simplified least "
    "squares procedures. Analytical Chemistry 36, 1627–1639."
)
_MALDIQUANT = (
    "Gibb S, Strimmer K (2012). MALDIquant: a versatile R package for the analysis of mass "
    "spectrometry data. Bioinformatics 28, 2270–2271."
)


@dataclass(frozen=True)
class RemoveBaseline(Step):
    name, title, rank = "remove_baseline", "baseline removal", 10

    method: BaselineMethod = "snip"
    half_width: int = field(default=100, metadata={"caption": "Half-width, channels"})
    smoothing: int = field(default=0, metadata={"caption": "Smoothing, channels"})

    def __str__(self) -> str:
        removed = f"removed by {METHOD_NAMES[self.method]} over ± {self.half_width} channels"
        if not self.smoothing:
            return f"The baseline of each spectrum was {removed}."
        return (
            f"Each spectrum was smoothed by a cubic Savitzky–Golay filter over ± {self.smoothing} "
            f"channels, and its baseline was {removed}."
        )

    @property
    def citations(self) -> tuple[str, ...]:
        smoothing = [_SAVITZKY_GOLAY] * bool(self.smoothing)
        return *smoothing, *[_SNIP] * (self.method == "snip"), _MALDIQUANT

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        base = image.source
        self.check(info := base.info)
        shape = base.count_sampled(), len(info.axis)
        dtype = np.result_type(info.dtype, np.float32)
        size = shape[0] * shape[1] * dtype.itemsize
        if (entry := cache_for(image, self)) is not None:
            with entry.locked(_NAME, progress):
                if (rows := _mapped(entry.find(_NAME), shape)) is None:
                    with entry.building(_NAME, size) as folder, (folder / _FILE).open("wb") as file:
                        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                        np.lib.format.write_array_header_1_0(file, header)
                        file.writelines(p.data for p in self._corrected(base, dtype, progress))
                    rows = _mapped(entry.find(_NAME), shape)
            if rows is None:
                raise cache.CacheError(f"{info.path}: its baseline vanished from the cache.")
        elif size > _MAX_HELD_BYTES:
            raise MassImageError(f"{info.path}: it is too large for memory; write it out first.")
        else:
            parts = self._corrected(base, dtype, progress)
            rows = np.concatenate([np.empty((0, shape[1]), dtype), *parts])
        return _Corrected(base, rows, info.with_facts(baseline=Baseline(**vars(self))))

    def _corrected(self, base: Source, dtype: DType, progress: Progress | None) -> Iterator[Array]:
        """Yield the sampled pixels' rows, in reading order."""
        depth = len(base.info.axis)

        def correct(part: Region) -> Array:
            spectra = _spectra(base, part)
            if self.method == "snip" and not self.smoothing:
                return _snipped(spectra, self.half_width, True).astype(dtype, copy=False)
            out = np.empty(spectra.shape, dtype)
            for start in range(0, len(out), step := _LANES * (_CACHED // depth + 1)):
                np.subtract(*self.split(spectra[start : start + step]), out[start : start + step])
            return out

        whole = Region.whole(base.info.shape)
        parts = list(blocks.block_regions(whole, whole.right * depth, depth))
        return parallel.imap(correct, parts, progress)

    def split(self, spectra: Array) -> tuple[Array, Array]:
        """Return rows of profiles as they are after smoothing, and their baselines."""
        spectra = np.asarray(spectra, np.float64)
        if self.smoothing and len(spectra):
            from scipy.signal import savgol_filter  # scipy is slow to import

            spectra = np.maximum(savgol_filter(spectra, 2 * self.smoothing + 1, _ORDER), 0)
        if self.method == "tophat":
            from scipy.ndimage import grey_opening

            return spectra, grey_opening(spectra, (1, 2 * self.half_width + 1))
        return spectra, _snipped(spectra.copy(), self.half_width, False)

    def check(self, info: ImageInfo) -> None:
        if self.method not in ("snip", "tophat"):
            raise MassImageError(f'method must be "snip" or "tophat", not {self.method!r}.')
        axis = info.axis  # on an even one, this may well be a profile, whatever its file says
        if axis.is_centroid and (axis.names or is_uneven(axis.values)):
            raise MassImageError(f"{info.path}: its spectra are centroids, and have no baseline.")
        apart = "open each section by itself, remove it there, and combine them again"
        if info.facts.baseline is not None:
            others = "remove it from the others before combining, or press Do to all under Prepare"
            whose = f"a section's baseline was removed already; {others}"
            raise MassImageError(
                f"{info.path}: {whose if info.is_study else 'its baseline was removed already'}."
            )
        if info.own_mz:
            way = apart if info.is_study else "open it with bin_ppm"
            raise MassImageError(f"{info.path}: a baseline needs one axis for all pixels; {way}.")
        if self.half_width < 1 or self.smoothing == 1 or self.smoothing < 0:
            raise MassImageError("half_width must be 1 or more, and smoothing 0, or 2 or more.")
        if 2 * max(self.half_width, self.smoothing) >= len(info.axis):
            raise MassImageError(
                f"{info.path}: it has {len(info.axis):,} channels, too few for a half-width of "
                f"{max(self.half_width, self.smoothing):,}."
            )


@checked
def remove_baseline(
    image: MassImage,
    method: BaselineMethod = "snip",
    half_width: Annotated[int, Must("a whole number, 1 or more", lambda n: n > 0)] = 100,
    *,
    smoothing: Count = 0,
    progress: Progress | None = None,
) -> MassImage:
    """Return the image with each profile's baseline taken off, as MALDIquant does it.

    It is worked out now, and kept in the cache with every channel of every sampled pixel. `image`
    must stay open.

    Parameters
    ----------
    method
        ``"snip"`` or ``"tophat"``.
    half_width
        In channels. It should be a little more than half the base of the widest peak.
    smoothing
        The half-width, in channels, of a cubic Savitzky–Golay filter that comes first; 0 for none.

    Examples
    --------
    >>> flat = remove_baseline(image, "snip", half_width=100, smoothing=10)  # doctest: +SKIP
    """
    return derive(image, RemoveBaseline(method, int(half_width), int(smoothing)), progress)


class _Corrected(View):
    """A row of every channel for each sampled pixel of another source."""

    is_dense = True

    def __init__(self, base: Source, rows: Array, info: ImageInfo) -> None:
        axis, depth = replace(info.axis, centroid=False), len(info.axis)
        sizes = {"dtype": rows.dtype, "n_entries": rows.size, "max_count": depth}
        super().__init__(base, info, axis=axis, compressed=False, **sizes)
        whole, places = Region.whole(base.info.shape), []
        for band in whole.tiles(max(blocks.BLOCK_SIZE // whole.right, 1), whole.right):
            places.append(np.argwhere(base.sampled(band)) + np.array([band.top, 0]))
        self._pixels = PixelList(base.info.path, base.info.shape, *np.concatenate(places).T)
        self._rows = frozen(rows)

    def count_sampled(self) -> int:
        return self._pixels.n_sampled

    def rows(self, region: Region) -> DenseRows | None:
        rows = self._rows  # before the check, since kernels trust that it has them all
        self.check()
        records, pixels = self._pixels.within(region)
        return DenseRows(region, rows.reshape(-1), records * len(self.info.axis), pixels)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        wanted = channels or range(len(self.info.axis))
        numbers, rows = np.array(wanted, np.uint32), self._rows
        self.check()
        for part, records, cells in self._pixels.parts(region):
            counts = np.full(len(records), len(wanted))
            for piece, own, places in pieces(part, cells, counts):
                values = rows[records[own], wanted.start : wanted.stop]
                entries = counts[own], np.tile(numbers, len(values)), values.ravel(), None
                yield block_of(piece, places, entries)

    def _close(self) -> None:
        self._rows = self._rows[:0].copy()  # which lets the cache's file go


def _spectra(source: Source, part: Region) -> Array:
    """Return a new table, with a row of every channel for each sampled pixel."""
    depth, rows = len(source.info.axis), source.rows(part)
    if rows is not None and (table := rows.copied(depth)) is not None:
        return table
    if not (sampled := source.sampled(part)).any():
        return np.empty((0, depth))
    cube = np.zeros((*part.shape, depth))
    for block in (tidy_channels(block, source.info) for block in source.blocks(part)):
        cube[block.region.within(part)] = to_dense(block, depth, cube.dtype)
    return np.asarray(cube[sampled])


def _mapped(folder: Path | None, shape: tuple[int, int]) -> Array | None:
    with contextlib.suppress(OSError, ValueError, EOFError):
        if folder is not None and (rows := np.load(folder / _FILE, "r")).shape == shape:
            return map_array(folder / _FILE, rows.dtype, shape, rows.offset)
    return None


def _snipped(rows: Array, half_width: int, subtracts: bool) -> Array:
    """In place, make each row its SNIP baseline, or take that off. The sums are in float64."""
    one, other = (aligned(_LANES * rows.shape[1], np.float64) for _ in range(2))
    _snip(rows, half_width, subtracts, one, other)
    return rows


@kernel
def _snip(rows: Array, half_width: int, subtracts: bool, one: Array, other: Array) -> None:
    """Clip rows from the widest window down.

    `one` and `other` are room for `_LANES` rows, which are interleaved so that every load is
    aligned. A strip goes through all rounds while it is in the first-level cache, each round
    lagging the last by its reach.
    """
    size, last = rows.shape[1], len(rows) - 1
    widest = min(half_width, (size - 1) // 2)
    for first in range(0, len(rows), _LANES):
        for front in range(0, size + widest * (widest + 3) // 2, _STRIP):
            # Each round reaches further out than the last, so the ends of both stay as they were.
            for place in range(Index(front), Index(min(front + _STRIP, size))):
                for lane in range(_LANES):
                    own = place * Index(_LANES) + Index(lane)
                    one[own] = other[own] = rows[Index(min(first + lane, last)), place]
            start, before, after = front, one, other
            for reach in range(widest, 0, -1):
                start -= reach + 1
                _clip(before, after, max(start, reach), min(start + _STRIP, size - reach), reach)
                before, after = after, before
            for row in range(Index(first), Index(min(first + _LANES, len(rows)))):
                for place in range(Index(max(start, 0)), Index(min(max(start + _STRIP, 0), size))):
                    below = before[place * Index(_LANES) + row - Index(first)]
                    rows[row, place] = rows[row, place] - below if subtracts else below


@inner
def _clip(before: Array, after: Array, start: int, stop: int, reach: int) -> None:
    while stop - start >= 3 * reach:
        for place in range(start, start + reach):
            _clip_chain(before, after, place, reach, 3)
        start += 3 * reach
    if stop - start >= 2 * reach:
        for place in range(start, start + reach):
            _clip_chain(before, after, place, reach, 2)
        start += 2 * reach
    for place in range(start, stop):
        _clip_chain(before, after, place, reach, 1)


@intrinsic
def _clip_chain(_: Any, before: Any, after: Any, place: Any, reach: Any, count: Any) -> Any:
    """In all lanes, clip `count` places that lie `reach` apart, and so share what they load."""
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, (first, step) = ir.VectorType(ir.DoubleType(), _LANES), arguments[2:4]

        def address(number: int, link: int) -> Any:
            array = context.make_array(signature.args[number])(context, builder, arguments[number])
            own = builder.add(first, builder.mul(step, step.type(link)))
            return builder.gep(builder.bitcast(array.data, lanes.as_pointer()), [own])

        old = [builder.load(address(0, k), align=8) for k in range(-1, count.literal_value + 1)]
        for k, (left, middle, right) in enumerate(zip(old, old[1:], old[2:], strict=False)):
            mean = builder.fmul(builder.fadd(left, right), lanes([0.5] * _LANES))
            is_lower = builder.fcmp_ordered("<", mean, middle)
            builder.store(builder.select(is_lower, mean, middle), address(1, k), align=8)
        return context.get_dummy_value()

    if not isinstance(count, types.IntegerLiteral):
        return None  # numba then tries again with the number itself
    return types.void(before, after, types.int64, types.int64, count), generate
