"""Doing a recipe's steps to other data."""

import contextlib
from collections.abc import Iterable
from typing import Annotated, Any

from napari_mspix.engine.image import MassImage, derive, doubted, reader_for
from napari_mspix.formats.shared import reading
from napari_mspix.formats.shared.reading import Paths
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.step import Recipe, Step, unless_settled
from napari_mspix.model.errors import warn
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.model.rules import Must

_StepOrRecord = Annotated[Any, Must("a step", lambda step: isinstance(step, Step | dict))]


@checked
def replay(
    path_or_image: MassImage | Paths,
    recipe: Iterable[_StepOrRecord],
    *,
    progress: Progress | None = None,
) -> MassImage:
    """Return an image after the steps of a recipe, such as another image's.

    If the recipe begins with all that the image has been through, only the rest is done. Closing
    the result closes a file that was opened for it; an image that you pass must stay open.

    A calibration moves the axis as it did before, and does not find its peaks again. There is a
    warning if they then lie in the wrong place.

    Examples
    --------
    >>> with replay("next week.imzML", image.recipe) as other:  # doctest: +SKIP
    ...     print(*other.recipe, sep="\\n")
    """
    steps = tuple(step if isinstance(step, Step) else Step.from_record(step) for step in recipe)
    with contextlib.ExitStack() as opened:
        if not isinstance(image := path_or_image, MassImage):
            with unless_settled(steps):
                image = opened.enter_context(reading.open(image, progress=stage(progress, 0, 0.2)))
        rest = tuple(step.for_other_data() for step in steps_left(image, steps))
        result = after_steps(image, rest, stage(progress, 0.2, 1))
        opened.pop_all()
    return result if image is path_or_image else closing_too(result, image)


def steps_left(image: MassImage, recipe: Recipe) -> Recipe:
    """Return a recipe without its beginning, if that is all that an image has been through."""
    done = len(image.recipe)
    return recipe[done:] if recipe[:done] == image.recipe else recipe


def after_steps(image: MassImage, recipe: Recipe, progress: Progress | None) -> MassImage:
    """Return the image after some steps. Closing that closes the images between the two."""
    result = image
    for done, step in enumerate(recipe):
        part, before = stage(progress, done / len(recipe), (done + 1) / len(recipe)), result
        result = derive(before, step, part)
        if misfit := step.misfit(result, part):
            warn(image.path, misfit)
            doubted(result, [f"{image.path}: {misfit}"])
        if not _share_files(before, image):
            closing_too(result, before)
    report(progress, 1)
    return result


def closing_too(derived: MassImage, image: MassImage) -> MassImage:
    """Have closing a derived image close the image that it reads from."""
    if not _share_files(derived, image):
        reader_for(derived)[0].source.on_close.append(image.close)
    return derived


def _share_files(first: MassImage, second: MassImage) -> bool:
    return reader_for(first)[0] is reader_for(second)[0]
