"""Shapes and Labels layers as ROIs, under any scale, translation, rotation or unit."""

import itertools
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
from napari.layers import Labels, Layer, Shapes
from napari.utils.colormaps.standardize_color import transform_color

from napari_mspix import analysis
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.roi import Roi
from napari_mspix.model.spectrum import Spectrum, Statistic
from napari_mspix.plugin.layers.images import hex_color, image_of

#: Distinct on both themes, and from each other for most colour-blind people.
ROI_COLORS = ("#ff9f1c", "#22b8e6", "#e86fc4", "#35c48d", "#d4c21a", "#9b8cff", "#f2594b")
MAX_LABELS = 50
_AREAS = ("rectangle", "ellipse", "polygon")
_NAPARI_EDGE, _NAPARI_FACE = "#777777", (1, 1, 1, 1)


@dataclass(frozen=True, eq=False)
class NamedRoi:
    """An ROI of a layer.

    Attributes
    ----------
    number
        The shape's position in its layer, or the label's value.
    key
        The same for as long as the ROI covers the same pixels.
    """

    name: str
    color: str
    roi: Roi
    number: int
    key: Hashable


def layer_rois(layer: Shapes | Labels, image_layer: Layer) -> dict[str, Roi]:
    """Return a layer's shapes or labels, by name, as ROIs of the image in `image_layer`.

    Lines and paths enclose nothing and are left out.

    Examples
    --------
    >>> roi = nm.Roi.union(layer_rois(shapes, tic_layer).values())  # doctest: +SKIP
    """
    if isinstance(layer, Labels):
        found = label_rois(layer, image_layer, labels_in(layer))
    else:
        found = shape_rois(layer, image_layer)
    return {item.name: item.roi for item in found}


def shapes_spectra(
    layer: Shapes | Labels, image_layer: Layer, statistic: Statistic = "sum"
) -> dict[str, Spectrum]:
    """Return the spectrum of each shape or label, by name, in the image of `image_layer`.

    Examples
    --------
    >>> nm.save_spectra(shapes_spectra(shapes, tic_layer, "mean"), "rois.csv")  # doctest: +SKIP
    """
    image = mass_image(image_layer)
    rois = layer_rois(layer, image_layer)
    return {name: image.spectrum(roi, statistic) for name, roi in rois.items()}


def mass_image(layer: Layer) -> MassImage:
    if (image := image_of(layer)) is None:
        raise MassImageError(f"The layer {layer.name} does not show a mass image.")
    return image


def shape_records(layer: Shapes, image_layer: Layer) -> dict[int, analysis.Shape]:
    """Return each shape that has an area, by its position, in the image's pixel coordinates."""
    matrix, names = transform_between(layer, image_layer), shape_names(layer)
    records = {}
    for number, (points, kind) in enumerate(zip(layer.data, layer.shape_type, strict=True)):
        if kind in _AREAS and len(points) >= 3:
            vertices = np.asarray(points, float)[:, -2:] @ matrix[:2, :2].T + matrix[:2, 2]
            # napari keeps vertices in float32, which can leave an edge a hair off a centre.
            nearest = np.rint(vertices)
            vertices = np.where(
                np.isclose(vertices, nearest, rtol=2e-7, atol=1e-6), nearest, vertices
            )
            color = hex_color(layer.edge_color[number])
            records[number] = analysis.Shape(names[number], color, kind, vertices)
    return records


def shape_rois(layer: Shapes, image_layer: Layer) -> list[NamedRoi]:
    return [
        NamedRoi(s.name, s.color, s.roi, number, (s.kind, np.asarray(s.vertices).tobytes()))
        for number, s in shape_records(layer, image_layer).items()
    ]


def labels_in(layer: Labels) -> list[int]:
    """Return the labels that a layer uses. Of a multiscale one, only the coarsest level is read."""
    if "n_labels" in layer.metadata:
        return list(range(1, layer.metadata["n_labels"] + 1))
    values = np.unique(np.asarray(layer.data[-1] if layer.multiscale else layer.data))
    return [int(value) for value in values if value]


