"""OpenMSI's three layouts as sources, all read in place."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mspix.engine.kernels import BEYOND_AXIS
from napari_mspix.engine.kernels.entries import gather
from napari_mspix.engine.views.cubes import DenseSource
from napari_mspix.formats.openmsi.metadata import SAMPLED
from napari_mspix.formats.openmsi.tree import StoredImage
from napari_mspix.formats.openmsi.values import member
from napari_mspix.formats.shared.dense.cubes import Cube, open_array, read_cheapest
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.block import BLOCK_SIZE, Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_PIXEL_ENTRIES


class Datasets:
    """Opens an image's datasets, and closes them all when `files` is closed."""

    def __init__(
        self, stored: StoredImage, path: Path, transpose: bool, files: contextlib.ExitStack
    ) -> None:
        self.stored, self.path, self.transpose, self.files = stored, path, transpose, files

    def array(self, dataset: object, ndim: int, name: str) -> Hdf5Array:
        array = open_array(dataset, self.path, ndim, f"{name} of {self.stored.name}")
        self.files.callback(array.close)
        return array

    def index(self, ndim: int, *names: str) -> Hdf5Array:
        """Open a dataset of whole numbers below the image's group."""
        array = self.array(member(self.stored.node, *names), ndim, names[-1])
        if array.dtype.kind == "f":
            raise self.error(f"{names[-1]} should hold whole numbers")
        return array

    def copies(self, ndim: int) -> list[Hdf5Array]:
        arrays = [self.array(copy, ndim, "the data") for copy in self.stored.copies or [None]]
        if len({(array.shape, array.dtype) for array in arrays}) > 1:
            raise self.error("the copies of the data differ in shape or type")
        return arrays

    def cubes(self, ndim: int, n_channels: int) -> list[Cube]:
        cubes = [Cube(array, self.transpose) for array in self.copies(ndim)]
        for cube in cubes:
            self.files.callback(cube.close)
        if (depth := cubes[0].shape[2]) != n_channels:
            raise self.error(f"the data has {depth:,} channels but mz has {n_channels:,}")
        return cubes

    def at(self, grid: Hdf5Array, region: Region) -> Array:
        """Return a region of a dataset that has one value for each pixel."""
        values = grid[region.slices[::-1]].T if self.transpose else grid[region.slices]
        return values.astype(np.int64)

    def error(self, cause: str) -> MassImageError:
        return MassImageError(f"{self.path}: in {self.stored.name}, {cause}.")


class FullCube(DenseSource):
    """Every pixel's whole spectrum, as (rows, columns, channels)."""

    def __init__(self, info: ImageInfo, order: Array | None, datasets: Datasets) -> None:
        self._datasets, self._copies = datasets, datasets.cubes(3, len(info.axis))
        super().__init__(_dense_info(info, self._copies[0]), None, order)
        self._measured = None
        if member(datasets.stored.node, "metadata", SAMPLED) is not None:
            self._measured = datasets.index(2, "metadata", SAMPLED)
            if self._measured.shape != datasets.stored.shape:
                raise datasets.error(f"{SAMPLED} is not in the shape of the image")

    def _read(self, region: Region, channels: slice) -> Array:
        return read_cheapest(self._copies, region, channels)

    def _sampled(self, region: Region) -> Array:
        if self._measured is None:
            return super()._sampled(region)
        return self._datasets.at(self._measured, region) > 0

    def _close(self) -> None:
        self._datasets.files.close()


class PartialCube(DenseSource):
    """Whole spectra of some pixels, as (spectra, channels); ``xyindex`` has each pixel's row."""

    def __init__(self, info: ImageInfo, order: Array | None, datasets: Datasets) -> None:
        self._datasets, self._copies = datasets, datasets.cubes(2, len(info.axis))
        self._rows = datasets.index(2, "xyindex")
        super().__init__(_dense_info(info, self._copies[0]), None, order)

    def _read(self, region: Region, channels: slice) -> Array:
        rows = self._datasets.at(self._rows, region)
        out = np.zeros((*region.shape, channels.stop - channels.start), dtype=self.info.dtype)
        wanted, places = np.unique(rows[rows >= 0], return_inverse=True)
        if not len(wanted):
            return out
        if wanted[-1] >= self._copies[0].shape[0]:
            raise EntryError("xyindex points beyond the last spectrum")
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
        boxes = (Region(int(run[0]), int(run[-1]) + 1, 0, 1) for run in runs)
        spectra = np.concatenate([read_cheapest(self._copies, box, channels) for box in boxes])
        out[rows >= 0] = spectra[places, 0]
        return out

    def _sampled(self, region: Region) -> Array:
        return self._datasets.at(self._rows, region) >= 0

    def _close(self) -> None:
        self._datasets.files.close()


