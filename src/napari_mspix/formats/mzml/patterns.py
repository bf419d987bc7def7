"""Reading many spectra at the price of parsing one.

Nearly all spectra of a file are the same XML with other values in it. The first of a kind is
parsed in earnest, with a numbered marker in place of each value, to learn which value means
what. Its text then becomes a regular expression, which reads the others many times faster than
an XML parser can. A spectrum that differs in anything but values starts a new kind.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_mspix.formats.mzml.encoding import Encoding, read_encoding
from napari_mspix.formats.mzml.header import CENTROID, POLARITIES
from napari_mspix.formats.mzml.markup import PREFIX, Decoder, Groups, Param, params, parse_tree
from napari_mspix.model.errors import MassImageError

#: The arrays that are read. Their fields have names such as ``"mz_offset"``.
ARRAYS = ("mz", "intensity")
#: The array of 1/K0, which is read only from an ``.ibd``.
INVERSE_K0 = "mobility"
#: The values of a record's ``mode``.
MODES = ("", "SIM", "MRM", "neutral loss", "precursor ion")

_VALUE = re.compile(
    rb"\s(?:value|id|index|spotID|externalSpectrumID|spectrumRef|sourceFileRef|\w{0,32}Length)"
    rb"""\s*=\s*(?:"([^"<]*)"|'([^'<]*)')|>([^<>]*+)(?=</%sbinary\s*>)""" % PREFIX
)
#: What stands for each group of `_VALUE` in a pattern.
_ANY = {1: rb'[^"]*+', 2: rb"[^']*+", 3: rb"[^<]*+"}
_MARKER = "\ue000"

# Where a spectrum has several terms for one field, the first one here counts.
_SPECTRUM_FIELDS = {
    "IMS:1000050": "x",
    "IMS:1000051": "y",
    "IMS:1000052": "z",
    "position x": "x",
    "position y": "y",
    "MS:1000511": "ms_level",
    "MS:1000016": "time",
    "MS:1000827": "precursor",
    "MS:1000744": "precursor",
    "MS:1000501": "low",
    "MS:1000500": "high",
    "MS:1000045": "energy",
    "MS:1001581": "faims",
    "MS:1002476": "drift",
    "MS:1002815": "drift",
    "MS:1000512": "filter",
    "MS:1000552": "spot",
    "maldi spot identifier": "spot",
}
_ARRAY_FIELDS = {
    "IMS:1000102": "offset",
    "IMS:1000103": "length",
    "IMS:1000104": "size",
    "MS:1002841": "dataset",
    "MS:1002842": "offset",
    "MS:1002843": "length",
    "external dataset": "dataset",
    "external offset": "offset",
    "external array length": "length",
    "external encoded length": "size",
}
_ARRAY_KINDS = {"MS:1000514": "mz", "MS:1000515": "intensity"}
#: The mean, raw and deconvoluted arrays of 1/K0; then any mobility, and the unit of 1/K0.
_INVERSE_K0 = ("MS:1003006", "MS:1003008", "MS:1003155")
_MOBILITY, _K0_UNIT = ("MS:1002816", "MS:1002893", "MS:1003007"), "MS:1002814"
_MODES = {"MS:1000582": 1, "MS:1000583": 2, "MS:1000326": 3, "MS:1000341": 4}
#: Terms that tell one kind of scan from another.
_KINDS = {
    "MS:1000928": "lock mass",
    "MS:1000497": "zoom",
    "MS:1000133": "CID",
    "MS:1000422": "HCD",
    "MS:1000598": "ETD",
    "MS:1000250": "ECD",
    "MS:1003246": "UVPD",
}
_SECONDS = {
    **dict.fromkeys(("UO:0000028", "millisecond"), 1e-3),
    **dict.fromkeys(("UO:0000010", "second"), 1.0),
    **dict.fromkeys(("UO:0000031", "MS:1000038", "minute"), 60.0),
    **dict.fromkeys(("UO:0000032", "hour"), 3600.0),
}


