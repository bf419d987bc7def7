"""Changing the recipe: any step, and the settings of baseline, calibration and drift."""

import re
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from napari_mspix import analysis
from napari_mspix.engine.entries.moves import Stretch
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.ions import usual_peaks
from napari_mspix.model.data.step import Recipe, Step
from napari_mspix.model.errors import MassImageError, recorded_warnings, repeat_warning
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress
from napari_mspix.peaks.detection import strongest
from napari_mspix.processing.aligning import AlignMasses
from napari_mspix.processing.baseline import RemoveBaseline
from napari_mspix.processing.calibration import Calibrate
from napari_mspix.processing.drift import CorrectDrift
from napari_mspix.processing.offsets import section_offsets
from napari_mspix.processing.pixel_size import SetPixelSize
from napari_mspix.session import tasks
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.axes import calibrated, with_recipe
from napari_mspix.work.cutting import describe_cuts
from napari_mspix.work.recipes import place_for, step_of, with_step, without
from napari_mspix.work.sources import Sources

Then: TypeAlias = Callable[[Exploration], None] | None

#: A comma between digits is a decimal comma, unless there are decimal points too. The first
#: choice is no separator, but a chain's oxygens, as in SM 34:1;O2.
_SEPARATOR = re.compile(
    r"(?P<oxygens>:\d+;(?=O|[1-9](?![\d.]|,\d)))"
    r"|\s*;\s*|,\s+|(?<=\d)\s+(?=\d+[.,]\d)|(?<=\d),(?=\d+\.\d)"
)


def change_recipe(
    exploration: Exploration,
    title: str,
    edit: Callable[[Recipe], Recipe],
    then: Then = None,
    insists: bool = False,
) -> None:
    """Change the recipe, once the image that has it is ready. Later steps are done again.

    A new step that makes the image worse is not kept, unless the user `insists`.
    """
    sources, old = exploration.sources, exploration.document.recipe
    wanted = edit(old)

    def work(progress: Progress | None) -> tuple[MassImage, str | None]:
        with recorded_warnings() as said:
            image = sources.image(wanted, progress)
        new = ((step, wanted[: n + 1]) for n, step in enumerate(wanted) if step not in old)
        objections = (step.objection(sources.image(steps)) for step, steps in new)
        objection = None if insists else next(filter(None, objections), None)
        for step in (step for step in wanted if not (step.relabels or step_of(old, type(step)))):
            if where := next((w for w, own in _earlier(sources) if type(own) is type(step)), None):
                said.append(f"{where} had a {step.title} already, and now has two.")
        for text in said:
            if objection is None or objection not in text:
                repeat_warning(text)
        return image, objection

    def done(answer: tuple[MassImage, str | None]) -> None:
        again = partial(change_recipe, exploration, title, edit, then)
        if edit(exploration.document.recipe) != wanted:  # another step changed meanwhile
            again(insists)
        elif answer[1] is not None:
            reason = f"This was not kept, since {answer[1]}"
            exploration.object_to(reason, "Keep anyway", partial(again, True))
        else:
            exploration.change(with_recipe(sources, exploration.document, wanted))
            if then is not None:
                then(exploration)

    if sources.is_ready(wanted):
        exploration.jobs.cancel(exploration, title)
        done(work(None))
    else:
        exploration.run(title, f"Changing the {title}", work, done)


def set_step(exploration: Exploration, step: Step, then: Then = None) -> None:
    """Add a step in its place, or put it in that of the one of its kind."""
    change_recipe(exploration, step.title, partial(with_step, step=step), then)


def remove_step(exploration: Exploration, kind: type[Step]) -> None:
    change_recipe(exploration, kind.title, partial(without, kind=kind))


class ToldStep(NamedTuple):
    """A sentence, and the step if it can be changed: the work's own, or that of some sections."""

    text: str
    step: Step | None = None
    sections: tuple[str, ...] = ()


def told_steps(exploration: Exploration) -> list[ToldStep]:
    """Return all that was done to the image, in order."""
    document, sources = exploration.document, exploration.sources
    saved = document.source.sections if document.source else ()
    having: dict[Step, list[str]] = {}
    for section in saved:
        for step in without(section.recipe, Crop):
            having.setdefault(step, []).append(section.name)
    rows = [ToldStep(f"{where}: {step}") for where, step in _earlier(sources) if step not in having]
    rows += [ToldStep(text) for text in [describe_cuts(sources.original)] if text]
    for step, names in sorted(having.items(), key=lambda pair: pair[0].rank or 0):
        where = "Every section" if len(names) == len(saved) else ", ".join(names)
        rows.append(ToldStep(f"{where}: {step}", step if step.rank else None, tuple(names)))
    # What a script did may have moved the pixels, under all that has been drawn since.
    for step in document.recipe:
        is_own = step.rank is not None and step_of(document.recipe, type(step)) is step
        rows.append(ToldStep(str(step), step if is_own else None))
    return rows


def _earlier(sources: Sources) -> list[tuple[str, Step]]:
    """Return the steps that came before the work's own, each with what it was done to."""
    info = sources.original.source.info
    own = [(s.name, step) for s in info.facts.sections for step in without(s.recipe, Crop)]
    return own + [("Every section" if info.is_study else "The file", s) for s in info.facts.recipe]


