"""Telling scans of one kind apart by how they were measured, in whatever order they come."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_mspix.model.arrays import Array

#: A method has no more values of one setting than this. A measured value may have any number.
_MOST_SETTINGS, _MOST_MEASURED = 64, 8
#: Ranges whose ends agree to this many Da are one, unless they are narrow.
#: Measured ones must differ by a share too.
_SAME_END, _OTHER_RANGE = 2.0, 0.1
#: Lost scans may break a cycle this often, as a share of the times that the setting changes.
_IRREGULAR = 0.1
#: Scans this many times rarer than the commonest, as of a lock mass, are not the main ones.
_OCCASIONAL = 8


@dataclass(frozen=True, eq=False)
class Variety:
    """The scans of one kind that were measured alike.

    Attributes
    ----------
    words
        What sets them apart from the others, if there are any.
    turn
        Those of the words that are of settings which go round in a cycle.
    scans
        Their places among the scans of that kind.
    """

    words: str
    turn: str
    scans: Array
    width: float


def varieties(
    kinds: Sequence[tuple[str, ...]], codes: Array, settings: Array, any_range: bool = True
) -> list[Variety]:
    """Sort scans by their setups, with the main ones, of the widest range, first.

    Parameters
    ----------
    kinds, codes
        Every `Setup.kind`, and which of them each scan has.
    settings
        Each scan's `low`, `high`, `energy` and `voltage`, as (scans, 4).
    any_range
        Whether ranges count even if they do not take turns.
    """
    values, whole = np.nan_to_num(settings.astype(np.float64)), np.arange(len(codes))
    if (values == values[0]).all() and (codes == codes[0]).all():
        return [Variety("", "", whole, 0.0)]
    ranges = _by_range(values[:, :2])
    found = [
        _by_kind(kinds, codes),
        ranges if ranges and (any_range or _is_cycle(ranges[0])) else None,
        _by_value(values[:, 2], "{:g} eV"),
        _by_value(values[:, 3], "FAIMS {:g} V"),
    ]
    traits = [(*trait, n > 0 and _is_cycle(trait[0])) for n, trait in enumerate(found) if trait]
    if not traits:
        return [Variety("", "", whole, 0.0)]
    keys = np.stack([numbers for numbers, *_ in traits])
    order = np.lexsort(keys[::-1])
    parts = []
    for scans in np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1):
        said = [(words[numbers[scans[0]]], turns) for numbers, words, turns in traits]
        everything, turn = (", ".join(w for w, t in said if w and t >= only) for only in (0, 1))
        low, high = values[scans[0], :2] if found[1] else (0, 0)
        parts.append(Variety(everything, turn, scans, round(high - low)))
    most = max(len(part.scans) for part in parts)

    def rank(part: Variety) -> tuple[bool, int, float, bool]:
        is_rare = len(part.scans) * _OCCASIONAL < most
        return "lock mass" in part.words, _function(part.words), -part.width, is_rare

    return sorted(parts, key=rank)


def _by_kind(kinds: Sequence[tuple[str, ...]], codes: Array) -> tuple[Array, list[str]] | None:
    """Number scans by their kind, and name each by the words that not all of them have."""
    used, firsts, numbers = np.unique(codes, return_index=True, return_inverse=True)
    if len(used) < 2:
        return None
    common = set.intersection(*(set(kinds[code]) for code in used))
    words = [", ".join(w for w in kinds[code] if w not in common) for code in used]
    # The main ones have the finer analyser, no fragmentation in the source, and the first function.
    order = sorted(range(len(used)), key=lambda n: (_kind_rank(words[n]), firsts[n]))
    return np.argsort(order)[numbers], [words[n] for n in order]


def _kind_rank(words: str) -> tuple[bool, bool, bool, int]:
    is_coarse = any(word in words for word in ("ITMS", "ion trap", "quadrupole"))
    return "SIM" in words or "zoom" in words, is_coarse, "source" in words, _function(words)


def _function(words: str) -> int:
    """Return the number of a Waters function, or 0. The first is always the sample's."""
    return int(words.partition("function ")[2].partition(",")[0] or 0)


def _by_range(ranges: Array) -> tuple[Array, list[str]] | None:
    """Number scans by their range, unless that merely follows their peaks or their calibration."""
    distinct, which = np.unique(ranges, axis=0, return_inverse=True)
    is_typed = (np.abs(distinct - distinct.round(2)) < 2e-7 * distinct + 1e-9).all()
    narrowest = min((high - low for low, high in distinct.tolist() if high > low), default=np.inf)
    same, ends = min(_SAME_END, 0.02 * narrowest) if is_typed else _SAME_END, []
    for column in distinct.T:
        values = np.unique(column)
        runs = np.cumsum(np.diff(values, prepend=values[0]) > same)
        ends.append(runs[values.searchsorted(column)])
    _, firsts, merged = np.unique(
        np.transpose(ends), axis=0, return_index=True, return_inverse=True
    )
    shown = distinct[firsts]
    differs = np.ptp(shown, axis=0).max() > _OTHER_RANGE * np.ptp(shown)
    most = _MOST_SETTINGS if is_typed else _MOST_MEASURED * bool(differs)
    if not 1 < len(shown) <= min(most, max(len(ranges) // 2, 2 * is_typed)):
        return None
    ranges_shown = shown if is_typed else shown.round()
    words = [f"m/z {low:g}–{high:g}" * (high > low) for low, high in ranges_shown.tolist()]
    return merged.ravel()[which.ravel()], words


def _by_value(values: Array, wording: str) -> tuple[Array, list[str]] | None:
    distinct, numbers = np.unique(values.round(2), return_inverse=True)
    if not 1 < len(distinct) <= min(_MOST_SETTINGS, max(len(values) // 2, 2)):
        return None
    words = [wording.format(value) if value else "" for value in distinct.tolist()]
    return np.argsort(np.argsort(words))[numbers], sorted(words)


def _is_cycle(numbers: Array) -> bool:
    def changes(step: int) -> int:
        return int(np.count_nonzero(numbers[step:] != numbers[:-step]))

    allowed = _IRREGULAR * changes(1)
    lengths = range(2, min(len(numbers) // 2, _MOST_SETTINGS) + 1)
    return any(changes(length) <= allowed for length in lengths)
