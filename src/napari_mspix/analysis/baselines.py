"""Removing each profile's baseline, once, into the cache."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, TypeAlias

import numpy as np

from napari_mspix.analysis import kernels
from napari_mspix.engine import cache
from napari_mspix.engine.entries import tidy_channels, to_dense
from napari_mspix.engine.image import MassImage, derived_name
from napari_mspix.engine.threads import parallel
from napari_mspix.engine.views import View
from napari_mspix.formats.shared.pixels import PixelList, block_of, pieces
from napari_mspix.model.arguments import Count, checked
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data import block as blocks
from napari_mspix.model.data.block import Block, DenseRows
from napari_mspix.model.data.source import BASELINE, ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import is_uneven
from napari_mspix.model.progress import Progress
from napari_mspix.model.rules import Must

BaselineMethod: TypeAlias = Literal["snip", "tophat"]

_NAME, _FILE = "baseline", "rows.npy"
#: The most that an image without a file may take in memory.
_MAX_HELD_BYTES = 2**31
_ORDER = 3


class Baseline(NamedTuple):
    """The arguments of `remove_baseline`."""

    method: BaselineMethod = "snip"
    half_width: int = 100
    smoothing: int = 0

    def split(self, spectra: Array) -> tuple[Array, Array]:
        """Return rows of profiles as they are after smoothing, and their baselines."""
        from scipy import ndimage, signal  # scipy is slow to import

        spectra = np.array(spectra, np.float64)
        if self.smoothing and len(spectra):
            spectra = np.maximum(signal.savgol_filter(spectra, 2 * self.smoothing + 1, _ORDER), 0)
        if self.method == "tophat":
            return spectra, ndimage.grey_opening(spectra, (1, 2 * self.half_width + 1))
        kernels.snip(below := spectra.copy(), self.half_width)
        return spectra, below

    def check(self, info: ImageInfo) -> None:
        if self.method not in ("snip", "tophat"):
            raise MassImageError(f'method must be "snip" or "tophat", not {self.method!r}.')
        axis = info.axis  # on an even one, this may well be a profile, whatever its file says
        if axis.is_centroid and (axis.names or is_uneven(axis.values)):
            raise MassImageError(f"{info.path}: its spectra are centroids, and have no baseline.")
        apart = "open each section by itself, remove it there, and combine them again"
        if BASELINE in info.metadata:
            whose = f"a section's baseline was removed already; {apart}"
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
    removal = _Removal(image, Baseline(method, int(half_width), int(smoothing)))
    return MassImage(removal(progress), None if image.opener is None else removal)


@dataclass(frozen=True, eq=False)
class _Removal:
    """Opens the corrected source, here or on a worker, from the cache if that has it."""

    image: MassImage
    baseline: Baseline

    def __call__(self, progress: Progress | None = None) -> Source:
        base, key = self.image.source, derived_name(self.image, BASELINE, tuple(self.baseline))
        self.baseline.check(info := base.info)
        shape = base.count_sampled(), len(info.axis)
        dtype = np.result_type(info.dtype, np.float32)
        size = shape[0] * shape[1] * dtype.itemsize
        fingerprint = info.fingerprint and replace(info.fingerprint, key=key[-32:])
        if fingerprint is not None:
            entry = cache.Entry(fingerprint, info.path)
            with entry.locked(_NAME, progress):
                if (rows := _mapped(entry.find(_NAME), shape)) is None:
                    with entry.building(_NAME, size) as folder, (folder / _FILE).open("wb") as file:
                        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                        np.lib.format.write_array_header_1_0(file, header)
                        file.writelines(p.astype(dtype).data for p in self._corrected(progress))
                    rows = _mapped(entry.find(_NAME), shape)
            if rows is None:
                raise cache.CacheError(f"{info.path}: its baseline vanished from the cache.")
        elif size > _MAX_HELD_BYTES:
            raise MassImageError(f"{info.path}: it is too large for memory; write it out first.")
        else:
            parts = [part.astype(dtype) for part in self._corrected(progress)]
            rows = np.concatenate([np.empty((0, shape[1]), dtype), *parts])
        metadata = info.metadata | {BASELINE: self.baseline._asdict()}
        facts = {"dtype": dtype, "n_entries": rows.size, "max_count": shape[1], "compressed": False}
        facts |= {"axis": replace(info.axis, centroid=False), "metadata": metadata}
        return _Corrected(base, rows, fingerprint=fingerprint, **facts)

    def _corrected(self, progress: Progress | None) -> Iterator[Array]:
        """Yield the sampled pixels' rows, in reading order."""
        base, depth = self.image.source, len(self.image.axis)

        def correct(part: Region) -> Array:
            if not (sampled := base.sampled(part)).any():
                return np.empty((0, depth))
            cube = np.zeros((*part.shape, depth))
            for block in (tidy_channels(block, base.info) for block in base.blocks(part)):
                cube[block.region.within(part)] = to_dense(block, depth, cube.dtype)
            return np.asarray(np.subtract(*self.baseline.split(cube[sampled])))

        whole = Region.whole(base.info.shape)
        parts = list(blocks.block_regions(whole, whole.right * depth, depth))
        return parallel.imap(correct, parts, progress)


class _Corrected(View):
    """A row of every channel for each sampled pixel of another source."""

    is_dense = True

    def __init__(self, base: Source, rows: Array, **changes: object) -> None:
        super().__init__(base, **changes)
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


def _mapped(folder: Path | None, shape: tuple[int, int]) -> Array | None:
    with contextlib.suppress(OSError, ValueError, EOFError):
        if folder is not None and (rows := np.load(folder / _FILE, "r")).shape == shape:
            return np.asarray(rows)
    return None
