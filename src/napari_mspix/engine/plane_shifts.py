"""How far the planes of a stack have drifted, by cross-correlation of their raw counts.

Each match has a standard error, which scikit-image's lacks. That is what tells drift from noise.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.data.planes import Planes
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report

#: How the warning of a drifting stack ends, by which it is known again.
ADVICE = "which blurs their sum and its ratios; align them, with analysis.align_planes."
#: The standard deviations, in pixels, of the smoothings that are tried. Few counts need more.
_BLURS = (1.0, 2.0, 4.0)
#: The best of all shifts of pure noise stands out by about four standard deviations.
_LEAST_SCORE = 6.5
#: Waves of fewer radians a pixel than this are uneven brightness rather than features.
_BROAD = 0.03
#: Standard errors in pixels: above the first a match says nothing, and below the second, all.
_VAGUE, _SHARP = 1.5, 0.1
#: The weight that earlier planes keep at each new one, since a sample changes with depth.
_MEMORY = 0.9
_GROUP, _LEAST_SIDE, _GLANCE_SIDE = 4, 16, 512


class Match(NamedTuple):
    """The rows and columns to move a picture by, and their errors: infinite if there is none."""

    shift: Array
    error: Array
    score: float = 0.0


class Drift(NamedTuple):
    """Each plane's whole shift, and whether that was measured rather than taken from others."""

    shifts: Array
    is_sure: Array


class _Picture(NamedTuple):
    waves: Array
    counts: float


