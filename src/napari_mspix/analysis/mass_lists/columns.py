"""Which column of a mass list is taken for what: by its heading, its content, or as told."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from napari_mspix.analysis.mass_lists.headings import (
    MEANINGS,
    VAGUE,
    Heading,
    is_adduct,
    read_heading,
    tag_mass,
)
from napari_mspix.chemistry.formulas import ion_mz, neutral_mass
from napari_mspix.chemistry.lipids import split_lipid
from napari_mspix.chemistry.targets import Target, parse_mz
from napari_mspix.formats.shared.tables import Row, Table, is_number
from napari_mspix.model.errors import MassImageError

#: For a column's heading or number, the heading to read it by; None to leave it out.
Told: TypeAlias = Mapping[str | int, str | None]

MAX_MZ = 1e5
#: A missing value to R, and noradrenaline to a chemist.
NA = "NA"
#: A listed mass is an ion's if it is this near, in Da.
SAME_MASS = 0.02
_COMMON_ADDUCTS = ("+H", "+Na", "+K", "+NH4", "+H-H2O", "-H", "+Cl", "+HCOO", "+OAc", "+2H", "-2H")
_ION_ROLES = {"mz", "mass", "neutral", "formula", "low", "range", "tag"}
_JUDGED_ROWS = 30
_TOLD_RANK = -1
#: Such as 13C6, U-13C, d7 and M+6.
_HEAVY_LABEL = re.compile(r"(?:U-?)?(?:\[?(?:13C|15N|2H|18O)\]?\d*[ ,-]?)+|d\d{1,2}|[Mm] ?\+ ?\d+")
#: What a panel of antibodies calls its column of markers.
_MARKER = re.compile("(?:target|marker|antibody|antigen)(?:[ _]?name)?", re.I)
#: Comments, and a spreadsheet's row of totals.
_NOT_AN_ION = re.compile(r"#(?!\d|N/A|[A-Z/0]+[!?]$)|(?:total|sum):?$", re.I)


@dataclass(frozen=True)
class ListColumns:
    """The title and the `Heading` of each column of a table."""

    titles: tuple[str, ...]
    headings: tuple[Heading, ...]

    def all(self, *roles: str) -> list[int]:
        """Return the columns with some roles, the best first."""
        found = (n for n, heading in enumerate(self.headings) if heading.role in roles)
        return sorted(found, key=lambda number: self.headings[number].rank)

    def used(self, role: str) -> list[int]:
        """Return the columns that are read for a role. A list may have an m/z for each adduct."""
        found = self.all(role)
        if role in ("tolerance", "width"):
            return found
        if role == "ccs" and self.all("mobility"):
            return []
        if role in ("mz", "mobility", "ccs") and found and self.headings[found[0]].adduct:
            adducts = {self.headings[n].adduct: n for n in reversed(found)}
            return sorted(number for adduct, number in adducts.items() if adduct)
        return found[:1]

    def text(self, row: Row, role: str) -> str:
        number = next(iter(self.used(role)), None)
        if number is None:
            return ""
        return NA if role == "name" and row.cell(number) == NA else cell_text(row, number)

    def meaning(self, number: int) -> str:
        """Return the key of `MEANINGS` that a column is read by, or nothing if it is not read."""
        role, _, unit, adduct = self.headings[number]
        if number not in self.used(role) or (role in ("mass", "neutral") and self.all("mz")):
            return ""
        if role == "tag" and self.all(*_ION_ROLES - {"tag"}):
            return ""
        if role == "mass":
            role = "neutral" if self.all("formula") else "mz"
        ending = {"ppm": " ppm", "mda": " mDa", "mmu": " mDa"}.get(unit or "", " Da")
        if role in ("tolerance", "width") and unit is None:
            return "tolerance" if role == "tolerance" else "full width"
        names = [name for name, meant in MEANINGS.items() if meant == role]
        name = next((name for name in names if len(names) == 1 or name.endswith(ending)), "")
        return f"{name} {adduct}".strip() if name else ""

    def with_role(self, number: int, role: str, rank: int = VAGUE) -> "ListColumns":
        headings = list(self.headings)
        headings[number] = headings[number]._replace(role=role, rank=rank)
        return replace(self, headings=tuple(headings))


def cell_text(row: Row, number: int) -> str:
    text = row.cell(number)
    is_missing = text in (NA, "-") or text.lower() in ("n/a", "#n/a", "nan", "null", "none")
    return "" if is_missing else text


def find_header(table: Table, told: Told) -> Row | None:
    """Return the row of headings. A title such as "Masses" looks like one too, but names fewer."""
    is_wide = any(len(row.cells) > 1 for row in table.head)

    def best(rows: list[Row], told: Told) -> Row | None:
        found = []
        for row in rows:
            headings = [_heading(cell, number, told) for number, cell in enumerate(row.cells)]
            # A sentence may have "m/z" or "formula" in it too.
            roles = {h.role for h in headings if len(headings) > 1 or h.rank <= 0 or not is_wide}
            found += [(len(roles - {""}), row)] if roles & _ION_ROLES else []
        return max(found, key=lambda pair: pair[0], default=(0, None))[1]

    rows = [r for r in table.head if not any(map(is_number, r.cells)) and not _lists_an_ion(r)]
    if rows and _heads_lipids(rows[0], table):
        return rows[0]
    return (
        best(rows, {})
        or best([row for row in rows if not any(map(_try, row.cells))], told)
        or next((row for row in rows if _tag_column(row, table) is not None), None)
    )


def _tag_column(header: Row, table: Table) -> int | None:
    """Return a panel's column of metal tags, under a heading that could mean something else."""
    has_markers = any(map(_MARKER.fullmatch, header.cells))
    titles = ("channel", "metal", "isotope", "tag") if has_markers else ("channel",)
    for number in (n for n, title in enumerate(header.cells) if title.lower() in titles):
        cells = _cells([row for row in table.head if is_data(row, header)], number)
        if 2 * sum(tag_mass(cell) is not None for cell in cells) > len(cells):
            return number
    return None


