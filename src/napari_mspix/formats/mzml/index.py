"""One pass over the XML of an mzML, mzMLb or imzML file, into a record for each spectrum."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.formats.mzml import spots
from napari_mspix.formats.mzml.descriptions import function_words, read_filter
from napari_mspix.formats.mzml.encoding import Encoding
from napari_mspix.formats.mzml.header import (
    CENTROID,
    POLARITIES,
    XmlHeader,
    header_conflicts,
    read_analysers,
    read_groups,
    read_header,
    section,
    stated_resolving_power,
)
from napari_mspix.formats.mzml.markup import (
    PIECE_BYTES,
    PREFIX,
    Decoder,
    Text,
    number_in,
    parse_tree,
)
from napari_mspix.formats.mzml.patterns import ARRAYS, INVERSE_K0, Learner, Pattern
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_limit
from napari_mspix.model.progress import Progress, report

#: What an offset, length or size is when the file leaves it out, and when it is no number.
ABSENT, UNREADABLE = -(2**62), -(2**61)
NO_ARRAY = -1
#: The metadata key that tells of a third array, of ion mobility.
MOBILITY = "ion_mobility"
#: The fields that are the numbers of a `Setup`.
SETTINGS = ("low", "high", "energy", "faims")

#: Each field of a record, with its type and default, apart from those of its arrays.
_FIELDS = {
    "placed": ("i1", spots.NOWHERE),
    **dict.fromkeys(("x", "y", "z", "time", "precursor"), ("f8", np.nan)),
    **dict.fromkeys((*SETTINGS, "drift"), ("f4", np.nan)),
    "ms_level": ("i1", 1),
    "polarity": ("i1", 0),
    "centroid": ("i1", -1),
    "mode": ("i1", 0),
    "kind": ("i4", 0),
}
_NAMES = ("spot_id", "spot", "id")

_MISDECLARED = "its text is not in the encoding that it declares, and was read as Windows-1252."
_BATCH = 4096
_KEPT_PATTERNS = 64
_MAX_HEADER_BYTES = 2**28
_MAX_SPECTRUM_TAGS = 10**5
_UNTIL = rb"(?:[^<]++|<!--.*?-->|<(?!!--|%s))*+"
_LIST_START = PREFIX + rb"spectrumList[\s>/]"
_HEADER = re.compile(_UNTIL % _LIST_START + rb"<%sspectrumList[^>]*>" % PREFIX, re.DOTALL)
_BETWEEN = re.compile(rb"(?:\s++|<!--.*?-->|<\?.*?\?>)*+", re.DOTALL)
_LIST_END = re.compile(rb"</%sspectrumList\s*>" % PREFIX)
_END = rb"/%sspectrum\s*>" % PREFIX
_SPECTRUM = re.compile(
    rb"<%sspectrum(?=[\s>/])(?:[^<>]*/>|%s<%s)" % (PREFIX, _UNTIL % _END, _END), re.DOTALL
)


@dataclass(frozen=True, eq=False)
class SpectrumIndex:
    """Everything in a document's XML but the arrays' values.

    `warnings` are yet to be given, and a record's ``kind`` counts in `kinds`: see `Setup.kind`.
    """

    header: XmlHeader
    records: Array
    encodings: list[Encoding]
    warnings: list[str]
    kinds: list[tuple[str, ...]]


def read_index(text: Text, path: Path, progress: Progress | None = None) -> SpectrumIndex:
    """Index a document. Its memory is about a hundred bytes a spectrum."""
    return _Indexer(text, path).read(progress)


def has_inverse_k0(records: Array) -> bool:
    return f"{INVERSE_K0}_offset" in (records.dtype.names or ())


def said_of_all(values: Array) -> bool | None:
    """Return what the ``centroid`` fields of some records agree on, if anything."""
    return bool(values[0]) if values[0] >= 0 and (values == values[0]).all() else None


class _Indexer:
    def __init__(self, text: Text, path: Path) -> None:
        self._text, self._path, self._decode = text, path, Decoder(text)
        self._start = _header_end(text, path)
        self._root = parse_tree(self._decode(text[: self._start]), path, "its header", whole=False)
        self._groups = read_groups(self._root)
        self._patterns: list[Pattern] = []
        self._encodings: dict[Encoding, int] = {}
        self._kinds: dict[tuple[str, ...], int] = {}
        self._analysers = read_analysers(self._root, self._groups)
        self._conflicts: dict[str, None] = {}
        self._has_mobility = False
        self._resolving_power: float | None = None
        defaults = {name: default for name, (_, default) in _FIELDS.items()}
        content = {term.accession for term in section(self._root, "fileContent", self._groups)}
        for name, table in (("polarity", POLARITIES), ("centroid", CENTROID)):
            if len(stated := content & table.keys()) == 1:
                defaults[name] = table[stated.pop()]
        self._defaults = defaults
        self._blank = _blank(defaults, ARRAYS)

    def read(self, progress: Progress | None) -> SpectrumIndex:
        matches, parts = self._matches(progress), []
        while batch := list(islice(matches, _BATCH)):
            parts.append(self._records(batch))
        if not parts:
            raise MassImageError(f"{self._path}: it holds no spectra.")
        header = read_header(self._root, self._groups)
        if self._resolving_power:
            header.metadata.setdefault("resolving_power", self._resolving_power)
        if self._has_mobility:
            unless = ", unless a window has a range of 1/K0" * has_inverse_k0(self._blank)
            header.metadata[MOBILITY] = f"Intensities are summed over ion mobility{unless}."
        warnings = [] if self._decode.suits(self._text) else [_MISDECLARED]
        warnings += header_conflicts(self._root, self._groups)
        warnings += [f"some spectra state {what}; check them." for what in self._conflicts]
        records = np.concatenate([self._widened(part) for part in parts])
        return SpectrumIndex(header, records, list(self._encodings), warnings, list(self._kinds))

    def _matches(self, progress: Progress | None) -> Iterator[tuple[Pattern, re.Match[bytes]]]:
        text, patterns, position, count = self._text, self._patterns, self._start, 0
        if text[position - 2 : position] == b"/>":
            return
        milestone = 0
        while True:
            if position >= milestone:
                report(progress, position, len(text))
                milestone = position + PIECE_BYTES
            for pattern in patterns:
                if match := pattern.regex.match(text, position):
                    break
            else:
                between = _BETWEEN.match(text, position)
                if between and between.end() > position:
                    position = between.end()
                elif _LIST_END.match(text, position):
                    return
                else:
                    patterns[:] = [self._learn(position, count), *patterns[:_KEPT_PATTERNS]]
                continue
            if pattern is not patterns[0]:
                patterns.insert(0, patterns.pop(patterns.index(pattern)))
            position, count = match.end(), count + 1
            yield pattern, match

    def _learn(self, position: int, count: int) -> Pattern:
        where = f"spectrum {count + 1:,}"
        if (found := _SPECTRUM.match(self._text, position)) is None:
            raise MassImageError(
                f"{self._path}: its XML breaks off at {where}; the copy may be incomplete."
            )
        xml = found[0]
        check_limit(self._path, "elements in one spectrum", xml.count(b"<"), _MAX_SPECTRUM_TAGS)
        pattern = Learner(xml, self._groups, self._decode, self._path).learn(where)
        if not count:
            scans = section(parse_tree(self._decode(xml), self._path, where), "scan", self._groups)
            self._resolving_power = stated_resolving_power(scans)
        self._has_mobility |= pattern.has_mobility
        if INVERSE_K0 in pattern.encodings:
            self._blank = _blank(self._defaults, (*ARRAYS, INVERSE_K0))
        self._conflicts |= dict.fromkeys(pattern.conflicts)
        return pattern

    def _widened(self, records: Array) -> Array:
        """Return records with the fields of an array that only later spectra turned out to have."""
        if records.dtype == self._blank.dtype:
            return records
        wider = np.full(len(records), self._blank)
        wider[list(records.dtype.names or ())] = records
        return wider

    def _records(self, batch: list[tuple[Pattern, re.Match[bytes]]]) -> Array:
        places = defaultdict(list)
        for place, (pattern, _) in enumerate(batch):
            places[pattern].append(place)
        records = np.empty(len(batch), self._blank.dtype)
        for pattern, chosen in places.items():
            records[chosen] = self._records_of_kind(pattern, [batch[place][1] for place in chosen])
        return records

    def _records_of_kind(self, pattern: Pattern, matches: list[re.Match[bytes]]) -> Array:
        records = np.full(len(matches), self._blank)
        columns = {name: [m[group] for m in matches] for name, group in pattern.groups.items()}
        for name, value in pattern.constants.items():
            if isinstance(value, bytes):
                columns[name] = [value] * len(matches)
            else:
                records[name] = value
        names = [columns.pop(name) for name in _NAMES if name in columns]
        filters, ids = (columns.pop(name, None) for name in ("filter", "function"))
        for name, texts in columns.items():
            records[name] = _as_field(name, records.dtype[name], _numbers(texts))
        self._describe(records, pattern, filters, ids)
        records["time"] *= pattern.seconds
        if "x" in columns or "y" in columns:
            records["placed"] = spots.IN_TERMS
        elif names:
            found = map(spots.named_position, zip(*names, strict=True))
            records["placed"], records["x"], records["y"] = zip(*found, strict=True)
        for name, encoding in pattern.encodings.items():
            records[f"{name}_encoding"] = self._encodings.setdefault(encoding, len(self._encodings))
        for name, group in pattern.spans.items():
            starts, stops = np.array([match.span(group) for match in matches]).T
            records[f"{name}_offset"], records[f"{name}_size"] = starts, stops - starts
        return records

    def _describe(
        self, records: Array, pattern: Pattern, filters: list[bytes] | None, ids: list[bytes] | None
    ) -> None:
        """Fill in each record's kind, and the range that its filter string says was asked for."""

        @cache
        def number(filtered: tuple[str, ...], function: tuple[str, ...]) -> int:
            has_analyser = bool(filtered) and filtered[0].endswith("MS")
            analyser = () if has_analyser else self._analysers.get(pattern.configuration, ())
            words = tuple(dict.fromkeys((*analyser, *filtered, *pattern.kind, *function)))
            return self._kinds.setdefault(words, len(self._kinds))

        if filters is None and ids is None:
            records["kind"] = number((), ())
            return
        blank = [b""] * len(records)
        words, lows, highs = zip(*map(read_filter, filters or blank), strict=True)
        records["kind"] = list(map(number, words, map(cache(function_words), ids or blank)))
        for name, values in (("low", lows), ("high", highs)):
            records[name] = np.where(np.isnan(values), records[name], np.minimum(values, 1e15))


