"""Dask arrays whose chunks are computed from their position alone."""

from collections.abc import Callable
from dataclasses import dataclass

import dask.array as da
import numpy as np

from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.region import Region


def lazy_array(
    read: Callable[..., Array],
    shape: tuple[int, ...],
    chunk: tuple[int, ...],
    dtype: DType,
    name: str,
) -> da.Array:
    """Return a dask array of two or three dimensions.

    Parameters
    ----------
    read
        Returns one chunk, given its `Region`; in three dimensions, given a range of planes
        and then the region. It must pickle if the array is to be computed on a cluster.
    name
        Different for every different content: napari caches chunks by it.
    """
    chunks = tuple(
        (step,) * (size // step) + ((size % step,) if size % step or not size else ())
        for size, step in zip(shape, chunk, strict=True)
    )
    task = _Task(read, shape, chunk, name)
    meta = np.empty((0,) * len(shape), dtype=dtype)
    array: da.Array = da.map_blocks(task, name=name, chunks=chunks, dtype=dtype, meta=meta)
    return array


@dataclass(frozen=True)
class _Task:
    read: Callable[..., Array]
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    name: str

    def __call__(self, block_id: tuple[int, ...] = ()) -> Array:
        *planes, rows, columns = (
            range(number * step, min((number + 1) * step, size))
            for number, step, size in zip(block_id, self.chunk, self.shape, strict=True)
        )
        return self.read(*planes, Region(rows.start, rows.stop, columns.start, columns.stop))

    def __dask_tokenize__(self) -> str:
        # Without this, dask would pickle the image, and so copy one that is in memory.
        return self.name
