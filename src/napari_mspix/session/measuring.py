"""The tasks that measure ions in ROIs: tables, comparisons, rankings and line profiles."""

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from napari_mspix import analysis
from napari_mspix.analysis.background import ENRICHMENT, enrichment, sums_beside
from napari_mspix.analysis.statistics.roi_tables import WHOLE, RoiFigures
from napari_mspix.analysis.tissue.scores import score_tissue
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.description import curve_notes, describe_values
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import recorded_warnings, repeat_warning, warn
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Ion, Normalize, Selection, Shown
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.session import depth, tasks
from napari_mspix.session.amounts import Quantifier
from napari_mspix.session.isotopes import IsotopeRatio
from napari_mspix.session.listing import Listing
from napari_mspix.session.results import Task
from napari_mspix.work.cutting import slides_of
from napari_mspix.work.document import (
    Document,
    IonImage,
    LayerRecord,
    NamedRoi,
    distinct_name,
)
from napari_mspix.work.sources import Sources

TABLE, DOTS, PROFILE, SIZES = "table", "dots", "profile", "sizes"
COMPARISON, RANKING = "comparison", "ranking"
SCORES, CHECK, BACKGROUND = "tissue scores", "check", "background"
ISOTOPE_TABLE = "isotope table"
DEPTH = "depth profile"
MAX_COMPARED, MAX_CURVES = 1000, 12
#: The last counts, so that a change of one ROI among thousands counts only that.
_counted = weakref.WeakKeyDictionary[MassImage, dict[str, tuple[object, int]]]()


@dataclass(frozen=True, eq=False)
class Measured:
    """The ROI table. It has rows only where an ROI has pixels."""

    figures: RoiFigures
    #: As they are listed. Those of the `figures` may be their amounts.
    ions: Sequence[Ion]

    @cached_property
    def table(self) -> DataFrame:
        return self.figures.table(empty_rows=False)


class Profile(NamedTuple):
    """A line profile, and the ions of its columns."""

    table: DataFrame
    ions: Sequence[Ion]


def plan(document: Document, sources: Sources, listing: Listing) -> dict[Hashable, Task]:
    image, by = sources.image(document.recipe), document.normalize
    listed, current = listing.ions(), listing.current(document)
    amounts = Quantifier.of(document, sources, listing)
    labelled = {roi.layer for roi in document.areas if not roi.parts}
    labels = [record.content for record in document.layers if record.key in labelled]
    tissue = document.tissue and document.tissue.labels
    rois = [(roi.name, roi.parts or (roi.layer, roi.label)) for roi in document.areas], labels

    def table(key: str, ions: list[Ion]) -> Task:
        def work(progress: Progress) -> Measured:
            from scipy import stats  # noqa: F401 (groups are compared on the main thread)

            for doubt in (doubts := listing.doubts.get(listing.source, ()) if key == TABLE else ()):
                repeat_warning(doubt)
            with recorded_warnings() as said:
                measured = measure(amounts, ions, progress, doubts)
            notes = tuple(measured.figures.attrs["notes"])  # the table's panels show these
            for text in (text for text in said if not text.endswith(notes)):
                repeat_warning(text)
            return measured

        what = [(ion.name, ion.window) for ion in ions], amounts.inputs
        return Task(
            (TABLE, image, by, rois, tissue, what), f"Reading the {key}", work, automatic=False
        )

    found: dict[Hashable, Task] = {TABLE: table(TABLE, listed)} if listed else {}
    if current is not None:
        found[DOTS] = table(DOTS, [current])
    found |= _rankings(document, sources, listing) | _checks(document, sources, listing)
    if document.settings.isotopes and (
        ratio := IsotopeRatio.of(document, listed, roi_names(document))
    ):
        asked, work = (
            (ISOTOPE_TABLE, image, rois, tissue, ratio[:3], ratio.cells),
            partial(ratio.table, document, sources),
        )
        found[ISOTOPE_TABLE] = Task(asked, "Reading the isotope ratios", work, automatic=False)
    if len(document.areas) > tasks.MAX_PLOTTED:
        count = partial(_count_pixels, document, sources)
        found[SIZES] = Task((SIZES, image, rois), "Measuring the ROIs", count)
    if depth.has_planes(image) and listed:

        def profile(progress: Progress) -> DataFrame:
            named = _table_rois(document, sources)
            return analysis.depth_profile(image, named, listed, progress=progress)

        wanted = DEPTH, image, rois, tissue, [(ion.name, ion.window) for ion in listed]
        found[DEPTH] = Task(wanted, "Reading the depth profile", profile, automatic=False)
    if (line := chosen_line(document)) is not None:
        curves, width = profile_ions(listing, document), document.settings.line_width

        def follow(progress: Progress) -> Profile:
            own = [(amounts.quantified(ion), normalize) for ion, normalize in curves]
            found = _profile(image, own, line.parts[0].vertices, width, progress)
            return found._replace(ions=[ion for ion, _ in curves])

        shown = tuple((ion.name, ion.window, normalize) for ion, normalize in curves)
        if curves:
            inputs = PROFILE, image, line.parts[0], width, shown, amounts.inputs
            found[PROFILE] = Task(inputs, "Reading the line profile", follow, live=True)
    return found


