"""Finding MassHunter's files, and reading its small XML documents."""

import contextlib
import math
from pathlib import Path
from xml.etree.ElementTree import Element

from napari_mspix.formats.mzml.markup import parse_tree
from napari_mspix.formats.shared.folders import contents, find
from napari_mspix.formats.shared.text import decode
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

FORMAT = "masshunter"


def require(run: Path, name: str) -> Path:
    """Return a file of a run's ``AcqData`` folder."""
    if (found := find(run, "AcqData", name)) is None:
        raise MassImageError(f"{run}: AcqData/{name} is missing; the copy may be incomplete.")
    return found


def existing(run: Path, *names: str) -> list[Path]:
    """Return those of some files that a run's ``AcqData`` folder has."""
    files = contents(find(run, "AcqData"))
    return [files[name.lower()] for name in names if name.lower() in files]


def read_xml(path: Path) -> Element:
    """Return the root of a document, with no namespace in any tag."""
    check_limit(path, "bytes of XML", path.stat().st_size, MAX_DECOMPRESSED_BYTES)
    return parse_tree(decode(path.read_bytes(), path).rstrip("\0\x1a"), path, "the file")


def text_of(parent: Element, tag: str) -> str:
    """Return the text of a child, or nothing."""
    return (parent.findtext(tag) or "").strip()


def number(text: str | None, what: str, path: Path) -> float:
    """Return the finite number that `text` must be."""
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text or "")):
            return value
    raise MassImageError(f"{path}: {what} should be a number, not {text or ''!r:.40}.")


def number_of(parent: Element, tag: str, path: Path) -> float:
    """Return the number in a child."""
    return number(parent.findtext(tag), tag, path)