def _heads_lipids(row: Row, table: Table) -> bool:
    """Return whether a row is the headings of a list that has only lipids' names to go by."""
    roles = [read_heading(cell).role for cell in row.cells]
    if "name" not in roles or _ION_ROLES & set(roles):
        return False
    below = [other for other in table.head if other.line > row.line]
    has_ions = any(_try(cell) for other in below for cell in other.cells if not is_adduct(cell))
    is_sized = "tolerance" in roles
    return any(split_lipid(r.cell(roles.index("name"))) for r in below) and (
        is_sized or not has_ions
    )


def is_data(row: Row, header: Row | None) -> bool:
    below = header is None or (row.line > header.line and row.cells != header.cells)
    return below and not _NOT_AN_ION.match(row.cells[0])


def named_columns(table: Table, header: Row, told: Told) -> ListColumns:
    """Return the columns under a header."""
    for key in told:
        if key not in header.cells and key not in range(header.width):
            raise MassImageError(f"{table.name}: it has no column {key!r}.")
    titles = tuple(header.cell(n) or f"column {n + 1}" for n in range(header.width))
    headings = (_heading(header.cell(n), n, told) for n in range(header.width))
    columns = ListColumns(titles, tuple(headings))
    rows = [row for row in table.head if is_data(row, header)][:_JUDGED_ROWS]
    free = [n for n, heading in enumerate(columns.headings) if heading.rank != _TOLD_RANK]

    if not columns.all(*_ION_ROLES) and (tags := _tag_column(header, table)) in free:
        columns = columns.with_role(tags, "tag")
    if columns.all("tag") and not columns.all("name"):
        for number in (n for n in free if _MARKER.fullmatch(titles[n])):
            columns = columns.with_role(number, "name")
    for number in free:
        cells, (role, rank, *_) = _cells(rows, number), columns.headings[number]
        is_spare = role == "" or (role == "name" and number not in columns.used("name"))
        if is_spare and any(map(_HEAVY_LABEL.fullmatch, cells)):
            columns = columns.with_role(number, "unclear ion")
        elif role in ("", "name", "adduct") and 2 * sum(map(is_adduct, cells)) > len(cells):
            columns = columns.with_role(number, "adduct", min(rank, 1))
        elif role == "tolerance" and rank and len(columns.all("mz", "mass")) > 1:
            columns = columns.with_role(number, "")  # between two masses, "ppm" is their difference
        elif role == "mz" and rank == VAGUE and not all(map(_try, cells)):
            columns = columns.with_role(number, "")
    if columns.all("formula") and not columns.all("mz"):
        for number in (n for n in free if columns.headings[n].role in ("", "mass")):
            hits = [_is_ion_of_formula(table, row, number, columns) for row in rows]
            if any(hits) if columns.headings[number].role else 2 * sum(hits) > len(hits):
                columns = columns.with_role(number, "mz")
    if not columns.all("name"):
        # Whatever the first other column is called, it probably says what each row is.
        unread = ("",) if columns.all("formula", "neutral") else ("", "unclear ion")
        spare = (n for n in free if n >= header.indent and columns.headings[n].role in unread)
        if (first := next(spare, None)) is not None and not all(
            map(is_number, _cells(rows, first))
        ):
            columns = columns.with_role(first, "name")
    return columns


