"""Isotope ratios of ROIs, with the errors that counting gives them."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from napari_mspix.analysis.statistics.roi_tables import RoiFigures
from napari_mspix.chemistry.isotope_ratios import IsotopePair, isotope_pair
from napari_mspix.engine.image import MassImage, doubts_about
from napari_mspix.engine.plane_shifts import ADVICE
from napari_mspix.ions import IonLike, resolve
from napari_mspix.model.arguments import checked_as
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.partition import Rois
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.model.progress import Progress, stage
from napari_mspix.model.rules import Must
from napari_mspix.processing.dead_time import UNCORRECTED, loss_per_count, uncorrected

#: With fewer counts than this, an error bar no longer holds the truth two times in three.
_FEW_COUNTS = 5
#: Natural matter is seldom lighter than its standard by more than this share, hydrogen aside.
_LIGHTEST = 0.06
_NEGLIGIBLE = 0.005
_OneIon = IonLike | Mapping[str, Any]


@checked_as(numerator=_OneIon, denominator=_OneIon)
def isotope_table(
    image: MassImage,
    rois: Rois,
    numerator: IonLike,
    denominator: IonLike,
    standard: Annotated[float, Must("a ratio above 0", lambda x: 0 < x < np.inf)] | None = None,
    *,
    progress: Progress | None = None,
) -> DataFrame:
    """Return a row for each ROI in each section that has it, with the ratio of two ions' sums.

    The columns are ``section``, ``roi``, the sums ``numerator`` and ``denominator``, ``ratio``,
    ``ratio_se``, the atom ``fraction``, ``fraction_se``, and ``delta`` in ‰. An error is one
    standard deviation of counting. It comes from the counts before any dead-time correction, and
    values that are not counts have none.

    Parameters
    ----------
    rois
        As for `roi_table`, such as an array of labels; None for each whole section.
    standard
        These two ions' ratio where δ is 0. By default it goes by their names: air for
        ``"12C 15N"`` over ``"12C 14N"``, say, which leaves the instrument's bias in δ.
        ``attrs["standard"]`` has it, or NaN.

    Examples
    --------
    >>> cells = isotope_table(image, labels, "12C 15N", "12C 14N")  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    ions = resolve(image, [numerator, denominator])
    if len(ions) != 2 or any(is_ratio(ion.window) for ion in ions):
        raise MassImageError("The numerator and the denominator are each one ion, or a sum.")
    if ions[0].window == ions[1].window:
        raise MassImageError(f"{ions[0].name} is both the numerator and the denominator.")
    try:
        raw = uncorrected(image)
    except MassImageError:  # it was saved after the correction, so its values are no counts
        raw = image
    found = RoiFigures.read(
        image, rois, ions, progress=stage(progress, 0, 1 if raw is image else 0.5)
    )
    counted = (
        found
        if raw is image
        else RoiFigures.read(raw, rois, ions, progress=stage(progress, 0.5, 1))
    )
    (above, below), notes = found.figures[2].T, list(found.attrs["notes"])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = above / np.where(below != 0, below, np.nan)
        a, b = counted.figures[2].T
        # Where nothing was counted, one count is the least that could have been.
        error = np.where(a > 0, ratio * np.sqrt(1 / a + 1 / b), 1 / b + 0 * ratio)
    if cause := _not_counts(raw, counted.figures):
        error = np.full(len(ratio), np.nan)
        notes.append(f"{cause}, so the ratios have no counting error.")
    elif n_few := int((np.minimum(a, b) < _FEW_COUNTS).sum()):
        notes.append(
            f"the errors of ROIs with under {_FEW_COUNTS} counts of an ion ({n_few:,}) are only "
            "rough; use larger ROIs, or more planes."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        bias = loss_per_count(image) * np.abs(a - b) / found.counts
        if (shows := bias > np.maximum(error / ratio, _NEGLIGIBLE)).any():
            notes.append(
                f"the detectors' dead time changes the ratios by up to {bias[shows].max():.1%} or "
                f"more, which exceeds their errors; {UNCORRECTED}"
            )
    pair = isotope_pair(*(ion.name for ion in ions))
    places, usual = (pair.places, pair.natural) if pair else (1, np.nan)
    table = pd.DataFrame(
        {
            "section": [found.sections[number].name for number in found.places[:, 0]],
            "roi": [found.rois[number] for number in found.places[:, 1]],
            "numerator": above,
            "denominator": below,
            "ratio": ratio,
            "ratio_se": error,
            "fraction": ratio / (places + ratio),
            "fraction_se": places * error / (places + ratio) ** 2,
            "delta": 1000 * (ratio / (standard or usual) - 1),
        }
    )
    table.attrs = {"notes": notes, "warnings": found.attrs["warnings"]}
    table.attrs |= {"standard": standard or usual, "ions": tuple(ion.name for ion in ions)}
    doubts = notes.copy()
    if pair and not standard:
        notes.append(_uncontrolled(pair, is_biased := _is_too_light(pair, ratio, error)))
        doubts += notes[-1:] * is_biased
    elif pair and standard and abs(standard / pair.natural - 1) > _NEGLIGIBLE:
        notes.append(
            "only δ is against your standard. If that is an unlabelled control, the ratios and "
            "atom fractions still have the instrument's bias of "
            f"{standard / pair.natural - 1:+.1%}."
        )
    # Opening the stack warned of this already.
    notes[:0] = [
        text.removeprefix(f"{image.path}: ")
        for text in doubts_about(image)
        if text.endswith(ADVICE)
    ]
    table.attrs["warned"] = doubts
    for note in doubts:
        warn(image.path, note)
    return table


def _is_too_light(pair: IsotopePair, ratio: Array, error: Array) -> bool:
    """Labels only add to the rarer isotope, so a lack of it shows the instrument's bias."""
    spread = 4 * np.nan_to_num(error)
    if pair.natural > 1:
        return bool(((ratio - spread) * (1 - _LIGHTEST) > pair.natural).any())
    return bool((ratio + spread < (1 - _LIGHTEST) * pair.natural).any())


def _uncontrolled(pair: IsotopePair, is_biased: bool) -> str:
    cause = (
        f"some ROIs have far less {pair.rare if pair.natural < 1 else pair.common} than "
        f"{pair.standard}, so the detectors probably differ, and δ is off by as much"
        if is_biased
        else f"δ is against {pair.standard}, without any correction for the instrument's bias"
    )
    return f"{cause}; give the ratio of your own unlabelled control as the standard."


def _not_counts(image: MassImage, figures: Array) -> str | None:
    """Say so if the values behind some `RoiFigures.figures` are not counts of ions."""
    facts, known = image.source.info.facts, figures[:, np.isfinite(figures[2])]
    if facts.intensity_unit not in (None, "counts", "pulses"):
        return f"its values are {facts.intensity_unit}"
    # Large floats are all whole.
    is_float = image.source.info.dtype.kind == "f"
    are_whole = (known[2:4] % 1 == 0).all() and not (is_float and (known[3] >= 2**23).any())
    if (
        facts.analyzer in ("orbitrap", "fticr")
        or facts.baseline
        or not are_whole
        or (known[2] < 0).any()
    ):
        return "its values are not counts of ions"
    return None
