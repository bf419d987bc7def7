"""Which results a document calls for, and on what each depends."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_mspix import analysis
from napari_mspix.engine.fading import divisor_of
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads.tiling import overview_level
from napari_mspix.ions import usual_isomers, usual_peaks
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import first_term
from napari_mspix.model.mz.ion import Selection
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage
from napari_mspix.peaks.detection import split_peaks
from napari_mspix.processing.baseline import RemoveBaseline
from napari_mspix.processing.drift import CorrectDrift
from napari_mspix.session import depth, planes
from napari_mspix.session.amounts import CURVES, Quantifier
from napari_mspix.session.pyramid import MAX_VIEW_CELLS
from napari_mspix.session.results import Task
from napari_mspix.work.document import (
    Content,
    CurrentIon,
    Document,
    Fitted,
    IonImage,
    MassError,
    NamedRoi,
    StoredResult,
)
from napari_mspix.work.recipes import before_axis_steps, without
from napari_mspix.work.settings import Settings
from napari_mspix.work.sources import Sources, growth_since

#: The keys of results. A layer's pixels and an ROI's spectrum go by the layer's or ROI's own key.
OVERALL, PIXEL, PEAKS = "overall", "pixel", "peaks"
NEXT, ISOTOPES, PREVIEW = "next ion", "isotopes", "baseline preview"
MOBILOGRAM = "mobilogram"
#: With more ROIs than this, only the chosen ones have their spectra plotted.
MAX_PLOTTED = 15
#: The level and the cells of it that are on the screen.
InView = Callable[[], tuple[int, Region] | None]


def plane_key(key: str, content: Content) -> Hashable:
    """Return where the pixels of a layer are found. One fit's layers are computed together."""
    return content.fit if isinstance(content, Fitted) else key


def plane_task(
    document: Document,
    sources: Sources,
    content: Content,
    in_view: InView = lambda: None,
    amounts: Quantifier | None = None,
) -> Task | None:
    """Return the task whose result is a list of `Plane`, if this content is computed."""
    image = sources.image(document.recipe)
    if isinstance(content, StoredResult):
        growth = growth_since(document, content)

        def stored(progress: Progress) -> list[planes.Plane]:
            return planes.regridded(planes.stored_planes(sources), image, growth, progress)

        return Task(("stored", growth), "Reading the stored analyses", stored)
    if isinstance(content, MassError):
        read = lambda progress: [planes.error_plane(image, content, progress)]  # noqa: E731
        return Task((content, image), "Reading the mass error", read)
    if isinstance(content, Fitted):
        fit = next(fit for fit in document.fits if fit.key == content.fit)

        growth = growth_since(document, content)

        def project(progress: Progress) -> list[planes.Plane]:
            model = sources.model(fit, stage(progress, 0, 0.5))
            found = planes.fitted_planes(model, stage(progress, 0.5, 0.9))
            return planes.regridded(found, image, growth, stage(progress, 0.9, 1))

        return Task(("fit", fit.key, growth), "Applying the fit", project)
    is_current = isinstance(content, CurrentIon) and document.window is not None
    ion = IonImage(document.window, document.normalize) if is_current else content
    if not isinstance(ion, IonImage):
        return None
    if ion == IonImage():
        image = sources.image(before_axis_steps(document.recipe))
    view, sigma = in_view(), document.settings.picture_smoothing

    def work(
        progress: Progress, show: Callable[[object], None] | None = None, ion: IonImage = ion
    ) -> list[planes.Plane]:
        last: planes.Plane | None = None

        def finished(plane: planes.Plane, progress: Progress | None = None) -> list[planes.Plane]:
            nonlocal last
            if last is not None:
                plane.pyramid.inherit(last.pyramid)
            if view is not None and view[1].size <= MAX_VIEW_CELLS:  # so that none shows blurred
                plane.pyramid.load(*view, progress)
            return [last := plane]

        sketched = None if show is None else lambda plane: show(finished(plane))
        whole = planes.ion_plane(image, ion, stage(progress, 0, 0.9), sketched, sigma)
        return finished(whole, stage(progress, 0.9, 1))

    name, sketching = planes.ion_name(image, ion), not document.settings.stacked
    is_deep = document.settings.stacked and not image.source.info.is_study
    is_deep = is_deep and depth.has_planes(image)
    if amounts and ion.window in amounts.ions and not is_deep:

        def quantified(progress: Progress) -> list[planes.Plane]:
            fit = amounts.fits(stage(progress, 0, 0.2))[ion.window or ""]
            own = IonImage(fit.window) if fit.line else ion
            (plane,) = work(stage(progress, 0.2, 1), None, own)
            return [
                replace(plane, name=fit.ion.name, ion=ion, line=fit.line) if fit.line else plane
            ]

        inputs = ion, name, image, sigma, amounts.inputs
        return Task(inputs, f"Reading {name}", quantified, live=is_current)
    if is_deep:

        def deep(progress: Progress) -> list[planes.Plane]:
            (flat,) = work(stage(progress, 0, 0.2))
            return [replace(flat, volume=depth.volume(image, ion, stage(progress, 0.2, 1)))]

        return Task((ion, name, image, sigma, "planes"), f"Reading the planes of {name}", deep)
    if is_current and (divisor := divisor_of(ion.window)) and planes.fades(document, sources):

        def fading(progress: Progress) -> list[planes.Plane]:
            (ratio,) = work(stage(progress, 0, 0.6))
            return [planes.faded(ratio, *work(stage(progress, 0.6, 1), None, IonImage(divisor)))]

        return Task((ion, name, image, sigma, "faded"), f"Reading {name}", fading, live=True)
    return Task(
        (ion, name, image, sigma), f"Reading {name}", work, live=is_current, sketching=sketching
    )


