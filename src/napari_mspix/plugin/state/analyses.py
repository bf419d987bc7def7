"""Calibrating, correcting drift, fitting, comparing and ranking."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_mspix import analysis
from napari_mspix.analysis.peaks.detection import strongest
from napari_mspix.engine.moves import Stretch
from napari_mspix.model.combination import Combination
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage
from napari_mspix.model.window import Window
from napari_mspix.plugin.state import planes, rois, tasks
from napari_mspix.plugin.state.exploration import Exploration
from napari_mspix.plugin.state.ions import ION_COLORS
from napari_mspix.work.document import (
    Computed,
    Document,
    FitRecord,
    Fitted,
    Ion,
    LayerRecord,
    Look,
    MassError,
)

METHODS = {"kmeans": "k-means", "nmf": "NMF", "pca": "PCA"}
#: A comma between digits is a decimal comma, unless there are decimal points too.
_SEPARATOR = re.compile(r"\s*;\s*|,\s+|(?<=\d)\s+(?=\d+[.,]\d)|(?<=\d),(?=\d+\.\d)")


def add_known_peak(exploration: Exploration, text: str) -> None:
    """Say which ion the chosen peak is."""
    document, sources = exploration.document, exploration.sources
    if not isinstance(window := document.window, Window):
        raise MassImageError("Click a peak in the explorer first.")
    target, inside = analysis.parse_mz(text), [p for p in exploration.peaks if p.mz in window]
    found = strongest(inside)[0].mz if inside else window.center
    back = Stretch(sources.image(document.calibration).mz, sources.original.mz)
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
    document, sources = exploration.document, exploration.sources
    move = Stretch(sources.image(document.calibration).mz, sources.image(calibration).mz)

    def moved(window: Any) -> Any:
        if isinstance(window, Combination):
            return replace(window.with_windows(moved), text="")
        if not isinstance(window, Window):
            return window
        low, high, at = move(np.array([window.low, window.high, window.position])).tolist()
        ppm = window.ppm and 1e6 * (high - low) / (high + low)
        return Window(low, high, centroid=window.centroid and at, ppm=ppm)

    for record in document.layers:
        if isinstance(ion := record.content, Ion):
            document = document.with_layer(
                replace(record, content=Ion(moved(ion.window), moved(ion.normalize)))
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


def references(document: Document) -> tuple[float, ...]:
    texts = list(filter(None, _SEPARATOR.split(document.settings.references.strip())))
    if not texts:
        raise MassImageError("Type the true m/z or the formula of a reference ion first.")
    return tuple(analysis.parse_mz(text).mz for text in texts)


def correct_drift(exploration: Exploration) -> None:
    """Correct each pixel by the references. Windows stay at their m/z."""
    document = exploration.document
    drift = references(document), document.settings.drift_ppm
    work = partial(exploration.sources.image, document.calibration, drift)
    exploration.run("drift", "Correcting the drift", work, lambda _: exploration.edit(drift=drift))


def undo_drift(exploration: Exploration) -> None:
    exploration.jobs.cancel(exploration, "drift")
    exploration.edit(drift=None)


def show_error(exploration: Exploration) -> None:
    """Show how far each pixel lies from the first reference, in the one layer for that."""
    document = exploration.document
    content = MassError(references(document)[0], document.settings.drift_ppm)
    task = tasks.plane_task(document, exploration.sources, content)
    assert task is not None

    def show(found: list[planes.Plane]) -> None:
        now = exploration.document
        record = now.first(MassError) or LayerRecord(content, Look(color="coolwarm"))
        look = replace(record.look, visible=True, limits=(-content.ppm, content.ppm), fixed=True)
        exploration.results.offer(task.inputs, found)
        exploration.change(_uncovered(now).with_layer(replace(record, content=content, look=look)))

    exploration.run("error", task.title, task.work, show)


def fit(exploration: Exploration) -> None:
    """Find components or segments. They replace that method's last, unless any was renamed."""
    document, sources, settings = (
        exploration.document,
        exploration.sources,
        exploration.document.settings,
    )
    function = partial(
        getattr(analysis, settings.method),
        exploration.image,
        exploration.peak_windows(settings.n_peaks),
        settings.count,
        normalize="tic" if settings.by_tic else None,
        scaling=settings.scaling,
        seed=settings.seed,
    )

    def work(progress: Progress) -> tuple[Any, list[planes.Plane]]:
        model = function(progress=stage(progress, 0, 0.7))
        return model, planes.fitted_planes(model, stage(progress, 0.7, 1))

    def show(answer: tuple[Any, list[planes.Plane]]) -> None:
        record = sources.record(answer[0], document)
        after = _with_fit(exploration.document, record, settings.count)
        task = tasks.plane_task(after, sources, Fitted(record.key))
        assert task is not None
        exploration.results.offer(task.inputs, answer[1])
        exploration.change(after)

    exploration.run("fit", f"Running {METHODS[settings.method]}", work, show)


def compare(exploration: Exploration) -> None:
    pair = tasks.compared(exploration.document)
    if pair is None or pair[0] is pair[1]:
        raise MassImageError("Draw two ROIs, and choose a different one on each side.")
    exploration.peak_windows(1)
    exploration.set(first=pair[0].key, second=pair[1].key)
    exploration.results.request(tasks.COMPARISON)


def rank(exploration: Exploration) -> None:
    if not isinstance(window := exploration.document.window, Window | str):
        raise MassImageError("Choose a single ion in the explorer first.")
    exploration.peak_windows(1)
    exploration.set(ranked_ion=window)
    exploration.results.request(tasks.RANKING)


def build_index(exploration: Exploration) -> None:
    image = exploration.image
    work = lambda progress: image.build_index(progress=progress)  # noqa: E731
    exploration.run("index", "Building the ion index", work, lambda _: exploration.refresh())


def _uncovered(document: Document) -> Document:
    for record in document.layers:
        if isinstance(record.content, Computed):
            document = document.with_look(record.key, visible=False)
    return document


def _with_fit(document: Document, fit: FitRecord, count: int) -> Document:
    for old in (old for old in document.fits if old.method == fit.method):
        layers = [
            r for r in document.layers if isinstance(r.content, Fitted) and r.content.fit == old.key
        ]
        names = [roi.name for record in layers for roi in rois.of_layer(document, record.key)]
        if not any(r.look.name for r in layers) and all(
            re.fullmatch(r"Segment \d+", n) for n in names
        ):
            document = document.without_layers({record.key for record in layers})
    document = replace(document, fits=(*document.fits, fit))
    if fit.method != "kmeans":
        # Additive components would be lost in the other images.
        document = _uncovered(document)
        for number in range(count):
            look = Look(color=ION_COLORS[number % len(ION_COLORS)], blending="additive")
            document = document.with_layer(LayerRecord(Fitted(fit.key, number), look))
        return document
    for record in document.layers:
        if isinstance(record.content, Fitted) and record.content.number is None:
            document = document.with_look(record.key, visible=False)
    record, used = LayerRecord(Fitted(fit.key), Look(opacity=0.9)), [r.color for r in document.rois]
    colors: dict[int, str] = {}
    for label in range(1, count + 1):
        colors[label] = rois.next_color([*used, *colors.values()])
    return rois.with_labels(document.with_layer(record), record.key, colors, "Segment")