def before(exploration: Exploration, kind: type[Step]) -> MassImage:
    """Return the image that a kind of step starts from."""
    recipe = exploration.document.recipe
    return exploration.sources.image(recipe[: place_for(recipe, kind)])


def add_known_peak(exploration: Exploration, text: str) -> None:
    """Say which ion the chosen peak is."""
    document = exploration.document
    if not isinstance(window := document.window, Window):
        raise MassImageError("Click a peak in the spectrum first.")
    target = exploration.vocabulary.parse(text)
    inside = [peak for peak in exploration.peaks if peak.mz in window]
    found = strongest(inside)[0].mz if inside else window.center
    then = calibrated(exploration.sources, document.recipe)
    back = Stretch(then.mz, before(exploration, Calibrate).mz)

    def add(position: float) -> None:
        known = float(back(np.array([position]))[0]), target.mz, text.strip()
        exploration.set(
            known_peaks=tuple(sorted([*exploration.document.settings.known_peaks, known]))
        )

    if not (document.drift and (report := exploration.image.source.info.facts.drift_report)):
        add(found)
        return
    # A calibration comes before the drift correction, so it needs the peak where it lay then.
    guess = found / (1 + 1e-6 * report["median_correction_ppm"])

    def find(progress: Progress) -> float:
        reach = 1e-6 * report["ppm"] * found
        near = [peak for peak in usual_peaks(then, progress) if abs(peak.mz - found) <= reach]
        return float(min((peak.mz for peak in near), key=lambda mz: abs(mz - guess), default=guess))

    exploration.run(("known peak", text), "Finding the peak as it was measured", find, add)


def remove_known_peaks(exploration: Exploration, rows: Collection[int]) -> None:
    known = exploration.document.settings.known_peaks
    exploration.set(known_peaks=tuple(peak for row, peak in enumerate(known) if row not in rows))


def fit_known_peaks(exploration: Exploration) -> analysis.Calibration:
    if not (known := exploration.document.settings.known_peaks):
        raise MassImageError("Add a known peak first.")
    is_time = before(exploration, Calibrate).axis.kind == "time"
    positions, mz, names = zip(*known, strict=True)
    return analysis.Calibration("tof" if is_time else "mz", positions, mz, names)


def calibrate(exploration: Exploration, calibration: analysis.Calibration | None) -> None:
    """Put the image on a new axis, or back on its own."""
    if calibration is None:
        remove_step(exploration, Calibrate)
    else:
        set_step(exploration, Calibrate(calibration))


def set_pixel_size(exploration: Exploration, height_um: float, width_um: float) -> None:
    """Give the pixels a size. The file's own, or zero, takes away one that was typed."""
    if (height_um, width_um) == before(exploration, SetPixelSize).pixel_size_um or not height_um:
        remove_step(exploration, SetPixelSize)
    else:
        set_step(exploration, SetPixelSize(height_um, width_um or height_um))


def references(exploration: Exploration) -> tuple[float, ...]:
    if not (found := typed_masses(exploration, exploration.document.settings.references)):
        raise MassImageError("Type the true m/z or the formula of a reference ion first.")
    return found


def typed_masses(exploration: Exploration, typed: str) -> tuple[float, ...]:
    """Return the m/z of each number, formula or name in a text."""
    lines = _SEPARATOR.sub(lambda found: found["oxygens"] or "\0", typed.strip())
    return tuple(exploration.vocabulary.parse(text).mz for text in lines.split("\0") if text)


def correct_drift(exploration: Exploration, then: Then = None) -> None:
    """Correct each pixel by the references. Windows stay at their m/z."""
    step = CorrectDrift(references(exploration), exploration.document.settings.drift_ppm)
    set_step(exploration, step, then)


def align_masses(exploration: Exploration) -> None:
    """Align the sections, however far apart they are."""
    image = before(exploration, AlignMasses)

    def work(progress: Progress) -> float:
        offsets = section_offsets(image, progress).ppm.mean(axis=1)
        return float(np.ceil(np.nanmax([*np.abs(offsets), AlignMasses.ppm])))

    exploration.run(
        "align",
        "Matching the sections' peaks",
        work,
        lambda ppm: set_step(exploration, AlignMasses(ppm)),
    )


def preview_baseline(exploration: Exploration, is_on: bool) -> None:
    if is_on:
        _tried_baseline(exploration)
    exploration.set(previews_baseline=is_on)


def remove_baseline(exploration: Exploration) -> None:
    set_step(exploration, _tried_baseline(exploration), lambda e: e.set(previews_baseline=False))


def _tried_baseline(exploration: Exploration) -> RemoveBaseline:
    baseline = tasks.tried_baseline(exploration.document)
    baseline.check(before(exploration, RemoveBaseline).source.info)
    return baseline


def undo_baseline(exploration: Exploration) -> None:
    remove_step(exploration, RemoveBaseline)


def undo_drift(exploration: Exploration) -> None:
    remove_step(exploration, CorrectDrift)
