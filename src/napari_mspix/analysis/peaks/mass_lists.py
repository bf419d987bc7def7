"""Lists of ions to look for, from a spreadsheet, a text file or pasted cells."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from napari_mspix.chemistry.targets import Target, formula_target, parse_mz, with_tolerance
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.tables import Row, Table, is_number, open_table, pasted_table
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.limits import check_limit
from napari_mspix.model.window import Window

_MAX_TARGETS = 10**6
_MAX_MZ = 1e5
_QUALIFIERS = (
    "(?:exact|accurate|mono|monoisotopic|theo|theor|theoretical|calc|calculated|expected|"
    "obs|observed|measured|experimental|target|precursor|peak|ion|center|centre|centroid)*"
)
_UNITS = "(?:in)?(?:ppm|mda|mmu|da|u|amu|th|mz)?"
#: What each column may be called, once all but its letters and digits are gone.
_HEADINGS = {
    "mz": f"{_QUALIFIERS}(?:mz|moverz|masstocharge)(?:values?)?{_QUALIFIERS}{_UNITS}",
    "mass": f"{_QUALIFIERS}(?:mass(?:es|e)?|centroid|center|centre){_UNITS}",
    "low": "(?:mz|mass)?(?:low|lower|min|from|start)(?:mz|mass)?",
    "high": "(?:mz|mass)?(?:high|upper|max|to|end|stop)(?:mz|mass)?",
    "formula": "(?:molecular|chemical|sum|elemental|ion|neutral)?(?:formulae?|composition)|mf",
    "adduct": "adducts?(?:ion|type)?|iontype|precursortype",
    "charge": "z|charge(?:state)?|polarity|(?:ion)?mode",
    "tolerance": f"(?:mz|mass|ppm)?(?:tol|tolerance|halfwidth|window|plusminus){_UNITS}|ppm|m?da",
    "width": f"(?:mz|mass|full|window|interval)?width{_UNITS}",
    "name": "(?:compound|molecule|metabolite|lipid|analyte|peak|ion|common)?names?",
    "label": "compound|molecule|metabolite|lipid|analyte|label|annotation|assignment|ion|species",
}
#: Comments, and a spreadsheet's row of totals.
_NOT_AN_ION = re.compile(r"#(?!\d|N/A)|(?:total|sum):?$", re.I)
_ION_COLUMNS = {"mz", "mass", "formula", "low"}


@dataclass(frozen=True)
class _Columns:
    """Which column has which of the roles in `_HEADINGS`, and the tolerances' unit if stated."""

    roles: dict[str, int]
    unit: str | None = None

    def cell(self, row: Row, role: str) -> str:
        text = row.cell(self.roles[role]) if role in self.roles else ""
        is_missing = text in ("NA", "-") or text.lower() in ("n/a", "#n/a", "nan", "null", "none")
        return "" if is_missing else text


@checked
def read_mass_list(
    path: PathLike, *, adduct: str | None = None, sheet: str | None = None
) -> list[Target]:
    """Return the ions in a CSV, text or xlsx file, in its order.

    Columns are found by their headings, such as name, m/z, formula, adduct and tolerance, or
    by their content if there are none. An m/z takes precedence over a formula.

    Parameters
    ----------
    adduct
        For formulas that have neither an adduct nor a charge; by default ``"[M]+"``.
    sheet
        A workbook's sheet; by default the one that was in view when it was saved.
    """
    with open_table(as_path(path), sheet=sheet) as table:
        return _read(table, adduct)


@checked
def parse_mass_list(text: str, *, adduct: str | None = None) -> list[Target]:
    """Do what `read_mass_list` does, for pasted text.

    Examples
    --------
    >>> [str(target) for target in parse_mass_list("sodium\\t22,99\\npotassium\\t38,96")]
    ['22.99', '38.96']
    """
    return _read(pasted_table(text), adduct)


