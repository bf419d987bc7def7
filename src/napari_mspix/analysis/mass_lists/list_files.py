"""Reading a mass list from CSV, a workbook, flexImaging's results or pasted cells."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from napari_mspix.analysis.mass_lists import columns as finding
from napari_mspix.analysis.mass_lists.columns import NA, ListColumns, Told
from napari_mspix.analysis.mass_lists.headings import VAGUE
from napari_mspix.analysis.mass_lists.list_rows import ListRow
from napari_mspix.chemistry.targets import Target
from napari_mspix.formats.mzml.markup import parse_tree
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.tables import Row, Table, open_table, pasted_table, sheet_names
from napari_mspix.formats.shared.tables.rows import tidy_rows
from napari_mspix.formats.shared.text import decode
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_limit

_MAX_TARGETS = 10**6
_RESULT_FIELDS = ("Name", "MinMass", "MaxMass")


@dataclass(frozen=True)
class ListOrigin:
    """Where a list comes from, and how to read it. Without a `path`, it is pasted `text`.

    Attributes
    ----------
    told
        Each column whose meaning the user has set, by number, and that meaning or None.
    """

    path: Path | None = None
    text: str = ""
    sheet: str | None = None
    encoding: str | None = None
    told: tuple[tuple[int, str | None], ...] = ()


@dataclass(frozen=True)
class ListLayout:
    """How a list is read: its sheet, and each column's title, meaning and first value."""

    sheet: str | None
    sheets: tuple[str, ...]
    columns: tuple[tuple[str, str, str], ...]

    def __str__(self) -> str:
        taken = (
            title if title.casefold() == meaning.casefold() else f"{title} as {meaning}"
            for title, meaning, _ in self.columns
            if meaning
        )
        return f"Sheet {self.sheet}: " * (len(self.sheets) > 1) + ", ".join(taken)


@checked
def read_mass_list(
    path: PathLike,
    *,
    adduct: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str | int, str | None] | None = None,
) -> list[Target]:
    """Return the ions in a CSV, text, xlsx or flexImaging ``.mir`` file, in its order.

    Columns are found by their headings, such as name, m/z, formula, adduct and tolerance, or
    by their content if there are none. An m/z takes precedence over a formula.

    Parameters
    ----------
    adduct
        For formulas that have neither an adduct nor a charge. Without it they are ``"[M]+"``,
        unless the list has a column that may say otherwise.
    sheet
        A workbook's sheet; by default the first with a list, starting from the one in view.
    encoding
        The code page of text that is not Unicode, such as ``"cp1251"``.
    columns
        For a column's heading or its number from 0, the heading to read it by, or None.

    Examples
    --------
    >>> read_mass_list("hits.csv", columns={"Found": "m/z", "Span": "± Da"})  # doctest: +SKIP
    """
    return read_origin(ListOrigin(as_path(path), "", sheet, encoding), adduct=adduct, told=columns)


@checked
def parse_mass_list(
    text: str, *, adduct: str | None = None, columns: Mapping[str | int, str | None] | None = None
) -> list[Target]:
    """Do what `read_mass_list` does, for pasted text.

    Examples
    --------
    >>> [str(target) for target in parse_mass_list("sodium\\t22,99\\npotassium\\t38,96")]
    ['22.99', '38.96']
    """
    return read_origin(ListOrigin(text=text), adduct=adduct, told=columns)


def read_origin(
    origin: ListOrigin,
    lipid_adduct: str = "[M+H]+",
    adduct: str | None = None,
    told: Told | None = None,
) -> list[Target]:
    told = told or dict(origin.told)
    with _opened(origin, told) as (table, _):
        return _read(table, adduct, told, lipid_adduct)


def describe_origin(origin: ListOrigin) -> ListLayout:
    """Say which column would be taken for what, even if the rows cannot be read so."""
    told: Told = dict(origin.told)
    with _opened(origin, told) as (table, sheet):
        header = finding.find_header(table, told)
        rows = [row for row in table.head if finding.is_data(row, header)]
        if not rows:
            raise MassImageError(f"{table.name}: it lists no m/z values or formulas.")
        if header is None:
            rows = sorted(map(finding.rejoined, rows), key=lambda row: -len(row.cells))
            found = finding.guessed_columns(_first_with_ion(rows), told)
        else:
            found = finding.named_columns(table, header, told)
    columns = (
        (title, found.meaning(n), next(filter(None, (row.cell(n) for row in rows)), ""))
        for n, title in enumerate(found.titles)
    )
    return ListLayout(sheet, sheet_names(origin.path) if origin.path else (), tuple(columns))


def _first_with_ion(rows: list[Row]) -> Row:
    named = (row for row in rows if finding.guessed_columns(row, {}).all("mz", "formula"))
    return next(named, rows[0])


@contextlib.contextmanager
def _opened(origin: ListOrigin, told: Told) -> Iterator[tuple[Table, str | None]]:
    """Yield a list's table and, in a workbook, its sheet."""
    if (path := origin.path) is None:
        yield pasted_table(origin.text), None
    elif path.suffix.lower() == ".mir":
        yield _results_table(path, origin.encoding), None
    else:
        sheet = origin.sheet or _sheet_with_list(path, told)
        with open_table(path, sheet=sheet, encoding=origin.encoding) as table:
            yield table, sheet


