"""Editing a recipe, in which the window has at most one step of each kind."""

from typing import TypeAlias, TypeVar

from napari_mspix.engine.views.cropping import Crop
from napari_mspix.model.data.facts import Baseline
from napari_mspix.model.data.step import Recipe, Step
from napari_mspix.processing.aligning import AlignMasses
from napari_mspix.processing.baseline import RemoveBaseline
from napari_mspix.processing.binning import BinPixels, binning_of
from napari_mspix.processing.calibration import Calibrate, Calibration
from napari_mspix.processing.drift import CorrectDrift
from napari_mspix.processing.pixel_size import SetPixelSize

Kind = TypeVar("Kind", bound=Step)
#: The references and the ppm of a drift correction.
Drift: TypeAlias = tuple[tuple[float, ...], float]


def step_of(recipe: Recipe, kind: type[Kind]) -> Kind | None:
    return next((step for step in reversed(recipe) if isinstance(step, kind)), None)


def place_for(recipe: Recipe, kind: type[Step]) -> int:
    """Return where a kind of step is, or would go: after those of a lower rank, or of none."""
    if own := [n for n, step in enumerate(recipe) if isinstance(step, kind)]:
        return own[-1]
    later = (kind.rank is not None and (step.rank or 0) > kind.rank for step in reversed(recipe))
    return len(recipe) - next((n for n, is_later in enumerate(later) if not is_later), len(recipe))


def with_step(recipe: Recipe, step: Step) -> Recipe:
    """Return a recipe with a step, in place of the one of its kind if there is one."""
    place = place_for(recipe, type(step))
    return *recipe[:place], step, *recipe[place + (step_of(recipe, type(step)) is not None) :]


def without(recipe: Recipe, kind: type[Step]) -> Recipe:
    return tuple(step for step in recipe if not isinstance(step, kind))


def split_at_bin(recipe: Recipe) -> tuple[Recipe, Recipe]:
    """Return the steps up to the last that names pixels or their size, and the rest.

    A script may have binned before such a step, and that bin can no longer be changed.
    """
    ends = (n + 1 for n, step in enumerate(recipe) if isinstance(step, Crop | SetPixelSize))
    end = max(ends, default=0)
    return recipe[:end], recipe[end:]


def bin_of(recipe: Recipe) -> int:
    """Return what the Bin control says."""
    return binning_of(split_at_bin(recipe)[1])


def with_bin(recipe: Recipe, factor: int) -> Recipe:
    """Return a recipe that ends in a bin of this size or, for 1, has none."""
    fixed, rest = split_at_bin(recipe)
    return *fixed, *without(rest, BinPixels), *[BinPixels(factor)] * (factor != 1)


def cut_at(recipe: Recipe) -> tuple[Recipe, Recipe]:
    """Return the steps of the image that a section was cut from, and the rest from the cut on."""
    place = next((n for n, step in enumerate(recipe) if isinstance(step, Crop)), len(recipe))
    return recipe[:place], recipe[place:]


def axis_steps(recipe: Recipe) -> Recipe:
    return tuple(step for step in spectral_steps(recipe) if step.relabels)


def spectral_steps(recipe: Recipe) -> Recipe:
    """Return the steps on which peaks, hits and fits depend."""
    return tuple(step for step in recipe if not step.keeps_spectra)


def before_axis_steps(recipe: Recipe) -> Recipe:
    """Return a recipe without those last steps that move m/z, and so leave the TIC as it is."""
    is_moving = recipe and (
        recipe[-1].relabels or isinstance(recipe[-1], CorrectDrift | AlignMasses)
    )
    return before_axis_steps(recipe[:-1]) if is_moving else recipe


class WithRecipe:
    """A record with a recipe, which also gives the arguments of the three oldest steps."""

    recipe: Recipe

    def has_spectra_of(self, other: "WithRecipe") -> bool:
        return spectral_steps(self.recipe) == spectral_steps(other.recipe)

    @property
    def baseline(self) -> Baseline | None:
        return corrections_in(self.recipe)[0]

    @property
    def calibration(self) -> Calibration | None:
        return corrections_in(self.recipe)[1]

    @property
    def drift(self) -> Drift | None:
        return corrections_in(self.recipe)[2]


Corrections: TypeAlias = tuple[Baseline | None, Calibration | None, Drift | None]


def corrections_in(recipe: Recipe) -> Corrections:
    baseline, drift = step_of(recipe, RemoveBaseline), step_of(recipe, CorrectDrift)
    calibrate = step_of(recipe, Calibrate)
    return (
        None if baseline is None else Baseline(**vars(baseline)),
        None if calibrate is None else calibrate.calibration,
        None if drift is None else (drift.references, drift.ppm),
    )


def with_corrections(recipe: Recipe, now: Corrections, before: Corrections) -> Recipe:
    """Return a recipe with those of the three that are not as `before`. None removes one."""
    baseline, calibration, drift = now
    steps: dict[type[Step], Step | None] = {
        RemoveBaseline: None if baseline is None else RemoveBaseline(*baseline),
        Calibrate: None if calibration is None else Calibrate(calibration),
        CorrectDrift: None if drift is None else CorrectDrift(*drift),
    }
    for (kind, step), new, old in zip(steps.items(), now, before, strict=True):
        if new != old and step_of(recipe, kind) != step:
            # A calibration starts from the file's axis, so it replaces whatever else moved that.
            moving = axis_steps(recipe) if kind.relabels else ()
            recipe = tuple(own for own in recipe if own not in moving)
            recipe = without(recipe, kind) if step is None else with_step(recipe, step)
    return recipe