def guessed_columns(row: Row, told: Told) -> ListColumns:
    """Tell the cells of a row apart by their content."""
    roles = [_guess(cell) for cell in row.cells]
    formulas = [number for number, role in enumerate(roles) if role == "formula"]
    is_note = "mz" in roles and "adduct" not in roles
    for number in formulas if is_note else formulas[:-1]:
        roles[number] = "name"  # a name such as PC reads as a formula too, and comes first
    headings = [
        _heading("", number, told) if number in told else Heading(role)
        for number, role in enumerate(roles)
    ]
    return ListColumns(tuple(f"column {n + 1}" for n in range(len(roles))), tuple(headings))


def rejoined(row: Row) -> Row:
    """Put together a tolerance, such as ± 10 ppm, whose spaces were taken for separators."""
    text = re.sub(r"(?<![^\0])(±|\+/?-)\0", r"\1", "\0".join(row.cells))
    text = re.sub(r"(?<=\d)\0(ppm|m?da)(?![^\0])", r"\1", text, flags=re.I)
    return replace(row, cells=tuple(text.split("\0")))


def _heading(title: str, number: int, told: Told) -> Heading:
    key: str | int = number if number in told else title
    if key not in told:
        return read_heading(title)
    heading = read_heading(told[key] or "")
    if told[key] and heading.role not in (*MEANINGS.values(), "mass"):
        choices = "; ".join(MEANINGS)
        raise MassImageError(f"A column cannot be read as {told[key]!r}; choose from {choices}.")
    return heading._replace(rank=_TOLD_RANK)


def _cells(rows: list[Row], number: int) -> list[str]:
    return list(filter(None, (cell_text(row, number) for row in rows)))


def _lists_an_ion(row: Row) -> bool:
    """Return whether a row has a formula and no plain heading, so that its adduct is a cell."""
    headings = (read_heading(cell) for cell in row.cells if not is_adduct(cell))
    is_plain = any(heading.role and heading.rank < VAGUE for heading in headings)
    cells = (cell for cell in row.cells if not is_adduct(cell))
    return not is_plain and any(_try(cell) or split_lipid(cell) for cell in cells)


def _is_ion_of_formula(table: Table, row: Row, number: int, columns: ListColumns) -> bool:
    """Return whether a cell is the m/z of its row's formula with an adduct, and not its mass."""
    formula, adduct = columns.text(row, "formula"), columns.text(row, "adduct")
    try:
        value = table.number(row.cell(number), row.line, MAX_MZ)
        ions = (ion_mz(formula, one) for one in ([adduct] if adduct else _COMMON_ADDUCTS))
        is_neutral = abs(value - neutral_mass(formula)) < SAME_MASS
        return not is_neutral and any(abs(value - mz) < SAME_MASS for mz in ions)
    except MassImageError:
        return False


def _guess(cell: str) -> str:
    if re.fullmatch(r"(?:±|\+/?-) ?[\d.,]+ ?\w*|[\d.,]+ ?(?:ppm|mda)|0[.,]\d+ ?da", cell, re.I):
        return "tolerance"
    if is_adduct(cell):
        return "adduct"
    if is_number(cell) or ((ion := _try(cell)) is not None and ion.formula is None):
        return "mz"
    return "formula" if ion is not None else "name" * bool(cell)


def _try(text: str) -> Target | None:
    """Return a cell's ion. Beside an m/z or a formula, a lipid's name is only a name."""
    try:
        return None if split_lipid(text) else parse_mz(text)
    except MassImageError:
        return None
