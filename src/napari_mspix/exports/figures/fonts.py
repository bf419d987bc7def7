"""Choosing the installed fonts that have a figure's letters."""

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.font_manager import FontProperties, findSystemFonts, fontManager
from matplotlib.ft2font import FT2Font

#: What journals ask for, and last what matplotlib always has.
_USUAL = ("Arial", "Helvetica", "Liberation Sans", "DejaVu Sans")
#: The first have a box for every character, and TeX's have symbols in the places of letters.
_MISLEADING = ("Last Resort", "LastResort", ".", "cm", "STIXNonUnicode", "STIXSize")
#: What a damaged, removed or bitmap-only font raises.
_UNUSABLE = (OSError, RuntimeError, ValueError)


def families_for(letters: set[str]) -> list[str]:
    """Return the usual families, and after them as few others as the letters need."""
    installed = {font.name for font in fontManager.ttflist}
    families = [name for name in _USUAL if name in installed]
    families += _fallbacks(lacking(letters, families))
    if wanted := lacking(letters, families):
        _add_new_fonts()
        families += _fallbacks(wanted)
    return families


def lacking(letters: set[str], families: Sequence[str], weight: str = "normal") -> set[str]:
    """Return the letters that none of the families has."""
    for family in families:
        if letters:
            letters = letters - _found_in(_path(family, weight), frozenset(letters))
    return letters


def are_truetype(families: Sequence[str]) -> bool:
    """Return whether all fallbacks are TrueType. A PDF must not embed others as if they were."""
    for family in set(families) - set(_USUAL):
        with Path(_path(family, "normal")).open("rb") as file:
            if (head := file.read(16)).startswith(b"ttcf"):  # a collection points to its first font
                file.seek(int.from_bytes(head[12:], "big"))
                head = file.read(4)
        if head.startswith(b"OTTO"):
            return False
    return True


@contextlib.contextmanager
def quiet_search() -> Iterator[None]:
    """Keep matplotlib from logging each time that a fallback has no bold."""
    log = logging.getLogger("matplotlib.font_manager")

    def is_news(record: logging.LogRecord) -> bool:
        return "font weight" not in str(record.msg)

    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)


def _fallbacks(letters: set[str]) -> list[str]:
    if not letters:
        return []
    # Asking for a family is slow, so first each file is asked whether it is of any use.
    names = {
        font.name
        for font in fontManager.ttflist
        if not font.name.startswith(_MISLEADING) and _found_in(font.fname, frozenset(letters))
    }
    found = {
        name: letters - lacking(letters, [name])
        for name in sorted(names, key=lambda name: ("Sans" not in name, "Mono" in name, name))
    }
    chosen = []
    while any(found.values()):
        chosen.append(best := max(found, key=lambda name: len(found[name])))
        found = {name: has - found[best] for name, has in found.items()}
    return chosen


def _path(family: str, weight: str) -> str:
    return fontManager.findfont(FontProperties(family=[family], weight=weight))


@functools.lru_cache(maxsize=8192)
def _found_in(path: str, letters: frozenset[str]) -> frozenset[str]:
    try:
        font = FT2Font(path)
    except _UNUSABLE:
        return frozenset()
    return frozenset(c for c in letters if font.scalable and font.get_char_index(ord(c)))


def _add_new_fonts() -> None:
    """matplotlib lists the fonts only once, and would never see one that was installed since."""
    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with contextlib.suppress(*_UNUSABLE):
            fontManager.addfont(path)