def scores_task(image: MassImage) -> Task:
    return Task(
        (SCORES, image), "Finding the tissue", partial(score_tissue, image), automatic=False
    )


def _checks(document: Document, sources: Sources, listing: Listing) -> dict[Hashable, Task]:
    image, labels = listing.image, document.tissue and document.tissue.labels

    def check(progress: Progress) -> DataFrame:
        with recorded_warnings():  # its notes have them
            return checked(document, sources, progress)

    def sort_out(progress: Progress) -> dict[Selection, bool]:
        """Return whether each peak lies off the tissue, where that can be told."""
        windows, roi = listing.peak_windows(), document.tissue_roi
        slides = list(slides_of(image)) if document.cut_by else []
        slides = slides or [(image, sources.roi(document, roi)) for roi in filter(None, [roi])]
        sums = [np.zeros((2, len(windows)))]
        for done, (slide, tissue) in enumerate(slides):
            names, part = (
                slide.axis.names or (),
                stage(progress, done / len(slides), (done + 1) / len(slides)),
            )
            if slide.axis.kind == image.axis.kind and all(
                w in names for w in windows if isinstance(w, str)
            ):
                sums.append(sums_beside(slide, tissue, list(windows), part))
        pairs = zip(windows, enrichment(sums).tolist(), strict=True)
        return {window: ratio < ENRICHMENT for window, ratio in pairs if ratio == ratio}

    found: dict[Hashable, Task] = {
        SCORES: scores_task(image),
        CHECK: Task((CHECK, image, labels), "Checking the sections", check, automatic=False),
    }
    if (labels or document.cut_by) and listing.peaks:
        inputs = BACKGROUND, image, labels, listing.peaks
        found[BACKGROUND] = Task(
            inputs, "Finding the peaks off the tissue", sort_out, automatic=False
        )
    return found


def checked(document: Document, sources: Sources, progress: Progress | None) -> DataFrame:
    """Return `check_study` for the document's own tissue, if it has any."""
    image, rois = sources.image(document.recipe), None
    if (roi := document.tissue_roi) or document.cut_by:
        rois = {"tissue": sources.roi(document, roi) if roi else Roi.rectangle((0, 0), image.shape)}
    return analysis.check_study(image, rois, progress=progress)


def _rankings(document: Document, sources: Sources, listing: Listing) -> dict[Hashable, Task]:
    image, settings, by = listing.image, document.settings, document.normalize
    ticked = listing.peaks if listing.source == "peaks" else [ion.window for ion in listing.ions()]
    shared, found = (image, by, ticked), dict[Hashable, Task]()

    def compare(progress: Progress) -> tuple[analysis.Comparison, list[Spectrum]]:
        first, second = (sources.roi(document, roi) for roi in pair or ())
        windows, most = listing.windows(MAX_COMPARED), stage(progress, 0, 0.8)
        table = analysis.compare_rois(image, first, second, windows, normalize=by, progress=most)
        last = stage(progress, 0.8, 1)
        return table, [image.spectrum(roi, "mean", by, progress=last) for roi in (first, second)]

    def rank(progress: Progress) -> list[tuple[Shown, float]]:
        assert settings.ranked_ion is not None
        windows, options = listing.windows(settings.n_ranked), (settings.metric, settings.level)
        scores = analysis.colocalization(
            image, settings.ranked_ion, windows, *options, normalize=by, progress=progress
        )
        return [(windows[k], float(scores[k])) for k in np.argsort(-scores, kind="stable")]

    if (pair := compared_rois(document)) is not None:
        inputs = COMPARISON, shared, *(tasks.geometry(document, roi) for roi in pair)
        found[COMPARISON] = Task(inputs, "Comparing ROIs", compare, automatic=False)
    if settings.ranked_ion is not None:
        options = settings.ranked_ion, settings.metric, settings.level, settings.n_ranked
        found[RANKING] = Task((RANKING, shared, options), "Ranking ions", rank, automatic=False)
    return found