class _Matcher:
    """Compares pictures without their finest and their broadest waves."""

    def __init__(self, planes: Planes, region: Region, blur: float) -> None:
        self._planes, self._region = planes, region
        rows, columns = region.shape
        down, across = 2 * np.pi * np.fft.fftfreq(rows), 2 * np.pi * np.fft.rfftfreq(columns)
        self._rows = np.flatnonzero(np.abs(down) * blur < 3)  # smoothing leaves no finer waves
        self._k = down[self._rows].astype("f4"), across[across * blur < 3].astype("f4")
        squares = np.add.outer(self._k[0] ** 2, self._k[1] ** 2)
        self._filter = np.sqrt(squares / (squares + _BROAD**2)) * np.exp(-squares * blur**2 / 2)
        self._filter[:, 0] *= 0.5**0.5  # only this column holds each of its waves twice
        self._taper = np.outer(_taper(rows), _taper(columns))

    def picture(self, places: Iterable[int], channels: Iterable[int]) -> _Picture:
        from scipy import fft  # it is slow to import

        values = np.zeros(self._region.shape, np.float32)
        for place in places:
            values += self._planes.summed(place, self._region, channels)
        counts = float(values.sum(dtype=np.float64))
        values -= counts / values.size
        waves = fft.rfft2(values * self._taper)[self._rows, : len(self._k[1])]
        return _Picture(waves * self._filter, counts)

    def moved(self, waves: Array, shift: Array) -> Array:
        down, across = (np.exp(-1j * k * float(s)) for k, s in zip(self._k, shift, strict=True))
        return np.asarray(waves * down[:, None] * across)

    def match(self, fixed: _Picture, moving: _Picture) -> Match:
        from scipy import fft

        none, shape = Match(np.zeros(2), np.full(2, np.inf)), np.array(self._region.shape)
        cross = fixed.waves * moving.waves.conj()
        padded = np.zeros((shape[0], shape[1] // 2 + 1), np.complex64)
        padded[self._rows, : cross.shape[1]] = cross
        surface = fft.irfft2(padded, self._region.shape, overwrite_x=True)
        peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
        shift = ((peak + shape // 2) % shape - shape // 2).astype(float)
        for _ in range(2):  # Newton's method, to a fraction of a pixel
            turned = self.moved(cross, -shift)
            bend = self._moments(turned.real)
            if not (bend.trace() > 0 and np.isfinite(bend).all()):
                return none
            inverse = np.linalg.pinv(bend + 1e-6 * bend.trace() * np.eye(2))
            slope = [turned.imag.sum(axis=1 - n) @ k for n, k in enumerate(self._k)]
            shift -= np.clip(inverse @ slope, -1, 1)
        # What is out of phase at the best shift is noise, and as much again is in phase.
        noise = np.square(turned.imag, dtype=np.float64)
        height = float(turned.real.sum(dtype=np.float64))
        if not (height > 0 and fixed.counts > 0 and moving.counts > 0):
            return none
        powers = [float(np.vdot(own.waves, own.waves).real) for own in (fixed, moving)]
        # Among very few counts a handful coincide by chance, more often than a normal law has it.
        pairs = height * np.sqrt(fixed.counts * moving.counts / (powers[0] * powers[1]))
        chance = max(pairs**2 * noise.sum() / height**2, 1e-9)
        score = float(np.sqrt(2 * max((chance + pairs) * np.log1p(pairs / chance) - pairs, 0)))
        if score < _LEAST_SCORE:
            return none._replace(score=score)
        error = np.sqrt(np.abs(np.diag(inverse @ self._moments(noise) @ inverse)))
        error *= 1 + (8 / score) ** 2  # a faint peak is partly noise, and looks sharper than it is
        # Stripes say nothing of a shift along them.
        is_vague = (error > _VAGUE) | (np.diag(bend) < 0.02 * bend.trace())
        return Match(np.where(is_vague, 0, shift), np.where(is_vague, np.inf, error + 0.01), score)

    def _moments(self, weights: Array) -> Array:
        down, across = self._k
        mixed = down @ (weights * across).sum(axis=1)
        ends = weights.sum(axis=1) @ down**2, weights.sum(axis=0) @ across**2
        return np.array([[ends[0], mixed], [mixed, ends[1]]], np.float64)


def _taper(length: int) -> Array:
    """Fade out the edges, which are the same in every plane and so would match best unmoved."""
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(inward / min(length / 8, 16), 1)) ** 2, "f4")


def _clearest(
    planes: Planes, region: Region, candidates: Sequence[Sequence[int]]
) -> tuple[_Matcher, Sequence[int]]:
    """Return the smoothing and the channels with which the middle planes match most exactly."""
    middle, tried = len(planes.numbers) // 2, []
    size = min(_GROUP, middle)
    for matcher in (_Matcher(planes, region, blur) for blur in _BLURS):
        for channels in candidates:
            before = matcher.picture(range(middle - size, middle), channels)
            found = matcher.match(before, matcher.picture(range(middle, middle + size), channels))
            # A single plane must still stand out, with its share of the counts.
            rank = -min(found.score, 2 * size * _LEAST_SCORE), float(np.hypot(*found.error))
            tried.append((rank, matcher, channels))
    return min(tried, key=lambda item: item[0])[1:]


def measure_drift(
    planes: Planes, info: ImageInfo, channels: Sequence[int], progress: Progress | None
) -> Drift:
    """Match the sum of some channels or, given none, the channel that shows the most."""
    count = len(planes.numbers)
    shifts, errors = np.zeros((count, 2)), np.full((count, 2), np.inf)
    if min(info.shape) < _LEAST_SIDE:
        return Drift(shifts.astype(int), np.zeros(count, bool))
    each = [channels] if channels else planes.candidates(len(info.axis))
    matcher, channels = _clearest(planes, Region.whole(info.shape), each)
    recent = total = matcher.picture([0], channels)
    for place in range(1, count):
        report(progress, place, 3 * count)
        found = matcher.match(recent, own := matcher.picture([place], channels))
        errors[place] = found.error
        shifts[place] = np.where(np.isfinite(found.error), found.shift, shifts[place - 1])
        waves = matcher.moved(own.waves, shifts[place])
        recent = _Picture(_MEMORY * recent.waves + waves, _MEMORY * recent.counts + own.counts)
        total = _Picture(total.waves + waves, total.counts + own.counts)
    errors[0] = errors[1]
    # With few counts the first planes had little to go by, so each is matched with all the others.
    for turn in (1, 2):
        for place in np.flatnonzero(errors.max(axis=1) > _SHARP).tolist():
            report(progress, turn * count + place, 3 * count)
            own = matcher.picture([place], channels)
            others = total.waves - matcher.moved(own.waves, shifts[place])
            found = matcher.match(_Picture(others, total.counts - own.counts), own)
            is_better = np.isfinite(found.error) & (found.error < 1.5 * errors[place])
            shifts[place, is_better] = found.shift[is_better]
            errors[place, is_better] = found.error[is_better]
            total = total._replace(waves=others + matcher.moved(own.waves, shifts[place]))
    errors /= np.sqrt(2) if count == 2 else 1  # two planes share one match
    course = np.column_stack([_course(shifts[:, n], errors[:, n]) for n in range(2)])
    return Drift(np.rint(course - course[0]).astype(int), errors.max(axis=1) < 1)


def _course(shifts: Array, errors: Array) -> Array:
    """Return the likeliest smooth course through some shifts; none if noise explains them."""
    from scipy import linalg

    known = np.flatnonzero(np.isfinite(errors))
    if len(known) < 2:
        return np.zeros(len(shifts))
    span = np.arange(known[0], known[-1] + 1)
    weights, free = errors[span] ** -2.0, len(known) - 1
    values, times = (x - np.average(x, weights=weights) for x in (shifts[span], span))
    trend = (weights * times) @ values / np.sqrt(weights @ times**2)
    # Planes that were matched with each other scatter up to twice as much as their errors say.
    slack = np.clip(free / 4, 1, 2)
    if weights @ values**2 < slack**2 * (free + 6 * np.sqrt(2 * free)) and abs(trend) < 3.5 * slack:
        return np.zeros(len(shifts))
    fits = [(np.inf, values)]
    if len(span) > 2:  # Whittaker's smoother, at the stiffness with the highest likelihood
        ones = np.ones(len(span) - 2)
        bands = np.zeros((3, len(span)))
        bands[0, 2:], bands[1, 1:] = ones, np.convolve(ones, [-2, -2])
        bands[2] = np.convolve(ones, [1, 4, 1])
        for stiffness in np.logspace(-3, 5, 17):
            root = linalg.cholesky_banded(stiffness * bands + np.outer([0, 0, 1], weights))
            fit = linalg.cho_solve_banded((root, False), weights * values)
            cost = (weights * values) @ (values - fit) + 2 * np.log(root[2]).sum()
            fits.append((cost - len(ones) * np.log(stiffness), fit))
    return np.asarray(np.interp(np.arange(len(shifts)), span, min(fits, key=lambda fit: fit[0])[1]))


def warn_of_drift(planes: Planes, info: ImageInfo) -> None:
    """Compare the first few planes with the middle and the last ones, in the field's centre."""
    if (count := len(planes.numbers)) < 2 or min(info.shape) < _LEAST_SIDE:
        return
    top, left = (max(side - _GLANCE_SIDE, 0) // 2 for side in info.shape)
    region = Region(top, top + _GLANCE_SIDE, left, left + _GLANCE_SIDE) & Region.whole(info.shape)
    matcher, channels = _clearest(planes, region, planes.candidates(len(info.axis)))
    size, distances = min(_GROUP, max(count // 4, 1)), [0.0]
    first = matcher.picture(range(size), channels)
    for start in {count // 2, count - size}:
        found = matcher.match(first, matcher.picture(range(start, start + size), channels))
        if (np.abs(found.shift) > np.maximum(4 * found.error, 0.6)).any():
            distances.append(float(np.hypot(*found.shift)))
    if pixels := round(max(distances)):
        distance = "a pixel" if pixels == 1 else f"{pixels} pixels"
        warn(info.path, f"its planes drift by {distance} or more, {ADVICE}")
