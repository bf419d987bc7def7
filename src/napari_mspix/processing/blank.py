"""Taking off what is measured without any sample: a laser's gas blank, or an empty area's mean."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from napari_mspix.engine.entries import compact, pixel_lengths, select_pixels
from napari_mspix.engine.image import MassImage, derive, reader_for
from napari_mspix.engine.kernels.entries import check_channels
from napari_mspix.engine.views import View
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.exports.description import counted, some_of
from napari_mspix.formats.study.sections import crop_to, rejoined
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.ablation import Ablation
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.facts import Section
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.runs import ShiftedRoi, mask_runs
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.binning import binning_of

#: Afterwards every pixel has a value in every channel. Sparse data may grow to this many.
MAX_VALUES = 2 * 10**9
_BY_ROI = "Draw an ROI on an empty area, and give that."

#: Gives the blank of a region in some channels, as (rows, columns, channels).
_Blank: TypeAlias = Callable[[Region, range], Array]


@checked
def subtract_blank(
    image: MassImage, roi: Roi | None = None, *, progress: Progress | None = None
) -> MassImage:
    """Return the image less its blank, channel by channel. Values below zero stay, as noise does.

    The result reads from `image`, which must stay open.

    Parameters
    ----------
    roi
        An empty area. Each section loses the mean of its own part of that or, if it has none, of
        the whole. By default the blank is the gas between the lines of a laser log, at the time
        when each pixel was ablated.

    Examples
    --------
    >>> image = MassImage.from_array([[[2], [4], [10]]])
    >>> subtract_blank(image, Roi.rectangle((0, 0), (0, 1))).tic().compute().tolist()
    [[-1.0, 1.0, 7.0]]
    """
    return derive(image, SubtractBlank.of(image, roi), progress)


@dataclass(frozen=True)
class Area:
    """Pixels of one section, counted from its corner, so that they move with it."""

    section: str
    crop: Step


@dataclass(frozen=True)
class SubtractBlank(Step):
    name, title, rank = "subtract_blank", "blank subtraction", 35

    areas: tuple[Area, ...] = ()
    is_replayed: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, image: MassImage, roi: Roi | None) -> Self:
        if roi is None:
            return cls()
        areas, bounds = [], roi.bounds(image.shape)
        for name, box in _sections(image.source.info).items():
            if (part := box.region & bounds).size and any(roi.pieces(part)):
                own = ShiftedRoi(roi, part, -box.region.top, -box.region.left)
                areas.append(Area(name, crop_to(own, image, "The blank")))
        if not areas:
            raise MassImageError(f"{image.path}: the blank's ROI holds none of its pixels.")
        return cls(tuple(areas))

    def for_other_data(self) -> Self:
        return replace(self, is_replayed=bool(self.areas))

    def misfit(self, result: MassImage, progress: Progress | None) -> str | None:
        if not self.is_replayed:
            return None
        return "its blank is taken where other data had an empty area; check that it is empty here."

    def __str__(self) -> str:
        if not self.areas:
            return (
                "The gas blank, measured between the lines and interpolated in time, was "
                "subtracted from each channel, and negative values were kept."
            )
        size = counted(sum(getattr(area.crop, "n_pixels", 0) for area in self.areas), "pixel")
        names = [area.section for area in self.areas if area.section]
        where = f" in {some_of(names)}" * bool(names)
        own = ", in each of those sections its own" * (len(names) > 1)
        return (
            f"The mean of an empty area ({size}{where}) was subtracted from each channel{own}, "
            "and negative values were kept."
        )

    def code(self, image: str) -> str:
        if not self.areas:
            return f"analysis.{self.name}({image})"
        # As a record it would count as made for other data.
        runs = {area.section: _runs(area) for area in self.areas}
        own = repr(runs[""]) if "" in runs else f"{runs!r}.get(name, [])"
        return (
            f"analysis.{self.name}(whole := {image}, nm.Roi.union(\n"
            "    nm.Roi.rectangle((at.top + y, at.left + x), (at.top + y, at.left + end - 1))\n"
            f"    for name, at in whole.sections.items() for y, x, end in {own}\n))"
        )

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        info, stored = image.source.info, reader_for(image)[0].source
        n_values = image.source.count_sampled() * len(info.axis)
        if not self.areas and isinstance(stored, StudySource) and stored.info.axis is image.axis:
            sections = {member.name: derive(member.image, self) for member in stored.members}
            source, depth = rejoined(image, sections), len(info.axis)
            source.info = replace(
                source.info, dtype=np.dtype(float), n_entries=n_values, max_count=depth
            )
            source.on_close += [section.close for section in sections.values()]
            return source
        if info.own_mz:
            raise MassImageError(
                f"{image.path}: its pixels have m/z values of their own, and so no blank in "
                "common. Save its peaks as an image first, and subtract the blank from that."
            )
        if n_values > max(MAX_VALUES, 2 * info.n_entries):
            raise MassImageError(
                f"{image.path}: less its blank it would have {n_values:,} values, since none stays "
                "zero. Save its peaks as an image first, and subtract the blank from that."
            )
        blank = self._of_areas(image, progress) if self.areas else _of_gas(image)
        return _Less(image.source, blank, n_values)

    def _of_areas(self, image: MassImage, progress: Progress | None) -> _Blank:
        info = image.source.info
        sections, sums, counts = _sections(info), {}, {}
        for done, area in enumerate(self.areas):
            if (section := sections.get(area.section)) is None:
                raise MassImageError(
                    f"{image.path}: its blank was chosen in {area.section or 'a single image'}, "
                    "which is not among its sections. Remove that step, and choose the blank again."
                )
            box, (crop, pixels) = section.region, _pixels(area)
            if crop.box & Region.whole(box.shape) != crop.box:
                raise MassImageError(f"{image.path}: the blank's ROI lies outside it.")
            part = stage(progress, done / len(self.areas), (done + 1) / len(self.areas))
            total = image.spectrum(ShiftedRoi(pixels, crop.box, box.top, box.left), progress=part)
            if total.n_pixels:
                sums[area.section] = total.intensity.astype(np.float64)
                counts[area.section] = total.n_pixels * measured_channels(info, section)
        if not sums:
            raise MassImageError(f"{image.path}: the blank's ROI holds no measured pixel.")
        pooled_counts = np.sum(list(counts.values()), axis=0)
        pooled = np.sum(list(sums.values()), axis=0) / np.maximum(pooled_counts, 1)
        means = {}
        for name, section in sections.items():
            if (pooled_counts == 0)[is_measured := measured_channels(info, section)].any():
                raise MassImageError(
                    f"{image.path}: {name} has channels that the blank's sections lack; let the "
                    "ROI cover an empty area of it too."
                )
            own = sums[name] / np.maximum(counts[name], 1) if name in sums else pooled
            means[name] = own * is_measured
        if others := [name for name in sections if name not in sums]:
            warn(
                image.path,
                f"the ROI has no pixel in {some_of(others)}, where the blank of the other sections "
                "was taken; if they were measured apart, let it cover an empty area of each.",
            )

        def blank(region: Region, channels: range) -> Array:
            found = np.zeros((*region.shape, len(channels)))
            for name, section in sections.items():
                if (part := section.region & region).size:
                    found[part.within(region)] = means[name][channels.start : channels.stop]
            return found

        return blank


def measured_channels(info: ImageInfo, section: Section) -> Array:
    """Return whether a section measured each channel, and still has it."""
    found = np.ones(len(info.axis), bool)
    for gap in section.lacks + info.facts.removed:
        if not isinstance(gap, str) or gap in (info.axis.names or ()):
            found[info.axis.channels(gap)] = False
    return found


def has_gas_blank(image: MassImage) -> bool:
    """Return whether an image, or each run of a study, is from a laser log."""
    if isinstance(stored := reader_for(image)[0].source, StudySource):
        return all(has_gas_blank(member.image) for member in stored.members)
    return image.source.info.facts.ablation is not None


def ablation_of(image: MassImage, way_out: str) -> Ablation:
    """Return when each pixel was ablated, if that is still known."""
    info = image.source.info
    if (ablation := info.facts.ablation) is None:
        raise MassImageError(f"{image.path}: it has no laser log of its own. {way_out}")
    if binning_of(image.recipe) > 1 or not set(info.axis.names or [""]) <= set(ablation.gas):
        raise MassImageError(
            f"{image.path}: its pixels or channels are no longer those of its laser log; do this "
            "step before binning them."
        )
    return ablation


def _of_gas(image: MassImage) -> _Blank:
    info = image.source.info
    if any(isinstance(step, SubtractBlank) for step in image.recipe):
        raise MassImageError(f"{image.path}: a blank has been subtracted from it already.")
    ablation = ablation_of(image, f"So it has no gas blank. {_BY_ROI}")
    if not len(ablation.gas_times):
        raise MassImageError(
            f"{image.path}: it has no gas blank, since the cell never washes out between its "
            f"lines. {_BY_ROI}"
        )
    gas = np.array([ablation.gas[name] for name in info.axis.names or ()])
    gas *= measured_channels(info, info.sections[0])[:, None]
    return lambda region, channels: in_time(ablation, region, ablation.gas_times, gas[channels])


def in_time(ablation: Ablation, region: Region, times: Array, values: Array) -> Array:
    """Return (rows, columns, channels) from each channel's `values` at some times."""
    ablated = np.nan_to_num(ablation.times_in(region))
    return np.stack([np.interp(ablated, times, own) for own in values], axis=-1)


