"""Correcting each pixel's m/z by ions of known mass."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.engine.entries import compact, pixel_lengths, point_mz
from napari_mspix.engine.entries.intervals import nearest_channels
from napari_mspix.engine.entries.windows import span_between
from napari_mspix.engine.image import MassImage, cache_for, derive
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.engine.views import View
from napari_mspix.formats.shared.spectra import AxisBuilder, SharedAxis
from napari_mspix.ions import IonLike, true_mz, usual_peaks
from napari_mspix.model.arguments import checked_as
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import BLOCK_SIZE, Block
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, recorded_warnings, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import is_uneven
from napari_mspix.model.progress import Progress, stage
from napari_mspix.peaks.detection import strongest
from napari_mspix.processing.drift_model import DriftModel, fit_agreeing
from napari_mspix.processing.mass_errors import apex_errors, search_windows

#: The most errors, pixels times ions, that are held at once.
_MAX_ERRORS = 2**26
_CHECK_IONS = 12
_LEAST_CHECKED_PIXELS = 3
#: A spread must grow by this factor to count as worse.
_WORSE = 1.02


@checked_as(references=Any)
def correct_drift(
    image: MassImage,
    references: Iterable[float | IonLike],
    ppm: float = 10,
    *,
    progress: Progress | None = None,
) -> MassImage:
    """Return the image with each pixel's m/z corrected by the references that the pixel has.

    Pixels that have none are kept as measured. ``metadata["drift_correction"]`` counts them, and
    gives the spread of other ions before and after; either warns if it needs a look. The result
    reads from `image`, which must stay open.

    Parameters
    ----------
    references
        Ions that most pixels have, as formulas or true m/z. Three or more, far apart, are best.
    ppm
        How far from its true m/z a reference is looked for.

    Examples
    --------
    >>> corrected = correct_drift(image, [273.0394, 734.5694, 798.5410])  # doctest: +SKIP
    """
    is_list = np.iterable(references) and not isinstance(references, str)
    known = Vocabulary.of(image.source.info)
    given = [true_mz(ion, known) for ion in (references if is_list else [references])]
    with recorded_warnings():  # the step gives them
        search_windows(image, given, ppm)
    return derive(image, CorrectDrift(tuple(given), float(ppm)), progress)


@dataclass(frozen=True)
class CorrectDrift(Step):
    name, title, rank = "correct_drift", "drift correction", 30

    references: tuple[float, ...] = ()
    ppm: float = field(default=10.0, metadata={"caption": "Within ± ppm"})

    def __post_init__(self) -> None:
        object.__setattr__(self, "references", tuple(sorted(set(map(float, self.references)))))

    def __str__(self) -> str:
        return (
            f"The m/z of each pixel was corrected for drift by its reference ions (m/z "
            f"{_listed(self.references)}), which were looked for within ± {self.ppm:g} ppm."
        )

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        if not search_windows(image, self.references, self.ppm):
            raise MassImageError("Give the true m/z of one or more references, as a list.")
        base, entry = image.source, cache_for(image, self)
        if not (stored := entry and entry.load("drift")):
            model, report = self._fit(image, stage(progress, 0, 0.6))
            shared = _axis_after(base, model, stage(progress, 0.6, 1))
            stored = vars(model) | shared.to_arrays() | {"report": np.array(json.dumps(report))}
            if entry is not None:
                entry.store("drift", **stored)
        model = DriftModel(*(stored[name] for name in DriftModel.__dataclass_fields__))
        shared, report = SharedAxis.from_arrays(stored), json.loads(stored["report"].item())
        _warn_about(image, report)
        info = base.info.with_axis(shared.axis)
        return _Corrected(base, model, info.with_facts(binning=shared.binning, drift_report=report))

    def objection(self, result: MassImage) -> str | None:
        report = result.source.info.facts.drift_report
        return _worsening(report) if report and got_worse(report) else None

    def _fit(self, image: MassImage, progress: Progress) -> tuple[DriftModel, dict[str, Any]]:
        references = np.array(self.references)
        if image.axis.names is not None:
            raise MassImageError(f"{image.path}: its channels are named, and have no m/z to drift.")
        if image.shape[0] * image.shape[1] * (len(references) + _CHECK_IONS) > _MAX_ERRORS:
            raise MassImageError(
                f"{image.path}: it has too many pixels to correct each by {len(references)} "
                "references; use fewer, crop it, or calibrate the whole axis instead."
            )
        others = self._other_ions(image, stage(progress, 0, 0.4))
        ions = np.append(references, others)
        errors = apex_errors(image.source, ions, self.ppm, stage(progress, 0.4, 1))
        own, errors = errors[: len(references)], errors[len(references) :]
        found = np.isfinite(own).any(axis=(1, 2))
        if not found.any():
            raise MassImageError(
                f"{image.path}: no pixel has a point within {self.ppm:g} ppm of any reference; "
                "check their m/z, or allow more ppm."
            )
        model, misplaced = fit_agreeing(references[found], own[found])
        # Their true m/z is unknown, so they show how well pixels agree, not whether they are right.
        checked = np.isfinite(errors).sum(axis=(1, 2)) >= _LEAST_CHECKED_PIXELS
        spreads = [
            (np.nanstd(plane), np.nanstd(plane - model.errors_at(mz)))
            for plane, mz in zip(errors[checked], others[checked], strict=True)
        ]
        before, after = np.median(spreads, axis=0).tolist() if spreads else (None, None)
        n_sampled = image.source.count_sampled()
        return model, {
            "references": list(self.references),
            "ppm": self.ppm,
            "references_not_found": references[~found].tolist(),
            "references_misplaced": misplaced,
            "pixels": n_sampled,
            "pixels_without_references": n_sampled - int(model.corrected.sum()),
            "median_correction_ppm": -float(np.median(model.offsets[model.corrected])),
            "other_ions": len(spreads),
            "spread_before_ppm": before,
            "spread_after_ppm": after,
        }

    def _other_ions(self, image: MassImage, progress: Progress) -> Array:
        """Return strong ions to check on, which have neither a reference nor a rival in reach."""
        peaks = usual_peaks(image, progress)
        mz, strengths = np.array([(peak.mz, peak.strength) for peak in peaks]).reshape(-1, 2).T
        chosen: list[float] = []
        for peak in strongest(peaks, 20 * _CHECK_IONS):
            reach = 2e-6 * self.ppm * peak.mz
            rivals = np.count_nonzero(
                (np.abs(mz - peak.mz) < reach) & (strengths > peak.strength / 5)
            )
            if rivals <= 1 and all(abs(known - peak.mz) > reach for known in self.references):
                chosen.append(peak.mz)
        return np.array(chosen[:_CHECK_IONS])


class _Corrected(View):
    """Another source's entries, each at its corrected m/z, on an axis of their own."""

    keeps_mobility = True

    def __init__(self, base: Source, model: DriftModel, info: ImageInfo) -> None:
        super().__init__(base, info, own_mz=True)
        self._model, self._largest = model, 1e-6 * model.largest_ppm + 1e-12

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        axis, wanted = self.info.axis, None
        if channels:
            low = axis.values[channels.start - 1] if channels.start else -np.inf
            high = axis.values[channels.stop] if channels.stop < len(axis) else np.inf
            ends = (
                low * (1 - np.sign(low) * self._largest),
                high * (1 + np.sign(high) * self._largest),
            )
            wanted = span_between(self.base.info, *ends).channels
        for block in map(compact, self.base.blocks(region, wanted)):
            mz = _corrected_mz(block, self.base.info, self._model)
            yield replace(block, channels=nearest_channels(axis, mz), mz=mz)