def _blank(defaults: dict[str, Any], arrays: Sequence[str]) -> Array:
    """Return a record of which nothing is known.

    An array's `encoding` counts in `SpectrumIndex.encodings`; its `length` is in values, and its
    `size` in stored bytes.
    """
    fields = {name: (code, defaults[name]) for name, (code, _) in _FIELDS.items()}
    for name in arrays:
        fields[f"{name}_encoding"] = "i4", NO_ARRAY
        fields |= {f"{name}_{part}": ("i8", ABSENT) for part in ("offset", "length", "size")}
    dtype = [(name, code) for name, (code, _) in fields.items()]
    return np.array(tuple(value for _, value in fields.values()), dtype)


def _header_end(text: Text, path: Path) -> int:
    if found := _HEADER.match(text, 0, _MAX_HEADER_BYTES):
        return found.end()
    if text.find(b"mzML", 0, 2**16) < 0:
        raise MassImageError(f"{path}: this is not mzML or imzML.")
    if text.rfind(b"mzML>", max(len(text) - 2**12, 0)) < 0:
        raise MassImageError(f"{path}: its XML breaks off early; the copy may be incomplete.")
    only = ", only chromatograms" if text.find(b"chromatogramList") >= 0 else ""
    raise MassImageError(f"{path}: it holds no spectra{only}.")


def _numbers(texts: Sequence[bytes]) -> Array:
    """Return texts as floats, with NaN for those that are no number."""
    try:
        return np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        return np.array([number_in(text.decode("latin-1")) for text in texts])


def _as_field(name: str, dtype: DType, numbers: Array) -> Array:
    if dtype.kind == "f":
        return np.where(np.abs(numbers) < 1e15, numbers, np.nan)
    if name == "ms_level":  # the imzML standard's own examples have level 0
        return np.where((numbers >= 1) & (numbers < 100), numbers, 1)
    return np.where((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers)), numbers, UNREADABLE)
