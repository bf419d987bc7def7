"""Keeping all that a user placed on the sample in its place, when the pixels are binned anew.

Labels are never resampled for this. Only what places them changes, so going back loses nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import transform
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.processing.binning import binning_of
from napari_mspix.work.document import (
    CurrentIon,
    Document,
    IonImage,
    Landmarks,
    LayerRecord,
    Painting,
    Picture,
    Placement,
    Tissue,
)
from napari_mspix.work.recipes import split_at_bin, with_bin


def rebinned(document: Document, factor: int) -> Document:
    return regridded(document, with_bin(document.recipe, factor))


def regridded(document: Document, recipe: Recipe) -> Document:
    """Return the document with other steps, and with its places in the pixels that those give."""
    before, document = document.recipe, replace(document, recipe=recipe)
    if (growth := binning_of(recipe) / binning_of(before)) == 1:
        return document
    if binning_of(split_at_bin(recipe)[0]) != binning_of(split_at_bin(before)[0]):
        raise MassImageError(
            "A script cropped this image, or set its pixel size, after binning it; change that "
            "bin there."
        )
    return replace(
        document,
        layers=tuple(_layer(record, document, growth) for record in document.layers),
        rois=tuple(
            replace(roi, parts=tuple(shape_in_bins(part, growth) for part in roi.parts))
            for roi in document.rois
        ),
        placement=document.placement and _placement(document.placement, growth),
        pixel=None,
    )


def shape_in_bins(shape: Shape, growth: float) -> Shape:
    """Return a shape in pixels that are so many times as large."""
    matrix = to_pixels(1 / growth)
    vertices, *holes = (_tidy(transform(matrix, ring)) for ring in (shape.vertices, *shape.holes))
    return shape if growth == 1 else replace(shape, vertices=vertices, holes=tuple(holes))


def _layer(record: LayerRecord, document: Document, growth: float) -> LayerRecord:
    content, look, matrix = record.content, record.look, to_pixels(1 / growth)
    ion = IonImage(document.window, document.normalize) if content == CurrentIon() else content
    if isinstance(content, Painting | Picture):
        content = replace(content, matrix=_tidy(matrix @ content.matrix))
    if isinstance(content, Picture):
        owner, points = (_tidy(transform(matrix, x)) for x in (content.owner, content.mass_points))
        content = replace(content, owner=owner, mass_points=points)
    elif isinstance(content, Landmarks):
        content = Landmarks(_tidy(transform(matrix, content.points)))
    elif isinstance(content, Tissue):
        content = replace(content, scale=_tidy([content.scale / growth])[0])
    elif isinstance(ion, IonImage) and ion.window and document.standards.amounts:
        look = replace(look, limits=None, fixed=False)  # it may be in amounts, which stay the same
    elif isinstance(ion, IonImage) and look.limits and not (ion.normalize or is_ratio(ion.window)):
        look = replace(look, limits=_tidy(np.multiply(look.limits, growth**2)))
    return replace(record, content=content, look=look)


def _placement(place: Placement, growth: float) -> Placement:
    linear = np.array(place.rotate) @ [[1, *place.shear], [0, 1]] * place.scale
    corner = place.translate + linear.sum(axis=1) * (growth - 1) / 2
    return replace(place, scale=_tidy(np.multiply(place.scale, growth)), translate=_tidy(corner))


def _tidy(values: Array | list[float]) -> Any:
    """Return numbers as tuples, without the rounding errors of going to a bin and back."""
    given = np.asarray(values, float)
    short = given.round(6)
    is_near = np.isclose(given, short, rtol=1e-14, atol=1e-13 * np.abs(given).max(initial=0))
    found = (np.where(is_near, short, given) + 0.0).tolist()
    return tuple(map(tuple, found) if given.ndim == 2 else found)
