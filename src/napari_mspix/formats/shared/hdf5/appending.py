"""Writing a compressed dataset from start to end, compressing on several threads."""

import math

import h5py
import numpy as np
from numpy.typing import DTypeLike

from napari_mspix.engine import parallel
from napari_mspix.formats.shared.hdf5 import filters
from napari_mspix.model.arrays import Array

#: Small enough that a zoomed view decodes little that it does not need.
CHUNK_VALUES = 2**16
_BATCH_VALUES = 2**21


class Appender:
    """Fills a new dataset with values in C order. Call `finish` after the last.

    Chunks are whole rows, shuffled and gzipped at `level`. At level 0 the dataset is stored
    plainly, so that readers can memory-map it, unless `chunk_values` asks for chunks of a size.
    """

    def __init__(
        self,
        group: h5py.Group,
        name: str,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        level: int,
        chunk_values: int = 0,
    ) -> None:
        self._row_shape, self._level = shape[1:], level if math.prod(shape) else 0
        row_size = math.prod(self._row_shape)
        self._rows = max(min((chunk_values or CHUNK_VALUES) // row_size, shape[0]), 1)
        self._chunk_size = self._rows * row_size
        layout: dict[str, object] = {"shuffle": True, "compression": level} if self._level else {}
        if self._level or (chunk_values and math.prod(shape)):
            layout["chunks"] = (self._rows, *self._row_shape)
        self.dataset = group.create_dataset(name, shape, dtype, **layout)
        self._waiting: list[Array] = []
        self._n_waiting = self._next_row = 0

    def append(self, values: Array) -> None:
        self._waiting.append(values.astype(self.dataset.dtype, copy=False).reshape(-1))
        self._n_waiting += values.size
        if self._n_waiting >= max(_BATCH_VALUES, self._chunk_size):
            self._write(self._n_waiting // self._chunk_size)

    def finish(self) -> None:
        written = self._next_row * math.prod(self._row_shape) + self._n_waiting
        if written != self.dataset.size:
            raise ValueError(f"{self.dataset.name} got {written} of {self.dataset.size} values.")
        self._waiting.append(np.zeros(-self._n_waiting % self._chunk_size, self.dataset.dtype))
        self._write(-(-self._n_waiting // self._chunk_size))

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
        packed = parallel.imap(lambda chunk: filters.encode(chunk, self._level), chunks)
        for number, data in enumerate(packed):
            corner = (first + number * self._rows, *(0 for _ in self._row_shape))
            self.dataset.id.write_direct_chunk(corner, data)
