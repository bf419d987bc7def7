"""The standards' amounts in a table that someone typed or pasted."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from napari_mspix.analysis.amounts.fitting import MAX_STANDARDS
from napari_mspix.analysis.amounts.units import plain_unit
from napari_mspix.exports.description import some_of
from napari_mspix.formats.shared.tables import Row, Table, is_number, pasted_table
from napari_mspix.model.errors import MassImageError, warn

#: The key of the amounts that hold for every ion.
ALL = ""
_MASS = r"[afpnuµμm]?(?:g|mol)"
_UNIT = rf"{_MASS}(?: ?/ ?(?:[kmuµμ]?[gLl]|[cmuµμ]m(?:\^?2|²)|pixel))?|pp[mb]|[pnuµμm]M"
_IN_HEADING = re.compile(rf"(?<![^\W_])({_UNIT})(?![^\W_]|/)")
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]{1,24})[)\]]$")
_IN_CELL = re.compile(rf"(.*?) ?({_UNIT})?")
_AMOUNT = re.compile(r"amount|conc|nominal|quantit|menge|gehalt|konz|dose|spike", re.IGNORECASE)
_BLANKS, _NOTHING = ("blank", "background", "bg"), ("", "-", "–", "na", "n/a", "#n/a", "nan")


class AmountList(NamedTuple):
    """By ion, or for `ALL`, each ROI's amount; and their unit, if the table states one."""

    amounts: dict[str, dict[str, float]]
    unit: str | None


def read_amounts(
    table: Table, rois: Sequence[str], ions: Sequence[str], first: int = 0
) -> AmountList:
    """Read ROIs' names beside their amounts, or beside a column for each of some ions.

    A single column of amounts is for the ROIs from the `first` on, as in a spreadsheet.
    """
    rows = list(itertools.islice(table.rows(), 2 * MAX_STANDARDS + 1))
    if len(rows) > 2 * MAX_STANDARDS:
        raise MassImageError(f"{table.name}: it has too many rows for a table of standards.")
    known, width = {_key(name): name for name in rois}, max((len(r.cells) for r in rows), default=0)
    counts = [sum(_key(row.cell(n)) in known for row in rows) for n in range(width)]
    if any(counts) and any(len(row.cells) - row.indent > 1 for row in rows):
        at = counts.index(max(counts))
        named = [(known.get(_key(row.cell(at))), row) for row in rows]
    else:
        at, named = -1, _in_turn(table, rows, rois, first)
    start = next(n for n, (name, _) in enumerate(named) if name)
    header = next((r for r in rows[:start][::-1] if not any(map(_is_amount, r.cells))), None)
    body = [(name, row) for name, row in named if name]
    for _, row in body if header and len(header.cells) > 1 else ():
        if any(map(is_number, row.cells[len(header.cells if header else ()) :])):
            raise table.error(row.line, "it has more numbers than headings; use a decimal point")
    filled = [n for n in range(width) if n != at and any(_is_amount(r.cell(n)) for _, r in body)]
    columns = _columns(table, filled, header, ions)
    units = [unit for n in columns.values() for unit in _units(header.cell(n) if header else "")]
    titles = [header.cell(n) for n in columns.values()] if header and not units else []
    units += [unit for title in titles for unit in _IN_BRACKETS.findall(title)]  # of another kind
    amounts: dict[str, dict[str, float]] = {ion: {} for ion in columns}
    for (ion, column), (name, row) in itertools.product(columns.items(), body):
        value, unit = _amount(table, row.cell(column), row.line)
        units += filter(None, [unit, *(c for c in row.cells if re.fullmatch(_UNIT, c))])
        if value is not None and amounts[ion].setdefault(name, value) != value:
            raise table.error(row.line, f"{name} is there twice, with two amounts")
    units = units or [unit for row in rows[:start] for c in row.cells for unit in _units(c)]
    if len({plain_unit(unit) for unit in units}) > 1:
        listed = some_of(dict.fromkeys(units))
        raise MassImageError(f"{table.name}: it has several units ({listed}); use one.")
    others = [r for name, r in named if not name and any(_is_amount(r.cell(n)) for n in filled)]
    if others:
        listed = some_of([row.cell(max(at, 0)) for row in others])
        warn(table.name, f"rows that name no ROI were left out ({listed}).")
    return AmountList(amounts, spelled_unit(units[0]) if units else None)


