"""Measuring words in millimetres, and fitting them into a width."""

import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

SMALLEST_TYPE = 5
POINT_MM = 25.4 / 72
#: The least share of its size that a line of type takes above its baseline, and below.
_ASCENT, _DESCENT = 0.76, 0.24
_ROUGH_DPI = 100


class Extent(NamedTuple):
    width: float
    ascent: float
    descent: float


def printable(words: str) -> str:
    """Return the words with a space for each line break and control character."""
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Co" else " " for c in words)


def extent(words: str, size: float, weight: str = "normal") -> Extent:
    font = FontProperties(size=size, weight=weight)
    width, height, descent = text_to_path.get_text_width_height_descent(words, font, False)
    above, below = max(height - descent, _ASCENT * size), max(descent, _DESCENT * size)
    return Extent(width * POINT_MM, above * POINT_MM, below * POINT_MM)


def fit(
    words: str, size: float, room: float, weight: str = "normal", slack: float = 1.0
) -> tuple[str, float]:
    """Return words and a size for them. Without room they get smaller, and then lose their middle.

    On a coarse grid of dots, letters are up to a tenth narrower than in print. Words that fit on
    it may stand out by `slack`.
    """
    coarse: Any = RendererAgg(1, 1, _ROUGH_DPI)  # type: ignore[no-untyped-call]

    def rough(shown: str, size: float) -> float:
        font = FontProperties(size=size, weight=weight)
        return (
            float(coarse.get_text_width_height_descent(shown, font, False)[0]) * 25.4 / _ROUGH_DPI
        )

    def exact(shown: str, size: float) -> float:
        return extent(shown, size, weight).width

    found = _fit(words, size, room, rough)
    return found if exact(*found) <= room + slack else _fit(words, size, room, exact)


def _fit(
    words: str, size: float, room: float, width: Callable[[str, float], float]
) -> tuple[str, float]:
    shown = words
    while (excess := width(shown, size) / room) > 1:
        if size > SMALLEST_TYPE:
            size = max(0.98 * size / excess, SMALLEST_TYPE)
        elif (kept := int((len(shown) - 2) / excess)) > 0:
            shown = f"{words[: kept // 3]}…{words[kept // 3 - kept :]}"
        else:
            break
    return shown, size
