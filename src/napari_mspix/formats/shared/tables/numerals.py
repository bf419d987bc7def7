"""Numbers as they are written in different countries."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_OTHER = {".": ",", ",": "."}
_SIGNS = str.maketrans("−–－＋．，’\u00a0\u202f\u2009", "---+.,'   ")
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def readings(text: str) -> dict[str, float]:
    """Return the value of a cell under each decimal mark with which it is a number."""
    text = text.strip().translate(_SIGNS)
    return {
        mark: float(re.sub(f"[{_OTHER[mark]}' ]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(text: str) -> bool:
    """Return whether a cell is a number in any country's notation."""
    return bool(readings(text))


@dataclass(frozen=True)
class Notation:
    """How one table writes numbers, which settles cells such as ``1,234``.

    Attributes
    ----------
    marks
        What may be its decimal mark. With both, nothing is settled.
    grouped
        Whether it is known to separate thousands with the other mark.
    """

    marks: frozenset[str]
    grouped: bool = False

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str | None) -> "Notation":
        """Judge from some cells of a table."""
        sure, doubtful, grouped = set[str](), set[str](), False
        for cell in cells:
            if "." in cell or "," in cell:
                found = readings(cell)
                if len(found) == 2:
                    doubtful.add("," if "," in cell else ".")
                elif found:
                    sure.update(found)
                    grouped = grouped or _OTHER[next(iter(found))] in cell
        # Spreadsheets turn to semicolons because the comma is taken.
        marks = sure or (doubtful if delimiter == ";" else doubtful - {","})
        # Between commas, a comma in a number was quoted by a spreadsheet, not typed.
        grouped = grouped or (delimiter == "," and marks == {"."})
        return cls(frozenset(marks or "."), grouped)

    def choose(self, text: str, found: dict[str, float], limit: float) -> float | None:
        """Return the one value that a cell's `readings` can mean, or None if there are two."""
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        written = "," if "," in text.translate(_SIGNS) else "."
        thousands = found[_OTHER[written]]
        if self.marks == {written} or abs(thousands) >= limit:
            return found[written]
        return thousands if self.grouped and len(self.marks) == 1 else None
