"""The ROIs that a Shapes or Labels layer holds, in the pixels of an image."""

from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import transform
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.shapes import FEWEST_VERTICES, Shape, from_outline
from napari_mspix.model.mz.spectrum import Spectrum, Statistic
from napari_mspix.plugin.layers.frames import transform_between
from napari_mspix.plugin.layers.images import image_of
from napari_mspix.work.document import distinct_name

#: Features of a Shapes layer. A shape's part is its ROI's key, a slash, and a key of its own.
NAME, PART = "name", "part"
#: The key, in a Labels layer's metadata, of the names that the user gave to labels.
LABEL_NAMES = "label_names"


def layer_rois(layer: Shapes | Labels, image_layer: Layer) -> dict[str, Roi]:
    """Return a layer's shapes or labels, by name, as ROIs of the image in `image_layer`.

    Lines and paths enclose nothing and are left out.

    Examples
    --------
    >>> roi = nm.Roi.union(layer_rois(shapes, tic_layer).values())  # doctest: +SKIP
    """
    if isinstance(layer, Labels):
        return _label_rois(layer, image_layer)
    matrix, given, names = (
        transform_between(layer, image_layer),
        feature(layer, NAME),
        dict[object, str](),
    )
    parts: dict[str, list[Roi]] = {}
    for number, (points, kind, key) in enumerate(
        zip(layer.data, layer.shape_type, part_keys(layer), strict=True)
    ):
        owner = key.partition("/")[0] if key else number
        if owner not in names:
            is_free = given[number] and given[number] not in names.values()
            names[owner] = (
                given[number]
                if is_free
                else distinct_name(given[number], {*given, *names.values()})
            )
        if (part := read_part(points, kind, matrix)) is not None and kind not in ("line", "path"):
            parts.setdefault(names[owner], []).append(part.roi)
    return {name: rois[0] if len(rois) == 1 else Roi.union(rois) for name, rois in parts.items()}


def shapes_spectra(
    layer: Shapes | Labels, image_layer: Layer, statistic: Statistic = "sum"
) -> dict[str, Spectrum]:
    """Return the spectrum of each shape or label, by name, in the image of `image_layer`.

    Examples
    --------
    >>> nm.save_spectra(shapes_spectra(shapes, tic_layer, "mean"), "rois.csv")  # doctest: +SKIP
    """
    if (image := image_of(image_layer)) is None:
        raise MassImageError(f"The layer {image_layer.name} does not show a mass image.")
    rois = layer_rois(layer, image_layer)
    return {name: image.spectrum(roi, statistic) for name, roi in rois.items()}


def read_part(points: Any, kind: Any, matrix: Array) -> Shape | None:
    """Return one of napari's shapes in the image's pixels, or None if it is not finished."""
    if len(points) < FEWEST_VERTICES[kind]:
        return None
    vertices = transform(matrix, np.asarray(points, float)[:, -2:])
    # napari keeps vertices in float32, which can leave an edge a hair off a centre.
    nearest = np.rint(vertices)
    vertices = np.where(np.isclose(vertices, nearest, rtol=2e-7, atol=1e-6), nearest, vertices)
    return from_outline("", "#000000", kind, vertices)


def feature(layer: Shapes, name: str) -> list[str]:
    """Return a feature's text for each shape; empty where it has none."""
    given = list(layer.features[name]) if name in layer.features else []
    return ([x if isinstance(x, str) else "" for x in given] + [""] * layer.nshapes)[
        : layer.nshapes
    ]


def part_keys(layer: Shapes) -> list[str]:
    """Return each shape's part. A new shape or a copy, which repeats another's, has none."""
    keys, seen = feature(layer, PART), set()
    for number, key in enumerate(keys):
        keys[number] = "" if key in seen else key
        seen.add(key)
    return keys


def labels_in(layer: Labels) -> list[int]:
    """Return the labels that a layer uses. Of a multiscale one, only the coarsest level is read."""
    if "n_labels" in layer.metadata:
        return list(range(1, layer.metadata["n_labels"] + 1))
    values = np.unique(np.asarray(layer.data[-1] if layer.multiscale else layer.data))
    return [int(value) for value in values if value]


def _label_rois(layer: Labels, image_layer: Layer) -> dict[str, Roi]:
    data, names = (
        layer.data[0] if layer.multiscale else layer.data,
        layer.metadata.get(LABEL_NAMES, {}),
    )
    if layer.ndim != 2:
        raise MassImageError(f"The layer {layer.name} must have two dimensions to serve as ROIs.")
    matrix = transform_between(image_layer, layer)
    same_grid = data.shape == image_layer.data.shape[-2:] and np.allclose(matrix, np.eye(3))
    return {
        names.get(label, f"Label {label}"): Roi.from_labels(
            data, label, None if same_grid else matrix
        )
        for label in labels_in(layer)
    }
