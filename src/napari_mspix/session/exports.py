"""What the Export and Save buttons write. Each goes by the document as it is when asked.

A function here returns the work, for `Workspace.write`, or raises if there is nothing to write.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

from napari_mspix import analysis
from napari_mspix.exports import data_frames, pictures, spreadsheets
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.formats import writing
from napari_mspix.formats.massvision.rois import write_rois
from napari_mspix.formats.shared.staging import staged
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.session import analyses, listing, measuring, scripts, tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.figures import DocumentFigure
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs
from napari_mspix.work import storage
from napari_mspix.work.document import Document, Fitted, IonImage, NamedRoi, Work, distinct_name
from napari_mspix.work.sources import Sources

Write: TypeAlias = Callable[[Path, Progress], object]


def spectrum_names(document: Document) -> dict[str, str]:
    """Return the name of each measured spectrum, by the key of its result."""
    names = {tasks.OVERALL: "Whole image"}
    for roi in document.areas:
        names[roi.key] = distinct_name(roi.name, names.values())
    if document.pixel is not None:
        names[tasks.PIXEL] = distinct_name("Pixel {}, {}".format(*document.pixel), names.values())
    return names


def spectra(exploration: Exploration) -> Write:
    """The plot's spectra as CSV. Any that is not there yet is read first."""
    names = spectrum_names(exploration.document)
    planned = tasks.spectrum_tasks(exploration.document, exploration.sources)
    known = {key: exploration.results.get(key) for key in names}

    def write(path: Path, progress: Progress) -> None:
        found = {}
        for done, (key, name) in enumerate(names.items()):
            part = stage(progress, done / len(names), (done + 1) / len(names))
            found[name] = known[key] or planned[key].work(part)
        spreadsheets.save_spectra(found, path, overwrite=True)

    return write


def loadings(name: str, spectrum: Spectrum) -> Write:
    return lambda path, _: spreadsheets.save_spectra({name: spectrum}, path, overwrite=True)


def peak_rows(exploration: Exploration) -> list[tuple[Any, ...]]:
    """Return each peak's m/z, strength, signal to noise, names, error in ppm, share and series."""
    isotopes = exploration.results.get(tasks.ISOTOPES) or {}
    matches: dict[analysis.Peak, list[analysis.Match]] = {}
    for match in sorted(exploration.matches, key=lambda match: abs(match.error_ppm)):
        matches.setdefault(match.peak, []).append(match)
    rows = []
    for peak in exploration.peaks:
        found, snr = matches.get(peak, []), peak.snr if peak.snr < math.inf else None
        names = "; ".join(match.target.label for match in found)
        error, first = found[0].error_ppm if found else None, isotopes.get(peak)
        series = "" if first is None else f"M+{peak.mz - first.mz:.0f} of {first.mz:.4f}"
        rows.append((peak.mz, peak.strength, snr, names, error, peak.share, series))
    return rows


def peak_table(exploration: Exploration) -> Write:
    exploration.peak_windows(1)
    header = [exploration.image.axis.label, "area", "S/N", "name", "error (ppm)", "low", "high"]
    rows = [
        (
            peak.mz,
            peak.area,
            *row[2:5],
            peak.window.low,
            peak.window.high,
            peak.strength,
            peak.share,
        )
        for row, peak in zip(peak_rows(exploration), exploration.peaks, strict=True)
    ]
    peaks, known = exploration.peaks, exploration.results.get(tasks.ISOTOPES)
    planned = tasks.plan(exploration.document, exploration.sources, None, lambda: None)

    def write(path: Path, progress: Progress) -> None:
        isotopes = planned[tasks.ISOTOPES].work(progress) if known is None else known
        firsts = (isotopes[peak].mz if peak in isotopes else None for peak in peaks)
        whole = [(*row, first) for row, first in zip(rows, firsts, strict=True)]
        _table([*header, "strength", "share of pixels", "isotope of"], whole)(path, progress)

    return write


def hits(exploration: Exploration) -> Write:
    """The hits that pass the chosen FDR, with their rivals."""
    if (found := exploration.document.annotated) is None:
        raise MassImageError("There are no hits yet; press Run.")
    passing = found.passing(exploration.document.settings.fdr)
    return lambda path, _: data_frames.save_table(found.table(passing, True), path, overwrite=True)


def markers(exploration: Exploration) -> Write:
    if not (found := analyses.markers(exploration)):
        raise MassImageError("There are no markers; run shrunken centroids first.")
    axis = exploration.image.axis
    rows = [(name, axis.position(w), exploration.name_of(w) or "", t) for name, w, t in found]
    return _table(["segment", axis.label, "name", "t"], rows)


def peak_images(exploration: Exploration) -> Write:
    image, windows, by = (
        exploration.image,
        exploration.peak_windows(),
        exploration.document.normalize,
    )
    names = [
        (exploration.name_of(window) or IonImage(window).label(image.axis.kind))
        + describe_normalizer(by)
        for window in windows
    ]
    stack, size = image.ion_images(windows, normalize=by), image.pixel_size_um
    return _writing(partial(pictures.save_image, stack, pixel_size_um=size, names=names))


def mass_image(exploration: Exploration, rois: Sequence[NamedRoi] = (), **options: Any) -> Write:
    """The image, or its pixels in some ROIs. `options` are those of `napari_mspix.write`."""
    roi = Roi.union(map(exploration.roi, rois)) if rois else None
    return _writing(partial(writing.write, exploration.image, roi=roi, **options))


