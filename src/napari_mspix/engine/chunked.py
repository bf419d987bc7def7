"""An image's lazy arrays: how each is cut into chunks, and what computes a chunk."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_mspix.engine.entries.windows import Span, WindowSet
from napari_mspix.engine.remote import Handle
from napari_mspix.engine.threads import tiling
from napari_mspix.engine.tiles import Request
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region, level_shape

if TYPE_CHECKING:
    import dask.array as da


def _lazy(*arguments: Any) -> "da.Array":
    from napari_mspix.engine.threads import lazy  # dask takes half a second to import

    return lazy.lazy_array(*arguments)


def ion_images(handle: Handle, request: Request, flat: bool) -> "da.Array":
    """Return a request's images as (windows, rows, columns), or if `flat` its only one."""
    reader = handle.reader
    shape, tile = level_shape(reader.source.info.shape, request.level), reader.tile_shape(request)
    dtype, name = reader.dtype(request), handle.name(request, tile, flat)
    if flat:
        read, fill = partial(_tile, handle, request), partial(fill_tile, handle, request)
        return _lazy(read, shape, tile, dtype, name, fill)
    depth = request.depth
    read = partial(_stack, handle, request)
    filling = partial(_fill_stack, handle, request) if depth else None
    return _lazy(read, (depth, *shape), (max(depth, 1), *tile), dtype, name, filling)


def sampled(handle: Handle) -> "da.Array":
    info = handle.reader.source.info
    chunk = tiling.tile_shape(info, 0, effort=tiling.SHORTCUT_EFFORT)
    read = partial(_sampled, handle)
    return _lazy(read, info.shape, chunk, np.dtype(bool), handle.name(chunk))


def cube(handle: Handle) -> "da.Array":
    info = handle.reader.source.info
    tile = tiling.tile_shape(info, 0)
    cells = min(tile[0], info.shape[0]) * tile[1]
    chunk = (max(4 * tiling.TILE_CELLS // cells, 1), *tile)
    shape, dtype = (len(info.axis), *info.shape), handle.reader.dtype(Request(()))
    return _lazy(partial(_planes, handle), shape, chunk, dtype, handle.name("cube", chunk))


def fill_tile(handle: Handle, request: Request, cells: Region, out: Array) -> None:
    """Compute some cells of a request's only image, into an array of zeros."""
    handle.reader.read_into(request, cells, out[..., None])


def _fill_stack(handle: Handle, request: Request, cells: Region, out: Array) -> None:
    handle.reader.read_into(request, cells, out.transpose(1, 2, 0))


def _tile(handle: Handle, request: Request, cells: Region) -> Array:
    return _stack(handle, request, range(1), cells)[0, :, :]


def _stack(handle: Handle, request: Request, _planes: range, cells: Region) -> Array:
    return handle.reader.read(request, cells).transpose(2, 0, 1)


def _planes(handle: Handle, channels: range, cells: Region) -> Array:
    reader = handle.reader
    windows = WindowSet([Span(range(c, c + 1)) for c in channels], len(reader.source.info.axis))
    return reader.sums(windows, 0, cells).transpose(2, 0, 1)


def _sampled(handle: Handle, region: Region) -> Array:
    return handle.reader.source.sampled(region)
