"""The formulas to look for, each with its names: built in, given, or read from a user's file."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from napari_mspix.analysis.mass_lists.headings import read_heading, split_adduct
from napari_mspix.chemistry.formulas import ion_atoms, plain_ion
from napari_mspix.chemistry.lipids import lipid_database, lipid_formula, split_lipid
from napari_mspix.chemistry.targets import Target
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.tables import Row, Table, open_table
from napari_mspix.model.errors import ArgumentError, MassImageError, warn
from napari_mspix.model.limits import check_limit

#: A file; formulas, lipids' names or a mass list's targets; or formulas by name.
Formulas: TypeAlias = PathLike | Iterable[str | Target] | Mapping[str, str]
Database: TypeAlias = dict[str, tuple[str, ...]]

_MAX_FORMULAS = 200_000
#: Beyond this many atoms, an ion has too many isotopologues, and no four peaks that tell.
_MAX_ATOMS = 2000


def as_database(formulas: Formulas | None) -> Database:
    """Return each distinct formula with its names. What has no formula is left out, and counted."""
    if formulas is None:
        return lipid_database()
    if isinstance(formulas, str | os.PathLike):
        with open_table(path := as_path(formulas)) as table:
            return _collected(path, _rows(table))
    if isinstance(formulas, Mapping):
        return _collected("formulas", ((str(f), str(name)) for name, f in formulas.items()))
    return _collected("formulas", map(_entry, formulas))


def _entry(item: Any) -> tuple[str, str]:
    if isinstance(item, Target):
        name = split_adduct(item.name)[0]
        return item.formula or name * bool(split_lipid(name)), name or ""
    if not isinstance(item, str):
        raise ArgumentError(f"formulas must be text or Targets, but holds {item!r:.40}.")
    return item, ""


def _collected(origin: Path | str, entries: Iterable[tuple[str, str]]) -> Database:
    spellings: dict[frozenset[tuple[str, int]], str] = {}
    read: dict[str, str | None] = {}
    names: dict[str, dict[str, None]] = {}
    unread = []
    for text, name in entries:
        if text not in read:
            read[text] = None
            with contextlib.suppress(MassImageError):
                formula = lipid_formula(bare := split_adduct(text)[0]) or plain_ion(bare)[0]
                if sum((atoms := ion_atoms(formula, "[M]+")[0]).values()) <= _MAX_ATOMS:
                    read[text] = spellings.setdefault(frozenset(atoms.items()), formula)
        if (known := read[text]) is None:
            unread.append(text or name)
            continue
        name = name or split_adduct(text)[0] * bool(split_lipid(text))
        names.setdefault(known, {}).update(dict.fromkeys(filter(None, [name])))
        check_limit(origin, "formulas", len(names), _MAX_FORMULAS)
    if not names:
        raise MassImageError(f"{origin}: there is no formula, and no lipid's name, to look for.")
    if unread:
        first = f", the first being {unread[0][:40]!r}" * bool(unread[0])
        warn(origin, f"rows without a usable formula were left out ({len(unread):,}{first}).")
    return {formula: tuple(own) for formula, own in names.items()}


def _rows(table: Table) -> Iterator[tuple[str, str]]:
    """Yield formulas and names. Unlike in a mass list, no other column bears on them."""
    header = next((row for row in table.head if _column(row, "formula") is not None), None)
    if header is None:
        for row in table.rows():
            yield from _guessed(row, is_first=row == table.head[0])
        return
    formulas, names = _column(header, "formula"), _column(header, "name")
    for row in table.rows():
        if row.line > header.line and row.cells != header.cells and row.cells[0][:1] != "#":
            yield row.cell(formulas or 0), "" if names is None else row.cell(names)


def _column(header: Row, role: str) -> int | None:
    headings = enumerate(map(read_heading, header.cells))
    # An ion's formula has its adduct in it already.
    ranks = {
        n: (header.cells[n][:3].lower() == "ion", h.rank) for n, h in headings if h.role == role
    }
    is_sentence = len(header.cells) == 1 and len(header.cells[0].split()) > 2
    return None if is_sentence else min(ranks, key=ranks.__getitem__, default=None)


def _guessed(row: Row, is_first: bool) -> Iterator[tuple[str, str]]:
    """Yield the row of a list without a heading of formulas."""
    # A name such as ATP or PC may read as a formula, but has no digit.
    formulas = [c for c in row.cells if re.fullmatch(r"(?=.*\d)(?:[A-Z][a-z]?\d*){2,}[-+]?", c)]
    lipids = [cell for cell in row.cells if split_lipid(cell)]
    if formulas or lipids:
        formula = formulas[-1] if formulas else lipids[0]
        names = (cell for cell in row.cells if cell != formula and re.search(r"[^\W\d]", cell))
        yield formula, next(iter(lipids or filter(lambda c: split_adduct(c)[0], names)), "")
    elif not (is_first or row.cells[0].startswith("#")):
        yield "", row.cells[0]
