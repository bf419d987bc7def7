"""Where the m/z of a figure's ions go on its spectrum, so that each can be read."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from napari_mspix.exports.figures.content import FigureContent
from napari_mspix.exports.figures.lettering import POINT_MM, SMALLEST_TYPE, extent
from napari_mspix.model.arrays import Array

_COLUMNS = 3000
_TYPE = 6
#: Millimetres between labels, and from the top of the axes to labels that stand above them.
_SPACE, _RISE = 0.25, 2.0


@dataclass(frozen=True, eq=False)
class Trace:
    """Each narrow column's tallest channel, so that no peak is lost."""

    x: Array
    y: Array

    @classmethod
    def of(cls, places: Array, heights: Array) -> "Trace":
        starts = np.unique(places.searchsorted(np.linspace(places[0], places[-1], _COLUMNS)))
        return cls(places[starts], np.maximum.reduceat(heights, starts))

    @property
    def span(self) -> float:
        return float(self.x[-1] - self.x[0]) or 1

    @property
    def top(self) -> float:
        return max(float(self.y.max()), 0) or 1

    @property
    def xlim(self) -> tuple[float, float]:
        return self.x[0] - 0.02 * self.span, self.x[-1] + 0.02 * self.span

    @property
    def ylim(self) -> tuple[float, float]:
        return min(self.y.min(), 0), 1.3 * self.top

    def tallest(self, mz: float, share: float) -> float:
        """Return the greatest height within a share of the span."""
        return float(self.y[np.abs(self.x - mz) < share * self.span].max(initial=0))


@dataclass(frozen=True)
class IonLabel:
    """An ion's marker at `mz` and `height`, and the foot of its words, in the axes' units."""

    mz: float
    height: float
    words: str
    x: float
    y: float


@dataclass(frozen=True, eq=False)
class MarkedSpectrum:
    """Labels that stand upright need `headroom`, in millimetres above the axes."""

    trace: Trace
    labels: list[IonLabel]
    size: float = _TYPE
    headroom: float = 0.0
    left_out: int = 0


def mark_ions(content: FigureContent, width: float, height: float) -> MarkedSpectrum:
    """Put each label over its peak if all fit there, and else in a row above the axes."""
    assert content.spectrum is not None
    trace = Trace.of(content.spectrum.mz, content.spectrum.intensity)
    ions = (plane.look.ion for plane in content.planes)
    places = sorted(ion.mz for ion in ions if ion and trace.xlim[0] <= ion.mz <= trace.xlim[1])
    per_mm = float(np.ptp(trace.xlim)) / width, float(np.ptp(trace.ylim)) / height
    labels = _over_peaks(trace, places, per_mm[0])
    if _are_clear(labels, trace, per_mm):
        return MarkedSpectrum(trace, labels)
    return _in_a_row(trace, labels, width, per_mm)


def _over_peaks(trace: Trace, places: list[float], mz_per_mm: float) -> list[IonLabel]:
    labels: list[IonLabel] = []
    span, top, (low, high) = trace.span, trace.top, trace.xlim
    for mz in places:
        half = extent(words := f"{mz:.2f}", _TYPE).width / 2 * mz_per_mm
        x = min(max(mz, low + half), high - half)
        y = max(trace.tallest(mz, 0.025) + 0.11 * top, trace.tallest(x, half / span))
        while any(mz - at.mz < 0.055 * span and abs(y - at.y) < 0.13 * top for at in labels):
            y += 0.03 * top
        labels.append(IonLabel(mz, trace.tallest(mz, 0.002) + 0.05 * top, words, x, y))
    return labels


def _are_clear(labels: list[IonLabel], trace: Trace, per_mm: tuple[float, float]) -> bool:
    line = _TYPE * POINT_MM * per_mm[1]
    half = {at: (extent(at.words, _TYPE).width + _SPACE) / 2 * per_mm[0] for at in labels}
    return all(at.y + line <= trace.ylim[1] for at in labels) and not any(
        abs(a.x - b.x) < half[a] + half[b] and abs(a.y - b.y) < line
        for a, b in itertools.combinations(labels, 2)
    )


def _in_a_row(
    trace: Trace, labels: list[IonLabel], width: float, per_mm: tuple[float, float]
) -> MarkedSpectrum:
    """If the row is too short for all, the tallest peaks keep their labels."""
    distinct = list({label.words: label for label in labels}.values())
    size = min(max((width / len(distinct) - _SPACE) / POINT_MM, SMALLEST_TYPE), _TYPE)
    pitch = size * POINT_MM + _SPACE
    tallest = sorted(distinct, key=lambda label: -label.height)[: int(width / pitch + 1e-6)]
    kept = sorted(tallest, key=lambda label: label.mz)
    places = _spread([label.mz for label in kept], pitch * per_mm[0], *trace.xlim)
    y = trace.ylim[1] + _RISE * per_mm[1]
    row = [replace(label, x=x, y=y) for label, x in zip(kept, places, strict=True)]
    bare = [replace(label, words="") for label in labels if label not in kept]
    longest = max(extent(label.words, size).width for label in kept)
    return MarkedSpectrum(trace, row + bare, size, _RISE + longest, len(distinct) - len(kept))


def _spread(places: list[float], pitch: float, low: float, high: float) -> list[float]:
    """Return the nearest places that keep their order, `pitch` apart and between two ends."""
    runs: list[list[float]] = []
    for number, place in enumerate(places):
        runs.append([place - number * pitch])
        while len(runs) > 1 and np.mean(runs[-2]) > np.mean(runs[-1]):
            runs[-2:] = [runs[-2] + runs[-1]]
    starts = [np.mean(run) for run in runs for _ in run]
    ends = low + pitch / 2, high - (len(places) - 0.5) * pitch
    return [float(start) + number * pitch for number, start in enumerate(np.clip(starts, *ends))]
