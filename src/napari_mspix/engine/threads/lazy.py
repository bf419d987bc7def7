"""Dask arrays whose chunks are computed from their position alone."""

import os
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import dask.local
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.blockwise import BlockIndex, blockwise
from dask.highlevelgraph import HighLevelGraph

from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.geometry.region import Region

if hasattr(os, "register_at_fork"):  # a forked process would wait for threads that it lacks
    os.register_at_fork(after_in_child=lambda: setattr(dask.threaded, "default_pool", None))


def lazy_array(
    read: Callable[..., Array],
    shape: tuple[int, ...],
    chunk: tuple[int, ...],
    dtype: DType,
    name: str,
    fill: Callable[[Region, Array], None] | None = None,
) -> da.Array:
    """Return a dask array of two or three dimensions.

    Parameters
    ----------
    read
        Returns one chunk, given its `Region`; in three dimensions, given a range of planes
        and then the region. It must pickle if the array is to be computed on a cluster.
    name
        Different for every different content: napari caches chunks by it.
    fill
        Does what `read` does, for all planes, into an array of zeros that it is given.
    """
    chunks = tuple(
        (step,) * (size // step) + ((size % step,) if size % step or not size else ())
        for size, step in zip(shape, chunk, strict=True)
    )
    task = _ChunkTask(read, shape, chunk, name)
    meta = np.empty((0,) * len(shape), dtype=dtype)
    # `map_blocks` gives the same, but takes as long as many an ion image.
    axes, places = range(len(shape)), BlockIndex(tuple(map(len, chunks)))
    layer = blockwise(task, name, axes, places, axes, numblocks={})
    graph = HighLevelGraph({name: layer}, {name: set()})
    array = (da.Array if fill is None else _FillingArray)(graph, name, chunks, meta=meta)  # type: ignore[no-untyped-call]
    if isinstance(array, _FillingArray) and fill is not None:
        array.fill = fill
    return array


class _FillingArray(da.Array):
    """A dask array that, on this machine, computes each chunk straight into the result.

    dask would keep every chunk and then join them, which takes twice the memory; for an
    indexed ion image, mapping that memory takes longer than computing the values.
    """

    fill: Callable[[Region, Array], None]

    def compute(self, **kwargs: Any) -> Any:
        scheduler: Any = dask.threaded.get
        # dask would import `distributed`, slowly, only to learn that it has no client.
        if kwargs or dask.config.get("scheduler", None) or "distributed" in sys.modules:
            scheduler = get_scheduler(scheduler=kwargs.get("scheduler"), collections=[self])
        # Assigning to a dask array gives it a new graph, which `fill` knows nothing of.
        changed = len(self.dask.layers) > 1
        if changed or scheduler not in (dask.threaded.get, dask.local.get_sync):
            return da.Array.compute(self, **kwargs)
        result = np.zeros(self.shape, self.dtype)
        if self.npartitions == 1:
            self.fill(Region.whole(self.shape[-2:]), result)
            return result
        # The tasks work by their effect, so no cache of dask's may know their keys.
        name = f"fill-{uuid.uuid4().hex}"
        tasks = {
            (name, tile.top, tile.left): (partial(self.fill, tile, result[..., *tile.slices]),)
            for tile in Region.whole(self.shape[-2:]).tiles(*map(int, self.chunksize[-2:]))
        }
        kwargs.pop("scheduler", None)
        scheduler(tasks, list(tasks), **kwargs)
        return result


@dataclass(frozen=True)
class _ChunkTask:
    read: Callable[..., Array]
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    name: str

    def __call__(self, block_id: tuple[int, ...]) -> Array:
        *planes, rows, columns = (
            range(number * step, min((number + 1) * step, size))
            for number, step, size in zip(block_id, self.chunk, self.shape, strict=True)
        )
        return self.read(*planes, Region(rows.start, rows.stop, columns.start, columns.stop))

    def __dask_tokenize__(self) -> str:
        # Without this, dask would pickle the image, and so copy one that is in memory.
        return self.name
