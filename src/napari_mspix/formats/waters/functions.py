"""One function of a run: its index, its statistics and its packed values."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.formats.shared.text import decode
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError, recorded_warnings
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

EXPORT = "export imzML from HDI"
#: ``_FUNCTNS.INF``. In `code`, bits 0 to 4 are the type, 5 to 9 the ion mode, and 15 a lock mass.
DESCRIPTION = np.dtype(
    {
        "names": ["code", "precursors", "products"],
        "formats": ["<u2", "32<f4", "32<f4"],
        "offsets": [0, 0xA0, 0x120],
        "itemsize": 416,
    }
)
#: ``.IDX``. The low 22 bits of `count` are the scan's number of values.
_INDEX = np.dtype(
    {
        "names": ["offset", "count", "total", "minutes"],
        "formats": ["<u4", "<u4", "<f4", "<f4"],
        "itemsize": 22,
    }
)
#: ``.STS``: where its records start, a version, their size and their fields; and then each field's
#: id, type and place.
_STATISTICS, _FIELD = struct.Struct("<4H"), struct.Struct("<3H42x")
_FIRST_FIELD, _TYPES = 32, ("u1", "<i2", "<i4", "<f4")
X, Y, SET_MASS = 9, 10, 77
#: The bytes of one value of a transition, a profile and a centroid.
TRANSITION, PROFILE, CENTROID = 4, 8, 12


@dataclass(frozen=True, eq=False)
class Index:
    """The scans of a function that are whole. `n_listed` counts all, or is infinite."""

    starts: Array
    counts: Array
    seconds: Array
    value_bytes: int
    n_listed: float


def read_index(path: Path, data: Path, is_mrm: bool) -> Index:
    raw, size = read_file(path), data.stat().st_size
    records = np.frombuffer(raw, _INDEX, len(raw) // _INDEX.itemsize)
    counts = (records["count"] & (2**22 - 1)).astype(np.int64)
    before, offsets = np.cumsum(counts) - counts, records["offset"].astype(np.int64)
    # The second scan with values tells their size even where the run broke off.
    later = np.flatnonzero(before)
    value_bytes = int(
        offsets[later[0]] // before[later[0]] if len(later) else size // max(counts.sum(), 1)
    )
    value_bytes = value_bytes if counts.any() else TRANSITION if is_mrm else CENTROID
    if (offsets != before * value_bytes % 2**32).any():
        kind = "30 bytes a scan" if len(raw) % 30 == 0 else "an unknown layout, or is damaged"
        raise MassImageError(f"{path}: this index has {kind}, and cannot be read; {EXPORT}.")
    if value_bytes not in ((TRANSITION,) if is_mrm else (PROFILE, CENTROID)):
        raise MassImageError(
            f"{data}: its values have {value_bytes} bytes each, and cannot be read; {EXPORT}."
        )
    n_whole = int(np.searchsorted((before + counts) * value_bytes, size, "right"))
    is_cut = len(raw) % _INDEX.itemsize or counts.sum() * value_bytes < size
    with np.errstate(invalid="ignore"):
        seconds = 60 * records["minutes"][:n_whole].astype(np.float64)
    return Index(
        (before * value_bytes)[:n_whole],
        counts[:n_whole],
        seconds,
        value_bytes,
        np.inf if is_cut else len(records),
    )


def read_statistics(path: Path | None) -> dict[int, Array]:
    """Return each scan's position and set mass, by field, as far as they were written."""
    if path is None or len(raw := read_file(path)) < _FIRST_FIELD:
        return {}
    start, _, size, n_fields = _STATISTICS.unpack_from(raw)
    if not (size and _FIRST_FIELD + n_fields * _FIELD.size <= start <= len(raw)):
        raise EntryError(f"the header of {path.name} does not fit it")
    found, count = {}, (len(raw) - start) // size
    for field, kind, place in _FIELD.iter_unpack(raw[_FIRST_FIELD:][: n_fields * _FIELD.size]):
        if field in (X, Y, SET_MASS) and count:
            if kind >= len(_TYPES) or place + np.dtype(_TYPES[kind]).itemsize > size:
                raise EntryError(f"a field of {path.name} does not fit its records")
            with np.errstate(invalid="ignore"):
                found[field] = np.ndarray(count, _TYPES[kind], raw, start + place, (size,)).astype(
                    np.float64
                )
    return found


def read_calibration(header: Path | None, number: int) -> list[float] | None:
    """Return the polynomial that takes the root of a stored mass to the root of its m/z."""
    with recorded_warnings():  # only its numbers matter
        text = "" if header is None else decode(read_file(header), header)
    if not (found := re.search(rf"^\$\$ Cal Function {number}:(.*)", text, re.MULTILINE)):
        return None
    *cells, kind = (cell.strip() for cell in found[1].split(","))
    try:
        terms = np.trim_zeros([float(cell) for cell in cells], "b")
    except ValueError:
        raise EntryError(f"the calibration of function {number} is not a list of numbers") from None
    if kind != "T1" and list(terms) not in ([], [0, 1]):
        raise MassImageError(
            f"{header}: function {number} has a calibration of type {kind[:9]}, "
            f"which cannot be applied; {EXPORT}."
        )
    return list(terms) if kind == "T1" and terms else [0.0, 1.0]


def unpack(raw: bytes, value_bytes: int) -> tuple[Array, Array]:
    """Return a scan's masses, as they are stored, and its intensities."""

    def scaled(
        words: Array, first: int, bits: int, power: int, power_bits: int, bias: int
    ) -> Array:
        digits = ((words >> first) & (2**bits - 1)).astype(np.float64)
        return np.asarray(
            np.ldexp(digits, ((words >> power) & (2**power_bits - 1)).astype(np.int32) - bias)
        )

    if value_bytes == TRANSITION:
        words = np.frombuffer(raw, "<u4")
        return np.arange(len(words)), scaled(words, 0, 22, 22, 10, 21)
    if value_bytes == PROFILE:
        words = np.frombuffer(raw, "<u8")
        return scaled(words, 28, 31, 59, 5, 31), scaled(words, 0, 21, 22, 6, 21)
    words = np.frombuffer(raw, "<u4").reshape(-1, 3)
    return scaled(words[:, 1], 0, 27, 27, 5, 27), scaled(words[:, 0], 0, 22, 22, 6, 21)


def read_file(path: Path) -> bytes:
    check_limit(path, "bytes", path.stat().st_size, MAX_DECOMPRESSED_BYTES)
    return path.read_bytes()