def _read(table: Table, adduct: str | None) -> list[Target]:
    # A title such as "Masses" looks like a header too, but names fewer columns.
    headers = filter(_is_header, table.head)
    header = max(headers, key=lambda row: len(_named_columns(row).roles), default=None)
    columns = None if header is None else _named_columns(header)
    targets: list[Target] = []
    skipped, guessed = [], 0
    for row in _body(table, header):
        row = row if columns else _rejoined(row)
        layout = columns or _guess_columns(row)
        if "second number" in layout.roles:
            cause = "it has several numbers; add a row of headings, such as name, m/z and tolerance"
            raise table.error(row.line, cause)
        target = _target(table, row, layout, adduct)
        if target is None:
            skipped.append(row.line)
            continue
        tolerance = layout.cell(row, "tolerance") or layout.cell(row, "width")
        guessed += layout.unit is None and target.ppm is not None and is_number(tolerance)
        targets.append(target)
        check_limit(table.name, "ions", len(targets), _MAX_TARGETS)
    if not targets:
        raise MassImageError(f"{table.name}: it lists no m/z values or formulas.")
    if skipped:
        where = f"{len(skipped):,}, the first on line {skipped[0]:,}"
        warn(table.name, f"rows with no m/z or formula were left out ({where}).")
    if guessed:
        warn(table.name, f"tolerances above 1 with no unit were taken as ppm ({guessed:,}).")
    return targets


def _body(table: Table, header: Row | None) -> Iterator[Row]:
    for row in table.rows():
        is_data = header is None or (row.line > header.line and row.cells != header.cells)
        if is_data and not _NOT_AN_ION.match(row.cells[0]):
            if header is not None and len(row.cells) > header.width:
                cause = "it has more cells than the header; put quotes round any text with commas"
                raise table.error(row.line, cause)
            yield row


def _is_header(row: Row) -> bool:
    is_setting = any(is_number(cell) for cell in row.cells)
    return not is_setting and not _ION_COLUMNS.isdisjoint(_named_columns(row).roles)


def _named_columns(header: Row) -> _Columns:
    roles: dict[str, int] = {}
    units: dict[str, str] = {}
    for column, cell in enumerate(header.cells):
        word = re.sub(r"[^a-z0-9]", "", re.sub(r"^±|^\+/?-", "tol", cell[:100].lower()))
        role = next((r for r, pattern in _HEADINGS.items() if re.fullmatch(pattern, word)), None)
        if role is not None and role not in roles:
            roles[role] = column
            if found := re.search("^ppm|(?:ppm|mda|mmu|da|u|mz)$", word):
                units[role] = found[0]
    if "tolerance" in roles:
        roles.pop("width", None)
    if "name" not in roles and "label" not in roles:
        # Whatever the first other column is called, it probably says what each row is.
        spare = (c for c in range(header.indent, len(header.cells)) if c not in roles.values())
        if (first := next(spare, None)) is not None:
            roles["spare"] = first
    return _Columns(roles, units.get("tolerance" if "tolerance" in roles else "width"))


def _rejoined(row: Row) -> Row:
    """Put together a tolerance, such as ± 10 ppm, whose spaces were taken for separators."""
    text = re.sub(r"(?<![^\0])(±|\+/?-)\0", r"\1", "\0".join(row.cells))
    text = re.sub(r"(?<=\d)\0(ppm|m?da)(?![^\0])", r"\1", text, flags=re.I)
    return replace(row, cells=tuple(text.split("\0")))


def _guess_columns(row: Row) -> _Columns:
    """Tell the cells of a row apart by their content."""
    roles: dict[str, int] = {}
    for column, cell in enumerate(row.cells):
        if re.fullmatch(r"(?:±|\+/?-) ?[\d.,]+ ?\w*|[\d.,]+ ?(?:ppm|mda)|0[.,]\d+ ?da", cell, re.I):
            role = "tolerance"
        elif re.fullmatch(r"[\[(]?\d?M(?:[\])]? ?[-+−].*)", cell):
            role = "adduct"
        elif is_number(cell) or ((ion := _try(cell)) is not None and ion.formula is None):
            role = "second number" if "mz" in roles else "mz"
        elif ion is not None:
            if "formula" in roles:  # a name such as PC reads as a formula too, and comes first
                roles.setdefault("name", roles.pop("formula"))
            role = "formula"
        else:
            role = "name"
        if cell:
            roles.setdefault(role, column)
    if "mz" in roles and "formula" in roles and "adduct" not in roles:
        roles.setdefault("name", roles.pop("formula"))
    return _Columns(roles)