def label_rois(
    layer: Labels, image_layer: Layer, labels: Iterable[int], version: int = 0
) -> list[NamedRoi]:
    data = layer.data[0] if layer.multiscale else layer.data
    if layer.ndim != 2:
        raise MassImageError(f"The layer {layer.name} must have two dimensions to serve as ROIs.")
    matrix = transform_between(image_layer, layer)
    same_grid = data.shape == image_layer.data.shape[-2:] and np.allclose(matrix, np.eye(3))
    return [
        NamedRoi(
            f"Label {label}",
            hex_color(layer.get_color(label)),
            Roi.from_labels(data, label, None if same_grid else matrix),
            label,
            (layer.unique_id, version, label, matrix.tobytes()),
        )
        for label in labels
    ]


def transform_between(source: Layer, target: Layer) -> Array:
    """Return the 3 × 3 matrix from one layer's rows and columns to another's."""
    units = np.eye(3)
    for axis, (given, wanted) in enumerate(zip(source.units[-2:], target.units[-2:], strict=True)):
        # napari's own conversion ignores units. Pixels beside lengths are drawn as they are.
        if given != wanted and given.dimensionality == wanted.dimensionality:
            units[axis, axis] = (1 * given).to(wanted).magnitude
    return np.asarray(np.linalg.solve(to_world(target), units @ to_world(source)))


def to_world(layer: Layer) -> Array:
    """Return the 3 × 3 matrix from a layer's rows and columns to its world coordinates."""
    far, others = 2.0**16, (0.0,) * (layer.ndim - 2)  # a long step keeps the scale's digits
    origin, down, across = (
        np.array(layer.data_to_world((*others, *point))[-2:])
        for point in ((0, 0), (far, 0), (0, far))
    )
    columns = np.column_stack([(down - origin) / far, (across - origin) / far, origin])
    return np.vstack([columns, [0, 0, 1]])


def dress_shapes(layer: Shapes, new: Iterable[int] = ()) -> None:
    """Give shapes distinct names, and give `new` or default-grey ones a colour of their own."""
    if not layer.nshapes:
        return
    names, edges, faces = shape_names(layer), layer.edge_color.copy(), layer.face_color.copy()
    fresh = {number % layer.nshapes for number in new}
    fresh |= {n for n, edge in enumerate(edges) if hex_color(edge) == _NAPARI_EDGE}
    used = [hex_color(edge) for number, edge in enumerate(edges) if number not in fresh]
    for number in sorted(fresh):
        used.append(min(ROI_COLORS, key=used.count))
        edges[number] = transform_color(used[-1])[0]
        if tuple(faces[number]) == _NAPARI_FACE:
            faces[number] = 0
    if fresh:
        layer.edge_color, layer.face_color = edges, faces
    if "name" not in layer.features or list(layer.features["name"]) != names:
        rename_shapes(layer, names)


def rename_shapes(layer: Shapes, names: list[str]) -> None:
    layer.features = layer.features.assign(name=np.array(names, dtype=object))
    layer.feature_defaults["name"] = ""  # or the next shape would repeat the last name
    layer.refresh_text()


def shape_names(layer: Shapes) -> list[str]:
    """Return a distinct name for each shape."""
    given = list(layer.features["name"]) if "name" in layer.features else []
    given = [name if isinstance(name, str) else "" for name in given]
    names: list[str] = []
    for name in (given + [""] * layer.nshapes)[: layer.nshapes]:
        if not name or name in names:
            stem = "ROI" if not name or re.fullmatch(r"ROI \d+", name) else name
            candidates = (f"{stem} {n}" for n in itertools.count(1 if stem == "ROI" else 2))
            name = next(c for c in candidates if c not in names and c not in given)
        names.append(name)
    return names
