"""The formulas to look for, each with its names: built in, given, or read from a user's file."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from napari_mspix.analysis.mass_lists.columns import cell_text
from napari_mspix.analysis.mass_lists.headings import VAGUE, read_heading, split_adduct
from napari_mspix.chemistry.formulas import ion_atoms, plain_ion
from napari_mspix.chemistry.lipids import lipid_database, lipid_formula, split_lipid
from napari_mspix.chemistry.targets import Target
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.tables import Row, Table, open_table, sheet_names
from napari_mspix.model.errors import ArgumentError, MassImageError, warn

#: A file; formulas, lipids' names or a mass list's targets; or formulas by name.
Formulas: TypeAlias = PathLike | Iterable[str | Target] | Mapping[str, str]
Database: TypeAlias = dict[str, tuple[str, ...]]

_MAX_FORMULAS = 200_000
#: Beyond this many atoms, an ion has too many isotopologues, and no four peaks that tell.
_MAX_ATOMS = 2000
#: The heading of a charge that is the formula's own, and not that of some adduct.
_OWN_CHARGE = re.compile(r"(?:formal|net)charge|charge(?:at)?ph\d+")


class _Entry(NamedTuple):
    """A formula or a lipid's name, with a name and the charge that it is listed with."""

    text: str
    name: str = ""
    charge: int = 0


def as_database(formulas: Formulas | None, kept_charges: Collection[int] = ()) -> Database:
    """Return each distinct formula with its names. What has no formula is left out, and counted.

    Charged formulas are neutralised, but for `kept_charges`, which an adduct such as [M]+ finds.
    """
    if formulas is None:
        return lipid_database()
    if isinstance(formulas, str | os.PathLike):
        path = as_path(formulas)
        with open_table(path, sheet=_sheet_with_formulas(path)) as table:
            return _collected(path, _entries(table, table.rows()), kept_charges)
    if isinstance(formulas, Mapping):
        entries = (_Entry(str(formula), str(name)) for name, formula in formulas.items())
        return _collected("formulas", entries, kept_charges)
    return _collected("formulas", map(_entry, formulas), kept_charges)


def _entry(item: Any) -> _Entry:
    if isinstance(item, Target):
        name = split_adduct(item.name)[0]
        return _Entry(item.formula or name * bool(split_lipid(name)), name or "")
    if not isinstance(item, str):
        raise ArgumentError(f"formulas must be text or Targets, but holds {item!r:.40}.")
    return _Entry(item)


def _collected(origin: Path | str, entries: Iterable[_Entry], kept: Collection[int]) -> Database:
    spellings: dict[frozenset[tuple[str, int]], str] = {}
    read: dict[tuple[str, int], str | None] = {}
    names: dict[str, dict[str, None]] = {}
    unread = []
    for text, name, charge in entries:
        if (text, charge) not in read:
            found = _molecule(text, charge, kept)
            read[text, charge] = found and spellings.setdefault(
                frozenset(found[1].items()), found[0]
            )
        if (known := read[text, charge]) is None:
            unread.append(text or name)
            continue
        name = name or split_adduct(text)[0] * bool(split_lipid(text))
        names.setdefault(known, {}).update(dict.fromkeys(filter(None, [name])))
        if len(names) > _MAX_FORMULAS:
            raise MassImageError(
                f"{origin}: there are over {_MAX_FORMULAS:,} different formulas; give fewer."
            )
    if not names:
        raise MassImageError(f"{origin}: there is no formula, and no lipid's name, to look for.")
    if unread:
        first = f", the first being {unread[0][:40]!r}" * bool(unread[0])
        warn(origin, f"rows without a usable formula were left out ({len(unread):,}{first}).")
    return {formula: tuple(own) for formula, own in names.items()}


def _molecule(
    text: str, charge: int = 0, kept: Collection[int] = ()
) -> tuple[str, dict[str, int]] | None:
    """Return the neutral formula and its atoms, if there is one.

    A permanent cation, such as choline, loses a proton too. Its [M+H]+ is then the cation itself.
    """
    import molmass

    try:
        lipid = lipid_formula(bare := split_adduct(text)[0])
        formula = lipid or plain_ion(bare)[0]
        atoms = ion_atoms(formula, "[M]+")[0]
        if not lipid and re.search("[-+−–⁺⁻]", bare):
            charge = ion_atoms(bare, None)[1]
            charge *= _is_odd(atoms) == charge % 2  # a radical ion differs only by an electron
        if charge and not lipid and charge not in kept:
            atoms = ion_atoms(formula, f"[M{-charge:+d}H]+")[0]
            formula = molmass.Formula("".join(f"[{k}]{n}" for k, n in atoms.items())).formula
    except MassImageError:
        return None
    return (formula, atoms) if sum(atoms.values()) <= _MAX_ATOMS else None


