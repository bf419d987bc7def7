"""An ion as every table, figure and panel has it."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.mobility import describe_mobility
from napari_mspix.model.mz.window import Window, mobility_range

#: A window, or the name of one channel.
Selection: TypeAlias = Window | str
#: ``"tic"``, ``"rms"``, ``"max"``, ``"median"``, or a reference ion.
Normalize: TypeAlias = Selection | None
#: What an ion image can show.
Shown: TypeAlias = Selection | Combination

#: The normalisers that are a figure of the whole pixel.
PIXEL_NORMALIZERS = ("tic", "rms", "max", "median")
#: The columns for a window's ends. The last two are there only if an ion has a range of mobility.
WINDOW_ENDS = ("low", "high", "mobility_low", "mobility_high")


class Ion(NamedTuple):
    """A name, an m/z and what to sum. `ions.resolve` makes one of any spelling.

    `mz` is NaN for a sum or a ratio. Without `is_named`, the name only restates the window.
    """

    name: str
    mz: float
    window: Shown
    is_named: bool = True


def window_columns(ions: Sequence[Ion]) -> dict[str, list[Any]]:
    """Return how results record what was summed. A channel, a sum or a ratio has no ends."""
    columns: dict[str, list[Any]] = {
        "window": [str(ion.window) for ion in ions],
        **{end: [getattr(ion.window, end, math.nan) for ion in ions] for end in ("low", "high")},
    }
    if any(ranges := [mobility_range(ion.window) for ion in ions]):
        for side, name in enumerate(WINDOW_ENDS[2:]):
            columns[name] = [own[side] if own else math.nan for own in ranges]
    return columns


def distinct_names(ions: Sequence[Ion], taken: Sequence[str] = ()) -> list[str]:
    """Return the ions' names, for headings. One that repeats gets its place, or else a number."""
    names, used, counts = [], set(taken), Counter(ion.name for ion in ions)
    for ion in ions:
        has_mz = counts[ion.name] > 1 and ion.is_named and ion.mz == ion.mz
        name = stem = f"{ion.name} {ion.mz:.4f}" if has_mz else ion.name
        if has_mz:
            name = stem = stem + describe_mobility(mobility_range(ion.window))
        number = 1
        while name in used:
            name = f"{stem} ({(number := number + 1)})"
        used.add(name)
        names.append(name)
    return names
