"""The arrays and the metadata of an mspix, opened from a folder or from HDF5."""

import contextlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np

from napari_mspix.engine.cache.maps import map_array
from napari_mspix.formats.mspix.metadata import ENTRY_MZ, MspixHeader, parse_header
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array
from napari_mspix.formats.shared.hdf5.files import damage_in, open_file, read_bytes
from napari_mspix.formats.shared.text import parse_json, read_json
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.errors import MassImageError

COUNTS, CHANNELS, INTENSITIES, TOTALS, MZ = ARRAYS = (
    "pixel_channels",
    "indices",
    "intensities",
    "pixel_intensities",
    ENTRY_MZ,
)
METADATA_DATASETS = ("meta", "metadata")
_LOOSE_NAME = re.compile(
    rf"(?P<part>{'|'.join(ARRAYS)})\.(?P<kind>u|uint|i|int|f|float)(?P<bits>8|16|32|64)"
    r"|(?P<json>metadata)\.json"
)

Stored: TypeAlias = Array | Hdf5Array


@dataclass(eq=False)
class Parts:
    """An open mspix, before its counts are added up.

    Attributes
    ----------
    arrays
        By the names in `ARRAYS`. The totals are left out if they are missing or unusable. `MZ`
        is our addition, and optional.
    labels
        What to call each array in a message: its file's name, in a folder.
    """

    path: Path
    header: MspixHeader
    fingerprint: Fingerprint
    arrays: dict[str, Stored]
    labels: dict[str, str] = field(default_factory=lambda: {name: name for name in ARRAYS})
    file: h5py.File | None = None

    def get(self, name: str) -> Stored:
        """Return an array: as a memory map, wherever that is possible."""
        array = self.arrays.get(name)
        if array is None:
            raise MassImageError(f"{self.path}: the image is closed; open it again.")
        mapped = array.mapped if isinstance(array, Hdf5Array) else None
        return array if mapped is None else mapped

    def close(self) -> None:
        # A map is released with its last view, so a kernel that is still running stays safe.
        arrays, self.arrays = self.arrays, {}
        for array in arrays.values():
            if isinstance(array, Hdf5Array):
                array.close()
        if self.file is not None:
            self.file.close()


def open_parts(path: Path) -> Parts:
    """Open a loose or packed mspix, and check that its arrays' shapes and types fit together."""
    parts = _open_loose(path) if path.is_dir() else _open_packed(path)
    try:
        _check(parts)
    except BaseException:
        parts.close()
        raise
    return parts


def loose_files(folder: Path) -> dict[str, list[Path]]:
    """Return the files in a folder that are named like each part of an mspix, in any case."""
    found: dict[str, list[Path]] = {}
    with contextlib.suppress(OSError):
        for path in sorted(folder.iterdir()):
            if (match := _LOOSE_NAME.fullmatch(path.name.lower())) and path.is_file():
                found.setdefault(match["part"] or match["json"], []).append(path)
    return found


def _open_loose(folder: Path) -> Parts:
    found = loose_files(folder)
    for name in ("metadata", COUNTS, CHANNELS, INTENSITIES):
        if name not in found:
            wanted = "metadata.json" if name == "metadata" else f"the {name} file"
            raise MassImageError(f"{folder}: {wanted} is missing; the copy may be incomplete.")
    for name in ("metadata", COUNTS, CHANNELS, INTENSITIES, MZ):
        if len(found.get(name, ())) > 1:
            names = " and ".join(path.name for path in found[name])
            raise MassImageError(f"{folder}: it has both {names}; remove the wrong one.")
    files = {name: paths[0] for name, paths in found.items()}
    fingerprint = Fingerprint.of(files.values(), "mspix")
    header = parse_header(read_json(files.pop("metadata")), folder)
    arrays: dict[str, Stored] = {}
    for name, file in files.items():
        try:
            arrays[name] = _map(file, header.shape if name in (COUNTS, TOTALS) else None)
        except MassImageError:
            if name != TOTALS:
                raise
    return Parts(folder, header, fingerprint, arrays, {n: f.name for n, f in files.items()})


def _map(file: Path, shape: tuple[int, int] | None) -> Array:
    dtype = _suffix_dtype(file)
    length, rest = divmod(file.stat().st_size, dtype.itemsize)
    if rest or (shape is not None and length != shape[0] * shape[1]):
        expected = "ends part-way through a value"
        if shape is not None:
            expected = f"holds {length:,} values but the image is {shape[0]:,} × {shape[1]:,}"
        raise MassImageError(f"{file.parent}: {file.name} {expected}; the copy may be incomplete.")
    if not length:
        return np.empty(0, dtype)  # an empty file cannot be mapped
    return map_array(file, dtype, shape or (length,))


def _suffix_dtype(file: Path) -> DType:
    match = _LOOSE_NAME.fullmatch(file.name.lower())
    assert match is not None
    kind, size = match["kind"][0], int(match["bits"]) // 8
    if kind == "f" and size < 4:
        raise MassImageError(f"{file.parent}: {file.name} has a type that mspix does not have.")
    return np.dtype(f"<{kind}{size}")


def _open_packed(path: Path) -> Parts:
    fingerprint = Fingerprint.of([path], "mspix")
    with contextlib.ExitStack() as stack, damage_in(path):
        file = stack.enter_context(open_file(path))
        name = next((name for name in METADATA_DATASETS if name in file), METADATA_DATASETS[0])
        needed = [COUNTS, CHANNELS, INTENSITIES, *[MZ] * (MZ in list(file))]
        for wanted in (name, *needed):
            if not isinstance(file.get(wanted, getlink=True), h5py.HardLink | h5py.SoftLink):
                raise MassImageError(f"{path}: the dataset {wanted} is missing.")
            if not isinstance(file[wanted], h5py.Dataset):
                raise MassImageError(f"{path}: {wanted} should be a dataset.")
        header = parse_header(parse_json(read_bytes(file[name], path), path), path)
        arrays: dict[str, Stored] = {name: Hdf5Array(file[name], path) for name in needed}
        with contextlib.suppress(MassImageError, KeyError):
            if (totals := Hdf5Array(file[TOTALS], path)).shape == header.shape:
                arrays[TOTALS] = totals
        stack.pop_all()
    return Parts(path, header, fingerprint, arrays, file=file)


def _check(parts: Parts) -> None:
    path, labels, shape = parts.path, parts.labels, parts.header.shape
    counts, channels = parts.get(COUNTS), parts.get(CHANNELS)
    for name, array in ((COUNTS, counts), (CHANNELS, channels)):
        if array.dtype.kind not in "ui":
            raise MassImageError(f"{path}: {labels[name]} must hold integers, not {array.dtype}.")
    if counts.shape != shape:
        raise MassImageError(
            f"{path}: {COUNTS} has the shape {counts.shape} but the metadata says {shape}."
        )
    if MZ in parts.arrays and (dtype := parts.get(MZ).dtype).kind != "f":
        raise MassImageError(f"{path}: {labels[MZ]} must hold floats, not {dtype}.")
    for name in (name for name in (INTENSITIES, MZ) if name in parts.arrays):
        if channels.ndim != 1 or (other := parts.get(name)).ndim != 1:
            raise MassImageError(f"{path}: {CHANNELS} and {name} must have one dimension.")
        if len(channels) != len(other):
            raise MassImageError(
                f"{path}: {labels[CHANNELS]} holds {len(channels):,} entries but "
                f"{labels[name]} holds {len(other):,}; the copy may be incomplete."
            )