def _corrected_mz(block: Block, info: ImageInfo, model: DriftModel) -> Array:
    mz, lengths, place = point_mz(block, info), pixel_lengths(block), block.region.slices
    offsets, slopes = (np.repeat(x[place].ravel(), lengths) for x in (model.offsets, model.slopes))
    return np.asarray(mz / (1 + 1e-6 * (offsets + slopes * model.along(mz))))


def _axis_after(base: Source, model: DriftModel, progress: Progress) -> SharedAxis:
    """Return an axis that suits the corrected points. A profile keeps its even one."""
    info = base.info
    if not info.axis.is_centroid and not is_uneven(info.axis.values):
        axis = replace(info.axis, uncalibrated=None, centroid=False)
        return SharedAxis.for_drawing(axis, "the bins of the uncorrected profile")

    def read(band: Region) -> list[tuple[Array, Array]]:
        blocks = map(compact, base.blocks(band))
        return [(_corrected_mz(block, info, model), pixel_lengths(block)) for block in blocks]

    builder, whole = AxisBuilder(info.path), Region.whole(info.shape)
    bands = list(whole.tiles(tiling.band_rows(info, BLOCK_SIZE, whole.right), whole.right))
    for parts in parallel.imap(read, bands, progress):
        for mz, lengths in parts:
            builder.add(mz, lengths)
    return builder.finish(info.axis.is_centroid)


def _warn_about(image: MassImage, report: Mapping[str, Any]) -> None:
    if absent := report["references_not_found"]:
        warn(image.path, f"no pixel has the reference at m/z {_listed(absent)}.")
    if misplaced := describe_misplaced(report):
        warn(image.path, misplaced)
    if lacking := report["pixels_without_references"]:
        warn(
            image.path,
            f"{lacking:,} of {report['pixels']:,} pixels have no reference within "
            f"{report['ppm']:g} ppm, and were kept as measured.",
        )
    if got_worse(report):
        warn(image.path, f"{_worsening(report)} Use more references, or leave the image as it is.")


def _worsening(report: Mapping[str, Any]) -> str:
    return (
        f"the correction made it worse: the spread of other ions rose from "
        f"{report['spread_before_ppm']:.2f} to {report['spread_after_ppm']:.2f} ppm."
    )


def describe_misplaced(report: Mapping[str, Any]) -> str:
    """Say which references disagree with the others, if any do."""
    parts = [f"m/z {mz:.8g} is {off:+.1f} ppm" for mz, off in report["references_misplaced"]]
    return f"{' and '.join(parts)} from where the other references put it; check it." * bool(parts)


def got_worse(report: Mapping[str, Any]) -> bool:
    """Return whether the ions outside a correction's fit agree less well after it."""
    before, after = report["spread_before_ppm"], report["spread_after_ppm"]
    return before is not None and after > _WORSE * before + 0.005


def _listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.8g}" for value in values)