@dataclass(eq=False)
class Pattern:
    """One kind of spectrum.

    Attributes
    ----------
    groups
        For each field that varies, its group in `regex`.
    constants
        The other fields, as numbers or text.
    encodings, spans
        For each of `ARRAYS` that it has, its encoding, and the group with its base64 if any.
    seconds
        The unit of its ``time``.
    configuration, kind
        The id of its instrument configuration, and words for the terms of `_KINDS` that it has.
    conflicts
        What it says twice, in different ways.
    """

    regex: re.Pattern[bytes] = field(init=False)
    groups: dict[str, int] = field(default_factory=dict)
    constants: dict[str, float | bytes] = field(default_factory=dict)
    encodings: dict[str, Encoding] = field(default_factory=dict)
    spans: dict[str, int] = field(default_factory=dict)
    seconds: float = 1.0
    has_mobility: bool = False
    configuration: str = ""
    kind: tuple[str, ...] = ()
    conflicts: list[str] = field(default_factory=list)


class Learner:
    """Makes the `Pattern` for the XML of one spectrum."""

    def __init__(self, xml: bytes, groups: Groups, decode: Decoder, path: Path) -> None:
        self._groups, self._decode, self._path = groups, decode, path
        matches = list(_VALUE.finditer(xml))
        self._kinds = [match.lastindex or 1 for match in matches]
        spans = [match.span(kind) for match, kind in zip(matches, self._kinds, strict=True)]
        cuts = [0, *(cut for span in spans for cut in span), len(xml)]
        pieces = [xml[start:stop] for start, stop in pairwise(cuts)]
        self._literals, self._values = pieces[::2], pieces[1::2]
        self._pattern = Pattern()
        self._fixed: set[int] = set()

    def learn(self, where: str) -> Pattern:
        """Return the pattern. `where` names the spectrum in errors."""
        texts = [self._decode(literal).replace(_MARKER, "") for literal in self._literals]
        marked = "".join(f"{text}{_MARKER}{slot}" for slot, text in enumerate(texts[:-1]))
        spectrum = parse_tree(marked + texts[-1], self._path, where)
        arrays = list(spectrum.iter("binaryDataArray"))
        for array in arrays:
            self._read_array(array, spectrum.get("defaultArrayLength"), where)
            array.clear()
        self._read_spectrum(spectrum)
        self._compile()
        return self._pattern

    def _read_spectrum(self, spectrum: Element) -> None:
        pattern = self._pattern
        for products in spectrum.findall("productList"):  # its windows are not the precursor's
            spectrum.remove(products)
        listed = list(params(spectrum.iter(), self._groups))
        terms = _by_key(listed)
        for key, name in _SPECTRUM_FIELDS.items():
            if key in terms:
                self._assign(name, terms[key].value)
        if not {"x", "y"} & {*pattern.groups, *pattern.constants}:
            self._assign("spot_id", spectrum.get("spotID"))
            self._assign("id", spectrum.get("id"))
        if time := terms.get("MS:1000016"):
            pattern.seconds = _SECONDS.get(time.unit_accession) or _SECONDS.get(time.unit_name, 1.0)
        for name, table in (("polarity", POLARITIES), ("centroid", CENTROID), ("mode", _MODES)):
            # A spectrum's own terms come after those of its groups, and count.
            stated = [term.accession for term in listed if term.accession in table]
            if stated:
                pattern.constants[name] = table[stated[-1]]
            if len(set(stated)) > 1 and table is not _MODES:
                names = (terms[key].name for key in dict.fromkeys(stated))
                pattern.conflicts.append(f"both {' and '.join(names)}")
        for key in ("IMS:1000050", "IMS:1000051", "IMS:1000052"):
            if len({self._value(term.value) for term in listed if term.accession == key}) > 1:
                pattern.conflicts.append(f"two values of {terms[key].name}")
        if b"function=" in self._value(spectrum.get("id", "")):
            self._assign("function", spectrum.get("id"))
        references = (scan.get("instrumentConfigurationRef", "") for scan in spectrum.iter("scan"))
        pattern.configuration = next(references, "")
        pattern.kind = tuple(word for key, word in _KINDS.items() if key in terms)

    def _read_array(self, array: Element, default_length: str | None, where: str) -> None:
        pattern, listed = self._pattern, list(params(array, self._groups))
        terms = _by_key(listed)
        name = next((name for key, name in _ARRAY_KINDS.items() if key in terms), None)
        if name is None:
            pattern.has_mobility |= any(
                term.accession in (*_INVERSE_K0, *_MOBILITY)
                or "mobility" in term.name
                or "drift" in term.name
                for term in listed
            )
            if "IMS:1000102" not in terms or INVERSE_K0 in pattern.encodings:
                return
            if not any(
                term.accession in _INVERSE_K0
                or (term.accession in _MOBILITY and term.unit_accession == _K0_UNIT)
                for term in listed
            ):
                return
            name = INVERSE_K0
        if name in pattern.encodings:
            raise MassImageError(f"{self._path}: {where} has two {name} arrays.")
        given = {part: terms[key].value for key, part in _ARRAY_FIELDS.items() if key in terms}
        dataset, inline = self._fix(given.pop("dataset", "")), "offset" not in given
        if inline and (slot := self._slot(array.findtext("binary"))) is not None:
            pattern.spans[name] = slot
        for part, value in given.items():
            self._assign(f"{name}_{part}", value)
        self._assign(f"{name}_length", array.get("arrayLength", default_length))
        if dataset:
            self._assign(f"{name}_size", array.get("encodedLength"))
        if "MS:1000576" in terms and "MS:1000574" in terms:
            pattern.conflicts.append("both no compression and zlib compression")
        pattern.encodings[name] = read_encoding(listed, dataset, inline, self._path)

    def _assign(self, name: str, value: str | None) -> None:
        """Note where a field comes from, unless that is known already."""
        pattern = self._pattern
        if value is None or name in pattern.groups or name in pattern.constants:
            return
        if (slot := self._slot(value)) is None:
            pattern.constants[name] = value.encode()
        else:
            pattern.groups[name] = slot

    def _fix(self, value: str) -> str:
        """Return a value's real text, which every spectrum of this kind must then have."""
        if (slot := self._slot(value)) is None:
            return value
        self._fixed.add(slot)
        return self._decode(self._values[slot])

    def _value(self, text: str) -> bytes:
        """Return what this very spectrum has where a marker stands."""
        return text.encode() if (slot := self._slot(text)) is None else self._values[slot]

    def _slot(self, text: str | None) -> int | None:
        """Return the number of the value that a marker stands for."""
        found = re.fullmatch(_MARKER + "([0-9]{1,9})", text or "")
        return int(found[1]) if found and int(found[1]) < len(self._values) else None

    def _compile(self) -> None:
        """Build the expression, and turn the numbers of values into those of its groups."""
        pattern = self._pattern
        wanted = sorted({*pattern.groups.values(), *pattern.spans.values()})
        numbers = {slot: number for number, slot in enumerate(wanted, start=1)}
        parts = [rb"\s*+"]
        for slot, value in enumerate(self._values):
            part = re.escape(value) if slot in self._fixed else _ANY[self._kinds[slot]]
            parts += [re.escape(self._literals[slot]), b"(%s)" % part if slot in numbers else part]
        pattern.regex = re.compile(b"".join([*parts, re.escape(self._literals[-1])]))
        pattern.groups = {name: numbers[slot] for name, slot in pattern.groups.items()}
        pattern.spans = {name: numbers[slot] for name, slot in pattern.spans.items()}


def _by_key(terms: list[Param]) -> dict[str, Param]:
    """Return the first parameter with each accession or, where it has none, each name."""
    return {term.accession or term.name: term for term in reversed(terms)}
