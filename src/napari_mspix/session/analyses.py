"""Showing the mass error, fitting, comparing and ranking."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

from napari_mspix import analysis
from napari_mspix.analysis.decomposition.classes import Classes
from napari_mspix.analysis.decomposition.segments import ranked_markers
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import first_term
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage
from napari_mspix.session import measuring, planes, rois, tasks
from napari_mspix.session.correcting import references
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.ions import ION_COLORS
from napari_mspix.work.document import (
    Computed,
    Document,
    FitRecord,
    Fitted,
    LayerRecord,
    Look,
    MassError,
    NamedRoi,
)

METHODS = {"kmeans": "k-means", "ssc": "shrunken centroids", "nmf": "NMF", "pca": "PCA"}
METHODS |= {"umap": "UMAP", "lda": "the classifier"}
_CLASSIFIED = ", classified"
_CIRCULAR = (
    "segments were found from the same spectra, so the accuracy and the markers prove nothing. "
    "For those, label the classes from a stain."
)


def show_error(exploration: Exploration) -> None:
    """Show how far each pixel lies from the first reference, in the one layer for that."""
    document = exploration.document
    content = MassError(references(exploration)[0], document.settings.drift_ppm)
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
    """Find components or segments of the ticked ions.

    They replace that method's last, unless any was renamed.
    """
    settings = exploration.document.settings
    windows = exploration.listing.windows(settings.n_peaks)
    if settings.method in ("pca", "nmf") and len(windows) < settings.count:
        raise MassImageError(
            f"{settings.count} components need as many ions, but the ticks give {len(windows)}. "
            "Tick more, such as all peaks, or ask for fewer."
        )
    options: dict[str, Any] = {"scaling": settings.scaling}
    if is_shrunken := settings.method == "ssc":
        options = {"radius": settings.radius, "shrinkage": settings.shrinkage}
    function: Any = (
        analysis.shrunken_centroids if is_shrunken else getattr(analysis, settings.method)
    )
    count, options = ((), {}) if settings.method == "umap" else ((settings.count,), options)
    _start(
        exploration,
        settings.method,
        partial(function, exploration.image, windows, *count, **options),
    )


def examples(document: Document) -> list[NamedRoi]:
    """Return the ROIs that a classifier could learn from: all but those that one has painted."""
    painted = {Fitted(fit.key) for fit in document.fits if fit.method == "lda"}
    return [roi for roi in document.areas if document.layer(roi.layer).content not in painted]


def classify(exploration: Exploration) -> None:
    """Learn the classes of the chosen ROIs from the ticked ions, and paint the image with them."""
    document, image = exploration.document, exploration.image
    chosen = [roi for roi in examples(document) if roi.key not in document.settings.not_classes]
    if len(chosen) < 2:
        raise MassImageError("Draw or import an ROI for each class first, and tick two or more.")
    named = {roi.name: exploration.roi(roi) for roi in chosen}
    windows = exploration.listing.windows(document.settings.n_peaks)
    subjects = {name: text for name, text in document.subjects.items() if name in image.sections}

    def function(**options: Any) -> Classes:
        with recorded_warnings():  # they stay with the result, and are shown beside it
            found = analysis.classify(image, named, windows, subjects or None, **options)
        if any(isinstance(document.layer(roi.layer).content, Fitted) for roi in chosen):
            found.run_info["notes"].insert(0, f"{image.path}: {_CIRCULAR}")
        return found

    _start(exploration, "lda", function)


def describe_accuracy(fit: FitRecord) -> str:
    """Say how well a classifier did, and on what."""
    accuracy, held_out = fit.arrays["painted_as"].values.diagonal().mean(), fit.run_info["held_out"]
    if accuracy != accuracy:
        return "The accuracy is unknown, since a class could not be held out"
    text = f"The balanced accuracy was {accuracy:.0%}, on {fit.run_info['n_held_out']} held-out"
    flatters = " of one section, which flatters it" * (held_out == "blocks")
    chance = 1 / len(fit.run_info["classes"])
    return f"{text} {held_out}{flatters}; guessing gives {chance:.0%}"


def _start(exploration: Exploration, method: str, function: Callable[..., Any]) -> None:
    document, sources = exploration.document, exploration.sources
    options = {"normalize": document.normalize, "seed": document.settings.seed}

    def work(progress: Progress) -> tuple[Any, list[planes.Plane]]:
        model = function(progress=stage(progress, 0, 0.7), **options)
        return model, planes.fitted_planes(model, stage(progress, 0.7, 1))

    def show(answer: tuple[Any, list[planes.Plane]]) -> None:
        record = sources.record(answer[0], document)
        after = _with_fit(exploration.document, record, answer[1])
        fitted = replace(after, recipe=document.recipe)  # the bin may have changed meanwhile
        task = tasks.plane_task(fitted, sources, Fitted(record.key))
        assert task is not None
        exploration.results.offer(task.inputs, answer[1])
        exploration.change(after)

    exploration.run("fit", f"Running {METHODS[method]}", work, show)


def markers(
    exploration: Exploration, methods: Collection[str] = METHODS
) -> list[tuple[str, Selection, float]]:
    """Return the segment, window and t of each marker of the newest fit, if it has any."""
    document = exploration.document
    for fit in [fit for fit in document.fits if fit.method in methods][-1:]:
        if "statistics" in fit.arrays and document.has_spectra_of(fit):
            layers = {r.key for r in document.layers if r.content == Fitted(fit.key)}
            names = {roi.label: roi.name for roi in document.rois if roi.layer in layers}
            found = ranked_markers(fit.arrays["statistics"].values[:, : len(fit.windows)])
            ranked = ((names[k + 1], fit.windows[n], t) for k, n, t in found if k + 1 in names)
            return [(name, first_term(window), t) for name, window, t in ranked]
    return []


def compare(exploration: Exploration) -> None:
    pair = measuring.compared_rois(exploration.document)
    if pair is None or pair[0] is pair[1]:
        raise MassImageError("Draw two ROIs, and choose a different one on each side.")
    exploration.listing.windows(1)
    exploration.set(first=pair[0].key, second=pair[1].key)
    exploration.results.request(measuring.COMPARISON)


def rank(exploration: Exploration) -> None:
    if not isinstance(window := exploration.document.window, Window | str):
        raise MassImageError("Choose a single ion first: click a peak, or a row under Ions.")
    exploration.listing.windows(1)
    exploration.set(ranked_ion=window)
    exploration.results.request(measuring.RANKING)


def show_component(exploration: Exploration, key: str) -> None:
    """Show one component by itself."""
    exploration.change(_uncovered(exploration.document).with_look(key, visible=True))


def build_index(exploration: Exploration) -> None:
    image = exploration.image
    work = lambda progress: image.build_index(progress=progress)  # noqa: E731
    exploration.run("index", "Building the ion index", work, lambda _: exploration.refresh())


def _uncovered(document: Document) -> Document:
    for record in document.layers:
        if isinstance(record.content, Computed):
            document = document.with_look(record.key, visible=False)
    return document


def _with_fit(document: Document, fit: FitRecord, found: list[planes.Plane]) -> Document:
    for old in (old for old in document.fits if old.method == fit.method):
        layers = [
            r for r in document.layers if isinstance(r.content, Fitted) and r.content.fit == old.key
        ]
        names = [roi.name for record in layers for roi in rois.of_layer(document, record.key)]
        if not any(r.look.name for r in layers) and all(
            re.fullmatch(rf"Segment \d+|.*{_CLASSIFIED}", n) for n in names
        ):
            document = document.without_layers({record.key for record in layers})
    document = replace(document, fits=(*document.fits, fit))
    if not fit.has_segments:
        # Additive components would be lost in the other images.
        document = _uncovered(document)
        for number, plane in enumerate(found):
            look = Look(color=ION_COLORS[number % len(ION_COLORS)], blending="additive")
            if fit.method == "pca":  # scores have signs, so they cannot be added in colour
                ends = plane.pyramid.limits(plane.pyramid.coarsest, document.settings.percentile)
                reach = max(-ends[0], ends[1])
                look = Look(
                    color="coolwarm", visible=not number, limits=(-reach, reach), fixed=True
                )
            elif fit.method == "umap":
                look = replace(look, limits=(0.0, 1.0), fixed=True)
            document = document.with_layer(LayerRecord(Fitted(fit.key, number), look))
        return document
    for record in document.layers:
        if isinstance(record.content, Fitted) and record.content.number is None:
            document = document.with_look(record.key, visible=False)
    record, used = LayerRecord(Fitted(fit.key), Look(opacity=0.9)), [r.color for r in document.rois]
    if fit.method == "lda":
        taught = {roi.name: roi.color for roi in document.rois}
        painted = (
            NamedRoi(name + _CLASSIFIED, taught.get(name, "#808080"), record.key, label=label)
            for label, name in enumerate(fit.run_info["classes"], 1)
        )
        look = Look(color="magma", visible=False, limits=(0.0, 1.0), fixed=True)
        document = document.with_layer(record).with_layer(LayerRecord(Fitted(fit.key, 1), look))
        return rois.with_rois(document, record.key, painted)
    colors: dict[int, str] = {}
    for label in range(1, (found[0].n_labels or 0) + 1):
        colors[label] = rois.next_color([*used, *colors.values()])
    return rois.with_labels(document.with_layer(record), record.key, colors, "Segment")
