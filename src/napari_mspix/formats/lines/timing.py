"""Turning the times of a line's scans into columns."""

from collections.abc import Iterable

import numpy as np

from napari_mspix.model.arrays import Array

#: A pixel takes a scan that is up to this many intervals away; a lost scan leaves one empty.
_REACH = 0.75


def usual_interval(tracks: Iterable[Array]) -> float | None:
    """Return the usual time between scans, given ascending times for each line."""
    intervals = []
    for times in tracks:
        steps = np.diff(times)
        if len(steps := steps[steps > 0]):
            # Clocks tick coarsely, and the median's error would add up along a line.
            beats = np.rint(steps / np.quantile(steps, 0.5, method="lower"))
            intervals.append(steps.sum() / np.maximum(beats, 1).sum())
    return float(np.median(intervals)) if intervals else None


def nearest_scans(places: Array) -> tuple[Array, Array]:
    """Return the columns that get a scan, and which scan each gets.

    `places` are the ascending times of the scans in pixels, and start at a whole number.
    """
    order = np.arange(len(places))
    if (np.abs(places - places[0] - order) < _REACH).all():  # mere jitter
        return order + round(places[0]), order
    columns = np.arange(round(places[0]), round(places[-1]) + 1)
    nearest = np.searchsorted((places[1:] + places[:-1]) / 2, columns)
    reach = _REACH * max(usual_interval([places]) or 1.0, 1.0)
    near = np.abs(places[nearest] - columns) <= reach
    return columns[near], nearest[near]


def cycle_numbers(members: Array) -> Array:
    """Number the cycles of some scans, given their series. A cycle ends when a series repeats."""
    if (members == members[0]).all():
        return np.arange(len(members))
    cycles, cycle, seen = np.empty(len(members), np.int64), 0, set[int]()
    for scan, series in enumerate(members.tolist()):
        if series in seen:
            cycle += 1
            seen.clear()
        seen.add(series)
        cycles[scan] = cycle
    return cycles
