"""An ICP-MS trace: a column of times and one for each isotope, with a row for each sweep."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_mspix.chemistry.formulas import as_isotope
from napari_mspix.formats.shared.scans import Channel
from napari_mspix.formats.shared.tables.rows import Row, Table
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn

_TIME = re.compile(r"time(?:[ _]*[\[(]?(s|sec|seconds|ms|min)[\])]?)?", re.IGNORECASE)
_SECONDS = {"ms": 1e-3, "min": 60.0}
_ISOTOPE = re.compile(r"(\d{1,3})([A-Z][a-z]?)|([A-Z][a-z]?)(\d{1,3})")
#: What is measured last, its charge, and a mode in brackets.
_LABEL = re.compile(r"(?:.*\| *)?\[?([\w.]+)\]?(\+*)(?: *(?:->|→) *(\d{1,3}))?(?: *\(.*\))?")
_LONGEST_S = 1e9


def channel_of(label: str) -> Channel | None:
    """Return the channel that a heading names, at its whole mass.

    Examples
    --------
    >>> [channel_of(text).mz for text in ("P31", "31P (KED)", "P31 -> 47", "31P | 31P.16O")]
    [31.0, 31.0, 47.0, 47.0]
    """
    if (found := _LABEL.fullmatch((label := _cased(label))[:100])) is None:
        return None
    atoms = [_ISOTOPE.fullmatch(part) for part in found[1].split(".")]
    if not all(atoms):
        return None
    mass = sum(int(atom[1] or atom[4]) for atom in atoms if atom)
    mz = int(found[3] or mass) / max(len(found[2]), 1)
    return Channel(mz, re.sub(" *-> *", "→", label))


def _cased(label: str) -> str:
    return label.title() if _ISOTOPE.fullmatch(label.title()) else label


def find_header(table: Table) -> Row | None:
    """Return the row that has a time and otherwise mostly natural isotopes, if there is one."""

    def is_natural(label: str) -> bool:
        found = _ISOTOPE.search(_cased(label[:100]))
        name = found and (found[2] + found[1] if found[1] else found[0])
        return name is not None and as_isotope(name) != name

    for row in table.head:
        labels = row.cells[row.indent :]
        if any(map(_TIME.fullmatch, labels)) and 2 * sum(map(is_natural, labels)) >= len(labels):
            return row
    return None


def read_trace(table: Table) -> tuple[tuple[Channel, ...], Iterator[Array]]:
    """Return the channels, and batches of sweeps: the time in seconds, and then each channel."""
    if (header := find_header(table)) is None:
        raise MassImageError(f"{table.name}: it has no headings such as 'Time [Sec], Na23, Mg24'.")
    labels = list(header.cells[header.indent :])
    column, unit = next((n, u) for n, u in enumerate(map(_TIME.fullmatch, labels)) if u)
    channels = named_channels(table, labels[:column] + labels[column + 1 :], header.line)
    table.remarks = (*table.remarks, "Printed")  # MassHunter's footer
    for row in table.head:  # Qtegra's second line of headings
        if row.line > header.line and row.cells[row.indent].startswith("dwell time"):
            header = replace(header, line=row.line)
    return channels, _sweeps(table, header, column, _SECONDS.get(str(unit[1]).lower(), 1.0))


def named_channels(table: Table, labels: list[str], line: int) -> tuple[Channel, ...]:
    channels: dict[str, Channel] = {}
    for label in labels:
        if (channel := channel_of(label)) is None:
            raise table.error(line, f"{label!r:.40} names no isotope, such as 31P or P31")
        if channel.name in channels:
            raise table.error(line, f"{label} is there twice")
        channels[channel.name] = channel
    return tuple(channels.values())


def _sweeps(table: Table, header: Row, column: int, seconds: float) -> Iterator[Array]:
    last, n_sweeps, n_lacking = -np.inf, 0, 0
    for lines, values in table.numbers(header):
        is_whole = (np.abs(values) < 1e100).all(axis=1)
        n_lacking += int(np.count_nonzero(~is_whole))
        lines, values = lines[is_whole], values[is_whole]
        values = np.column_stack([values[:, column] * seconds, np.delete(values, column, axis=1)])
        times = values[:, 0]
        if (wrong := (np.diff(times, prepend=last) <= 0) | (np.abs(times) > _LONGEST_S)).any():
            raise table.error(int(lines[wrong][0]), "its time does not follow from the one before")
        if len(values):
            last, n_sweeps = times[-1], n_sweeps + len(values)
            yield values
    if not n_sweeps:
        raise MassImageError(f"{table.name}: it holds no sweep with a value for every isotope.")
    if n_lacking:
        warn(table.name, f"{n_lacking:,} of its sweeps lack a value, and were left out.")
