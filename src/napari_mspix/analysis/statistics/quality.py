"""Whether the sections of a study were measured alike."""

from collections.abc import Iterator

import numpy as np

from napari_mspix.analysis.features import peak_selections
from napari_mspix.analysis.statistics.roi_tables import RoiFigures
from napari_mspix.analysis.tissue.finding import find_tissue
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.description import some_of
from napari_mspix.formats.study.sections import section_images
from napari_mspix.ions import usual_peaks
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import warn
from napari_mspix.model.geometry.partition import Rois, rois_by_name
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.peaks.detection import strongest
from napari_mspix.processing.offsets import has_masses, section_offsets, strong_peaks

_N_PEAKS = 200
#: A larger section gives its median TIC from evenly spaced rows with about this many pixels.
_MOST_PIXELS = 2**22
#: An outlier lies this many robust standard deviations from the median, and further than a least.
_DEVIATIONS, _LEAST_FOLD, _LEAST_PPM = 3.5, 2.0, 3.0
#: In the PCA, no mean counts as less than this share of its ion's largest.
_FLOOR = 1 / 64


@checked
def check_study(
    study: MassImage, rois: Rois = None, *, progress: Progress | None = None
) -> DataFrame:
    """Return a row for each section, to see before any test whether one was measured badly.

    The columns are ``section``, ``n_pixels`` (sampled), ``tissue_share`` of those, ``median_tic``
    in the tissue, ``mass_offset_ppm`` from the median of all sections, and its own ``n_peaks``.
    ``outlier`` is true, with a ``reason`` and a warning, if one of those or its spectrum is far
    from the others'. ``pc1`` and ``pc2`` place it in a PCA of the sections' spectra, and
    ``attrs["explained"]`` has their shares of the variance.

    Parameters
    ----------
    rois
        The tissue, as for `roi_table`; by default what `find_tissue` gives.

    Examples
    --------
    >>> check_study(study).query("outlier")  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    pieces = find_tissue(study, progress=stage(progress, 0, 0.3)) if rois is None else rois
    tissue, names = Roi.union(rois_by_name(pieces).values()), list(study.sections)
    offsets = np.full(len(names), np.nan)
    if has_masses(study):
        offsets = section_offsets(study, stage(progress, 0.3, 0.5)).ppm.mean(axis=1)
    peaks = strongest(usual_peaks(study, stage(progress, 0.5, 0.6)), _N_PEAKS)
    rois, windows = {"tissue": tissue}, peak_selections(study, peaks)
    found = RoiFigures.read(study, rois, windows, progress=stage(progress, 0.6, 0.8))
    counts, sizes, tic, n_peaks = np.zeros((4, len(names)))
    counts[has_tissue := found.places[:, 0]] = found.counts
    for number, (name, section) in enumerate(section_images(study).items()):
        report(stage(progress, 0.8, 1), number, len(names))
        sizes[number], n_peaks[number] = (
            section.source.count_sampled(),
            strong_peaks(section, None)[1],
        )
        tic[number] = _median_tic(section, tissue, study.sections[name])
    logs, scores = _log_ratios(found.figures[0]), np.full((len(names), 3), np.nan)
    scores[has_tissue, :2], explained = _components(logs)
    scores[has_tissue, 2] = _nearest_distances(logs)

    def doubts() -> Iterator[tuple[str, Array]]:
        yield "no tissue", counts == 0
        sides = _sides(np.log(np.where(tic > 0, tic, np.nan)), np.log(_LEAST_FOLD))
        yield from (("a low TIC", (sides < 0) | (tic <= 0)), ("a high TIC", sides > 0))
        yield "masses off", _sides(offsets, _LEAST_PPM) != 0
        yield "few peaks", _sides(np.log(n_peaks + 1), np.log(_LEAST_FOLD)) < 0
        yield "an unlike spectrum", _sides(np.log(scores[:, 2] + 0.1), np.log(_LEAST_FOLD)) > 0

    signs = list(doubts())
    reasons = [", ".join(text for text, own in signs if own[n]) for n in range(len(names))]
    table = pd.DataFrame(
        {
            "section": names,
            "n_pixels": sizes.astype(np.int64),
            "tissue_share": counts / np.where(sizes > 0, sizes, np.nan),
            "median_tic": tic,
            "mass_offset_ppm": offsets,
            "n_peaks": n_peaks.astype(np.int64),
            "outlier": list(map(bool, reasons)),
            "reason": reasons,
            "pc1": scores[:, 0],
            "pc2": scores[:, 1],
        }
    )
    table.attrs = {"explained": explained, "notes": []}
    if odd := [f"{name} has {why}" for name, why in zip(names, reasons, strict=True) if why]:
        table.attrs["notes"] = [f"some sections are outliers: {some_of(odd)}. Look at them first."]
        warn(study.path, table.attrs["notes"][0])
    report(progress, 1)
    return table


def _median_tic(section: MassImage, tissue: Roi, box: Region) -> float:
    """`tissue` and `box` are in the study's pixels."""

    def tics(part: Region) -> Array:
        own = part.shifted(-box.top, -box.left)
        return np.asarray(section.read(region=own)[tissue.mask(part) & section.source.sampled(own)])

    step = -(-box.size // _MOST_PIXELS)
    rows = (Region(top, top + 1, box.left, box.right) for top in range(box.top, box.bottom, step))
    values = np.concatenate([tics(part) for part in ([box] if step == 1 else rows)])
    return float(np.median(values)) if len(values) else np.nan


def _log_ratios(means: Array) -> Array:
    """Return the log₂ of (sections, ions), less each ion's mean and each section's median."""
    means = means[:, np.isfinite(means).all(axis=0) & (means > 0).any(axis=0)]
    if not means.size:
        return np.zeros((len(means), 1))
    if (is_common := (means > 0).all(axis=0)).any():
        logs = np.log2(means[:, is_common])
        means = means / 2 ** np.median(logs - logs.mean(axis=0), axis=1, keepdims=True)
    logs = np.log2(np.maximum(means, _FLOOR * means.max(axis=0)))
    return np.asarray(logs - logs.mean(axis=0))


def _components(logs: Array) -> tuple[Array, tuple[float, float]]:
    """Return the first two scores of each row, and their shares of the variance."""
    left, sizes, _ = np.linalg.svd(np.pad(logs, (0, 2)), full_matrices=False)
    scores = left[:, :2] * sizes[:2]
    scores *= np.where(scores[0] > 0, -1, 1)  # so that the first section is always to the left
    first, second = (sizes[:2] ** 2 / max((sizes**2).sum(), 1e-30)).tolist()
    return scores[:-2], (first, second)


def _nearest_distances(logs: Array) -> Array:
    """Return how far each row lies from the most alike other, as an RMS over the ions."""
    from scipy.spatial.distance import cdist

    distances = np.sort(cdist(logs, logs), axis=1)[:, 1:2] / np.sqrt(logs.shape[1])
    return np.asarray(distances[:, 0] if len(logs) > 1 else np.full(len(logs), np.nan))


def _sides(values: Array, least: float) -> Array:
    """Return -1 for each value far below the others, 1 for each far above, and else 0."""
    if len(known := values[np.isfinite(values)]) < 3:
        return np.zeros(len(values))
    spread = 1.4826 * np.median(np.abs(known - (middle := np.median(known))))
    is_far = np.abs(values - middle) > max(_DEVIATIONS * spread, least)
    return np.where(is_far, np.sign(values - middle), 0)
