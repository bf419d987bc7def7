"""Writing a compressed dataset from start to end, compressing on several threads."""

import math
from collections.abc import Iterable
from functools import partial

import h5py
import numpy as np
from numpy.typing import DTypeLike

from napari_mspix.engine.threads import parallel
from napari_mspix.formats.shared.hdf5 import filters
from napari_mspix.model.arrays import Array

#: Small enough that a zoomed view decodes little that it does not need.
CHUNK_VALUES = 2**16
_BATCH_VALUES = 2**21


class Appender:
    """Fills a new dataset with values in C order. Call `finish` after the last.

    Chunks are whole rows, shuffled and gzipped at `level`. At level 0 the dataset is stored
    plainly, so that readers can memory-map it, unless `chunk_values` asks for chunks of a size.
    An `open_ended` one, which must be compressed, ends up as long as what it was given.
    """

    def __init__(
        self,
        group: h5py.Group,
        name: str,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        level: int,
        chunk_values: int = 0,
        open_ended: bool = False,
    ) -> None:
        self._row_shape, self._level = shape[1:], level if math.prod(shape) else 0
        row_size = math.prod(self._row_shape)
        self._rows = max(min((chunk_values or CHUNK_VALUES) // row_size, shape[0]), 1)
        self._chunk_size, self._is_open_ended = self._rows * row_size, open_ended
        layout: dict[str, object] = {"shuffle": True, "compression": level} if self._level else {}
        if self._level or (chunk_values and math.prod(shape)):
            layout["chunks"] = (self._rows, *self._row_shape)
        if open_ended:
            layout["maxshape"] = (None, *self._row_shape)
        self._create = partial(group.create_dataset, name, shape, **layout)
        self.dataset = self._create(dtype=dtype)
        self._waiting: list[Array] = []
        self._n_waiting = self._next_row = 0
        #: The chunks that are being compressed while the caller prepares more, by their first row.
        self._packing: Iterable[tuple[int, bytes]] = ()

    def append(self, values: Array) -> None:
        self._waiting.append(values.astype(self.dataset.dtype, copy=False).reshape(-1))
        self._n_waiting += values.size
        if self._n_waiting >= max(_BATCH_VALUES, self._chunk_size):
            self._write(self._n_waiting // self._chunk_size)

    def widen(self, dtype: DTypeLike) -> None:
        """Go on in another type, in which what there is so far is written again."""
        self._store_packed()
        old, n_rows, waiting = self.dataset, self._next_row, self._waiting
        del old.parent[old.name]  # its space is free for the next chunks once it is closed
        self.dataset = self._create(dtype=dtype)
        self._waiting, self._n_waiting, self._next_row = [], 0, 0
        step = self._rows * max(_BATCH_VALUES // self._chunk_size, 1)
        for row in range(0, n_rows, step):
            self.append(old[row : min(row + step, n_rows)])
        for values in waiting:
            self.append(values)

    def finish(self) -> None:
        row_size = math.prod(self._row_shape)
        written = self._next_row * row_size + self._n_waiting
        if written != self.dataset.size and not self._is_open_ended:
            raise ValueError(f"{self.dataset.name} got {written} of {self.dataset.size} values.")
        self._waiting.append(np.zeros(-self._n_waiting % self._chunk_size, self.dataset.dtype))
        self._write(-(-self._n_waiting // self._chunk_size))
        self._store_packed()
        if self._is_open_ended:
            self.dataset.resize(written // row_size, axis=0)

    def _write(self, n_chunks: int) -> None:
        values = np.concatenate(self._waiting)
        chunks = values[: n_chunks * self._chunk_size].reshape(n_chunks, self._chunk_size)
        self._waiting = [values[chunks.size :].copy()]
        self._n_waiting = len(self._waiting[0])
        first, self._next_row = self._next_row, self._next_row + n_chunks * self._rows
        if not self._level:
            rows = chunks.reshape(-1, *self._row_shape)[: len(self.dataset) - first]
            self.dataset[first : first + len(rows)] = rows
            return
        if self._is_open_ended and self._next_row > len(self.dataset):
            self.dataset.resize(self._next_row, axis=0)
        packed = parallel.started(partial(filters.encode, level=self._level), chunks)
        self._store_packed()
        self._packing = zip(range(first, self._next_row, self._rows), packed, strict=True)

    def _store_packed(self) -> None:
        for row, data in self._packing:
            self.dataset.id.write_direct_chunk((row, *(0 for _ in self._row_shape)), data)
        self._packing = ()
