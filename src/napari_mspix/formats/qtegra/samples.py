"""A table of samples, each of which is a line of the image. They lie in columns or in rows."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_mspix.formats.qtegra.runs import Line
from napari_mspix.formats.shared.tables import Row, Table
from napari_mspix.formats.shared.tables.traces import named_channels
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.limits import check_limit
from napari_mspix.model.progress import Progress, report

MAX_BYTES = 4 * 2**30
_MAIN, _TIME = "MainRuns", "Time"
#: The intensities, in order of preference.
_SIGNALS = "Counter", "Y"
_QUANTITIES = _TIME, *_SIGNALS


class _Key(NamedTuple):
    """What a value of each sample is."""

    sweep: int
    isotope: str
    quantity: str


def is_export(table: Table) -> bool:
    return any(cell.lower() == _MAIN.lower() for row in table.head for cell in row.cells[:100])


def _find_start(table: Table) -> Row:
    """Return the first row of sweeps or, if the samples are in rows, of headings."""
    for row, below in itertools.pairwise(table.head):
        if row.cells[row.indent] == _MAIN and (
            row.cell(row.indent + 1).isdecimal() or below.cell(row.indent).isdecimal()
        ):
            return row
    raise MassImageError(
        f"{table.name}: its headings are not as Qtegra writes them: {_MAIN}, and then the sweep's "
        "whole number, the isotope and the quantity. Export it again."
    )


def read_samples(path: Path, table: Table, progress: Progress) -> tuple[list[str], list[Line]]:
    """Return each sample's name and its sweeps."""
    check_limit(path, "bytes", path.stat().st_size, MAX_BYTES)
    start = _find_start(table)

    def rows() -> Iterator[Row]:
        for row in table.rows():
            if row.line >= start.line:
                yield row
            report(progress, table.fraction_read)

    read = _in_columns if start.cell(start.indent + 1).isdecimal() else _in_rows
    names, isotopes, keys, values = read(table, start, rows())
    channels = named_channels(table, isotopes, start.line)
    if not (signals := [name for name in _SIGNALS if any(key.quantity == name for key in keys)]):
        raise MassImageError(f"{path}: it has no intensities; export it with Counter ticked.")
    if len(set(keys)) < len(keys):
        raise MassImageError(f"{path}: it has a sweep of one isotope twice; it may be two exports.")
    sweeps, numbers = sorted({key.sweep for key in keys}), {key: n for n, key in enumerate(keys)}
    check_limit(path, "sweeps of isotopes", (sweeps[-1] + 1) * len(isotopes), 2 * len(keys))
    values = np.vstack([values, np.full(len(names), np.nan)])

    def cube(quantity: str) -> Array:
        """Return (samples, sweeps, isotopes), with NaN for what is not there."""
        wanted = itertools.product(range(sweeps[-1] + 1), isotopes, [quantity])
        found = values[[numbers.get(_Key(*key), -1) for key in wanted]]
        return np.asarray(found.T.reshape(len(names), -1, len(isotopes)))

    signal, times = cube(signals[0]), cube(_TIME)[..., 0]
    is_there = np.abs(signal) < 1e100
    if not (is_measured := is_there.any(axis=(0, 1))).all():
        lacking = isotopes[is_measured.argmin()]
        raise MassImageError(f"{path}: {lacking} has no {signals[0]}; it may be cut short.")
    if len(signals) > 1 and (n_other := np.sum(np.abs(cube("Y") - signal) > 0.01 * abs(signal))):
        warn(path, f"{n_other:,} values of Counter, which was read, differ from Y by over 1%.")
    is_whole, has_times = is_there.all(axis=2), np.isfinite(times).any()
    if has_times:
        is_whole &= np.abs(times) < 1e9
    else:  # nothing would tell the place of the sweeps after a hole
        is_whole = np.logical_and.accumulate(is_whole, axis=1)
    if n_lacking := np.count_nonzero(is_there.any(axis=2) & ~is_whole):
        warn(path, f"{n_lacking:,} of its sweeps lack a value, and were left out.")
    each = zip(times, signal, is_whole, strict=True)
    return names, [Line(path, channels, np.column_stack([t, v])[kept]) for t, v, kept in each]


def _in_columns(
    table: Table, start: Row, rows: Iterator[Row]
) -> tuple[list[str], list[str], list[_Key], Array]:
    """Return the samples, the isotopes, the keys, and values as (keys, samples)."""
    first = start.indent + 4
    above = [row for row in table.head if row.line < start.line and row.indent >= first]
    if not above:
        raise table.error(start.line, "the line with the samples' names is missing above it")
    names, isotopes, keys, values = list(above[0].cells[first:]), dict[str, None](), [], []
    for row in rows:
        if row.cell(start.indent) == _MAIN:
            cells = _cells(table, row, first, len(names))
            key = _key(table, row.line, *map(row.cell, range(first - 3, first)))
            isotopes[key.isotope] = None
            if key.quantity in _QUANTITIES:
                keys.append(key)
                values.append(table.values(cells, row.line))
    return names, list(isotopes), keys, np.reshape(values, (-1, len(names)))


def _in_rows(
    table: Table, start: Row, rows: Iterator[Row]
) -> tuple[list[str], list[str], list[_Key], Array]:
    first, width = start.indent, len(start.cells) - start.indent
    headings = [_cells(table, row, first, width) for row in itertools.islice(rows, 4)]
    if len(headings) < 4:
        raise table.error(start.line, "its four lines of headings are not all there")
    columns = enumerate(zip(*headings, strict=True))
    found = {n: _key(table, start.line + 1, *own) for n, (kind, *own) in columns if kind == _MAIN}
    keys = {n: key for n, key in found.items() if key.quantity in _QUANTITIES}
    names, values = [], []
    for row in (row for row in rows if len(row.cells) > first):  # a note has no values
        cells = _cells(table, row, first, width)
        names.append(row.cell(max(first - 2, 0)))
        values.append(table.values([cells[n] for n in keys], row.line))
    if not names:
        raise table.error(start.line, "there is no sample below its headings")
    isotopes = list(dict.fromkeys(key.isotope for key in found.values()))
    return names, isotopes, list(keys.values()), np.transpose(values)


def _cells(table: Table, row: Row, first: int, count: int) -> list[str]:
    if not len(row.cells) <= first + count <= row.width:
        raise table.error(row.line, f"it does not have the {count:,} values of the other lines")
    return [*row.cells[first:], *[""] * count][:count]


def _key(table: Table, line: int, sweep: str, isotope: str, quantity: str) -> _Key:
    if not (sweep.isdecimal() and len(sweep) < 10):
        raise table.error(line, f"{sweep!r:.40} is not the number of a sweep")
    return _Key(int(sweep), isotope, quantity)
