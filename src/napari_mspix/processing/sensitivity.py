"""Correcting an ICP-MS's drift in sensitivity, by a standard that was ablated before and after."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_mspix.engine.entries import compact, pixel_lengths, tidy_channels, to_dense
from napari_mspix.engine.image import MassImage, derive
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.engine.views import View
from napari_mspix.exports.description import some_of
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.ablation import Ablation
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report
from napari_mspix.processing.blank import SubtractBlank, ablation_of, in_time, measured_channels

#: A channel whose standard is less precise than this would gain more error than it loses.
_LEAST_PRECISION = 0.03
#: No instrument that still works drifts by more than this factor.
_MOST_DRIFT = 1.5
#: Standards whose drifts differ by more than this, beyond their noise, contradict each other.
_AGREEMENT = 0.1
#: One with less than this share of the strongest's signal, such as a zero, is mostly washout.
_FAINT = 0.02
_REPEAT = re.compile(r" \(\d+\)$|(?<![a-z])(before|after|start|end|pre|post)(?![a-z])")


@checked
def correct_sensitivity(
    image: MassImage, standards: Sequence[str] = (), *, progress: Progress | None = None
) -> MassImage:
    """Return a laser log's image as if the instrument had kept the sensitivity that it began with.

    Each channel is divided by its signal in the standards, which is taken to change evenly from
    one measurement of them to the next. Subtract the blank first. The result reads from `image`,
    which must stay open.

    Parameters
    ----------
    standards
        The sections that are one standard, measured at different times; or those of several, if
        their names pair them. By default they are the patterns that share a name, such as
        ``"NIST 612"`` and ``"NIST 612 (2)"``, or ``"gel before"`` and ``"gel after"``.

    Examples
    --------
    >>> steady = correct_sensitivity(subtract_blank(run), ["gel 1", "gel 2"])  # doctest: +SKIP
    """
    names = [standards] if isinstance(standards, str) else standards
    return derive(image, CorrectSensitivity(tuple(names or repeated(image.sections))), progress)


def repeated(sections: Sequence[str] | dict[str, Region]) -> list[str]:
    """Return the sections whose names say that they were measured more than once."""
    counts = Counter(map(_material, sections))
    return [name for name in sections if counts[_material(name)] > 1]


def _material(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", _REPEAT.sub("", name.casefold())))


@dataclass(frozen=True)
class CorrectSensitivity(Step):
    name, title, rank = "correct_sensitivity", "sensitivity correction", 37

    standards: tuple[str, ...] = ()

    def __str__(self) -> str:
        return (
            "Each channel's drift in sensitivity was corrected by linear interpolation in time "
            f"between the measurements of the standards ({', '.join(self.standards)}), where "
            f"those gave its mean to within {_LEAST_PRECISION:.0%}."
        )

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        ablation = ablation_of(image, "Correct each run by itself, before combining or splitting.")
        if not any(isinstance(step, SubtractBlank) for step in image.recipe):
            raise MassImageError(
                f"{image.path}: the blank does not follow the sensitivity, so subtract it first."
            )
        visits, found = self._visits(image), {}
        for done, name in enumerate(names := [n for v in visits for own in v for n in own]):
            report(progress, done, len(names))
            found[name] = _measure(image, ablation, name)
        # These are (visits, standards, channels), in which the strongest standards count most.
        times, means, variances = (
            np.array([[np.mean([found[n][k] for n in own], axis=0) for own in v] for v in visits])
            for k in range(3)
        )
        totals, weights = means.sum(axis=1), np.maximum(means, 1e-300)
        is_sure = (np.sqrt(variances.sum(axis=1)) < _LEAST_PRECISION * totals).all(axis=0)
        if not is_sure.any():
            raise MassImageError(
                f"{image.path}: the standards give no channel to within {_LEAST_PRECISION:.0%}; "
                "they are too weak or uneven, or single spots."
            )
        factors = np.where(is_sure, totals, 1) / np.where(is_sure, totals[0], 1)
        when = (times[..., None] * weights).sum(axis=1) / weights.sum(axis=1)
        _warn_of_doubts(image, means, variances, factors, is_sure)
        # A series of standards takes a while, so the first and the last slope go on through it.
        spans = [ablation.times[ablation.lines_in(image.sections[name])] for name in names]
        first, last = min(map(np.min, spans)), max(map(np.max, spans))
        if outside := [
            name
            for name, box in image.sections.items()
            if not first <= ablation.times[ablation.lines_in(box)].mean() <= last
            and name not in repeated(image.sections)
        ]:
            warn(
                image.path,
                f"no standard was measured both before and after {some_of(outside)}, where the "
                "nearest one's sensitivity was taken.",
            )
        from scipy.interpolate import make_interp_spline

        knots = np.union1d([first, last], when.ravel())
        lines = (
            make_interp_spline(t, f, k=1)(knots) for t, f in zip(when.T, factors.T, strict=True)
        )
        return _Divided(image.source, ablation, knots, np.array(list(lines)).clip(min=1e-3))

    def _visits(self, image: MassImage) -> list[list[list[str]]]:
        """Return the sections of each standard, each time that the laser went to them all."""
        sections = list(image.sections)  # they are in order of time
        if unknown := [name for name in self.standards if name not in sections]:
            raise MassImageError(
                f"{image.path}: it has no section {unknown[0]!r}, but {some_of(sections)}."
            )
        runs = itertools.groupby(sections, lambda name: name in self.standards)
        visits = [list(run) for is_standard, run in runs if is_standard]
        if len(visits) < 2:
            raise MassImageError(
                f"{image.path}: no standard is known to lie before and after a sample. Name the "
                f"sections that are one standard, of {some_of(sections)}."
            )
        if not repeated(self.standards):
            if any(len(visit) > 1 for visit in visits):
                raise MassImageError(
                    f"{image.path}: the names do not tell which standards are the same; name only "
                    "one before and one after."
                )
            return [[visit] for visit in visits]
        each = [set(map(_material, visit)) for visit in visits]
        if not (common := sorted(set.intersection(*each))):
            raise MassImageError(
                f"{image.path}: no one standard was measured each time; name the sections of one."
            )
        return [[[n for n in visit if _material(n) == own] for own in common] for visit in visits]


def _measure(image: MassImage, ablation: Ablation, name: str) -> tuple[Array, ...]:
    """Return a section's time, and each channel's mean and the variance of that."""
    info, count, time = image.source.info, 0, 0.0
    sums, squares = np.zeros((2, len(info.axis)))
    for block in image.source.blocks(image.sections[name]):
        sampled = image.source.sampled(block.region)
        values = to_dense(tidy_channels(block, info), len(sums), np.dtype(float))[sampled]
        count, time = count + len(values), time + ablation.times_in(block.region)[sampled].sum()
        sums, squares = sums + values.sum(axis=0), squares + (values**2).sum(axis=0)
    if count < 3:
        raise MassImageError(
            f"{image.path}: {name} has too few pixels to tell its precision; name standards that "
            "were ablated as lines."
        )
    variance = np.maximum(squares - sums**2 / count, 0) / (count - 1) / count
    return (np.array(time / count), sums / count, variance)


def _warn_of_doubts(
    image: MassImage, means: Array, variances: Array, factors: Array, is_sure: Array
) -> None:
    info = image.source.info
    names = np.array(info.axis.names)
    if len(weak := names[~is_sure & measured_channels(info, info.sections[0])]):
        warn(image.path, f"the standards are too weak or uneven to correct {some_of(weak)}.")
    steady = means / factors[:, None]
    noise = 4 * np.sqrt((variances / factors[:, None] ** 2).max(axis=0) * 2)
    differ = np.ptp(steady, axis=0) > _AGREEMENT * np.abs(steady).max(axis=0) + noise
    differ &= np.abs(steady).max(axis=0) > _FAINT * steady.max(axis=(0, 1))
    is_far = np.ptp(np.log(factors), axis=0) > np.log(_MOST_DRIFT)
    for doubtful, doubt in (
        (is_far, f"change by over {_MOST_DRIFT - 1:.0%}"),
        (differ.any(axis=0) & is_sure, "disagree about the drift"),
    ):
        if doubtful.any():
            warn(
                image.path,
                f"the standards {doubt} in {some_of(names[doubtful])}; check that each is one "
                "material, ablated in one way.",
            )


class _Divided(View):
    keeps_mobility = True

    def __init__(self, base: Source, ablation: Ablation, times: Array, factors: Array) -> None:
        super().__init__(base, dtype=np.dtype(np.float64))
        self._ablation, self._times, self._factors = ablation, times, factors

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        depth = len(self._factors)  # a block of one channel has too many pixels for all factors
        parts = block_regions(region, depth * region.shape[1], depth)
        for block in (compact(own) for part in parts for own in self.base.blocks(part, channels)):
            with naming(self.info.path):
                check_channels(block.channels, len(self._factors))
            factors = in_time(self._ablation, block.region, self._times, self._factors)
            pixels = np.repeat(np.arange(block.region.size), pixel_lengths(block))
            own = factors.reshape(block.region.size, -1)[pixels, block.channels]
            yield replace(block, intensities=block.intensities / own)
