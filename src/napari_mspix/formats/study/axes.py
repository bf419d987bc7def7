"""One axis for the sections of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_mspix.engine.entries.intervals import nearest_channels
from napari_mspix.formats.shared.spectra import builder
from napari_mspix.formats.shared.spectra.bins import CentroidBins, width_of
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.mobility import SAME_ION, MobilitySteps
from napari_mspix.model.mz.window import Window

_DRAWN = "Spectra are drawn on one axis for all sections; ion images use each point's own m/z."
#: The width of bins where no section has any, because each alone has few enough points.
_USUAL_PPM = 1.0
#: So many daltons hold an ion with its isotopes.
_CELL = 5


@dataclass(frozen=True, eq=False)
class StudyAxis:
    """Without `binning`, every section's channel is one of the study's. With it, they only draw."""

    axis: Axis
    binning: str | None = None

    def channels_of(self, own: Axis) -> Array | None:
        """Return the study's channel for each of a section's, or None if it has other bins."""
        if _same(own, self.axis):
            return np.arange(len(own), dtype=np.uint32)
        if self.axis.names is not None and own.names is not None:
            places = {name: number for number, name in enumerate(self.axis.names)}
            return np.array([places[name] for name in own.names], np.uint32)
        table = nearest_channels(self.axis, own.values)
        return table if np.array_equal(self.axis.values[table], own.values) else None


def study_axis(infos: Mapping[str, ImageInfo]) -> StudyAxis:
    """Return the sections' own axis, or all their channels, or else bins to draw spectra in."""
    kinds = {info.axis.kind: name for name, info in infos.items()}
    if len(kinds) > 1:
        first, second = (
            f"{name} has {infos[name].axis.label}" for name in list(kinds.values())[:2]
        )
        raise MassImageError(
            f"These sections have no axis in common: {first} and {second}. Calibrate them first."
        )
    axes, binned = [i.axis for i in infos.values()], [i for i in infos.values() if i.own_mz]
    if all(_same(axis, axes[0]) for axis in axes):
        axis = replace(axes[0], uncalibrated=None) if len(axes) > 1 else axes[0]
        return StudyAxis(axis, (binned[0].facts.binning or _DRAWN) if binned else None)
    if all(axis.names is not None for axis in axes):
        return StudyAxis(_by_name(axes))
    if profiles := [axis for axis in axes if not axis.is_centroid]:
        return StudyAxis(_coarsest_profile(profiles, axes), _DRAWN)
    if not binned and (values := _distinct(axes)) is not None:
        return StudyAxis(Axis(values, axes[0].kind, centroid=True))
    bins = CentroidBins(max((width_of(info.axis) for info in binned), default=_USUAL_PPM))
    for axis in axes:
        bins.add(axis.values)
    shared = bins.finish(True)
    return StudyAxis(replace(shared.axis, kind=axes[0].kind), shared.binning)


def gaps_of(info: ImageInfo, study: Axis) -> tuple[Window | str, ...]:
    """Return the channels, or the ends of the study's range, that a section did not measure."""
    own, values = info.axis.values, study.values
    if study.names is not None:
        known = set(info.axis.names or ())
        return tuple(name for name in study.names if name not in known)
    below, above = (
        values[: values.searchsorted(own[0])],
        values[values.searchsorted(own[-1], "right") :],
    )
    # The centroids of its outermost ions may lie a little inside a window's centre.
    margins = np.abs(own[[0, -1]]) * (1e-9 if info.is_profile else 2e-5) + 1e-9
    gaps = {
        Window(-np.inf, own[0] - margins[0]): below,
        Window(own[-1] + margins[1], np.inf): above,
    }
    if info.is_profile or not (len(below) or len(above)):
        return tuple(gap for gap, beyond in gaps.items() if len(beyond))
    # Centroids end at the last ion that was seen, and one more, such as a drug, may be just absent.
    n_all, cells = len(np.unique(values // _CELL)), np.unique(own // _CELL)
    is_crowded = len(cells) > max(0.9 * (cells[-1] - cells[0]), 10)
    counts = {gap: len(np.setdiff1d(beyond // _CELL, cells)) for gap, beyond in gaps.items()}
    return tuple(
        gap
        for gap, count in counts.items()
        if count >= n_all / 4 or (count >= 3 and (is_crowded or count >= n_all / 20))
    )


def study_steps(infos: Sequence[ImageInfo]) -> MobilitySteps | None:
    """Return the steps of mobility for all sections, unless one has none."""
    each = [info.mobility for info in infos if info.mobility]
    if len(each) < len(infos):
        return None
    if all(steps.is_like(each[0]) for steps in each):
        return MobilitySteps(each[0].values, all(steps.is_exact for steps in each))
    axes = [Axis(steps.values) for steps in each]
    return MobilitySteps(_coarsest_profile(axes, axes).values, False)


def mobility_gaps(info: ImageInfo, study: MobilitySteps | None) -> tuple[Window, ...]:
    """Return the ends of the study's mobilities that a section did not measure."""
    if study is None or info.mobility is None or info.axis.is_centroid:  # those end at its last ion
        return ()
    (low, high), (lowest, highest) = info.mobility.values[[0, -1]], study.values[[0, -1]]
    gaps = [(-np.inf, low)] * int(lowest < low * (1 - SAME_ION))
    gaps += [(high, np.inf)] * int(highest > high * (1 + SAME_ION))
    return tuple(Window(-np.inf, np.inf, mobility=gap) for gap in gaps)


def _same(axis: Axis, other: Axis) -> bool:
    return axis is other or (
        axis.names == other.names and np.array_equal(axis.values, other.values)
    )


def _by_name(axes: Sequence[Axis]) -> Axis:
    places: dict[str, float] = {}
    for axis in axes:
        for name, value in zip(axis.names or (), axis.values.tolist(), strict=True):
            places.setdefault(name, len(places) if axis.kind == "channel" else value)
    names = tuple(sorted(places, key=places.__getitem__))
    return Axis(np.array([places[name] for name in names], float), axes[0].kind, names, None, True)


def _distinct(axes: Sequence[Axis]) -> Array | None:
    values: Array = np.empty(0)
    for axis in axes:
        if len(values := np.union1d(values, axis.values)) > builder.MAX_EXACT:
            return None
    return values


def _coarsest_profile(profiles: Sequence[Axis], axes: Sequence[Axis]) -> Axis:
    """Return the axis with the widest steps, on which no section leaves gaps, and extend it."""
    low, high = max(a.values[0] for a in profiles), min(a.values[-1] for a in profiles)

    def count(axis: Axis) -> int:
        return int(np.diff(axis.values.searchsorted([low, high]))[0])

    values = min(profiles, key=count).values
    for other in (axis.values for axis in (*profiles, *axes)):
        first, last = np.diff(values)[[0, -1]] / 2 if len(values) > 1 else (0, 0)
        below, above = other[other < values[0] - first], other[other > values[-1] + last]
        values = np.concatenate([below, values, above])
    return Axis(values, axes[0].kind, centroid=False)
