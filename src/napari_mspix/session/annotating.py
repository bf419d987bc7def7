"""Annotating an image, and choosing among its hits."""

import re
from dataclasses import replace
from functools import partial

from napari_mspix.analysis.annotation.annotating import find_hits, resolution_of
from napari_mspix.analysis.annotation.databases import Formulas
from napari_mspix.analysis.annotation.hits import CAVEAT, WORST_FDR, Annotation, Hit
from napari_mspix.exports.description import counted
from napari_mspix.ions import usual_peaks
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress
from napari_mspix.session import correcting, ions
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import AnnotationRecord, Document


def annotate(exploration: Exploration) -> None:
    """Annotate as the settings say. The hits replace the last."""
    document, image, settings = (
        exploration.document,
        exploration.image,
        exploration.document.settings,
    )
    (formulas, title), adducts = _database(document), split_adducts(settings.adducts)
    resolution = resolution_of(image, settings.analyzer, settings.resolving_power)

    def work(progress: Progress) -> Annotation:
        found = find_hits(
            image, formulas, adducts, settings.annotation_ppm, resolution, 0, progress
        )
        return replace(found, hits=tuple(found.passing(WORST_FDR))).on_peaks(usual_peaks(image))

    def done(found: Annotation) -> None:
        record = AnnotationRecord(found, title, document.recipe)
        after = replace(exploration.document, annotation=record)
        count = len(found.by_peak(settings.fdr))
        if count and after.ticks is None:
            after = after.with_settings(listed=None if settings.database == "list" else "hits")
        exploration.change(after)
        told = f"{counted(count, 'peak')} got names at {settings.fdr:.0%} FDR."
        doubts = " ".join([told, *found.notes])
        if found.references:
            exploration.object_to(doubts, "Correct the drift", partial(correct_drift, exploration))
        elif found.notes:
            exploration.jobs.host.tell("warning", doubts)
        else:
            exploration.jobs.host.tell("info", f"{told} {CAVEAT}")

    exploration.run("annotation", "Annotating", work, done)


def split_adducts(text: str) -> list[str] | None:
    """Return the adducts in a text such as ``"+H, +Na"`` or ``"[M+H]+ [M+K]+"``, if it has any."""
    return re.findall(r"\[[^\]]*\]\d?[-+−–]*|[^\s,;]+", text) or None


def clear(exploration: Exploration) -> None:
    exploration.jobs.cancel(exploration, "annotation")
    exploration.change(replace(exploration.document, annotation=None).with_settings(listed=None))


def select(exploration: Exploration, hit: Hit, peak: int = 0) -> None:
    """Show the image of one of a hit's isotope peaks."""
    if (found := exploration.document.annotated) is not None:
        target, mz = found.target(hit), hit.peaks[peak][0]
        name = f"{hit.label}, M+{mz - hit.mz:.0f}" if peak else hit.label
        ions.select(exploration, found.windows(hit)[peak], replace(target, mz=mz, name=name))


def chosen(document: Document) -> Hit | None:
    """Return the hit whose image is the current one."""
    if (found := document.annotated) is None or (target := document.target) is None:
        return None
    ion = target.formula, target.adduct
    return next((hit for hit in found.hits if (hit.formula, hit.adduct) == ion), None)


def correct_drift(exploration: Exploration) -> None:
    """Correct the drift by the ions that the last annotation offered, and annotate again."""
    if (found := exploration.document.annotated) is None or not found.references:
        raise MassImageError("No references were found; type some under Prepare > Drift.")
    exploration.set(references="; ".join(map(str, found.references)), drift_ppm=found.reach_ppm)
    correcting.correct_drift(exploration, then=annotate)


def _database(document: Document) -> tuple[Formulas | None, str]:
    settings = document.settings
    if settings.database == "lipids":
        return None, "lipids by rule"
    if settings.database == "file" and settings.database_file is not None:
        return settings.database_file, settings.database_file.name
    if settings.database == "file" or not document.mass_list:
        raise MassImageError("There are no formulas; choose a file, or open a mass list.")
    return document.mass_list, "the mass list"
