"""Reading many spectra's arrays at once from a memory-mapped ``.ibd`` file."""

import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_mspix.compiler import Index, inner, kernel, stands_in_for
from napari_mspix.engine.kernels.entries import gather
from napari_mspix.engine.kernels.scan import prefetch
from napari_mspix.formats.imzml.checks import pixel_name
from napari_mspix.formats.mzml.encoding import Encoding
from napari_mspix.model.arrays import Array, DType, frozen, native_dtype
from napari_mspix.model.data import block
from napari_mspix.model.errors import EntryError

#: How many spectra ahead a search asks for memory.
_AHEAD = 8


class StoredArrays:
    """The m/z arrays, or the intensity arrays, of some spectra. It is safe under threads.

    Attributes
    ----------
    dtype
        A type that holds the values of them all.
    stored
        Their one type on disk if they are all stored plainly; otherwise None.
    """

    def __init__(
        self, name: str, records: Array, encodings: Sequence[Encoding], data: Array
    ) -> None:
        self._name, self._records, self._encodings, self._data = name, records, encodings, data
        self.offsets, self.lengths = (frozen(records[f"{name}_{x}"]) for x in ("offset", "length"))
        # The kernels rely on this, and the file may have been replaced since it was indexed.
        if (self.offsets + records[f"{name}_size"]).max() > len(data):
            raise EntryError("an array lies beyond the end of the .ibd file")
        used = [encodings[n] for n in np.unique(records[f"{name}_encoding"][self.lengths > 0])]
        self.dtype: DType = native_dtype(np.result_type(np.int8, *(e.dtype for e in used)))
        plain = all(e.is_plain for e in used) and len({e.types[0] for e in used}) == 1
        self.stored: DType | None = np.dtype(used[0].types[0]) if plain else None

    @property
    def is_searchable(self) -> bool:
        """Whether `search` can work on the stored bytes."""
        return self.stored is not None and self.stored.str in ("<f4", "<f8")

    def is_rows_of(self, length: int) -> bool:
        """Return whether all are aligned, native floats of one length, which `as_rows` needs."""
        if self.stored is None or self.stored.kind != "f" or self.stored != self.dtype:
            return False
        return bool(((self.lengths == length) & (self.offsets % self.dtype.itemsize == 0)).all())

    def as_rows(self, spectra: Array) -> tuple[Array, Array]:
        """Return the whole file as floats, and where some spectra start among them."""
        size = self.dtype.itemsize
        values = self._data[: len(self._data) // size * size].view(self.dtype)
        return values, self.offsets[spectra] // size

    def read(self, spectra: Array, skips: Array, counts: Array) -> Array:
        """Return, end to end, `counts` values of each of some spectra, after the first `skips`."""
        if self.stored is not None:
            starts = self.offsets[spectra] + skips * self.stored.itemsize
            stops = starts + counts * self.stored.itemsize
            raw = gather(starts, stops, self._data)
            return raw.view(self.stored).astype(self.dtype, copy=False)
        runs = zip(spectra.tolist(), skips.tolist(), counts.tolist(), strict=True)
        parts = [self._decode(number)[skip : skip + count] for number, skip, count in runs if count]
        return np.concatenate([np.empty(0, self.dtype), *parts], dtype=self.dtype)

    def whole(self, spectra: Array) -> Array:
        """Return all the values of some spectra, end to end."""
        return self.read(spectra, np.zeros_like(spectra), self.lengths[spectra])

    def batches(self) -> list[Array]:
        """Return the spectra that have values, in the file's order, a block's worth at a time."""
        used = np.flatnonzero(self.lengths)
        used = used[np.argsort(self.offsets[used], kind="stable")]
        batch = np.cumsum(self.lengths[used]) // block.BLOCK_SIZE
        return np.split(used, np.flatnonzero(np.diff(batch)) + 1)

    def search(self, spectra: Array, low: float, high: float) -> tuple[Array, Array]:
        """Return how many values of each ascending array lie below `low`, and below `high`."""
        assert self.stored is not None
        places = frozen(self.offsets[spectra]), frozen(self.lengths[spectra])
        firsts, lasts = np.empty((2, len(spectra)), np.int64)
        _search(self._data, *places, self.stored.itemsize, low, high, firsts, lasts)
        return firsts, lasts

    def _decode(self, spectrum: int) -> Array:
        record, start = self._records[spectrum], self.offsets[spectrum]
        stored = self._data[start : start + record[f"{self._name}_size"]].tobytes()
        try:
            encoding = self._encodings[int(record[f"{self._name}_encoding"])]
            return encoding.decode(stored, int(self.lengths[spectrum]))
        except EntryError as error:
            raise EntryError(f"in {pixel_name(record)}, {error}") from None


def unused_mz(place: str, data: Array) -> Array:
    """Return the channels that our writer put after the spectra, if they are still there."""
    if found := re.fullmatch(r"(\d{1,19}) (\d{1,19}) ([0-9a-f]{8})", place):
        stored = data[int(found[1]) :][: 8 * int(found[2])].tobytes()
        if len(stored) == 8 * int(found[2]) and zlib.crc32(stored) == int(found[3], 16):
            return np.frombuffer(stored, "<f8")
    return np.empty(0)


@kernel
def _search(
    data: Array,
    offsets: Array,
    lengths: Array,
    width: int,
    low: float,
    high: float,
    firsts: Array,
    lasts: Array,
) -> None:
    # The time goes in waiting for memory. But an m/z lies about as far along in each spectrum as
    # in the last few, so the search starts there, and asks for that place well beforehand.
    share = 0.5
    for spectrum in range(len(offsets)):
        later = spectrum + _AHEAD
        if later < len(offsets):
            for line in range(-2, 3):
                prefetch(data, offsets[later] + int(share * lengths[later]) * width + 64 * line)
        offset, length = offsets[spectrum], lengths[spectrum]
        first = _count_near(data, offset, width, length, int(share * length), low)
        firsts[spectrum] = first
        lasts[spectrum] = _count_near(data, offset, width, length, first, high)
        if length:
            share += (first / length - share) / 4


@stands_in_for(_search)
def _search_plainly(data: Array, offsets: Array, lengths: Array, width: int, *task: Any) -> None:
    # A float starts at every byte, since nothing aligns them.
    floats = np.ndarray(max(len(data) - width + 1, 0), f"<f{width}", data, strides=1)
    for limit, counts in zip(task[:2], task[2:], strict=True):
        counts[:] = 0
        for bit in reversed(range(int(lengths.max(initial=0)).bit_length())):
            tried = np.minimum(counts + (1 << bit), lengths)
            last = floats[np.where(tried > 0, offsets + (tried - 1) * width, 0)]
            np.copyto(counts, tried, where=last < np.float64(limit))


@inner
def _count_near(data: Array, offset: int, width: int, length: int, guess: int, limit: float) -> int:
    """Return how many values lie below `limit`, searching outwards from a guess."""
    start, stop, reach = guess, guess, 2
    while start > 0 and _value(data, offset, width, start - 1) >= limit:
        start, stop, reach = max(start - reach, 0), start, 2 * reach
    while stop < length and _value(data, offset, width, stop) < limit:
        start, stop, reach = stop, min(stop + reach, length), 2 * reach
    return _count_below(data, offset, width, start, stop, limit)


@inner
def _count_below(data: Array, offset: int, width: int, start: int, stop: int, limit: float) -> int:
    while start < stop:
        middle = (start + stop) >> 1
        if _value(data, offset, width, middle) < limit:
            start = middle + 1
        else:
            stop = middle
    return start


@inner
def _value(data: Array, offset: int, width: int, place: int) -> float:
    """Read a little-endian float, byte by byte because nothing aligns it."""
    start, bits = Index(offset + place * width), Index(0)
    for byte in range(4):
        bits |= Index(data[start + Index(byte)]) << Index(8 * byte)
    if width == 4:
        return np.float64(np.uint32(bits).view(np.float32))
    for byte in range(4, 8):
        bits |= Index(data[start + Index(byte)]) << Index(8 * byte)
    return np.float64(np.uint64(bits).view(np.float64))