def _try(text: str) -> Target | None:
    try:
        return parse_mz(text)
    except MassImageError:
        return None


def _target(table: Table, row: Row, columns: _Columns, default: str | None) -> Target | None:
    cells = {role: columns.cell(row, role) for role in (*_HEADINGS, "spare")}
    numbers = {
        role: table.number(cells[role], row.line, _MAX_MZ)
        for role in ("mz", "mass", "low", "high")
        if is_number(cells[role])
    }
    try:
        target = _ion(cells, numbers, default)
    except MassImageError as error:
        raise table.error(row.line, str(error).rstrip(".")) from None
    if target is None:
        return None
    spare = "" if is_number(cells["spare"]) else cells["spare"]
    target = replace(target, name=cells["name"] or cells["label"] or spare)
    if not (text := cells["tolerance"] or cells["width"]) or target.span is not None:
        return target
    unit = columns.unit or "da"
    if is_number(text):
        size = table.number(text, row.line, 1e3)
        text, unit = repr(size), columns.unit or ("ppm" if size > 1 else "da")
    try:
        target = with_tolerance(target, text, unit)
    except MassImageError as error:
        raise table.error(row.line, str(error).rstrip(".")) from None
    if cells["tolerance"]:
        return target
    return replace(target, ppm=target.ppm and target.ppm / 2, da=target.da and target.da / 2)


def _ion(cells: dict[str, str], numbers: dict[str, float], default: str | None) -> Target | None:
    if any(number <= 0 for number in numbers.values()):
        raise MassImageError("an m/z must be above zero")
    formula, adduct = cells["formula"], cells["adduct"]
    span = Window(numbers["low"], numbers["high"]) if {"low", "high"} <= set(numbers) else None
    # Beside a formula, a "mass" may well be that of the neutral molecule.
    role = "mz" if cells["mz"] or formula else "mass"
    if role == "mass" and cells[role] and adduct:
        raise MassImageError('a mass with an adduct may be neutral; head it "m/z", or add formulas')
    if cells[role]:
        given = Target(numbers[role]) if role in numbers else parse_mz(cells[role], adduct=default)
        with suppress(MassImageError):  # beside an m/z, a formula is only a note
            known = _from_formula(formula, adduct, default)
            if abs(known.mz - given.mz) < 0.5:
                given = replace(given, formula=known.formula, adduct=known.adduct)
    elif formula:
        given = _from_formula(formula, adduct, default)
        if not adduct:
            _check_charge(given, cells["charge"])
    elif span is not None:
        given = Target(span.center)
    else:
        return None
    if span is None:
        return given
    # Beside an m/z, "min" and "max" may be intensities, and "start" and "end" retention times.
    if (cells[role] or formula) and (given.mz not in span or span.high > 2 * span.low):
        raise MassImageError(
            f"{span.low:.10g} to {span.high:.10g} is no range of m/z round {given.mz:.10g}; "
            "rename or remove those two columns"
        )
    return replace(given, ppm=None, da=None, span=span)


def _check_charge(target: Target, stated: str) -> None:
    """Refuse an ion that its row's charge or polarity contradicts; its adduct would be a guess."""
    found = re.fullmatch(r"(pos|neg)\w*|([-−+]?)([1-9]?)([-−+]?)", stated.lower())
    if not (stated and found and target.adduct):
        return
    size, sign = target.adduct.rpartition("]")[2][:-1] or "1", target.adduct[-1]
    is_negative = found[1] == "neg" or "-" in stated or "−" in stated
    is_signed = bool(found[1] or found[2] or found[4])
    if (is_signed and is_negative != (sign == "-")) or (found[3] or size) != size:
        raise MassImageError(
            f"the charge {stated!r} does not suit {target.label}; add a column of adducts"
        )


def _from_formula(formula: str, adduct: str, default: str | None) -> Target:
    return formula_target(formula, adduct) if adduct else parse_mz(formula, adduct=default)
