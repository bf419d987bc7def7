"""mzML's XML as bytes that can be searched, and small parts of it as trees."""

import codecs
import contextlib
import math
import mmap
import re
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from napari_mspix.formats.shared.text import marked_encoding
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_NESTING

Text: TypeAlias = mmap.mmap

#: An optional namespace prefix, for regular expressions.
PREFIX = rb"(?:[\w.-]{1,64}:)?"
_CACHED_BYTES = 2**16
PIECE_BYTES = 2**22
_DECLARED = re.compile(rb"""(?:\xef\xbb\xbf)?\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


class Param(NamedTuple):
    """A ``cvParam``, or a ``userParam``, which has no accession."""

    accession: str
    name: str
    value: str
    unit_accession: str
    unit_name: str
    type: str


Groups: TypeAlias = dict[str, list[Param]]


@contextlib.contextmanager
def file_text(path: Path) -> Iterator[Text]:
    """Map a file's XML into memory, in an encoding that agrees with ASCII."""
    with path.open("rb") as file:
        encoding = marked_encoding(file.read(256))
        if encoding is None or encoding == "utf-8-sig":
            with _mapped(file, path) as text:
                yield text
            return
        file.seek(0)
        pieces = codecs.iterdecode(iter(partial(file.read, PIECE_BYTES), b""), encoding, "replace")
        with spooled_text(map(str.encode, pieces), path) as text:
            yield text


@contextlib.contextmanager
def spooled_text(pieces: Iterable[bytes], path: Path) -> Iterator[Text]:
    """Map XML that comes in pieces, by way of a temporary file."""
    with tempfile.TemporaryFile() as file:
        file.writelines(pieces)
        file.flush()
        with _mapped(file, path) as text:
            yield text


class Decoder:
    """Decodes a document as it declares or, where that fails, as Windows-1252."""

    def __init__(self, text: Text) -> None:
        self._encoding = "utf-8"
        if declared := _DECLARED.match(text[:256]):
            with contextlib.suppress(LookupError, UnicodeError):
                if b"<mzML>".decode(declared[1].decode()) == "<mzML>":
                    self._encoding = declared[1].decode()

    def __call__(self, data: bytes) -> str:
        try:
            return data.removeprefix(codecs.BOM_UTF8).decode(self._encoding)
        except UnicodeError:
            return data.decode("cp1252", errors="replace")

    def suits(self, text: Text) -> bool:
        """Return whether all of a document is in the encoding that it declares."""
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            for start in range(0, len(text), _CACHED_BYTES):
                decoder.decode(text[start : start + _CACHED_BYTES])
        except UnicodeError:
            return False
        return True


def parse_tree(xml: str, path: Path, where: str, *, whole: bool = True) -> Element:
    """Parse some XML, ignoring namespaces. Unless it is `whole`, elements may be left open."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    opened: list[Element] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        opened.append(builder.start(tag.rpartition(":")[2], attributes))
        if len(opened) > MAX_NESTING:
            raise MassImageError(f"{path}: its XML is nested more than {MAX_NESTING} levels deep.")

    def refuse_entity(*_: object) -> None:
        raise MassImageError(f"{path}: its XML declares entities, which are never expanded.")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: builder.end(opened.pop().tag)
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(xml.lstrip(), whole)
    except (expat.ExpatError, ValueError) as error:
        raise MassImageError(f"{path}: the XML of {where} is broken ({error}).") from error
    if not (whole or opened):
        raise MassImageError(f"{path}: the XML of {where} is broken.")
    return opened[0] if opened else builder.close()


def params(elements: Iterable[Element], groups: Groups) -> Iterator[Param]:
    """Yield the parameters among some elements, and those of the groups that they refer to."""
    for element in elements:
        if element.tag == "referenceableParamGroupRef":
            yield from groups.get(element.get("ref", ""), ())
        elif element.tag in ("cvParam", "userParam"):
            names = "accession", "name", "value", "unitAccession", "unitName", "type"
            yield Param(*(element.get(name, "").strip() for name in names))


def number_in(value: str) -> float:
    """Return a parameter's value as a number, or NaN. Some writers put a decimal comma."""
    try:
        return float(value.replace(",", "."))
    except ValueError:
        return math.nan


def _mapped(file: IO[bytes], path: Path) -> Text:
    if not file.seek(0, 2):
        raise MassImageError(f"{path}: it is empty.")
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