def spectrum_inputs(document: Document, image: MassImage) -> tuple[object, ...]:
    """Return the inputs that all spectra share. Each has its pixels as one more."""
    return "spectrum", image, document.settings.statistic, document.normalize


def plotted_rois(document: Document) -> list[NamedRoi]:
    if len(areas := document.areas) <= MAX_PLOTTED:
        return areas
    chosen = set(document.settings.plotted)
    return [roi for roi in areas if roi.key in chosen][:MAX_PLOTTED]


def spectrum_tasks(
    document: Document, sources: Sources, rois: Sequence[NamedRoi]
) -> dict[Hashable, Task]:
    """Return the tasks of the spectra: the whole image's, some ROIs' and the clicked pixel's."""
    image, normalize = sources.image(document.recipe), document.normalize
    statistic = document.settings.statistic

    def task(pixels: object, roi: Callable[[], Roi | None], title: str, lane: str | None) -> Task:
        def work(progress: Progress) -> Spectrum:
            return image.spectrum(roi(), statistic, normalize, progress=progress)

        inputs = *spectrum_inputs(document, image), pixels
        return Task(inputs, title, work, live=lane is not None, lane=lane)

    tasks: dict[Hashable, Task] = {OVERALL: task(None, lambda: None, "Reading the spectrum", None)}
    for roi in rois:
        pixels = partial(sources.roi, document, roi)
        tasks[roi.key] = task(geometry(document, roi), pixels, "Reading ROI spectra", "rois")
    if (pixel := document.pixel) is not None:
        tasks[PIXEL] = task(pixel, partial(Roi.pixel, *pixel), "Reading a pixel", None)
    return tasks


