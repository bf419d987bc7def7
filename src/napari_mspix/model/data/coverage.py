"""Where an ion was not measured, which is not the same as its being zero."""

from collections.abc import Sequence

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.geometry.grids import cells_over
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.combination import parts_of
from napari_mspix.model.mz.ion import Selection, Shown
from napari_mspix.model.mz.mobility import ANY_MOBILITY
from napari_mspix.model.mz.window import Window

#: A window that is this many times as wide as a gap in it is still about other ions.
_MUCH_WIDER = 10


def unmeasured(info: ImageInfo, ions: Sequence[Shown]) -> Array:
    """Return whether each section lacks each ion, or a part of it, as (sections, ions)."""
    found, known = np.zeros((len(info.sections), len(ions)), bool), {}
    for row, section in zip(found, info.sections, strict=True):
        if gaps := section.lacks + info.facts.removed:
            if gaps not in known:
                known[gaps] = _lie_in(ions, gaps, info.axis)
            row[:] = known[gaps]
    return found


def removed(info: ImageInfo, ions: Sequence[Shown]) -> list[bool]:
    """Return whether a step took each ion out of the whole image."""
    return _lie_in(ions, info.facts.removed, info.axis)


def blanked(values: Array, cells: Region, level: int, info: ImageInfo, ion: Shown | None) -> Array:
    """Return the values of some cells of a level, with NaN in the sections that lack an ion."""
    if ion is None or not (lacking := unmeasured(info, [ion])[:, 0]).any():
        return values
    values = values.astype(np.float64)
    for box in (
        section.region for section, lacks in zip(info.sections, lacking, strict=True) if lacks
    ):
        if (part := cells_over(box, 1 << level) & cells).size:
            values[part.within(cells)] = np.nan
    return values


def _lie_in(ions: Sequence[Shown], gaps: Sequence[Selection], axis: Axis) -> list[bool]:
    names = {gap for gap in gaps if isinstance(gap, str)}
    windows = [gap for gap in gaps if isinstance(gap, Window)]
    ends = [(gap.low, gap.high, *(gap.mobility or ANY_MOBILITY)) for gap in windows]
    lows, highs, lowest, highest = np.reshape(ends, (-1, 4)).T

    def lies_in(part: Selection) -> bool:
        if isinstance(part, str):
            return part in names
        if names and axis.names and any(axis.names[n] in names for n in axis.channels(part)):
            return True
        meets = (lows <= part.position) & (part.position <= highs)
        meets |= (part.low <= lows) & (highs <= part.high)
        if part.mobility is None:  # other mobilities are left
            meets &= np.isinf(lowest) & np.isinf(highest)
        else:
            middle = np.clip(part.mobility, -1e9, 1e9).mean()
            meets &= (lowest <= middle) & (middle <= highest)
        return bool((meets & (_MUCH_WIDER * (highs - lows) >= part.high - part.low)).any())

    return [any(map(lies_in, parts_of(ion))) for ion in ions]
