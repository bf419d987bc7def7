"""Opening and creating HDF5 files, with errors that name the file."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mspix.formats.shared.hdf5.heaps import check_heaps
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.limits import MAX_METADATA_BYTES, check_limit

#: h5py passes on the library's complaints about a damaged file as any of these.
HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, IndexError)


class damage_in(naming):
    """Turn h5py's errors into a `MassImageError` that names the file."""

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, HDF5_ERRORS) and not (isinstance(error, OSError) and error.errno):
            raise MassImageError(
                f"{self.path}: its HDF5 is damaged or cut short ({error})."
            ) from error
        super().__exit__(kind, error, trace)


def open_file(path: Path) -> h5py.File:
    """Open a file to read."""
    with damage_in(path):
        if h5py.is_hdf5(path):
            check_heaps(path)
    return _open(path)


def _open(path: Path) -> h5py.File:
    with damage_in(path):
        if not h5py.is_hdf5(path):
            raise MassImageError(f"{path}: this is not an HDF5 file.")
        try:
            # The usual locking comes first, or the user's own h5py could not open it as well.
            return h5py.File(path, "r")
        except OSError:
            return h5py.File(path, "r", locking=False)  # network disks often refuse locks


def top_names(path: Path) -> set[str]:
    """Return the names at the root of a file; none if it is not readable HDF5."""
    return _listed(path, lambda file: file)


def top_attributes(path: Path) -> set[str]:
    """Do what `top_names` does, for the root's attributes."""
    return _listed(path, lambda file: file.attrs)


def _listed(path: Path, part: Callable[[h5py.File], Iterable[str]]) -> set[str]:
    try:
        with _open(path) as file, damage_in(path):
            return set(part(file))
    except MassImageError:
        return set()


@contextlib.contextmanager
def create_file(path: Path) -> Iterator[h5py.File]:
    """Create a file, in the oldest layout, which every reader takes.

    It is written through a file object that remembers a failure instead of passing it on:
    HDF5 cannot close a file after a failed write, and then crashes the process at exit.
    """
    with path.open("w+b", buffering=0) as raw:
        guarded = _GuardedFile(raw)
        try:
            with h5py.File(guarded, "w") as file:
                yield file
        finally:
            guarded.check()


def read_bytes(dataset: h5py.Dataset, path: Path | str) -> bytes:
    """Return the text of a dataset that holds one string, or an array of bytes."""
    check_limit(path, "bytes of metadata", dataset.nbytes, MAX_METADATA_BYTES)
    is_bytes = dataset.dtype.kind in "iu" and dataset.dtype.itemsize == 1
    is_string = h5py.check_string_dtype(dataset.dtype) is not None and dataset.size == 1
    if not (is_bytes or is_string):
        raise MassImageError(f"{path}: the dataset {dataset.name} should hold text.")
    if dataset.dtype.kind == "O" and (offset := dataset.id.get_offset()) is not None:
        # The library sets aside as much memory as the string claims before it looks for it.
        file = Path(dataset.file.filename)
        length = np.fromfile(file, "<u4", count=1, offset=offset).sum()
        check_limit(path, "bytes of text", int(length), file.stat().st_size)
    value = np.asarray(dataset[()])
    return value.tobytes() if is_bytes else bytes(value.item())


class _GuardedFile:
    def __init__(self, file: Any) -> None:
        self._file = file
        self._error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest and self._error is None:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._error = error
        return len(data)

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._error = self._error or error

    def check(self) -> None:
        if self._error is not None:
            raise self._error