def _sections(info: ImageInfo) -> dict[str, Section]:
    """An image that is no study has no name here, so that its file can be renamed."""
    return {section.name * info.is_study: section for section in info.sections}


def _pixels(area: Area) -> tuple[Crop, Roi]:
    if not isinstance(crop := area.crop, Crop) or (pixels := crop.pixels) is None:
        raise MassImageError("The blank's ROI was too ragged to keep; draw a simpler one.")
    return crop, pixels


def _runs(area: Area) -> list[list[int]]:
    crop, pixels = _pixels(area)
    return [run for piece in pixels.pieces(crop.box) for run in mask_runs(*piece).tolist()]


class _Less(View):
    def __init__(self, base: Source, blank: _Blank, n_values: int) -> None:
        super().__init__(
            base, dtype=np.dtype(np.float64), n_entries=n_values, max_count=len(base.info.axis)
        )
        self._blank = blank

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        wanted = channels or range(len(self.info.axis))
        for part in block_regions(region, len(wanted) * region.shape[1], len(wanted)):
            cube = -self._blank(part, wanted)
            for block in map(compact, self.base.blocks(part, channels)):
                with naming(self.info.path):
                    check_channels(block.channels, len(self.info.axis))
                own, places = (
                    cube[block.region.within(part)],
                    block.channels.astype(np.int64) - wanted.start,
                )
                kept = (places >= 0) & (places < len(wanted))
                places += len(wanted) * np.repeat(
                    np.arange(block.region.size), pixel_lengths(block)
                )
                own += np.bincount(places[kept], block.intensities[kept], own.size).reshape(
                    own.shape
                )
            block, sampled = Block.from_dense(part, cube, wanted.start), self.base.sampled(part)
            yield block if sampled.all() else select_pixels(block, sampled)