def typed_amount(text: str) -> tuple[float | None, str | None]:
    """Return the amount in one cell, or None for an empty one, and any unit."""
    number = _split(text := " ".join(text.split()))[0]
    value, unit = _amount(pasted_table(f"amount\t{number}", "The amount"), text, 1)
    return value, unit and spelled_unit(unit)


def _in_turn(
    table: Table, rows: list[Row], rois: Sequence[str], first: int
) -> list[tuple[str | None, Row]]:
    are_amounts = (
        any(_is_amount(cell) or cell.casefold() in (*_BLANKS, *_NOTHING[1:]) for cell in row.cells)
        for row in rows
    )
    start = [*are_amounts, True].index(True)
    body = rows[start:]
    if not body or any(len(row.cells) - row.indent > 1 for row in body):
        raise MassImageError(
            f"{table.name}: it needs a column of the ROIs' names ({some_of(rois)}) beside their "
            "amounts, or else only a column of amounts."
        )
    if body[-1].line - (body[0].line if start else 1) >= len(body):
        raise MassImageError(
            f"{table.name}: with an empty row among the amounts, it is not clear which ROI has "
            "which; put the ROIs' names beside them."
        )
    if first + len(body) > len(rois):
        raise MassImageError(
            f"{table.name}: it has {len(body)} amounts, but only {len(rois) - first} ROIs follow "
            "from the chosen row on."
        )
    return list(zip([*[None] * start, *rois[first:]], rows, strict=False))


def _columns(
    table: Table, filled: list[int], header: Row | None, ions: Sequence[str]
) -> dict[str, int]:
    titles = {n: header.cell(n) if header else "" for n in filled}
    names = {_key(name): name for name in ions}
    own = {names.get(_key(_IN_HEADING.sub("", title))): n for n, title in titles.items()}
    if by_ion := {name: n for name, n in own.items() if name}:
        return by_ion
    for some in (filled, [n for n in filled if _AMOUNT.search(titles[n])]):
        if len(some) == 1:
            return {ALL: some[0]}
    raise MassImageError(
        f'{table.name}: several columns could be the amounts; head one "amount", or each with the '
        "name of a ticked ion."
        if filled
        else f"{table.name}: it has no amounts, such as 0.5 or 0.5 ng, beside the ROIs' names."
    )


def _amount(table: Table, text: str, line: int) -> tuple[float | None, str | None]:
    if text.casefold() in (*_NOTHING, *_BLANKS):
        return 0.0 if text.casefold() in _BLANKS else None, None
    number, unit = _split(text)
    if not 0 <= (value := table.number(number, line)) < math.inf:
        raise table.error(line, f"an amount is 0 or more, not {text!r}")
    return value, unit


def _split(text: str) -> tuple[str, str | None]:
    found = _IN_CELL.fullmatch(text)
    return (found[1], found[2]) if found and is_number(found[1]) else (text, None)


def _is_amount(text: str) -> bool:
    return is_number(_split(text)[0])


def _units(heading: str) -> list[str]:
    text = re.sub(r"(?i) ?(/|per) ?spot", "", heading.lower() if heading.isupper() else heading)
    text = re.sub(r"(?<=[gl])[_ ](?:per[_ ])?(?=[km]?g\b|mm2)", "/", text)
    text = re.sub(rf"\b[\d.,]+ ?(?:{_UNIT})", "", text)  # a title may state a dose
    return _IN_HEADING.findall(text)


def spelled_unit(unit: str) -> str:
    """Return ``ug / mm2`` as ``µg/mm²``, and a unit that we do not know as it is."""
    is_known = re.fullmatch(_UNIT, plain := plain_unit(unit))
    return plain.replace("u", "µ").replace("m2", "m²") if is_known else unit


def _key(name: str) -> str:
    return re.sub(r"[\s_()\[\],]", "", name).casefold()
