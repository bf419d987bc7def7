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
from napari_mspix.exports.description import curve_notes, describe_normalizer, describe_values
from napari_mspix.formats import writing
from napari_mspix.formats.massvision.rois import write_rois
from napari_mspix.formats.shared.staging import staged
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Ion, Selection
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, stage
from napari_mspix.session import analyses, cells, measuring, scripts, tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.figures import DocumentFigure
from napari_mspix.session.ion_table import side_of
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs
from napari_mspix.work import storage
from napari_mspix.work.document import Document, Fitted, IonImage, NamedRoi, Work, distinct_name
from napari_mspix.work.sources import Sources

Write: TypeAlias = Callable[[Path, Progress], object]


def spectrum_names(document: Document, rois: Sequence[NamedRoi] | None = None) -> dict[str, str]:
    """Return the name of each spectrum, by the key of its result; by default of those plotted."""
    names, taken = {tasks.OVERALL: "Whole image"}, {"Whole image"}
    for roi in tasks.plotted_rois(document) if rois is None else rois:
        names[roi.key] = name = distinct_name(roi.name, taken)
        taken.add(name)
    if document.pixel is not None:
        names[tasks.PIXEL] = distinct_name("Pixel {}, {}".format(*document.pixel), names.values())
    return names


def spectra(exploration: Exploration) -> Write:
    """The spectra of the image and of all ROIs as CSV. Any that is not there yet is read first."""
    document = exploration.document
    names = spectrum_names(document, document.areas)
    planned = tasks.spectrum_tasks(document, exploration.sources, document.areas)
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


def peak_table(exploration: Exploration) -> Write:
    """Each peak, with the names that lie on it and the error of the nearest."""
    peak_windows(exploration)
    matches: dict[analysis.Peak, list[analysis.Match]] = {}
    for match in sorted(exploration.listing.matches(), key=lambda match: abs(match.error_ppm)):
        matches.setdefault(match.peak, []).append(match)
    header, rows = [exploration.image.axis.label, "area", "S/N", "name", "error (ppm)"], []
    for peak in (peaks := exploration.peaks):
        found, snr = matches.get(peak, []), peak.snr if peak.snr < math.inf else None
        names = "; ".join(match.target.label for match in found)
        is_typed = found and found[0].target.span == peak.window
        error = found[0].error_ppm if found and not is_typed else None
        figures = peak.window.low, peak.window.high, peak.strength, peak.share
        rows.append((peak.mz, peak.area, snr, names, error, *figures))
    known = exploration.results.get(tasks.ISOTOPES)
    planned = tasks.plan(exploration.document, exploration.sources, lambda: None)
    planned |= measuring.plan(
        exploration.document, exploration.sources, listing := exploration.listing
    )

    def write(path: Path, progress: Progress) -> None:
        isotopes = planned[tasks.ISOTOPES].work(progress) if known is None else known
        firsts = (isotopes[peak].mz if peak in isotopes else None for peak in peaks)
        whole: list[tuple[Any, ...]] = [
            (*row, first) for row, first in zip(rows, firsts, strict=True)
        ]
        titles = [*header, "low", "high", "strength", "share of pixels", "isotope of"]
        if listing.image.source.info.mobility:
            titles += ["1/K0", "CCS (Å², one charge)", "1/K0 low", "1/K0 high"]
            whole = [
                (*row, peak.mobility, peak.ccs, *(peak.window.mobility or (None, None)))
                for row, peak in zip(whole, peaks, strict=True)
            ]
        if task := planned.get(measuring.BACKGROUND):
            are_off, titles = task.work(progress), [*titles, "tissue"]
            whole = [
                (*row, side_of(listing, peak, are_off))
                for row, peak in zip(whole, peaks, strict=True)
            ]
        _table(titles, whole)(path, progress)

    return write


def peak_windows(exploration: Exploration) -> list[Selection]:
    if not (windows := exploration.listing.peak_windows()):
        raise MassImageError("There are no peaks yet; lower the S/N under Ions > Peaks.")
    return windows


def hits(exploration: Exploration) -> Write:
    """The hits that pass the chosen FDR, with their rivals."""
    if (found := exploration.document.annotated) is None:
        raise MassImageError("There are no hits yet; press Annotate under Ions.")
    passing = found.passing(exploration.document.settings.fdr)
    return lambda path, _: data_frames.save_table(found.table(passing, True), path, overwrite=True)


def markers(exploration: Exploration) -> Write:
    if not (found := analyses.markers(exploration)):
        raise MassImageError("There are no markers; run shrunken centroids, or classify, first.")
    axis = exploration.image.axis
    rows = [(name, axis.position(w), exploration.name_of(w) or "", t) for name, w, t in found]
    return _table(["segment", axis.label, "name", "t"], rows)