def roi_table(exploration: Exploration, rois: Sequence[NamedRoi], **options: Any) -> Write:
    named = {roi.name: exploration.roi(roi) for roi in rois}
    return _writing(partial(write_rois, exploration.image, named, **options))


def geojson(exploration: Exploration, rois: Sequence[NamedRoi]) -> Write:
    """ROIs as QuPath annotations, in the pixels of the aligned picture if there is one."""
    shape, alignment = exploration.image.shape, exploration.document.alignment
    pixels = [exploration.roi(roi) for roi in rois]

    def write(path: Path, progress: Progress) -> None:
        shapes = []
        for done, (roi, inside) in enumerate(zip(rois, pixels, strict=True)):
            report(progress, done, len(rois))
            shapes += roi.shapes or outline_shapes(inside, shape, roi.name, roi.color)
        affine = None if alignment is None else alignment.affine
        analysis.write_geojson(shapes, path, affine=affine, overwrite=True)

    return write


def comparison(exploration: Exploration) -> Write:
    result, pair = exploration.results.get(tasks.COMPARISON), tasks.compared(exploration.document)
    if result is None or pair is None:
        raise MassImageError("There is no comparison of these ROIs yet; press Compare.")
    table, by = result[0], describe_normalizer(exploration.document.normalize)
    header = [
        "m/z",
        "window",
        *(f"mean {roi.name}{by}" for roi in pair),
        "log2 fold change",
        "ROC AUC",
    ]
    figures = (table.mean_first, table.mean_second, table.log2_fold_change, table.auc)
    names = [exploration.name_of(window) or "" for window in table.windows]
    columns = (table.mz.tolist(), map(str, table.windows), *(f.tolist() for f in figures), names)
    return _table([*header, "name"], list(zip(*columns, strict=True)))


def measurements(exploration: Exploration, form: Literal["long", "wide", "groups"]) -> Write:
    """The ROI table, or the comparison of its groups in every ROI."""
    if (measured := exploration.results.get(measuring.TABLE)) is None:
        raise MassImageError("The table is not ready yet.")
    groups = exploration.document.ordered_groups(exploration.image.sections)
    table = measuring.to_save(measured, groups, form == "groups")
    return lambda path, _: data_frames.save_table(table, path, wide=form == "wide", overwrite=True)


def profile(exploration: Exploration) -> Write:
    if (measured := exploration.results.get(measuring.PROFILE)) is None:
        raise MassImageError("There is no profile yet; choose an ion, and draw a line.")
    return lambda path, _: data_frames.save_table(measured.table, path, overwrite=True)


def figure(exploration: Exploration, colors: Callable[[str], Any]) -> DocumentFigure:
    document = exploration.document
    ions = exploration.current_ion, exploration.listed_ions(listing.of_figure(document))
    return DocumentFigure(document, exploration.sources, *ions, colors)


def methods(exploration: Exploration) -> Write:
    given = Outputs(exploration.document, exploration.sources)
    return lambda path, _: _save_text(methods_text(given), path)


def script(exploration: Exploration, colors: Callable[[str], Any]) -> Write:
    """The script and, beside it, saved work with any ROIs that are too long to spell out."""
    given = Outputs(exploration.document, exploration.sources)

    def write(path: Path, _: Progress) -> None:
        work = path.with_name(f"{path.stem}-rois{storage.WORK_SUFFIX}")
        text = scripts.script_text(given, colors, work)
        if scripts.needs_work(given.document):
            storage.write_work(Work((given.sources.signed(given.document),)), work, overwrite=True)
        _save_text(text, path)

    return write


def _save_text(text: str, path: Path) -> None:
    with staged(path, overwrite=True) as file:
        file.write_text(text, encoding="utf-8")


def pixel_table(exploration: Exploration) -> Write:
    """The listed ions of every sampled pixel, with its ROIs and segment, as AnnData."""
    ions = [ion for ion in exploration.listed_ions() if not isinstance(ion.window, Combination)]
    if not ions:
        raise MassImageError("There are no ions to write yet.")
    labels = pixel_labels(exploration.document, exploration.sources)
    return _writing(partial(writing.write, exploration.image, peaks=ions, **labels))


def pixel_labels(document: Document, sources: Sources) -> dict[str, Any]:
    """Return the ``rois`` and the ``segments`` of AnnData: those of the newest segmentation."""
    fitted = [
        r.layer for r in document.areas if isinstance(document.layer(r.layer).content, Fitted)
    ]
    labels: dict[str, dict[str, Roi]] = {"rois": {}, "segments": {}}
    for roi in document.areas:
        kind = "segments" if roi.layer in fitted[-1:] else "rois"
        labels[kind][roi.name] = sources.roi(document, roi)
    return labels


def fits(exploration: Exploration) -> Write:
    """The components and segments that were fitted on the present axis, as an OpenMSI file."""
    document, named = exploration.document, dict[str, Any]()
    for fit in document.fits:
        if fit.recipe == document.recipe:
            named[distinct_name(analyses.METHODS[fit.method], named)] = exploration.sources.model(
                fit
            )
    if not named:
        raise MassImageError("Nothing has been fitted on the present axis; press Run first.")
    return _writing(partial(analysis.save_analysis, named))


def _writing(function: Callable[..., object]) -> Write:
    return lambda path, progress: function(path, overwrite=True, progress=progress)


def _table(header: list[str], rows: list[tuple[Any, ...]]) -> Write:
    return lambda path, _: spreadsheets.save_rows(header, rows, path, overwrite=True)
