"""Tables of results as CSV or xlsx, and cells as AnnData too."""

import io
import itertools
import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from napari_mspix.exports import spreadsheets
from napari_mspix.formats.anndata.cells import is_cell_table, write_cells
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.model.arguments import checked
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.mz.ion import Ion, distinct_names

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LETTERS = 2**20, 2**14, 2**15 - 1
_BATCH = 2**14
_INTENSITIES = ("mean", "sd", "sum", "max")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@checked
def save_table(
    table: DataFrame, path: PathLike, *, wide: bool = False, overwrite: bool = False
) -> Path:
    """Write a data frame as ``.csv`` or ``.xlsx``, and return its path.

    A `cell_table` can also be ``.h5ad``, which is AnnData, with (x, y) in ``obsm["spatial"]``.

    No name can become a formula, or in xlsx a date. NaN is an empty cell. Headings say how the
    values were normalised, as in ``mean / TIC``. If the table came with warnings, they are in the
    first row of one more column, ``warnings``.

    Parameters
    ----------
    wide
        Write a `roi_table` with a row for each section and ROI, and each ion's mean as a column.

    Examples
    --------
    >>> save_table(roi_table(study, None, lipids), "means.xlsx", wide=True)  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    target = as_path(path)
    if not isinstance(table, pd.DataFrame):
        raise ArgumentError(f"table must be a data frame, not a {type(table).__name__}.")
    check_table_path(target, overwrite=True, of_cells=is_cell_table(table))
    if target.suffix.lower() == ".h5ad":
        with staged(target, overwrite) as partial:
            write_cells(table, partial)
        return target
    header = next(rest := table_rows(table, wide))
    if target.suffix.lower() == ".csv":
        return spreadsheets.save_rows(header, rest, target, overwrite=overwrite)
    is_long = len(table) >= _SHEET_ROWS and not wide
    if is_long or len(header) > _SHEET_COLUMNS or len(rows := [header, *rest]) > _SHEET_ROWS:
        raise MassImageError(f"{target}: the table is too large for a sheet; save it as CSV.")
    with staged(target, overwrite) as partial:
        try:
            content = _workbook(rows)
        except Exception as error:
            # openpyxl writes each sheet to a temporary file, through lxml if that is installed.
            if not isinstance(error, OSError) and not type(error).__module__.startswith("lxml"):
                raise
            cause = getattr(error, "strerror", None) or error
            raise MassImageError(
                f"{target}: a sheet could not be written in the temporary folder "
                f"{tempfile.gettempdir()} ({cause}); make room on its disk, or save as CSV."
            ) from error
        partial.write_bytes(content)
    return target


def check_table_path(path: Path, overwrite: bool, of_cells: bool = False) -> None:
    """Refuse a name now, rather than after the work of making the table."""
    if path.suffix.lower() not in (suffixes := [".csv", ".xlsx", *[".h5ad"] * of_cells]):
        raise MassImageError(f"{path}: a table's name must end in {' or '.join(suffixes)}.")
    if path.exists() and not overwrite:
        raise MassImageError(f"{path}: it exists already; give --overwrite to replace it.")


def table_rows(table: DataFrame, wide: bool) -> Iterator[list[Any]]:
    """Yield the headings, and then the rows, with None for NaN."""
    by = str(table.attrs.get("quantity", "")).removeprefix("intensity")
    if wide:
        header, rows = _wide(table, by)
    else:
        if by and "amount" in table and (table["amount"] == table.get("mean")).any():
            by += ", or in the unit"  # an amount is never normalised
        header = [_heading(str(name), table.attrs, by) for name in table.columns]
        parts = (table.iloc[start : start + _BATCH] for start in range(0, len(table), _BATCH))
        rows = itertools.chain.from_iterable(
            zip(*(column.tolist() for _, column in part.items()), strict=True) for part in parts
        )
    notes = (str(note) for key in ("notes", "warnings") for note in table.attrs.get(key, ()))
    text = " | ".join(dict.fromkeys(notes))[:_CELL_LETTERS]
    yield header + ["warnings"] * bool(text)
    for number, row in enumerate(rows):
        cells = [None if _is_missing(cell) else cell for cell in row]
        yield [*cells, None if number else text] if text else cells


def _is_missing(cell: Any) -> bool:
    return type(cell).__name__ in ("NAType", "NaTType") or cell != cell


def _heading(name: str, attrs: Mapping[Any, Any], by: str) -> str:
    if "unit" in attrs:  # a line profile
        return f"distance ({attrs['unit']})" if name == "distance" else name + by
    if name in attrs.get("mz", ()):  # an ion of a cell table
        if unit := attrs.get("units", {}).get(name):
            return f"{name} ({unit})"
        return name if name in attrs.get("ratios", ()) else name + by
    if "ions" in attrs and name in ("numerator", "denominator"):
        return f"{name} ({attrs['ions'][name == 'denominator']})"
    if name == "delta" and not _is_missing(attrs.get("standard")):
        return f"delta (per mil, against {attrs['standard']:.6g})"
    if name == "log2_fold_change" and "groups" in attrs:
        first, second = attrs["groups"] if len(attrs["groups"]) == 2 else ("first", "second")
        how = [f"mean{by}"] * bool(by) + ["scaled by the median"] * bool(attrs.get("scale"))
        how += ["paired"] * bool(attrs.get("paired"))
        return f"log2_fold_change ({'; '.join([f'{second} over {first}', *how])})"
    return name + by if name in _INTENSITIES else name


def _wide(table: DataFrame, by: str) -> tuple[list[str], Iterator[Any]]:
    if {"section", "roi", "name", "mz", "mean"} - set(table.columns):
        raise ArgumentError("Only a table from roi_table can be made wide.")
    keys = [
        key
        for key in ("section", "group", "subject", "batch", "roi", "n_pixels", "area_um2")
        if key in table
    ]
    if "amount" in table and "unit" in table:
        return _wide_amounts(table, by, keys)
    columns: dict[tuple[str, str, int], Ion] = {}
    rows: dict[tuple[Any, ...], dict[object, float]] = {}
    seen = Counter[object]()
    for *key, name, mz, mean in zip(
        *(table[k].tolist() for k in (*keys, "name", "mz", "mean")), strict=True
    ):
        place = tuple(None if _is_missing(cell) else cell for cell in key)
        seen[place, name, str(mz)] += 1
        column = name, str(mz), seen[place, name, str(mz)]
        columns.setdefault(column, Ion(str(name), mz, ""))
        rows.setdefault(place, {})[column] = mean
    header = [*keys, *(name + by for name in distinct_names(list(columns.values()), keys))]
    return header, ((*key, *map(row.get, columns)) for key, row in rows.items())


def _wide_amounts(table: DataFrame, by: str, keys: list[str]) -> tuple[list[str], Iterator[Any]]:
    """Give each quantified ion's amounts under their unit, and after all ions, their statuses."""
    import pandas as pd

    is_plain, names = table["unit"].fillna("") == "", table["name"].astype(str)
    values = table[[*keys, "mz"]].assign(
        name=(names + by).where(is_plain, names + " (" + table["unit"] + ")"),
        mean=table["mean"].where(is_plain, table["amount"]),
    )
    statuses = values.assign(name=names + " status", mean=table["status"])[~is_plain]
    return _wide(pd.concat([values, statuses]), "")


def _workbook(rows: list[list[Any]]) -> bytes:
    import openpyxl  # it is slow to import
    from openpyxl.cell import WriteOnlyCell

    book, out = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("Table")
    sheet.freeze_panes = "A2"
    for number, heading in enumerate(rows[0], start=1):
        letter = openpyxl.utils.get_column_letter(number)
        sheet.column_dimensions[letter].width = min(max(len(heading) + 2, 12), 40)

    def cell(value: Any) -> Any:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", value))
        text.data_type, text.number_format = "s", "@"
        return text

    for row in rows:
        sheet.append(list(map(cell, row)))
    book.save(out)
    return out.getvalue()
