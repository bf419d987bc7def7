"""The ions and ROIs of a document that go into a table, a gallery or a line profile."""

from collections.abc import Mapping, Sequence

from napari_mspix import analysis
from napari_mspix.analysis.annotation.hits import Annotation
from napari_mspix.analysis.statistics.roi_tables import WHOLE
from napari_mspix.engine.image import MassImage
from napari_mspix.ions import resolve
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Ion, Shown
from napari_mspix.model.mz.window import Window
from napari_mspix.peaks.detection import strongest
from napari_mspix.work.document import Document, IonImage, NamedRoi, distinct_name
from napari_mspix.work.settings import Listed
from napari_mspix.work.sources import Sources

MAX_PEAKS = 1000


def source_of(document: Document) -> Listed:
    """Return which ions are listed: those chosen, or else the first kind that there is."""
    found, settings = document.annotated, document.settings
    hits = found is not None and found.hits[:1] and found.hits[0].fdr <= settings.fdr
    held: dict[Listed, object] = {"list": document.mass_list, "kept": document.kept, "hits": hits}
    usual: Listed = next((which for which, some in held.items() if some), "peaks")
    return settings.listed or usual


def of_figure(document: Document) -> Listed:
    """Return which ions a figure has, unless it is of layers."""
    return "hits" if document.settings.figure_ions == "hits" else "list"


def hit_targets(found: Annotation | None, fdr: float) -> list[analysis.Target]:
    """Return the best hit of each peak that has any."""
    return [] if found is None else [found.target(hit) for hit in found.leading(fdr)]


def matches(
    rows: Sequence[analysis.Target],
    hits: Sequence[analysis.Target],
    peaks: Sequence[analysis.Peak],
    ppm: float,
) -> list[analysis.Match]:
    """Match a mass list with the peaks, and then hits with those that are left."""
    listed = analysis.match_peaks(rows, peaks, ppm=ppm) if rows else []
    named, others = {m.peak for m in listed}, analysis.match_peaks(hits, peaks) if hits else []
    return listed + [match for match in others if match.peak not in named]


def by_window(found: Sequence[analysis.Match]) -> dict[Window, analysis.Match]:
    """Return the nearest match of each peak."""
    return {m.peak.window: m for m in sorted(found, key=lambda m: -abs(m.error_ppm))}


def name_of(
    document: Document,
    window: Shown,
    matched: Mapping[Window, analysis.Match],
    hits: Sequence[analysis.Target],
) -> str | None:
    """Return what a typed formula, the mass list or a hit calls a window."""
    if isinstance(window, Combination):
        return window.text or None
    if isinstance(window, str):
        return window
    typed = document.target if window == document.window else None
    if typed is not None and (typed.formula or typed.name):
        return typed.label
    if (match := matched.get(window)) is not None:
        return match.target.name or None
    # A typed value may have fewer digits than the list, but is no other ion of a wide window.
    reach = 1e-6 * document.settings.match_ppm * abs(window.position)
    rows = (*document.mass_list, *hits)
    near = [t for t in rows if t.mz in window and abs(t.mz - window.position) <= reach]
    return min(near, key=lambda t: abs(t.mz - window.position)).name or None if near else None


def named(image: MassImage, window: Shown, name: str | None) -> Ion:
    (ion,) = resolve(image, [window] if name is None else {name: window})
    return ion


def kept_ions(document: Document, image: MassImage) -> list[Ion]:
    ions = ((record.content, record.look.name) for record in document.kept)
    return [
        named(image, ion.window, name)
        for ion, name in ions
        if isinstance(ion, IonImage) and ion.window
    ]


def list_ions(rows: Sequence[analysis.Target], ppm: float, image: MassImage) -> list[Ion]:
    """`ppm` is how far off a row without a tolerance may find its peak."""
    return resolve(image, rows, reach_ppm=ppm)


def peak_ions(
    image: MassImage, peaks: Sequence[analysis.Peak], matches: Sequence[analysis.Match]
) -> list[Ion]:
    """Return the strongest peaks, ascending, each named by its nearest row of the mass list."""
    chosen = sorted(strongest(peaks, MAX_PEAKS), key=lambda peak: peak.mz)
    names = {m.peak: m.target.name for m in sorted(matches, key=lambda m: -abs(m.error_ppm))}
    windows = ((p, w) for p in chosen for w in analysis.peak_selections(image, [p]))
    return [named(image, w, names.get(p) or None if w == p.window else None) for p, w in windows]


def roi_names(document: Document) -> dict[str, NamedRoi | None]:
    """Return the ROIs of a table by name. The first is each whole section."""
    names: dict[str, NamedRoi | None] = {WHOLE: None}
    for roi in document.areas:
        names[distinct_name(roi.name, names)] = roi
    return names


def table_rois(document: Document, sources: Sources) -> dict[str, Roi]:
    whole = Roi.rectangle((0, 0), sources.image(document.recipe).shape)
    found = roi_names(document).items()
    return {name: whole if roi is None else sources.roi(document, roi) for name, roi in found}


def chosen_line(document: Document) -> NamedRoi | None:
    """Return the line to draw a profile along: the chosen one, or else the newest."""
    chosen = (roi for roi in document.lines if roi.key == document.settings.line)
    return next(chosen, document.lines[-1] if document.lines else None)
