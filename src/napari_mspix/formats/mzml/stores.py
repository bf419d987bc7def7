"""Where a run keeps its XML and its arrays: in one text file, or in HDF5."""

import binascii
import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np

from napari_mspix.formats.mzml import numpress
from napari_mspix.formats.mzml.encoding import Encoding
from napari_mspix.formats.mzml.index import ABSENT
from napari_mspix.formats.mzml.markup import PIECE_BYTES, Text, file_text, spooled_text
from napari_mspix.formats.shared.hdf5 import filters
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array
from napari_mspix.formats.shared.hdf5.files import damage_in, open_file
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, MAX_PIXEL_ENTRIES, check_limit
from napari_mspix.model.progress import Progress, report

#: Returns an array's values, given its encoding, offset, length and size.
Fetch: TypeAlias = Callable[[Encoding, int, int, int], Array]

_READ_AHEAD = 2**18
#: XML compresses well, but not beyond this.
_MAX_XML_RATIO = 1000


@contextlib.contextmanager
def mzml_arrays(path: Path) -> Iterator[Fetch]:
    """Open an mzML file for its arrays, which are base64 in the XML."""

    def fetch(encoding: Encoding, offset: int, length: int, size: int) -> Array:
        if not encoding.inline:
            raise MassImageError(f"{path}: its arrays are in another file; is it imzML, renamed?")
        try:
            data = b"" if offset == ABSENT else binascii.a2b_base64(text[offset : offset + size])
        except binascii.Error:
            raise EntryError("an array is not base64") from None
        return encoding.decode(data, length)

    with file_text(path) as text:
        yield fetch


@contextlib.contextmanager
def mzmlb_text(path: Path, progress: Progress) -> Iterator[Text]:
    """Map an mzMLb file's XML into memory."""

    def pieces(xml: _Dataset) -> Iterator[bytes]:
        for start in range(0, len(xml), PIECE_BYTES):
            report(progress, start, len(xml))
            yield xml.read(start, min(PIECE_BYTES, len(xml) - start)).tobytes()

    with open_file(path) as file:
        xml = _Dataset(file, "mzML", path)
        _check_version(file["mzML"], path)
        if xml.dtype.itemsize != 1:
            raise MassImageError(f"{path}: its dataset mzML should hold bytes.")
        check_limit(path, "bytes of XML", len(xml), _MAX_XML_RATIO * path.stat().st_size)
        with spooled_text(pieces(xml), path) as text:
            yield text


@contextlib.contextmanager
def mzmlb_arrays(path: Path) -> Iterator[Fetch]:
    """Open an mzMLb file for its arrays. Fetching them in the file's order is much the fastest."""
    datasets: dict[str, _Dataset] = {}

    def fetch(encoding: Encoding, offset: int, length: int, size: int) -> Array:
        if length in (0, ABSENT) and (offset == ABSENT or length == 0):
            return np.empty(0, np.float32)
        if not encoding.dataset:
            raise MassImageError(f"{path}: an array names no dataset; is it older than mzMLb 0.6?")
        if (dataset := datasets.get(encoding.dataset)) is None:
            dataset = datasets[encoding.dataset] = _Dataset(file, encoding.dataset, path)
        # The dataset's type counts, not the XML's: psims labels some plain floats as Numpress.
        if not encoding.numpress or dataset.dtype.itemsize > 1:
            if dataset.dtype.kind == "V":
                raise EntryError("an array of bytes does not say how it is encoded")
            return encoding.restore(dataset.read(offset, length))
        if size > 0:
            return encoding.decode(dataset.read(offset, size).tobytes(), length)
        if dataset.dtype.kind == "V":
            raise EntryError("a Numpress array does not say how many bytes it has")
        # psims gives no size, and has the length count bytes.
        data = encoding.expand(dataset.read(offset, length).tobytes(), 0)
        return numpress.decode(encoding.numpress, data)

    with open_file(path) as file:
        yield fetch


def mzmlb_axis(path: Path, name: str) -> Array:
    """Return the m/z values in a dataset of their own."""
    with open_file(path) as file:
        dataset = _Dataset(file, name, path)
        if dataset.dtype.kind != "f":
            raise MassImageError(f"{path}: its dataset {name!r:.80} should hold m/z values.")
        return dataset.read(0, len(dataset))


def _check_version(xml: h5py.Dataset, path: Path) -> None:
    """Refuse a version whose layout may differ. Some writers state none."""
    with damage_in(path):
        stated = np.asarray(xml.attrs.get("version", "")).ravel()[:1].tolist() or [""]
    text = stated[0].decode(errors="replace") if isinstance(stated[0], bytes) else str(stated[0])
    if text and not re.fullmatch(r"(mzMLb )?(0\.6|1\.\d+)(\.\d+)?", text.strip("\0 ")):
        raise MassImageError(
            f"{path}: its version is {text!r:.40}, and only mzMLb 0.6 and 1.0 are read; "
            "convert it again with msconvert."
        )


class _Dataset:
    """A one-dimensional dataset that reads ahead, so that each chunk is decoded once."""

    def __init__(self, file: h5py.File, name: str, path: Path) -> None:
        self._path = path
        with damage_in(path):
            if name not in set(file) or not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise MassImageError(f"{path}: it has no dataset {name!r:.80}, so it is no mzMLb.")
            dataset = file[name]
            if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 1 or dataset.is_virtual:
                raise MassImageError(f"{path}: {name} should be a dataset of one dimension.")
            self._step = dataset.chunks[0] if dataset.chunks else 1
            if dataset.dtype == np.dtype("V1") and not dataset.external:
                filters.pipeline(dataset, path)
                check_limit(path, "bytes in one chunk", self._step, MAX_DECOMPRESSED_BYTES)
                self._values = dataset
            else:
                self._values = Hdf5Array(dataset, path)
            self.dtype, self._length = self._values.dtype, len(dataset)
        self._start, self._kept = 0, np.empty(0, self.dtype)

    def __len__(self) -> int:
        return self._length

    def read(self, start: int, length: int) -> Array:
        stop = start + length
        if not 0 <= start <= stop <= self._length:
            raise EntryError("an array lies beyond the end of its dataset")
        if start < self._start or stop > self._start + len(self._kept):
            check_limit(self._path, "points in one spectrum", length, MAX_PIXEL_ENTRIES)
            end = -(-(stop + _READ_AHEAD) // self._step) * self._step
            known = self._kept[start - self._start :] if start >= self._start else self._kept[:0]
            with damage_in(self._path):
                fresh = self._values[start + len(known) : min(end, self._length)]
            self._start, self._kept = start, np.concatenate([known, fresh])
        return self._kept[start - self._start : stop - self._start]