def plan(
    document: Document, sources: Sources, in_view: InView, amounts: Quantifier | None = None
) -> dict[Hashable, Task]:
    """Return the tasks of the layers, the spectra and the peaks."""
    tasks: dict[Hashable, Task] = {}
    for record in document.layers:
        if (task := plane_task(document, sources, record.content, in_view, amounts)) is not None:
            tasks[plane_key(record.key, record.content)] = task
    tasks |= spectrum_tasks(document, sources, plotted_rois(document))
    image, settings = sources.image(document.recipe), document.settings

    if amounts and amounts.ions:
        tasks[CURVES] = Task((CURVES, image, amounts.inputs), "Fitting the standards", amounts.fits)

    def find(progress: Progress) -> list[analysis.Peak]:
        return found_peaks(image, settings, progress)

    tasks[PEAKS] = Task((PEAKS, image, settings.snr, settings.splits_peaks), "Finding peaks", find)

    def mark(progress: Progress) -> dict[analysis.Peak, analysis.Peak]:
        first = find(stage(progress, 0, 0.2))
        return analysis.find_isotopes(image, first, progress=stage(progress, 0.2, 1))

    inputs: tuple[object, ...] = ISOTOPES, tasks[PEAKS].inputs
    is_wanted = settings.without_isotopes or settings.marks_isotopes
    tasks[ISOTOPES] = Task(inputs, "Finding isotopes", mark, automatic=is_wanted)
    if image.source.info.mobility:
        ion = over_all_mobilities(document)
        along = lambda progress: analysis.mobilogram(image, ion, progress=progress)  # noqa: E731
        tasks[MOBILOGRAM] = Task(
            (MOBILOGRAM, image, ion), "Reading the mobilogram", along, live=True
        )
    if settings.previews_baseline:
        raw = without(without(document.recipe, RemoveBaseline), CorrectDrift)
        tried = sources, raw, tried_baseline(document), document.pixel
        tasks[PREVIEW] = Task((PREVIEW, *tried), "Trying the baseline", partial(_preview, *tried))
    return tasks


def found_peaks(
    image: MassImage, settings: Settings, progress: Progress | None
) -> list[analysis.Peak]:
    """Find the peaks, and with them the usual ones, which give a list's rows their windows."""
    usual = usual_isomers(image, progress)
    if settings.snr == Settings.snr:
        return usual if settings.splits_peaks else usual_peaks(image)
    peaks = analysis.find_peaks(spectrum := image.spectrum(), snr=settings.snr, mobility=False)
    is_split = settings.splits_peaks and image.source.info.mobility
    return split_peaks(peaks, spectrum, progress) if is_split else peaks


def over_all_mobilities(document: Document) -> Selection | None:
    """Return what the mobilogram is of: the current ion or its first term, or else all ions."""
    window = None if document.window is None else first_term(document.window)
    return replace(window, mobility=None) if isinstance(window, Window) else window


def tried_baseline(document: Document) -> RemoveBaseline:
    settings = document.settings
    return RemoveBaseline(settings.baseline_method, settings.baseline_width, settings.smoothing)


def _preview(
    sources: Sources,
    recipe: Recipe,
    baseline: RemoveBaseline,
    pixel: tuple[int, int] | None,
    progress: Progress,
) -> tuple[tuple[int, int], Spectrum, Spectrum]:
    """Return a pixel, by default that with the median TIC, with its profile and its baseline."""
    image = sources.image(recipe, progress)
    baseline.check(image.source.info)
    if pixel is None:
        level = overview_level(image.shape)
        tic = image.read(level=level, progress=progress)
        cells = np.argwhere(tic != 0) if tic.any() else np.zeros((1, 2), int)
        row, column = (cells[np.argsort(tic[*cells.T])[len(cells) // 2]] << level).tolist()
        pixel = row, column
    spectrum = image.spectrum(Roi.pixel(*pixel))
    smooth, below = (rows[0] for rows in baseline.split(spectrum.intensity[None]))
    return pixel, replace(spectrum, intensity=smooth), replace(spectrum, intensity=below)


def common_peaks(found: Sequence[analysis.Peak], percent: float) -> list[analysis.Peak]:
    """Return the peaks that enough of the pixels have."""
    return [peak for peak in found if peak.share is None or peak.share >= percent / 100]


def geometry(document: Document, roi: NamedRoi) -> object:
    """Return what decides an ROI's pixels, which its name and colour do not."""
    return roi.parts or (document.layer(roi.layer).content, roi.label)
