"""Layers that lie on the image but have pixels or points of their own."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Labels, Points

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import as_rows, transform
from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Binding, Scene
from napari_mspix.plugin.layers.computed import show_label_names
from napari_mspix.plugin.layers.frames import as_matrix, place_by, transform_between
from napari_mspix.session import cells, ions, rois
from napari_mspix.session.masking import MAX_PAINTED, narrowest
from napari_mspix.work import masks
from napari_mspix.work.document import (
    Document,
    Landmarks,
    LayerRecord,
    Painting,
    Placement,
    Tissue,
)
from napari_mspix.work.tissue import edited

_MOST_COLORS = 255
_QUICK_CELLS, _PAUSE_SECONDS = 2**20, 0.3


class Overlay(Binding):
    """Its layer is set from the record only if the record is not what was read from the layer."""

    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        self._content: object = None

    def _holding(self, document: Document, content: Any) -> Document:
        record, self._content = document.layer(self.key), content
        return (
            document
            if content == record.content
            else document.with_layer(replace(record, content=content))
        )

    def _matrix(self) -> Any:
        return transform_between(self.layer, self.scene.reference)


class PaintingBinding(Overlay):
    edits = ("data", "paint", "set_data", "labels_update", "colormap", *images.PLACEMENT)
    _is_due = False
    _placement: Placement | None = None

    def default_name(self, record: LayerRecord) -> str:
        return "Labels"

    def read(self, document: Document) -> Document:
        self._is_due, values = False, labels_of(self.layer)
        matrix, known = as_matrix(self._matrix()), document.layer(self.key).content
        assert isinstance(known, Painting)
        if (labels := FrozenArray(values)) == known.labels:
            labels = known.labels
        painting = replace(known, labels=labels)
        goes_along = known.picture is not None and document.placement != self._placement
        if not (goes_along or np.allclose(matrix, known.matrix, 1e-10, 1e-10)):
            painting = replace(painting, matrix=matrix, picture=None)
        document, numbers = self._holding(document, painting), masks.numbers_of(painting)
        if masks.is_mask(painting):
            if not masks.is_mask(known):
                document = cells.as_mask(document, self.key)
                self._content = document.layer(self.key).content
            own = [roi.label or 0 for roi in rois.of_layer(document, self.key)]
            numbers = numbers[np.isin(numbers, own)]
        colors = {n: images.hex_color(self.layer.get_color(n)) for n in numbers.tolist()}
        changed = rois.with_labels(document, self.key, colors)
        return document if changed.rois == document.rois else changed

    def show(self, document: Document) -> None:
        super().show(document)
        show_label_names(self.layer, document, self.key)
        content, before = document.layer(self.key).content, self._placement
        self._placement = document.placement
        if isinstance(content, Painting) and (
            content != self._content or (content.picture and before != self._placement)
        ):
            self._paint(content.labels.values)
            self._content = content
            place_by(self.layer, self.scene.reference, content.matrix)
            self._color(document)

    def _color(self, document: Document) -> None:
        """Give the labels their ROIs' colours, which are read back from the layer."""
        wanted = {roi.label or 0: roi.color for roi in rois.of_layer(document, self.key)}

        def own(label: int) -> str:
            return images.hex_color(self.layer.get_color(label))

        if all(0 < n < _MOST_COLORS for n in wanted) and any(
            own(n) != c for n, c in wanted.items()
        ):
            labels = range(1, max(*wanted, masks.MAX_ROIS) + 1)
            self.layer.colormap = images.label_colors([wanted.get(n) or own(n) for n in labels])

    def _paint(self, values: Any) -> None:
        """Change the labels as a stroke would, so that napari's own undo stays in step."""
        layer = self.layer
        if layer.multiscale or layer.data.shape != values.shape:
            layer.data = _paintable(values)
        elif len((places := np.nonzero(np.asarray(layer.data) != values))[0]):
            layer.data_setitem(places, values[places].astype(layer.data.dtype))

    def _on_edited(self, event: Any) -> None:
        # Undo sends only set_data, as does every step of a stroke and every pan of a pyramid.
        if self.scene.is_showing or (event.type == "set_data" and self.layer.multiscale):
            return
        is_small = self.layer.data.size <= _QUICK_CELLS
        if is_small and event.type != "paint":  # that one may come before the change
            super()._on_edited(event)
        elif not self._is_due:
            self._is_due = True
            self.scene.exploration.jobs.host.post(
                self.read_if_due, 0 if is_small else _PAUSE_SECONDS
            )

    def read_if_due(self) -> None:
        if self._is_due and self._connections:
            self.scene.take(self.read)


