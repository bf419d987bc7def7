"""One function of a run: its index, its statistics and its packed values."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.formats.shared.text import decode
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError, recorded_warnings, warn
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

EXPORT = "export imzML from HDI"
#: MassLynx's types of function.
MRM, FULL_SCANS, PRODUCT_SCANS, FLIGHTS = 9, (0, 13, 15, 17, 18), (6, 16), range(13, 20)
LIGHT = 12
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
#: The rest are flags. Newer instruments add a 64-bit offset, of which `offset` is the low half.
_SHORT_INDEX, _LONG_INDEX = (
    np.dtype(
        {
            "names": ["offset", "count", "minutes"],
            "formats": ["<u4", "<u4", "<f4"],
            "offsets": [offset, 4, 12],
            "itemsize": size,
        }
    )
    for offset, size in ((0, 22), (22, 30))
)
#: In a long index, the flag of masses that are calibrated already, and all the flags with which
#: that has been confirmed. A short index may set it on masses that are not.
_CALIBRATED, _SURELY_CALIBRATED = 0x100, 0x120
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
    is_calibrated: bool


@dataclass(eq=False)
class Function:
    """A function's description, its file of values, and what is known of each scan."""

    number: int
    description: Array
    data: Path
    index: Index
    statistics: dict[int, Array]
    #: None if the header has none for it.
    calibration: list[float] | None
    #: Each scan's (y, x) in mm, or NaN.
    positions: Array

    @property
    def kind(self) -> int:
        return int(self.description["code"]) & 31

    @property
    def is_mrm(self) -> bool:
        return self.kind == MRM

    @property
    def is_lock_mass(self) -> bool:
        return bool(self.description["code"] >> 15)

    @property
    def polarity(self) -> int:
        mode = int(self.description["code"]) >> 5 & 31
        return 0 if mode > 15 else -1 if mode % 2 else 1

    def precursors(self) -> list[float | None]:
        """Return the m/z that each scan selected, if any."""
        stated = self.statistics.get(SET_MASS) if self.kind in PRODUCT_SCANS else None
        masses, count = [] if stated is None else stated.tolist(), len(self.index.counts)
        return [mass if 0 < mass < 1e9 else None for mass in (masses + [0] * count)[:count]]


def read_index(path: Path, data: Path, is_mrm: bool) -> Index:
    raw, size = read_file(path), data.stat().st_size
    # A long index has its first offset, 0, where a short one has its second offset and count.
    for layout in (_LONG_INDEX, _SHORT_INDEX) if raw[22:30] == bytes(8) else (_SHORT_INDEX,):
        records = np.frombuffer(raw, layout, len(raw) // layout.itemsize)
        counts = (records["count"] & (2**22 - 1)).astype(np.int64)
        before, offsets = np.cumsum(counts) - counts, records["offset"].astype(np.int64)
        # The second scan with values tells their size even where the run broke off.
        later = np.flatnonzero(before)
        value_bytes = int(
            offsets[later[0]] // before[later[0]] if len(later) else size // max(counts.sum(), 1)
        )
        value_bytes = value_bytes if counts.any() else TRANSITION if is_mrm else CENTROID
        if (offsets == before * value_bytes % 2**32).all():
            break
    else:
        raise MassImageError(
            f"{path}: this index has an unknown layout, or is damaged, and cannot be read; "
            f"{EXPORT}."
        )
    if value_bytes not in ((TRANSITION,) if is_mrm else (PROFILE, CENTROID)):
        raise MassImageError(
            f"{data}: its values have {value_bytes} bytes each, and cannot be read; {EXPORT}."
        )
    n_whole = int(np.searchsorted((before + counts) * value_bytes, size, "right"))
    is_cut = len(raw) % layout.itemsize or counts.sum() * value_bytes < size
    with np.errstate(invalid="ignore"):
        seconds = 60 * records["minutes"][:n_whole].astype(np.float64)
    return Index(
        (before * value_bytes)[:n_whole],
        counts[:n_whole],
        seconds,
        value_bytes,
        np.inf if is_cut else len(records),
        layout is _LONG_INDEX and not is_mrm and _is_calibrated(path, records["count"][counts > 0]),
    )


def _is_calibrated(path: Path, words: Array) -> bool:
    flags = set(np.unique(words >> 22).tolist())
    if not (marked := {flag for flag in flags if flag & _CALIBRATED}):
        return False
    if marked != flags:
        raise EntryError(f"{path.name} marks only some of its scans as calibrated")
    if marked != {_SURELY_CALIBRATED}:
        warn(
            path,
            f"its flags ({max(marked):#x}) are unusual, and its masses were taken as calibrated "
            "already. Check the m/z of an ion that you know.",
        )
    return True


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
