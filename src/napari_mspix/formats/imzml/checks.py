"""Holding an imzML file's XML against its ``.ibd``, and mending what writers get wrong."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mspix.formats.imzml.files import uuid_warnings
from napari_mspix.formats.mzml.encoding import NUMBER_TYPES, Encoding
from napari_mspix.formats.mzml.index import (
    ABSENT,
    NO_ARRAY,
    UNREADABLE,
    SpectrumIndex,
    has_inverse_k0,
)
from napari_mspix.formats.mzml.patterns import ARRAYS, INVERSE_K0
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.limits import MAX_PIXEL_ENTRIES, check_limit

_TITLES = {"mz": "m/z array", "intensity": "intensity array", INVERSE_K0: "mobility array"}
_WRAP = 2**32


def checked(index: SpectrumIndex, path: Path, binary: Path) -> SpectrumIndex:
    """Return the index with whole positions, one type for each encoding, and true offsets.

    An empty spectrum's arrays get a length of 0. The records are changed in place.
    """
    checker = _Checker(index, path, binary)
    checker.check_positions()
    checker.check_lengths()
    for name in ARRAYS:
        checker.check_array(name)
    checker.check_apart(ARRAYS)
    if has_inverse_k0(index.records) and not checker.has_sound_mobility():
        index = replace(index, records=_without_mobility(index.records))
    warnings = [*index.warnings, *uuid_warnings(index.header.uuid, binary), *checker.warnings]
    return replace(index, encodings=checker.encodings, warnings=list(dict.fromkeys(warnings)))


def pixel_name(record: Array) -> str:
    """Name a spectrum by its position as the file gives it."""
    return f"the pixel at x = {record['x']:.0f}, y = {record['y']:.0f}"


class _Checker:
    def __init__(self, index: SpectrumIndex, path: Path, binary: Path) -> None:
        self._records, self._path, self._binary = index.records, path, binary
        self._file_size = binary.stat().st_size
        self.encodings = list(index.encodings)
        self.warnings: list[str] = []

    def check_positions(self) -> None:
        records = self._records
        records["z"][np.isnan(records["z"])] = 1
        for name in ("x", "y", "z"):
            if len(bad := np.flatnonzero(records[name] != np.rint(records[name]))):
                raise MassImageError(
                    f"{self._path}: spectrum {bad[0] + 1:,} has no whole number as its position "
                    f"{name}, so it cannot be placed."
                )

    def check_lengths(self) -> None:
        records = self._records
        for name in ARRAYS:
            self._complete_lengths(name)
        mz, intensities = records["mz_length"], records["intensity_length"]
        # In a continuous file, an empty spectrum may still point at the shared m/z.
        if (records["mz_offset"] == records["mz_offset"][0]).all() and intensities.any():
            mz[intensities == 0] = 0
        self._refuse(
            mz != intensities,
            lambda r: (
                f"has {r['mz_length']:,} m/z values but {r['intensity_length']:,} intensities"
            ),
        )
        check_limit(self._path, "points in one spectrum", int(mz.max()), MAX_PIXEL_ENTRIES)

    def check_array(self, name: str) -> None:
        records, title = self._records, _TITLES[name]
        used, offsets = records[f"{name}_length"] > 0, records[f"{name}_offset"]
        inline = np.array([*(encoding.inline for encoding in self.encodings), True])
        self._refuse(
            used & (inline[records[f"{name}_encoding"]] | (offsets <= UNREADABLE)),
            lambda _: f"has no number as the offset of its {title}",
        )
        offsets[used] = _unwrapped(offsets[used], self._file_size)
        for number in np.unique(records[f"{name}_encoding"][used]):
            self._settle(name, number, used & (records[f"{name}_encoding"] == number))
        offsets[~used] = records[f"{name}_size"][~used] = 0
        self._check_within(name, used)

    def has_sound_mobility(self) -> bool:
        """Check the third arrays. The image is of use without them, so a fault only warns."""
        records = self._records
        try:
            self._complete_lengths(INVERSE_K0)
            lengths, points = records[f"{INVERSE_K0}_length"], records["mz_length"]
            lengths[points == 0] = 0
            self._refuse(
                lengths != points,
                lambda r: f"has {r['mz_length']:,} m/z values but {r['mobility_length']:,} of 1/K0",
            )
            self.check_array(INVERSE_K0)
            self.check_apart((*ARRAYS, INVERSE_K0))
        except MassImageError as error:
            cause = str(error).removeprefix(f"{self._path}: ").removesuffix(".")
            self.warnings.append(f"its ion mobility is added up, because {cause}.")
            return False
        return True

    def check_apart(self, names: tuple[str, ...]) -> None:
        """Refuse arrays that overlap, unless they are the very same array of the same kind."""
        records, count = self._records, len(self._records)
        starts, sizes = (
            np.concatenate([records[f"{n}_{x}"] for n in names]) for x in ("offset", "size")
        )
        used = np.flatnonzero(sizes > 0)
        order = used[np.lexsort((sizes[used], starts[used]))]
        before, after = order[:-1], order[1:]
        is_shared = (starts[before] == starts[after]) & (sizes[before] == sizes[after])
        is_shared &= before // count == after // count
        overlaps = (starts[after] < starts[before] + sizes[before]) & ~is_shared
        if len(bad := np.flatnonzero(overlaps)):
            first, second = (
                f"the {_TITLES[names[n // count]]} of {pixel_name(records[n % count])}"
                for n in (before[bad[0]], after[bad[0]])
            )
            raise MassImageError(
                f"{self._path}: {first} overlaps {second} at byte {starts[after[bad[0]]]:,} of "
                f"{self._binary.name}, so one would be misread; export the image again."
            )

    def _complete_lengths(self, name: str) -> None:
        """Work out missing lengths from sizes, where that is possible."""
        records = self._records
        lengths, sizes = records[f"{name}_length"], records[f"{name}_size"]
        widths = [
            np.dtype(encoding.types[0]).itemsize * (encoding.is_plain and len(encoding.types) == 1)
            for encoding in self.encodings
        ]
        width = np.array([*widths, 0])[records[f"{name}_encoding"]]
        derived = ((lengths == ABSENT) | (lengths == 0)) & (sizes >= 0) & (width > 0)
        lengths[derived] = sizes[derived] // width[derived]
        lengths[records[f"{name}_encoding"] == NO_ARRAY] = 0
        self._refuse(lengths < 0, lambda _: f"has no number as the length of its {_TITLES[name]}")

    def _settle(self, name: str, number: int, chosen: Array) -> None:
        """Decide an encoding's number type by its first array, and check the others' sizes."""
        records, encoding, title = self._records, self.encodings[number], _TITLES[name]
        lengths, sizes = records[f"{name}_length"], records[f"{name}_size"]
        if encoding.is_plain:  # some writers put 0 here, and some the number of values
            sizes[chosen & ((sizes <= 0) | (sizes == lengths))] = ABSENT
        else:
            self._refuse(chosen & (sizes <= 0), lambda _: f"has no encoded length for its {title}")
        if len(encoding.types) > 1 and not encoding.numpress:
            self._check_within(name, chosen & (sizes > 0))
            self.encodings[number] = encoding = self._by_size(name, encoding, chosen)
        if encoding.is_plain:
            expected = lengths * np.dtype(encoding.types[0]).itemsize
            self._refuse(
                chosen & (sizes != ABSENT) & (sizes != expected),
                lambda r: (
                    f"has {r[f'{name}_size']:,} bytes for the {r[f'{name}_length']:,} "
                    f"values of its {title}, which are {NUMBER_TYPES[encoding.types[0]][1]}s"
                ),
            )
            sizes[chosen] = expected[chosen]

    def _by_size(self, name: str, encoding: Encoding, chosen: Array) -> Encoding:
        first = self._records[chosen.argmax()]
        length, size = int(first[f"{name}_length"]), int(first[f"{name}_size"])
        try:
            if size == ABSENT:
                raise EntryError("its encoded length is missing")
            if encoding.compression:
                with self._binary.open("rb") as file:
                    file.seek(int(first[f"{name}_offset"]))
                    size = len(encoding.expand(file.read(size), length))
            encoding = encoding.settled(size, length)
        except EntryError as error:
            raise MassImageError(
                f"{self._path}: the number type of the {_TITLES[name]} of {pixel_name(first)} is "
                f"unclear, and {error}."
            ) from None
        self.warnings.append(
            f"the number type of its {_TITLES[name]}s is missing or contradicts itself; "
            f"by their size they were read as {NUMBER_TYPES[encoding.types[0]][1]}s."
        )
        return encoding

    def _check_within(self, name: str, chosen: Array) -> None:
        offsets, sizes = self._records[f"{name}_offset"], self._records[f"{name}_size"]
        self._refuse(
            chosen & ((offsets < 0) | (offsets + sizes > self._file_size)),
            lambda r: (
                f"has its {_TITLES[name]} at bytes {r[f'{name}_offset']:,} to "
                f"{r[f'{name}_offset'] + r[f'{name}_size']:,}, but {self._binary.name} has only "
                f"{self._file_size:,}; the copy may be incomplete"
            ),
        )

    def _refuse(self, bad: Array, cause: Callable[[Array], str]) -> None:
        if bad.any():
            record = self._records[bad.argmax()]
            raise MassImageError(f"{self._path}: {pixel_name(record)} {cause(record)}.")


def _without_mobility(records: Array) -> Array:
    kept = [name for name in records.dtype.names or () if not name.startswith(INVERSE_K0)]
    return records[kept].astype([(name, records.dtype[name]) for name in kept])


def _unwrapped(offsets: Array, file_size: int) -> Array:
    """Undo the overflow of offsets that were written as 32-bit integers, signed or not."""
    if not len(offsets) or offsets.max() >= _WRAP or offsets.min() < -_WRAP // 2:
        return offsets
    if file_size <= (_WRAP // 2 if offsets.min() < 0 else _WRAP):
        return offsets
    unsigned = offsets % _WRAP
    if file_size <= _WRAP:
        return unsigned
    return np.asarray(unsigned + _WRAP * np.cumsum(np.diff(unsigned, prepend=0) < -_WRAP // 2))
