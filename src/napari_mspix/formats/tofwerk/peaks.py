"""The peak table, whose windows overlap, as channels that do not."""

import bisect
import re
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from napari_mspix.chemistry.formulas import as_isotope
from napari_mspix.formats.shared.dense.labels import marked_axis
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_limit
from napari_mspix.model.mz.axis import Axis

MAX_PEAKS = 100_000
_FIELDS = "label", "mass", "lower integration limit", "upper integration limit"
_GASES = "He", "Ne", "Ar", "Kr", "Xe", "Rn"
#: Windows that only touch may overlap by this share of their m/z, since they are float32.
_ROUNDING = 2e-7


class Peaks(NamedTuple):
    """The channels, their `rows` in a table of `n_rows`, and their windows as (low, high)."""

    axis: Axis
    rows: Array
    n_rows: int
    windows: Array
    left_out: list[str]


def read_peaks(path: Path, table: object, prefer: str | None) -> Peaks:
    """Of peaks that overlap, keep the one that `prefer` lists, or else the likeliest analyte."""
    if not isinstance(table, h5py.Dataset) or not set(_FIELDS) <= set(table.dtype.names or ()):
        raise MassImageError(f'{path}: it has no peak table; try spectra="profile".')
    check_limit(path, "peaks", table.size, MAX_PEAKS)
    check_limit(path, "bytes for a peak", table.dtype.itemsize, 1024)
    stored = table[...].ravel()
    with np.errstate(invalid="ignore"):  # casting a signalling NaN
        masses, lows, highs = numbers = np.array([stored[name] for name in _FIELDS[1:]], float)
    if not (len(stored) and np.isfinite(numbers).all() and (lows <= highs).all()):
        raise MassImageError(f"{path}: its peak table is empty, or has impossible limits.")
    labels = [bytes(label).partition(b"\0")[0].decode("latin-1") for label in stored["label"]]
    names = [_name(label, mass) for label, mass in zip(labels, masses, strict=True)]
    wanted = [_row(path, names, text) for text in (prefer or "").split(",") if text.strip()]
    taken: list[tuple[float, float, int]] = []
    for row in dict.fromkeys([*wanted, *sorted(range(len(names)), key=lambda n: _rank(names[n]))]):
        own = lows[row] * (1 + _ROUNDING), highs[row] * (1 - _ROUNDING), row
        place = bisect.bisect(taken, own)
        near = taken[max(place - 1, 0) : place + 1]
        if not (rivals := [n for low, high, n in near if low < own[1] and own[0] < high]):
            taken.insert(place, own)
        elif row in wanted:
            raise MassImageError(
                f"{path}: {names[row]} and {names[rivals[0]]} overlap, so their ions would count "
                "twice; prefer one of them."
            )
    rows = np.array([row for *_, row in taken])
    axis, order = marked_axis(masses[rows].tolist(), [names[row] for row in rows], path)
    left_out = [names[row] for row in np.setdiff1d(np.arange(len(names)), rows)]
    return Peaks(axis, rows[order], len(names), numbers[1:, rows[order]].T, left_out)


def _name(label: str, mass: float) -> str:
    """Return 197Au for ``[197Au]+``, as other ICP-MS files have it. A double charge stays."""
    label = label.strip()
    if not label or label.startswith("nominal"):
        return f"nominal {mass:.6g}"
    return re.sub(r"^\[(\w+)\](?=[+-]*$)", r"\1", re.sub(r"(?<=[^+-])[+-]$", "", label))


def _row(path: Path, names: list[str], text: str) -> int:
    for name in (text.strip(), _name(text, 0), as_isotope(text.strip())):
        if name in names:
            return names.index(name)
    raise MassImageError(
        f"{path}: it has no peak {text.strip()!r:.40} to prefer; they are named like {names[-1]}."
    )


def _rank(name: str) -> tuple[int, float]:
    """Isotopes come by abundance, but noble gases after the rest, and automatic windows last."""
    import molmass

    found = re.fullmatch(r"(\d{1,3})([A-Z][a-z]?)", name)
    if found is None or as_isotope(found[2] + found[1]) != name:
        return 2 + name.startswith("nominal "), 0.0
    return int(found[2] in _GASES), -molmass.ELEMENTS[found[2]].isotopes[int(found[1])].abundance