def _sheet_with_list(path: Path, told: Told) -> str | None:
    """Return the first sheet that has headings, or else the one with the most bare m/z values."""
    counts: dict[str, int] = {}
    for name in sheet_names(path):
        with open_table(path, sheet=name) as table:
            header = finding.find_header(table, told)
            rows = [row for row in table.head if finding.is_data(row, header)]
        counts[name] = sum(bool(finding.guessed_columns(r, {}).all("mz", "formula")) for r in rows)
        if counts[name] and (header is not None or counts[name] == len(rows)):
            return name
    return max(counts, key=counts.__getitem__, default=None)


def _results_table(path: Path, encoding: str | None) -> Table:
    """Return the mass filters of a flexImaging result list, a row for each."""
    with naming(path):
        check_limit(path, "bytes of XML", path.stat().st_size, MAX_DECOMPRESSED_BYTES)
        root = parse_tree(decode(path.read_bytes(), path, encoding), path, "the file")
    rows = [[result.get(name, "") for name in _RESULT_FIELDS] for result in root.iter("Result")]
    return Table(path, tidy_rows(enumerate([list(_RESULT_FIELDS), *rows], start=1)))


def _read(table: Table, adduct: str | None, told: Told, lipid_adduct: str) -> list[Target]:
    header = finding.find_header(table, told)
    if header is None and (title := next((k for k in told if isinstance(k, str)), None)):
        raise MassImageError(f"{table.name}: it has no column {title!r}, or none of m/z values.")
    named = None if header is None else finding.named_columns(table, header, told)
    doubts = {} if named is None or header is None else _doubts(table, header, named)
    targets: list[Target] = []
    skipped, guessed, named_na = [], 0, list[range]()
    for row in (row for row in table.rows() if finding.is_data(row, header)):
        reader = _row_reader(table, row, header, named, (adduct, lipid_adduct), told)
        if not (found := reader.targets()):
            skipped.append(row.line)
            continue
        if named is not None and (rival := reader.rival(found[0])) is not None:
            titles = named.titles[named.used("mz")[0]], named.titles[rival]
            cause = "the columns {!r} and {!r} give different m/z values".format(*titles)
            if named.headings[named.used("mz")[0]].rank == VAGUE:
                raise table.error(row.line, f"{cause}; head one of them m/z")
            doubts.setdefault(rival, f"{cause}, and the first was taken.")
        guessed += reader.guessed_ppm
        if reader.doubt:
            doubts[-1] = f"{reader.doubt}."
        if reader.columns.text(reader.row, "name") == NA:
            named_na.append(range(len(targets), len(targets) + len(found)))
        targets += found
        if len(targets) > _MAX_TARGETS:
            raise MassImageError(f"{table.name}: it lists over {_MAX_TARGETS:,} ions; shorten it.")
    _clear_missing_names(targets, named_na)
    if not targets:
        raise MassImageError(f"{table.name}: it lists no m/z values or formulas.")
    if skipped:
        where = f"{len(skipped):,}, the first on line {skipped[0]:,}"
        warn(table.name, f"rows with no m/z or formula were left out ({where}).")
    if guessed:
        warn(table.name, f"tolerances above 1 with no unit were taken as ppm ({guessed:,}).")
    for doubt in doubts.values():
        warn(table.name, doubt)
    return targets


def _clear_missing_names(targets: list[Target], rows: list[range]) -> None:
    """Take NA for a missing name where the rows that have it may be different molecules."""
    formulas = {targets[row[0]].formula for row in rows}
    if len(rows) > 1 and (len(formulas) > 1 or None in formulas):
        for number in (n for row in rows for n in row if targets[n].name.startswith(NA)):
            targets[number] = replace(targets[number], name="")


def _row_reader(
    table: Table,
    row: Row,
    header: Row | None,
    named: ListColumns | None,
    adducts: tuple[str | None, str],
    told: Told,
) -> ListRow:
    if header is not None and named is not None:
        if len(row.cells) > header.width:
            cause = "it has more cells than the header; put quotes round any text with commas"
            raise table.error(row.line, cause)
        return ListRow(table, row, named, *adducts)
    columns = finding.guessed_columns(row := finding.rejoined(row), told)
    if len(numbers := columns.all("mz")) > 1 and numbers[0] not in told:
        cause = "it has several numbers; add a row of headings, such as name, m/z and tolerance"
        raise table.error(row.line, cause)
    return ListRow(table, row, columns, *adducts)


def _doubts(table: Table, header: Row, columns: ListColumns) -> dict[int, str]:
    """Return a warning for each column of widths that is not read, or refuse the list."""
    rows = [row for row in table.head if finding.is_data(row, header)]
    lone = (
        columns.all("low", "high") if len(columns.used("low") + columns.used("high")) == 1 else []
    )
    doubts = {}
    for number in (*columns.all("unclear width", "peak width"), *lone):
        if any(finding.cell_text(row, number) for row in rows):
            title, role = columns.titles[number], columns.headings[number].role
            if role == "unclear width" and not columns.all("tolerance", "width", "low", "range"):
                raise table.error(
                    header.line,
                    f"the column {title!r} may give the ions' widths; head it ± ppm, ± Da or "
                    "full width, or say that it is to be left out",
                )
            doubts[number] = f"the column {title!r} was not used for the ions' windows."
    return doubts