def ion_images(exploration: Exploration, is_current: bool = False) -> Write:
    """The ticked ions, or the current one, at full resolution as the channels of an OME-TIFF."""
    image, by, listing = exploration.image, exploration.document.normalize, exploration.listing
    if is_current and (window := exploration.document.window) is None:
        return _writing(
            partial(pictures.save_image, image.tic(), pixel_size_um=image.pixel_size_um)
        )
    windows = [window] if is_current and window else listing.windows(len(listing.peaks))
    titles = [exploration.name_of(w) or IonImage(w).label(image.axis.kind) for w in windows]
    amounts = exploration.amounts

    def write(path: Path, progress: Progress) -> None:
        ions = [
            amounts.quantified(Ion(n, math.nan, w)) for n, w in zip(titles, windows, strict=True)
        ]
        for note in curve_notes(ions):
            warn(path, note)
        names = [ion.name + describe_values(ion.window, by) for ion in ions]
        stack, size = image.ion_images(ions, normalize=by), image.pixel_size_um
        pictures.save_image(stack, path, size, names=names, overwrite=True, progress=progress)

    return write


def mass_image(exploration: Exploration, rois: Sequence[NamedRoi] = (), /, **options: Any) -> Write:
    """The image, or its pixels in some ROIs. `options` are those of `napari_mspix.write`."""
    roi = Roi.union(map(exploration.roi, rois)) if rois else None
    return _writing(partial(writing.write, exploration.image, roi=roi, **options))


def roi_table(exploration: Exploration, rois: Sequence[NamedRoi], **options: Any) -> Write:
    named = {roi.name: exploration.roi(roi) for roi in rois}
    return _writing(partial(write_rois, exploration.image, named, **options))


def comparison(exploration: Exploration) -> Write:
    result, pair = (
        exploration.results.get(measuring.COMPARISON),
        measuring.compared_rois(exploration.document),
    )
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
    """The ROI table, or the comparison of its groups in every ROI. It is read if need be."""
    document, sources, listing = exploration.document, exploration.sources, exploration.listing
    known, test = exploration.results.get(measuring.TABLE), exploration.test
    listing.windows(1)
    if form == "groups":
        test.check()
    task = measuring.plan(document, sources, listing)[measuring.TABLE]

    def write(path: Path, progress: Progress) -> None:
        measured = known or task.work(progress)
        table = test.run(measured, in_all=True) if form == "groups" else test.labelled(measured)
        data_frames.save_table(table, path, wide=form == "wide", overwrite=True)

    return write


def result(exploration: Exploration, key: str) -> Write:
    """Save a result of `measuring` that is a table."""
    known = exploration.results.get(key)
    planned = measuring.plan(exploration.document, exploration.sources, exploration.listing)
    if (task := planned.get(key)) is None:
        raise MassImageError("There is no such table yet; choose its ions first.")
    return lambda path, progress: data_frames.save_table(
        task.work(progress) if known is None else known, path, overwrite=True
    )


def cell_table(exploration: Exploration) -> Write:
    exploration.listing.windows(1)
    planned = cells.plan(exploration.amounts, exploration.listing, exploration.results)
    if (task := planned.get(cells.CELLS)) is None:
        raise MassImageError(cells.NO_MASK)
    known = exploration.results.get(cells.CELLS)
    return lambda path, progress: data_frames.save_table(
        (known or task.work(progress)).table, path, overwrite=True
    )


def curves(exploration: Exploration) -> Write:
    amounts = exploration.amounts
    return lambda path, progress: data_frames.save_table(
        amounts.table(progress), path, overwrite=True
    )


def sheet(exploration: Exploration) -> Write:
    import pandas as pd  # it is slow to import

    columns, header = exploration.document.sheet, ["section", "group", "subject", "batch"]
    rows = [[name, *(own.get(name) for own in columns)] for name in exploration.image.sections]
    return lambda path, _: data_frames.save_table(
        pd.DataFrame(rows, columns=header), path, overwrite=True
    )


def profile(exploration: Exploration) -> Write:
    if (measured := exploration.results.get(measuring.PROFILE)) is None:
        raise MassImageError("There is no profile yet; choose an ion, and draw a line.")
    return lambda path, _: data_frames.save_table(measured.table, path, overwrite=True)


def figure(exploration: Exploration, colors: Callable[[str], Any]) -> DocumentFigure:
    document, listing = exploration.document, exploration.listing
    rows = listing.ions(which) if (which := DocumentFigure.rows_wanted(document)) else []
    known = exploration.results.get(measuring.TABLE)
    return DocumentFigure(document, exploration.sources, listing, rows, colors, known)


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


def pixel_table(exploration: Exploration, **options: Any) -> Write:
    """The ticked ions of every sampled pixel, with its ROIs and segment, as AnnData."""
    ions = [ion for ion in exploration.listing.ions() if not isinstance(ion.window, Combination)]
    if not ions:
        raise MassImageError("No single ion is ticked; tick some under Ions.")
    labels = pixel_labels(exploration.document, exploration.sources) | options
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
        if document.has_spectra_of(fit) and fit.method != "umap":  # the format needs loadings
            named[distinct_name(analyses.METHODS[fit.method].removeprefix("the "), named)] = (
                exploration.sources.model(fit)
            )
    if not named:
        raise MassImageError("Find components or segments first; there are none on this axis.")
    return _writing(partial(analysis.save_analysis, named))


def _writing(function: Callable[..., object]) -> Write:
    return lambda path, progress: function(path, overwrite=True, progress=progress)


def _table(header: list[str], rows: list[tuple[Any, ...]]) -> Write:
    return lambda path, _: spreadsheets.save_rows(header, rows, path, overwrite=True)