def _is_odd(atoms: Mapping[str, int]) -> bool:
    """Return whether neutral atoms have an odd number of electrons, as few molecules do."""
    import molmass

    numbers = (molmass.ELEMENTS[k.lstrip("0123456789")].number * n for k, n in atoms.items())
    return bool(sum(numbers) % 2)


def _sheet_with_formulas(path: Path) -> str | None:
    """Return the first sheet that is mostly formulas, or else the one with the most."""
    if len(sheets := sheet_names(path)) < 2:
        return None
    counts, lists = {}, []
    for name in sheets:
        with open_table(path, sheet=name) as table:
            usable = [bool(_molecule(entry.text)) for entry in _entries(table, table.head)]
        counts[name] = sum(usable)
        lists += [name] * (2 * sum(usable) > len(usable))
    if len(lists) > 1:
        warn(path, f"only its sheet {lists[0]!r} was read, though {lists[1]!r} has formulas too.")
    return lists[0] if lists else max(counts, key=counts.__getitem__)


def _entries(table: Table, rows: Iterable[Row]) -> Iterator[_Entry]:
    """Yield formulas, names and charges. Unlike in a mass list, no other column bears on them."""
    header = next((row for row in table.head if _column(row, "formula") is not None), None)
    if header is None:
        first = next((row for row in table.head if not row.cells[0].startswith("#")), None)
        for row in rows:
            yield from _guessed(row, is_first=row == first)
        return
    rows = (row for row in rows if not row.cells[0].startswith("#"))
    rows = (row for row in rows if row.line > header.line and row.cells != header.cells)
    formulas, names = _column(header, "formula") or 0, _column(header, "name")
    titles = [re.sub(r"[\W_]", "", cell).lower() for cell in header.cells]
    charges = next((n for n, title in enumerate(titles) if _OWN_CHARGE.fullmatch(title)), None)
    maybe = [n for n, title in enumerate(titles) if "charge" in title or title == "z"]
    if charges is None and maybe:
        rows = list(rows)
        charges = next((n for n in maybe if _are_ions(rows, formulas, n)), None)
    # METASPACE takes the space out of a comma within a name. Elsewhere, ", " may be part of one.
    is_joined = names is not None and titles[names] == "moleculenames"
    for row in rows:
        name = "" if names is None else row.cell(names)
        charge = 0 if charges is None else _charge(cell_text(row, charges))
        text = row.cell(formulas) * (charge is not None)
        for one in name.split(", ") if is_joined and text else [name]:
            yield _Entry(text, one.strip(), charge or 0)


def _are_ions(rows: list[Row], formulas: int, charges: int) -> bool:
    """Return whether a column of charges is the formulas' own, to judge by their electrons."""
    odd = (row.cell(formulas) for row in rows if (_charge(row.cell(charges)) or 0) % 2)
    molecules = filter(None, (_molecule(text, kept=range(-99, 100)) for text in islice(odd, 200)))
    fits = [_is_odd(atoms) for _, atoms in molecules]
    return 2 * sum(fits) > len(fits)


def _charge(cell: str) -> int | None:
    """Read -1, -1.0 or 2-. An empty cell is no charge, and anything else gives None."""
    if not (found := re.fullmatch(r"([-−+]?)(\d{1,2})(?:[.,]0+)?([-−+]?)", cell)):
        return None if cell else 0
    return int(found[2]) * (-1 if (found[1] or found[3]) in ("-", "−") else 1)


def _column(header: Row, role: str) -> int | None:
    headings = enumerate(map(read_heading, header.cells))
    # An ion's formula has its adduct in it already.
    ranks = {
        n: (header.cells[n][:3].lower() == "ion", h.rank) for n, h in headings if h.role == role
    }
    is_sentence = len(header.cells) == 1 and len(header.cells[0].split()) > 2
    return None if is_sentence else min(ranks, key=ranks.__getitem__, default=None)


def _guessed(row: Row, is_first: bool) -> Iterator[_Entry]:
    """Yield the row of a list without a heading of formulas."""
    # A name such as ATP or PC may read as a formula, but has no digit.
    formulas = [c for c in row.cells if re.fullmatch(r"(?=.*\d)(?:[A-Z][a-z]?\d*){2,}[-+]?", c)]
    lipids = [cell for cell in row.cells if split_lipid(cell)]
    if formulas or lipids:
        formula = formulas[-1] if formulas else lipids[0]
        names = (cell for cell in row.cells if cell != formula and re.search(r"[^\W\d]", cell))
        name = next(iter(lipids or filter(lambda c: split_adduct(c)[0], names)), "")
        yield _Entry(formula, name)
    elif not (row.cells[0].startswith("#") or (is_first and _has_heading(row))):
        yield _Entry("", row.cells[row.indent])


def _has_heading(row: Row) -> bool:
    return any(heading.role and heading.rank < VAGUE for heading in map(read_heading, row.cells))
