"""A Shapes layer, whose shapes are the parts of ROIs."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Shapes
from napari.utils.colormaps.standardize_color import transform_color

from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Binding, Scene
from napari_mspix.plugin.layers.frames import transform_between
from napari_mspix.plugin.layers.rois import NAME, PART, feature, part_keys, read_part
from napari_mspix.session import rois
from napari_mspix.work.document import Document, LayerRecord, NamedRoi, Placement, new_key

_NAPARI_EDGE, _NAPARI_FACE = "#777777", (1, 1, 1, 1)


@functools.cache
def rehearse() -> None:
    """napari compiles for seconds when its first empty Shapes layer is made. Any thread may."""
    Shapes()


def new_layer(shape: tuple[int, int], place: Placement) -> Shapes:
    return Shapes(
        features={NAME: np.array([], dtype=object), PART: np.array([], dtype=object)},
        text={"string": "{name}", "color": "white", "size": 9, "anchor": "upper_left"},
        face_color="transparent",
        edge_width=max(shape) / 250,
        **images.placement_settings(place),
    )


class DrawingBinding(Binding):
    edits = ("set_data", "data", "edge_color", "features", "mode", *images.PLACEMENT)

    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        #: The ROIs that the layer shows.
        self._rois: list[NamedRoi] = []
        #: For each part: what napari held of it, and the shape that this stands for.
        self._parts: dict[str, tuple[bytes, Shape]] = {}
        self._was_added = False

    def default_name(self, record: LayerRecord) -> str:
        return "ROIs"

    def read(self, document: Document) -> Document:
        layer = self.layer
        if len(layer.features) != layer.nshapes:  # it is half-way through adding or removing
            return document
        matrix, is_drawing = self._matrix(), str(layer.mode).startswith("add_")
        known, keys = {roi.key: roi for roi in rois.of_layer(document, self.key)}, part_keys(layer)
        used, found, parts = [roi.color for roi in document.rois], dict[str, NamedRoi](), {}
        names, colors = feature(layer, NAME), [images.hex_color(edge) for edge in layer.edge_color]
        for number, (points, kind) in enumerate(zip(layer.data, layer.shape_type, strict=True)):
            owner, held = keys[number].partition("/")[0], _fingerprint(points, kind, matrix)
            if owner not in known and is_drawing and not self._was_added:
                continue  # the user has not let go of it yet
            before = self._parts.get(keys[number])
            if (
                part := before[1]
                if before and before[0] == held
                else read_part(points, kind, matrix)
            ) is None:
                continue
            if owner not in known:
                if is_drawing or colors[number] == _NAPARI_EDGE:
                    colors[number] = rois.next_color(used)
                used.append(colors[number])
                roi = NamedRoi("" if is_drawing else names[number], colors[number], self.key)
                keys[number], owner = f"{roi.key}/{new_key()}", roi.key
                if is_drawing:
                    self._warn_if_outside(part)
            else:
                # Any one of an ROI's parts may be the one that was renamed or recoloured.
                old = known[owner]
                roi = found.get(owner) or replace(old, parts=())
                name = roi.name if names[number] in ("", old.name) else names[number]
                color = roi.color if colors[number] == old.color[:7].lower() else colors[number]
                roi = replace(roi, name=name, color=color)
            found[owner], parts[keys[number]] = replace(roi, parts=(*roi.parts, part)), (held, part)
        changed = rois.with_rois(document, self.key, found.values())
        self._parts, self._rois = parts, rois.of_layer(changed, self.key)
        if len(parts) == layer.nshapes:
            self._dress(keys)
        return document if changed.rois == document.rois else changed

    def show(self, document: Document) -> None:
        super().show(document)
        layer, wanted = self.layer, rois.of_layer(document, self.key)
        if wanted == self._rois:
            return
        shown = {roi.key: roi.parts for roi in self._rois}
        kept = {roi.key for roi in wanted if shown.get(roi.key) == roi.parts}
        keys = part_keys(layer)
        if gone := {n for n, key in enumerate(keys) if key and key.partition("/")[0] not in kept}:
            layer.selected_data = gone
            layer.remove_selected()
            keys = [key for number, key in enumerate(keys) if number not in gone]
        added = [
            (f"{roi.key}/{new_key()}", part)
            for roi in wanted
            if roi.key not in kept
            for part in roi.parts
        ]
        if added:
            matrix = self._matrix()
            outlines = [part.transformed(np.linalg.inv(matrix)).outline for _, part in added]
            layer.add(outlines, shape_type=[part.kind for _, part in added])
            for (key, part), points in zip(added, layer.data[-len(added) :], strict=True):
                self._parts[key] = _fingerprint(points, part.kind, matrix), part
        self._rois = wanted
        self._dress([*keys, *(key for key, _ in added)])

    def _warn_if_outside(self, part: Shape) -> None:
        image, host = self.scene.exploration.image, self.scene.exploration.jobs.host
        points = np.array(part.vertices)
        if (points.max(axis=0) < -0.5).any() or (points.min(axis=0) > image.shape).any():
            text = (
                f"That shape lies outside {image.path.name}, whose ROI it is. To draw on another "
                "image, choose that in the explorer first."
            )
            host.post(lambda: host.tell("warning", text))

    def _matrix(self) -> Any:
        return transform_between(self.layer, self.scene.reference)

    def _dress(self, keys: list[str]) -> None:
        """Give each shape its part, and the name and the colour of its ROI."""
        layer, by_key = self.layer, {roi.key: roi for roi in self._rois}
        owners = [by_key.get(key.partition("/")[0]) for key in keys]
        # An ROI's name is shown once, on its first part.
        firsts = {roi.key: number for number, roi in reversed(list(enumerate(owners))) if roi}
        names = [roi.name if roi and firsts[roi.key] == n else "" for n, roi in enumerate(owners)]
        before, edges, faces = (
            feature(layer, PART),
            layer.edge_color.copy(),
            layer.face_color.copy(),
        )
        for number, roi in enumerate(owners):
            if roi is not None and images.hex_color(edges[number]) != roi.color[:7].lower():
                edges[number] = transform_color(roi.color)[0]
            if keys[number] != before[number] and tuple(faces[number]) == _NAPARI_FACE:
                faces[number] = 0
        if not (
            np.array_equal(edges, layer.edge_color) and np.array_equal(faces, layer.face_color)
        ):
            layer.edge_color, layer.face_color = edges, faces
        if (names, keys) != (feature(layer, NAME), before):
            columns = {NAME: np.array(names, dtype=object), PART: np.array(keys, dtype=object)}
            layer.features = layer.features.assign(**columns)
            layer.feature_defaults[[NAME, PART]] = ""  # or the next shape would repeat the last
            layer.refresh_text()

    def _on_edited(self, event: Any) -> None:
        action = getattr(event, "action", None) if event.type == "data" else None
        if action not in ("adding", "changing", "removing"):
            self._was_added = action == "added"
            super()._on_edited(event)
            self._was_added = False


def _fingerprint(points: Any, kind: str, matrix: Any) -> bytes:
    return bytes(np.asarray(points, float).tobytes() + str(kind).encode() + matrix.tobytes())