class TissueBinding(PaintingBinding):
    """The outlines of the pieces, which napari's brush and eraser can change. A click picks one."""

    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        layer.mouse_drag_callbacks.append(self._on_click)

    def default_name(self, record: LayerRecord) -> str:
        return "Tissue"

    def read(self, document: Document) -> Document:
        self._is_due, found = False, document.layer(self.key).content
        assert isinstance(found, Tissue)
        if (
            np.array_equal(self.layer.data, found.labels.values)
            or self.layer.data.shape != found.labels.values.shape
        ):
            return document
        return self._holding(document, edited(found, np.maximum(self.layer.data, 0)))

    def show(self, document: Document) -> None:
        Binding.show(self, document)
        found = document.layer(self.key).content
        assert isinstance(found, Tissue)
        if (found, document.placement) != self._content:
            self._paint(found.labels.values)
            self._content = found, document.placement
            place_by(self.layer, self.scene.reference, found.matrix)

    def release(self) -> None:
        super().release()
        self.layer.mouse_drag_callbacks.remove(self._on_click)

    def _on_click(self, layer: Labels, event: Any) -> Iterator[None]:
        start = np.array(event.pos)
        while event.type != "mouse_release":
            yield
        if layer.mode == "pan_zoom" and np.abs(event.pos - start).max() < 4:
            position = self.scene.reference.world_to_data(event.position)
            ions.show_pixel(self.scene.exploration, *(math.floor(x + 0.5) for x in position[-2:]))


def tissue_layer(found: Tissue) -> Labels:
    layer = Labels(
        found.labels.values.astype(np.int32), colormap=images.label_colors(list(ROI_COLORS))
    )
    layer.contour = max(max(layer.data.shape) // 400, 1)  # so that it shows when all is in view
    return layer


def labels_of(layer: Labels) -> Any:
    """Return a layer's labels in the narrowest type."""
    data = layer.data[0] if layer.multiscale else layer.data
    if layer.ndim != 2 or data.size > MAX_PAINTED:
        raise MassImageError(
            f"To serve as ROIs or cells, {layer.name} must have two dimensions and at most "
            f"{MAX_PAINTED:,} pixels. A script takes any size."
        )
    return narrowest(np.asarray(data))


def painting_layer(content: Painting) -> Labels:
    return Labels(_paintable(content.labels.values))


def _paintable(values: Any) -> Any:
    return values.astype(
        values.dtype if values.itemsize == 8 else np.promote_types(values.dtype, np.int32)
    )


class LandmarksBinding(Overlay):
    edits = ("data", *images.PLACEMENT)

    def default_name(self, record: LayerRecord) -> str:
        return "Landmarks"

    def read(self, document: Document) -> Document:
        points = transform(self._matrix(), np.asarray(self.layer.data, float)[:, -2:])
        content = document.layer(self.key).content
        assert isinstance(content, Landmarks)
        if points.shape == np.shape(content.points) and np.allclose(
            points, content.points, atol=1e-6
        ):
            return document
        self._number(points)
        return self._holding(document, Landmarks(as_rows(points)))

    def show(self, document: Document) -> None:
        super().show(document)
        if (
            isinstance(content := document.layer(self.key).content, Landmarks)
            and content != self._content
        ):
            self.layer.data, self._content = (
                transform(np.linalg.inv(self._matrix()), content.points),
                content,
            )
            self._number(np.reshape(content.points, (-1, 2)))

    def _number(self, points: Any) -> None:
        """Number the points on each image by themselves, so that partners have the same number."""
        on_mass = points[:, 1] < self.scene.exploration.image.shape[1]
        numbers = np.where(on_mass, np.cumsum(on_mass), np.cumsum(~on_mass))
        if len(numbers) == len(self.layer.features):
            self.layer.features = {"number": numbers}
            self.layer.refresh_text()


def landmarks_layer(shape: tuple[int, int], place: Placement) -> Points:
    return Points(
        features={"number": np.array([], dtype=int)},
        text={"string": "{number}", "color": "white", "size": 9},
        size=max(shape) / 50,
        canvas_size_limits=(18, 24),
        face_color="#d81b60",
        border_color="white",
        border_width=0.1,
        **images.placement_settings(place),
    )