class PartialSpectra(Source):
    """Some points of some pixels, end to end; ``xyindex`` and ``xyindexend`` bound each pixel's."""

    def __init__(self, info: ImageInfo, order: Array | None, datasets: Datasets) -> None:
        self._datasets = datasets
        self._entries = datasets.index(1, "mz_index"), datasets.copies(1)[0]
        self._bounds = datasets.index(2, "xyindex"), datasets.index(2, "xyindexend")
        self._ranks = np.arange(len(info.axis)) if order is None else np.argsort(order)
        channels, values = self._entries
        if len(channels) != len(values) or self._bounds[0].shape != self._bounds[1].shape:
            raise datasets.error("the index datasets do not match the data")
        # BASTet chooses the width of these from the number of pixels, not of points.
        if any(np.iinfo(bound.dtype).max < len(values) for bound in self._bounds):
            raise datasets.error(f"xyindex is too narrow for {len(values):,} points and overflowed")
        chunked = values.chunks is not None
        super().__init__(
            replace(info, dtype=values.dtype, n_entries=len(values), compressed=chunked)
        )

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for band in region.tiles(max(BLOCK_SIZE // max(region.shape[1], 1), 1), region.right):
            yield from self._band_blocks(band)

    def _band_blocks(self, band: Region) -> Iterator[Block]:
        starts, stops = self._runs(band)
        counts = stops - starts
        for part in block_regions(band, counts.sum(axis=1), lambda row: counts[row - band.top]):
            inside = part.within(band)
            numbers, values = self._gather(starts[inside].ravel(), stops[inside].ravel())
            if numbers.min(initial=0) < 0 or numbers.max(initial=0) >= len(self._ranks):
                raise EntryError(BEYOND_AXIS)
            channels = self._ranks[numbers].astype(np.uint32)
            yield Block.from_entries(part, counts[inside].astype(np.uint32), channels, values)

    def _runs(self, region: Region) -> tuple[Array, Array]:
        """Return where each pixel's points start and stop: both 0 if it has no spectrum."""
        starts, stops = (self._datasets.at(bound, region) for bound in self._bounds)
        absent = starts < 0
        starts[absent] = stops[absent] = 0
        counts = stops - starts
        if stops.max(initial=0) > self.info.n_entries or not (
            0 <= counts.min(initial=0) <= counts.max(initial=0) <= MAX_PIXEL_ENTRIES
        ):
            raise EntryError("xyindex and xyindexend point outside the data")
        return starts, stops

    def _gather(self, starts: Array, stops: Array) -> list[Array]:
        """Return the channels and values of runs that may be in any order in the file."""
        starts, stops = starts[stops > starts], stops[stops > starts]
        if not len(starts):
            return [np.empty(0, array.dtype) for array in self._entries]
        order = np.argsort(starts)
        if (starts[order][1:] < stops[order][:-1]).any():
            raise EntryError("the spectra of two pixels overlap")
        ends = np.empty_like(stops)
        ends[order] = np.cumsum((stops - starts)[order])
        in_file_order = (array.gather(starts[order], stops[order]) for array in self._entries)
        runs = frozen(ends - (stops - starts)), frozen(ends)
        return [gather(*runs, frozen(entries)) for entries in in_file_order]

    def _sampled(self, region: Region) -> Array:
        return np.asarray(self._runs(region)[1] > 0)

    def _close(self) -> None:
        self._datasets.files.close()


LAYOUTS: dict[str, type[FullCube | PartialCube | PartialSpectra]] = {
    "full_cube": FullCube,
    "partial_cube": PartialCube,
    "partial_spectra": PartialSpectra,
}


def _dense_info(info: ImageInfo, cube: Cube) -> ImageInfo:
    return replace(
        info,
        dtype=cube.dtype,
        n_entries=math.prod(info.shape) * len(info.axis),
        max_count=len(info.axis),
        compressed=cube.chunks is not None,
    )
