"""``MSScan.bin``: a record for each scan, laid out as ``MSScan.xsd`` says."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_mspix.formats.masshunter import folders
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

Fields: TypeAlias = list[tuple[str, Any]]

#: The field that holds a block for each stored spectrum: the profile, the centroids, or both.
BLOCKS = "SpectrumParamValues"
_MAGIC = 257
#: Magic number; blocks in a record; layouts that follow this header; where the records start.
_HEADER = struct.Struct("<H74xii4xI")
_MAX_BLOCKS = 8
_MAX_FIELDS = 1000
_MAX_MS_LEVEL = 20
_NUMBERS = {
    "byte": "i1", "short": "<i2", "int": "<i4", "long": "<i8", "float": "<f4", "double": "<f8",
    "unsignedByte": "u1", "unsignedShort": "<u2", "unsignedInt": "<u4", "unsignedLong": "<u8",
    "boolean": "u1",
}  # fmt: skip
_NEEDED = {"ScanTime", "MSLevel", BLOCKS}
_NEEDED_IN_BLOCK = {"SpectrumFormatID", "SpectrumOffset", "ByteCount", "PointCount"}


@dataclass(frozen=True, eq=False)
class Records:
    """The whole records of a run.

    Attributes
    ----------
    table
        A structured array with the schema's field names.
    n_layouts, layout_bytes
        The header's description of the blocks, which `layouts` reads.
    n_lost
        Records that were begun and not finished.
    """

    table: Array
    n_layouts: int
    layout_bytes: bytes
    n_lost: int

    def column(self, name: str, default: float = 0) -> Array:
        """Return a field that some schemas lack."""
        if name in (self.table.dtype.names or ()) and self.table.dtype[name].kind in "iuf":
            return self.table[name]
        return np.full(len(self.table), default)


def read_records(run: Path, usual_fields: Fields | None = None) -> Records:
    """Read a run's records. `usual_fields` stand in for a missing schema."""
    path = folders.require(run, "MSScan.bin")
    if usual_fields is None or folders.existing(run, "MSScan.xsd"):
        fields = _read_schema(folders.require(run, "MSScan.xsd"))
    else:
        fields = usual_fields
    check_limit(path, "bytes of scan records", path.stat().st_size, MAX_DECOMPRESSED_BYTES)
    data = path.read_bytes()
    magic, n_blocks, n_layouts, start = _HEADER.unpack_from(data.ljust(_HEADER.size, b"\0"))
    if magic != _MAGIC or not _HEADER.size <= start <= len(data):
        raise MassImageError(f"{path}: it lacks the header of scan records; the file is damaged.")
    check_limit(path, "spectra for each scan", n_blocks, _MAX_BLOCKS)

    size, counts = len(data) - start, [n_blocks] if n_blocks > 0 else range(1, _MAX_BLOCKS)
    dtypes = [_record_dtype(fields, count) for count in counts]
    for dtype in sorted(dtypes, key=lambda dtype: size % dtype.itemsize > 0):
        n_whole, rest = divmod(size, dtype.itemsize)
        # After a power cut, the end of a file can be all zeros.
        used = np.frombuffer(data, np.uint8, size - rest, start).reshape(-1, dtype.itemsize)
        n_used = int(np.flatnonzero(used.any(axis=1)).max(initial=-1)) + 1
        table = np.frombuffer(data, dtype, n_used, start)
        if _plausible(table):
            n_lost = n_whole - n_used + bool(rest)
            return Records(table, n_layouts, data[_HEADER.size : start], n_lost)
    raise MassImageError(f"{path}: its records do not fit their schema; one of them is damaged.")


def within(blocks: Array, file: Path | None) -> Array:
    """Return whether all the bytes of each block reached their file."""
    size = file.stat().st_size if file else 0
    return np.asarray(blocks["SpectrumOffset"] <= size - blocks["ByteCount"].astype(np.int64))


def warn_if_interrupted(run: Path, n_kept: int, n_lost: int) -> None:
    """Warn about scans whose record or spectrum was cut short."""
    if n_lost:
        warn(
            run,
            f"the run was interrupted, or its copy is incomplete; {n_kept:,} whole scans were "
            f"kept and {n_lost:,} left out.",
        )


def _plausible(table: Array) -> bool:
    blocks, levels = table[BLOCKS], table["MSLevel"]
    return bool(
        (np.abs(table["ScanTime"]) < 1e9).all()
        and ((levels >= 0) & (levels <= _MAX_MS_LEVEL)).all()
        and all((blocks[name] >= 0).all() for name in _NEEDED_IN_BLOCK)
    )


def _record_dtype(fields: Fields, n_blocks: int) -> DType:
    return np.dtype([(*field, (n_blocks,)) if field[0] == BLOCKS else field for field in fields])


def _read_schema(path: Path) -> Fields:
    types = {item.get("name"): item for item in folders.read_xml(path).iter("complexType")}
    n_fields = 0

    def fields_of(name: str, parents: tuple[str, ...]) -> Fields:
        nonlocal n_fields
        if name not in types or name in parents or len(parents) > _MAX_BLOCKS:
            raise MassImageError(f"{path}: it does not define the type {name!r:.40}.")
        fields: dict[str, Any] = {}
        for element in types[name].iterfind("sequence/element"):
            check_limit(path, "fields", n_fields := n_fields + 1, _MAX_FIELDS)
            field, kind = element.get("name", ""), element.get("type", "").rpartition(":")[2]
            if not field or field in fields:
                raise MassImageError(f"{path}: a field of {name} has no name of its own.")
            fields[field] = _NUMBERS.get(kind) or fields_of(kind, (*parents, name))
        return list(fields.items())

    fields = fields_of("ScanRecordType", ())
    numbers = {name for name, kind in fields if isinstance(kind, str) != (name == BLOCKS)}
    block = dict(fields)[BLOCKS] if BLOCKS in numbers else []
    integers = {name for name, kind in block if kind in ("<i2", "<i4", "<i8", "<u2", "<u4")}
    if missing := (_NEEDED - numbers) | (_NEEDED_IN_BLOCK - integers):
        raise MassImageError(f"{path}: its scan records have no usable {min(missing)}.")
    return fields
