"""A binned image's ion images and spectra, from the totals and the index of the image under it."""

import weakref
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.engine.entries import compact, pixel_lengths
from napari_mspix.engine.entries.overflow import is_wide
from napari_mspix.engine.entries.windows import Span, WindowSet, everything
from napari_mspix.engine.image import as_stored, reader_for
from napari_mspix.engine.stored.totals import Totals
from napari_mspix.engine.sums import spectra
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.engine.tiles import Request, TileReader
from napari_mspix.model.arrays import Array, DType, smallest_unsigned, sum_dtype
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.grids import by_cell, cells_over, pixels_under
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, stage

#: Levels are added up in float64, which holds every whole number below this.
_EXACT = 2.0**53
#: The most entries that are kept of the pixels left over at the bottom and the right.
_MOST_SPARE = 2**21


class BinnedReader(TileReader):
    """A bin is a square of cells of one of the base's levels: for a power of two, just one."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._base = reader_for(source.image)[0]
        self._factor: int = source.factor
        self._stored = lru_cache(maxsize=4)(partial(as_stored, source.image))
        self.n_summed = self._base.n_summed * self._factor**2
        self._level = (self._factor & -self._factor).bit_length() - 1
        if is_wide(self._base.source.info.dtype):
            self._level = 0
        self._is_speckled: bool = source.is_speckled
        is_whole = source.is_full or (source.is_speckled and not source.info.is_study)
        self._is_level: bool = is_whole and self._factor == 1 << self._level
        self._is_lossless = all(share == 1 for share in source.shares_kept.values())
        info = self._base.source.info
        n_spare = info.n_entries * sum(side % self._factor / side for side in info.shape)
        is_exact = info.dtype.kind != "f" and not info.own_mz
        self._holds_spare = is_exact and n_spare <= _MOST_SPARE
        self._spare = lru_cache(maxsize=256)(partial(_held, self._base.source))
        self.totals = _BinnedTotals(source, self._entry, weakref.proxy(self))

    @property
    def has_index(self) -> bool:
        return self._base.has_index

    @property
    def index_size(self) -> int:
        return self._base.index_size

    def build_index(self, progress: Progress | None) -> None:
        self.source.check()
        self._base.build_index(progress)

    def total_spectrum(self, progress: Progress | None, keep: bool = True) -> Spectrum:
        if not self._is_lossless:
            return super().total_spectrum(progress, keep)
        self.source.check()
        total = self._base.total_spectrum(progress, keep)
        return replace(total, n_pixels=self.source.count_sampled())

    def pools(self, spans: tuple[Span, ...]) -> list[tuple[TileReader, tuple[Span, ...]]]:
        return self._base.pools(self._stored(spans)) if self._is_lossless else super().pools(spans)

    def tally(self, roi: Roi | None, band: Region) -> spectra.Tally:
        return self._tallied(roi, band, map)

    def tile_shape(self, request: Request) -> tuple[int, int]:
        if self._factor != 1 << self._level or isinstance(request.normalizer, str):
            return super().tile_shape(request)
        by = request.normalizer and self._stored((request.normalizer,))[0]
        own = Request(self._stored(request.windows), request.level + self._level, by)
        return self._base.tile_shape(own)

    def add_up_tic(self, level: int, progress: Progress | None) -> Array:
        info = self.source.info
        request = Request((everything(info),), self._level + level * self._is_level)
        if self._base.needs_totals(request):
            self._base.prepare(request, stage(progress, 0, 0.9))
            progress = stage(progress, 0.9, 1)
        dtype = np.float64 if level else sum_dtype(info.dtype, info.max_count)
        cells, windows = Region.whole(level_shape(info.shape, level)), self.windows(request.windows)
        sums = np.zeros((*cells.shape, 1), dtype)
        tiles = list(cells.tiles(*self.tile_shape(replace(request, level=level))))
        parallel.run(lambda t: self._add_up(windows, level, t, sums[t.slices]), tiles, progress)
        return sums[..., 0]

    def add_up_spectrum(self, progress: Progress | None) -> spectra.Tally:
        whole = Region.whole(self.source.info.shape)
        return self._tallied(None, whole, partial(parallel.imap, progress=progress))

    def _tallied(self, roi: Roi | None, cells: Region, each: Any) -> spectra.Tally:
        pixels, under = pixels_under(cells, self._factor), _Under(self.source, roi)
        is_box = roi is None and self._all_sampled
        box = Roi.rectangle((pixels.top, pixels.left), (pixels.bottom - 1, pixels.right - 1))
        task = partial(self._base.tally, box if is_box else under)
        total = spectra.joined(each(task, self._base.bands(pixels)), self._base.source.info)
        if not self._is_speckled:
            return replace(total, n_pixels=total.n_pixels // self._factor**2)
        parts = cells.tiles(tiling.TILE_CELLS // cells.shape[1] + 1, cells.right)
        inside = (self.source.sampled(part) & (roi is None or roi.mask(part)) for part in parts)
        return replace(total, n_pixels=int(sum(map(np.count_nonzero, inside))))

    def _add_up(self, windows: WindowSet, level: int, cells: Region, out: Array) -> Array:
        out, stored = out[..., : len(windows)], self._base.windows(self._stored(windows.spans))
        shape, rest = self.source.info.shape, [cells]
        is_plain = len(windows) == 1 and stored.spans[0].mobility is None
        if level and self._is_level and self._holds_spare and is_plain:
            out[...] = self._base.sums(stored, self._level + level, cells)
            self._subtract_spare(stored.channels, level, cells, out[..., 0])
            return out
        if level and self._is_level:
            # The base's last cells may also hold the pixels that no bin has.
            bottom, right = (
                side >> level if whole % self._factor else -(-side >> level)
                for side, whole in zip(shape, self._base.source.info.shape, strict=True)
            )
            if (inner := cells & Region(0, bottom, 0, right)).size:
                out[inner.within(cells)] = self._base.sums(stored, self._level + level, inner)
                rest = [
                    replace(cells, top=inner.bottom),
                    replace(inner, left=inner.right, right=cells.right),
                ]
        room = max(
            tiling.TILE_CELLS // (max(len(windows), 1) * (self._factor >> self._level) ** 2), 1
        )
        for bins in (part.pixels(level, shape) for part in rest):
            width = bins.right if bins.shape[1] <= room else room
            for part in bins.tiles(max(room // max(bins.shape[1], 1), 1), width):
                sums = self._in_bins(stored, part, self._level, out.dtype)
                if not self._all_sampled:
                    sums[~self.source.sampled(part)] = 0
                for axis, side in enumerate(part.slices if level else ()):
                    numbers = np.arange(side.start, side.stop) >> level
                    sums = np.add.reduceat(sums, np.unique(numbers, return_index=True)[1], axis)
                out[cells_over(part, 1 << level).within(cells)] += sums
        return out

    def _subtract_spare(self, run: range, level: int, cells: Region, out: Array) -> None:
        """Take off what the base's cells hold of the pixels that no bin has.

        Reading a strip down the side takes longer than all the rest, so its entries are kept.
        """
        info, own = self._base.source.info, self._level + level
        whole = cells.pixels(own, info.shape)
        kept = pixels_under(cells.pixels(level, self.source.info.shape), self._factor)
        below = replace(kept, top=kept.bottom, bottom=whole.bottom)
        for part in (part for part in (replace(whole, left=kept.right), below) if part.size):
            channels, pixels, values = self._spare(part)
            inside = slice(*channels.searchsorted(np.array([run.start, run.stop], channels.dtype)))
            rows, columns = np.divmod(pixels[inside].astype(np.int64), part.shape[1])
            places = (part.top + rows >> own) - cells.top, (part.left + columns >> own) - cells.left
            np.subtract.at(out, places, values[inside].astype(out.dtype))

    def _add_without_scan(self, windows: WindowSet, level: int, pixels: Region, out: Array) -> bool:
        self._add_up(windows, level, cells_over(pixels, 1 << level), out)
        return True

    def _in_bins(self, windows: WindowSet, bins: Region, level: int, dtype: DType) -> Array:
        side = self._factor >> level
        sums = self._base.sums(windows, level, pixels_under(bins, side))
        if level and dtype == np.int64 and np.abs(sums).max(initial=0) >= _EXACT:
            return self._in_bins(windows, bins, 0, dtype)
        return by_cell(np.add, sums.astype(dtype, copy=False), side)


def _held(source: Source, region: Region) -> list[Array]:
    """Return the channels, the pixels' numbers and the values of a region's entries, by channel."""
    parts, done = [], 0
    for block in map(compact, source.blocks(region)):
        pixels = np.arange(done, done + block.region.size, dtype=smallest_unsigned(region.size))
        channels = block.channels.astype(np.uint32)
        parts.append((channels, pixels.repeat(pixel_lengths(block)), block.intensities))
        done += block.region.size
    entries = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    order = entries[0].argsort()
    return [values[order] for values in entries]


class _BinnedTotals(Totals):
    """The TIC and the spectrum come from the base. Only the normalisers need the binned blocks."""

    def __init__(self, source: Any, entry: cache.Entry, reader: BinnedReader) -> None:
        super().__init__(source, entry)
        self._reader = reader

    def _survey(self, name: str, progress: Progress | None) -> None:
        if name == "tic":
            level = self.finest(name)
            self._keep(name, level, self._reader.add_up_tic(level, progress))
        elif name == "spectrum":
            self._keep_spectrum(name, self._reader.add_up_spectrum(progress))
        else:
            super()._survey(name, progress)


@dataclass(frozen=True, eq=False)
class _Under(Roi):
    """The base's pixels that lie under the sampled bins of an ROI."""

    source: Any
    roi: Roi | None

    def extent(self, shape: tuple[int, int]) -> Region:
        return pixels_under(Region.whole(self.source.info.shape), self.source.factor)

    def mask(self, region: Region) -> Array:
        side = self.source.factor
        bins = cells_over(region, side)
        inside, part = np.zeros(bins.shape, bool), bins & Region.whole(self.source.info.shape)
        if part.size:
            own = True if self.roi is None else self.roi.mask(part)
            inside[part.within(bins)] = self.source.sampled(part) & own
        return inside.repeat(side, 1).repeat(side, 0)[region.within(pixels_under(bins, side))]