def _count_pixels(
    document: Document, sources: Sources, progress: Progress
) -> dict[str, tuple[object, int]]:
    """Return, by key, what decides each ROI's pixels and how many of those were measured."""
    image, found = sources.image(document.recipe), {}
    known = _counted.get(image, {})
    for done, named in enumerate(document.areas):
        report(progress, done, len(document.areas))
        geometry, count = known.get(named.key, (None, 0))
        if geometry != tasks.geometry(document, named):
            pieces = (roi := sources.roi(document, named)).pieces(roi.extent(image.shape))
            count = sum(int((mask & image.source.sampled(box)).sum()) for box, mask in pieces)
        found[named.key] = tasks.geometry(document, named), count
    _counted[image] = found
    return found


def compared_rois(document: Document) -> tuple[NamedRoi, NamedRoi] | None:
    """Return the two ROIs to compare: those chosen or, failing that, the first others."""
    areas, chosen = document.areas, (document.settings.first, document.settings.second)
    if len(areas) < 2:
        return None
    first, second = (key and next((r for r in areas if r.key == key), None) for key in chosen)
    first = first or next(roi for roi in areas if roi is not second)
    return first, second or next(roi for roi in areas if roi is not first)


def roi_names(document: Document) -> dict[str, NamedRoi | None]:
    """Return the ROIs of a table by name. The first is the tissue, or else each whole section."""
    tissue = document.tissue_roi
    names: dict[str, NamedRoi | None] = {tissue.name if tissue else WHOLE: tissue}
    for roi in document.areas:
        names[distinct_name(roi.name, names)] = roi
    return names


def chosen_line(document: Document) -> NamedRoi | None:
    """Return the line to draw a profile along: the chosen one, or else the newest."""
    chosen = (roi for roi in document.lines if roi.key == document.settings.line)
    return next(chosen, document.lines[-1] if document.lines else None)


def measure(
    amounts: Quantifier,
    ions: list[Ion],
    progress: Progress | None,
    doubts: Sequence[str] = (),
) -> Measured:
    """`doubts` are the warnings that giving the ions their windows gave."""
    document, own = amounts.document, [amounts.quantified(ion) for ion in ions]
    rois = _table_rois(document, amounts.sources)
    figures = RoiFigures.checked(amounts.image, rois, own, document.normalize, progress)
    for fault in (faults := amounts.faults(ions)):
        warn("The standards", fault)
    figures.attrs["notes"] += faults
    figures.attrs["warnings"] += doubts
    return Measured(figures, ions)


def _table_rois(document: Document, sources: Sources) -> dict[str, Roi]:
    whole = Roi.rectangle((0, 0), sources.image(document.recipe).shape)
    named = roi_names(document).items()
    return {name: whole if roi is None else sources.roi(document, roi) for name, roi in named}


def profile_ions(listing: Listing, document: Document) -> list[tuple[Ion, Normalize]]:
    """Return the ions of a line profile, each as it is normalised.

    They are the ticked ones, or the kept ones if those are too many, and then the current one.
    """
    ticked, current = listing.ions(), listing.current(document)
    if listing.source == "peaks" or len(ticked) > MAX_CURVES:
        ticked = listing.ions("kept")
    if current is not None and all(current.window != ion.window for ion in ticked):
        ticked = [*ticked, current]
    return [(ion, layer_of(document, ion)[1]) for ion in ticked]


def layer_of(document: Document, ion: Ion) -> tuple[LayerRecord | None, Normalize]:
    """Return an ion's layer if it was kept, and what its picture is divided by."""
    for record in document.kept:
        if isinstance(kept := record.content, IonImage) and kept.window == ion.window:
            return record, kept.normalize
    return None, document.normalize


def _profile(
    image: MassImage,
    curves: list[tuple[Ion, Normalize]],
    vertices: Sequence[Sequence[float]],
    width: int,
    progress: Progress,
) -> Profile:
    table: DataFrame | None = None
    for done, (ion, by) in enumerate(curves):
        part = stage(progress, done / len(curves), (done + 1) / len(curves))
        found = analysis.line_profile(image, [ion], vertices, width, by, progress=part)
        table = found[["distance"]] if table is None else table
        name = ion.name + describe_values(ion.window, by)
        table.insert(done + 1, name, found.iloc[:, 1], allow_duplicates=True)
        table.attrs = {"unit": found.attrs["unit"], "notes": curve_notes(i for i, _ in curves)}
    return Profile(table, [ion for ion, _ in curves])
