"""Removing the baseline, calibrating and correcting drift."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from napari_mspix import analysis
from napari_mspix.engine.entries.moves import Stretch
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.facts import Baseline
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.window import Window
from napari_mspix.peaks.detection import strongest
from napari_mspix.session import tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.corrections import Corrections
from napari_mspix.work.document import IonImage

Then: TypeAlias = Callable[[Exploration], None] | None

#: A comma between digits is a decimal comma, unless there are decimal points too. The first
#: choice is no separator, but a chain's oxygens, as in SM 34:1;O2.
_SEPARATOR = re.compile(
    r"(?P<oxygens>:\d+;(?=O|[1-9](?![\d.]|,\d)))"
    r"|\s*;\s*|,\s+|(?<=\d)\s+(?=\d+[.,]\d)|(?<=\d),(?=\d+\.\d)"
)


def add_known_peak(exploration: Exploration, text: str) -> None:
    """Say which ion the chosen peak is."""
    document, sources = exploration.document, exploration.sources
    if not isinstance(window := document.window, Window):
        raise MassImageError("Click a peak in the explorer first.")
    target = exploration.vocabulary.parse(text)
    inside = [peak for peak in exploration.peaks if peak.mz in window]
    found = strongest(inside)[0].mz if inside else window.center
    back = Stretch(_axis(exploration, document.calibration), sources.original.mz)
    known = float(back(np.array([found]))[0]), target.mz, text.strip()
    exploration.set(known_peaks=tuple(sorted([*document.settings.known_peaks, known])))


def remove_known_peaks(exploration: Exploration, rows: Collection[int]) -> None:
    known = exploration.document.settings.known_peaks
    exploration.set(known_peaks=tuple(peak for row, peak in enumerate(known) if row not in rows))


def fit_known_peaks(exploration: Exploration) -> analysis.Calibration:
    if not (known := exploration.document.settings.known_peaks):
        raise MassImageError("Add a known peak first.")
    is_time = exploration.sources.original.axis.kind == "time"
    positions, mz, names = zip(*known, strict=True)
    return (analysis.fit_tof_calibration if is_time else analysis.fit_mz_correction)(
        positions, mz, names
    )


def calibrate(exploration: Exploration, calibration: analysis.Calibration | None) -> None:
    """Put the image on a new axis, or back on its own. Every window keeps its channels.

    A drift correction was fitted on the old axis, and is dropped.
    """
    document = exploration.document
    move = Stretch(_axis(exploration, document.calibration), _axis(exploration, calibration))

    def moved(window: Any) -> Any:
        if isinstance(window, Combination):
            return replace(window.with_windows(moved), text="")
        if not isinstance(window, Window):
            return window
        low, high, at = move(np.array([window.low, window.high, window.position])).tolist()
        ppm = window.ppm and 1e6 * (high - low) / (high + low)
        return Window(low, high, centroid=window.centroid and at, ppm=ppm)

    for record in document.layers:
        if isinstance(ion := record.content, IonImage):
            document = document.with_layer(
                replace(record, content=IonImage(moved(ion.window), moved(ion.normalize)))
            )
    document = document.with_settings(ranked_ion=None)
    window, normalize = moved(document.window), moved(document.normalize)
    exploration.jobs.cancel(exploration, "drift")
    exploration.change(
        replace(
            document,
            calibration=calibration,
            drift=None,
            window=window,
            normalize=normalize,
            target=None,
        )
    )


def _axis(exploration: Exploration, calibration: analysis.Calibration | None) -> Array:
    return exploration.sources.image(Corrections(calibration=calibration)).mz


def references(exploration: Exploration) -> tuple[float, ...]:
    typed = exploration.document.settings.references.strip()
    lines = _SEPARATOR.sub(lambda found: found["oxygens"] or "\0", typed)
    if not (texts := list(filter(None, lines.split("\0")))):
        raise MassImageError("Type the true m/z or the formula of a reference ion first.")
    return tuple(exploration.vocabulary.parse(text).mz for text in texts)


def correct_drift(exploration: Exploration, then: Then = None) -> None:
    """Correct each pixel by the references. Windows stay at their m/z."""
    drift = references(exploration), exploration.document.settings.drift_ppm
    _correct(exploration, "drift", "Correcting the drift", then, drift=drift)


def _correct(
    exploration: Exploration, kind: str, title: str, then: Then = None, **change: Any
) -> None:
    """Change a correction, once the image that has it is ready."""
    wanted = exploration.document.corrections._replace(**change)

    def done(_: object) -> None:
        if exploration.document.corrections._replace(**change) != wanted:
            _correct(exploration, kind, title, then, **change)  # another changed meanwhile
            return
        document = replace(exploration.document, **change)
        exploration.change(document.with_settings(previews_baseline=False))
        if then is not None:
            then(exploration)

    exploration.run(kind, title, partial(exploration.sources.image, wanted), done)


def preview_baseline(exploration: Exploration, is_on: bool) -> None:
    if is_on:
        tasks.tried_baseline(exploration.document).check(exploration.sources.original.source.info)
    exploration.set(previews_baseline=is_on)


def remove_baseline(exploration: Exploration) -> None:
    baseline = tasks.tried_baseline(exploration.document)
    baseline.check(exploration.sources.original.source.info)
    _correct(exploration, "baseline", "Removing the baseline", baseline=Baseline(**vars(baseline)))


def undo_baseline(exploration: Exploration) -> None:
    _correct(exploration, "baseline", "Restoring the baseline", baseline=None)


def undo_drift(exploration: Exploration) -> None:
    exploration.jobs.cancel(exploration, "drift")
    exploration.edit(drift=None)
