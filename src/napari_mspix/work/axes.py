"""Keeping a document's windows on their channels, and its layers to scale, as steps change."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_mspix.engine.entries.moves import Stretch
from napari_mspix.engine.image import MassImage
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.window import Window
from napari_mspix.processing.calibration import Calibrate
from napari_mspix.processing.pixel_size import SetPixelSize
from napari_mspix.work.document import Document, IonImage, Placement
from napari_mspix.work.recipes import axis_steps, place_for, step_of
from napari_mspix.work.regridding import regridded
from napari_mspix.work.sources import Sources


def with_recipe(sources: Sources, old: Document, recipe: Recipe) -> Document:
    """Return the document with other steps. On a new axis, every window keeps its channels."""
    document = _sized(sources, regridded(old, recipe), old.recipe)
    if recipe != old.recipe:  # a curve from other files cannot be fitted anew
        document = replace(document, standards=replace(old.standards, carried=()))
    # A drift correction puts ions at their true m/z whatever the calibration, so windows stay.
    if axis_steps(recipe) == axis_steps(old.recipe) or (old.drift and document.drift):
        return document
    move = Stretch(calibrated(sources, old.recipe).mz, calibrated(sources, recipe).mz)

    def moved(window: Any) -> Any:
        if isinstance(window, Combination):
            return replace(window.with_windows(moved), text="")
        if not isinstance(window, Window):
            return window
        low, high, at = move(np.array([window.low, window.high, window.position])).tolist()
        ppm = window.ppm and 1e6 * (high - low) / (high + low)
        return replace(window, low=low, high=high, centroid=window.centroid and at, ppm=ppm)

    for record in document.layers:
        if isinstance(ion := record.content, IonImage):
            content = IonImage(moved(ion.window), moved(ion.normalize))
            document = document.with_layer(replace(record, content=content))
    document = replace(document, window=moved(old.window), normalize=moved(old.normalize))
    standards = replace(document.standards, internal=moved(old.standards.internal))
    document = replace(document, standards=standards)
    ticks = old.ticks and tuple(replace(tick, window=moved(tick.window)) for tick in old.ticks)
    names: Any = tuple((float(move(np.array([own[0]]))[0]), *own[1:]) for own in old.names)
    return replace(document, target=None, ticks=ticks, names=names).with_settings(ranked_ion=None)


def _sized(sources: Sources, document: Document, before: Recipe) -> Document:
    """Return the document with its layers to scale, if its pixels have got another size."""
    if step_of(before, SetPixelSize) == step_of(document.recipe, SetPixelSize):
        return document
    place = document.placement or Placement()
    usual = Placement.of(sources.image(document.recipe).pixel_size_um)
    return replace(document, placement=replace(place, scale=usual.scale, units=usual.units))


def calibrated(sources: Sources, recipe: Recipe) -> MassImage:
    """Return the image as it is after a recipe's calibration, or would be."""
    end = place_for(recipe, Calibrate) + (step_of(recipe, Calibrate) is not None)
    return sources.image(recipe[:end])
