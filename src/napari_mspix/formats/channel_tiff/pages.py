"""A TIFF's pages as channels: mapped where they are stored plainly, and otherwise decoded once."""

import contextlib
import errno
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.engine.views.cubes import DenseSource
from napari_mspix.formats.channel_tiff.channels import Channels
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.shared.dense.labels import marked_axis
from napari_mspix.formats.shared.pixels import map_file
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import Array, native_dtype
from napari_mspix.model.data.block import block_regions
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError, MassImageError, naming
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit
from napari_mspix.model.progress import Progress, report

#: Ten times what deflate can reach.
_MAX_RATIO = 10_000


@contextlib.contextmanager
def damage_in(path: Path) -> Iterator[None]:
    """Name the file in whatever tifffile raises, for it and each codec have their own errors."""
    with naming(path):
        try:
            yield
        except (MassImageError, EntryError, ImportError, MemoryError, Warning):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise MassImageError(f"{path}: it is a damaged TIFF, or none ({error}).") from error


def open_pages(
    path: Path,
    file: Any,
    format: str,
    channels: Channels,
    fingerprint: Fingerprint,
    progress: Progress | None,
) -> Source:
    # Without an m/z, the channels stay in their order and are numbered.
    places = range(len(channels.names)) if channels.mz is None else channels.mz
    axis, order = marked_axis(places, channels.names, path)
    with damage_in(path):
        pages = [file.pages[channels.pages[n]] for n in order.tolist()]
        _check(path, pages)
        is_plain = all(page.is_final for page in pages)
    info = ImageInfo(
        path=path,
        format=format,
        shape=pages[0].shape,
        axis=replace(axis, kind="channel") if channels.mz is None else axis,
        dtype=native_dtype(np.result_type(*(page.dtype for page in pages))),
        n_entries=math.prod(pages[0].shape) * len(pages),
        pixel_size_um=channels.pixel_size_um,
        metadata=channels.metadata,
        max_count=len(pages),
    )
    if not is_plain:
        return open_converted(fingerprint, path, partial(_decode, info, pages), progress)
    data = map_file(path)
    planes = [
        data[page.dataoffsets[0] :][: page.nbytes]
        .view(page.dtype.newbyteorder(file.byteorder))
        .reshape(page.shape)
        for page in pages
    ]
    return _Pages(replace(info, fingerprint=fingerprint), planes)


class _Pages(DenseSource):
    def _read(self, region: Region, channels: slice) -> Array:
        if (planes := self._cube) is None:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
        return np.stack([plane[region.slices] for plane in planes[channels]], axis=2)

    def _close(self) -> None:
        self._cube = self._mask = None  # Windows cannot delete a file that is mapped


def _check(path: Path, pages: Sequence[Any]) -> None:
    size = path.stat().st_size
    for page in pages:
        if page.shape != pages[0].shape or page.ndim != 2:
            raise MassImageError(f"{path}: its channels are not all grey pages of one size.")
        if page.dtype is None or page.dtype.kind not in "buif":
            raise MassImageError(f"{path}: its values are not real numbers.")
        starts, lengths = np.array([page.dataoffsets, page.databytecounts], float)
        is_listed = len(starts) == math.prod(page.chunked) and min(starts.min(), lengths.min()) > 0
        if not is_listed or (starts + lengths).max() > size:
            raise MassImageError(f"{path}: some of its pixels are missing; is it cut short?")
        if page.compression == 1 and lengths.sum() < page.size * page.bitspersample / 8:
            raise EntryError("a page is shorter than its pixels")
        piece = math.prod(page.chunks) * page.dtype.itemsize * (page.compression != 1)
        check_limit(path, "bytes in one compressed piece", piece, MAX_DECOMPRESSED_BYTES)
    check_limit(path, "bytes of pixels", sum(page.nbytes for page in pages), _MAX_RATIO * size)


def _decode(info: ImageInfo, pages: Sequence[Any], scratch: Path, progress: Progress) -> Source:
    """A pixel that is NaN in every channel was not measured."""
    check_space(scratch / info.path.name, info.n_entries * info.dtype.itemsize, "make room")
    cube = np.memmap(scratch / "cube", info.dtype, "w+", shape=(len(pages), *info.shape))
    for number, page in enumerate(pages):
        report(progress, number, len(pages))
        with damage_in(info.path):
            for values, (*_, top, left, _), _ in page.segments(maxworkers=1, buffersize=2**24):
                part = cube[number, top:, left:][: values.shape[1], : values.shape[2]]
                part[:] = values[0, : part.shape[0], : part.shape[1], 0]
    sampled = np.memmap(scratch / "sampled", bool, "w+", shape=info.shape)
    for band in block_regions(Region.whole(info.shape), len(pages) * info.shape[1], len(pages)):
        sampled[band.slices] = ~np.isnan(cube[(slice(None), *band.slices)]).all(axis=0)
    return _Pages(info, cube, None, sampled)
