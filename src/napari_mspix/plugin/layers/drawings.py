"""A Shapes layer, whose shapes are the parts of ROIs."""

import contextlib
import functools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Shapes
from napari.utils.colormaps.standardize_color import transform_color

from napari_mspix.model.geometry.affine import transform
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Binding, Scene
from napari_mspix.plugin.layers.frames import to_world, transform_between
from napari_mspix.plugin.layers.rois import NAME, PART, feature, part_keys, read_part
from napari_mspix.session import rois
from napari_mspix.session.jobs import on_a_thread
from napari_mspix.work.document import Document, LayerRecord, NamedRoi, Placement, new_key

_NAPARI_EDGE, _NAPARI_FACE = "#777777", (1, 1, 1, 1)
_TEXT = f"{{{NAME}}}"
#: napari is given about this many shapes at a time. So many vertices cost as much as a shape.
_BATCH, _VERTICES = 130, 150
#: With the last shapes, all are named and drawn, which takes the rest of that moment.
_LAST_BATCH = 20
_TURN_SECONDS = 0.4
_HEAD_START_SECONDS = 0.05
#: More names than this would hide the image, and are slow to draw.
_MOST_NAMED = 100
#: What a drawing tool leaves after a mere click spans no more pixels of the screen than this.
_CLICK_PIXELS = 6


@functools.cache
def rehearse() -> None:
    """napari compiles for seconds when its first empty Shapes layer is made. Any thread may."""
    Shapes()


def new_layer(shape: tuple[int, int], place: Placement) -> Shapes:
    # Only the first caller waits for the compiler, so this thread must not be the first.
    on_a_thread(rehearse).join(_HEAD_START_SECONDS)
    return Shapes(
        features={NAME: np.array([], dtype=object), PART: np.array([], dtype=object)},
        text={"string": _TEXT, "color": "white", "size": 9, "anchor": "upper_left"},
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
        #: The parts that napari has yet to be given and, meanwhile, the keys of those it has.
        self._waiting: list[tuple[str, Shape]] = []
        self._given: list[str] = []
        self._is_crowded = False

    def default_name(self, record: LayerRecord) -> str:
        return "ROIs"

    def read(self, document: Document) -> Document:
        layer = self.layer
        if self._waiting or len(layer.features) != layer.nshapes:  # it is half-way through a change
            return document
        matrix, is_drawing = self._matrix(), str(layer.mode).startswith("add_")
        known, keys = {roi.key: roi for roi in rois.of_layer(document, self.key)}, part_keys(layer)
        used, found, parts = [roi.color for roi in document.rois], dict[str, NamedRoi](), {}
        names, colors = feature(layer, NAME), _edge_colors(layer)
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
                if is_drawing and self._is_speck(points, part):
                    self.scene.exploration.jobs.host.post(partial(self._drop, points))
                    continue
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
        keys, was_adding = self._given if self._waiting else part_keys(layer), bool(self._waiting)
        if gone := {n for n, key in enumerate(keys) if key and key.partition("/")[0] not in kept}:
            layer.remove(sorted(gone))
        self._given = [key for number, key in enumerate(keys) if number not in gone]
        self._waiting = [item for item in self._waiting if item[0].partition("/")[0] in kept]
        new = (roi for roi in wanted if roi.key not in kept)
        self._waiting += [
            (f"{roi.key}/{n}", part) for roi in new for n, part in enumerate(roi.parts)
        ]
        self._rois = wanted
        if was_adding and self._waiting:
            return
        if len(self._waiting) > _LAST_BATCH:
            self._take_turns()
        else:
            self._add_some()

    def _take_turns(self) -> None:
        jobs = self.scene.exploration.jobs
        if self.layer.visible:
            self.layer.visible = False
        jobs.give_way(_TURN_SECONDS)
        jobs.host.post(partial(jobs.host.post, self._go_on))  # so that the mouse has its turn

    def _add_some(self) -> None:
        """Give napari as many shapes as it takes in a moment. Until it has all, none is drawn."""
        layer, exploration = self.layer, self.scene.exploration
        costs = np.cumsum(
            [1 + len(part.vertices) / _VERTICES for _, part in self._waiting[:_BATCH]]
        )
        count = max(int(costs.searchsorted(_BATCH, "right")), 1)
        if count >= len(self._waiting) > _LAST_BATCH:
            count = len(self._waiting) - _LAST_BATCH
        added, self._waiting = self._waiting[:count], self._waiting[count:]
        if self._waiting:
            self._take_turns()
        if (is_crowded := len(self._rois) > _MOST_NAMED) != self._is_crowded:
            self._is_crowded, layer.text.visible = is_crowded, not is_crowded
            layer.text.string = {"constant": ""} if is_crowded else _TEXT
        if added:
            self._add(added)
        if not self._waiting:
            self._dress(self._given)
            if layer.visible != (is_visible := exploration.document.layer(self.key).look.visible):
                layer.visible = is_visible

    def _add(self, added: list[tuple[str, Shape]]) -> None:
        layer, matrix = self.layer, self._matrix()
        inverse, colors = np.linalg.inv(matrix), {roi.key: roi.color for roi in self._rois}
        outlines = [transform(inverse, part.outline) for _, part in added]
        self._given += [""] * (layer.nshapes - len(self._given)) + [key for key, _ in added]
        # The viewer is told only of the last, since it works out its extent and redraws each time.
        with layer.events.blocker_all() if self._waiting else contextlib.nullcontext():
            layer.add(
                outlines,
                shape_type=[part.kind for _, part in added],
                edge_color=transform_color([colors[key.partition("/")[0]] for key, _ in added]),
                edge_width=[
                    min(layer.current_edge_width, np.ptp(o, axis=0).max() / 6) for o in outlines
                ],
            )
        for (key, part), points in zip(added, layer.data[-len(added) :], strict=True):
            self._parts[key] = _fingerprint(points, part.kind, matrix), part

    def _go_on(self) -> None:
        if self._waiting and self._connections:
            before, self.scene.is_showing = self.scene.is_showing, True
            try:
                self._add_some()
            finally:
                self.scene.is_showing = before

    def _is_speck(self, points: Any, part: Shape) -> bool:
        """Return whether a new shape is what a click leaves, or holds no pixel's centre."""
        zoom, shape = self.scene.viewer.scene.camera.zoom, self.scene.exploration.image.shape
        if (np.ptp(transform(to_world(self.layer), points), axis=0) * zoom).max() <= _CLICK_PIXELS:
            return True
        box = part.roi.extent(shape)
        return 0 < box.size < _CLICK_PIXELS**2 and not part.roi.mask(box).any()

    def _drop(self, points: Any) -> None:
        found = [n for n, own in enumerate(self.layer.data) if np.array_equal(own, points)]
        if found and self._connections:
            self.layer.remove(found[-1:])
            told = "That would hold no pixel. Hold the button down, and drag, to draw a shape."
            self.scene.exploration.jobs.host.tell("info", told)

    def _warn_if_outside(self, part: Shape) -> None:
        image, host = self.scene.exploration.image, self.scene.exploration.jobs.host
        if rois.lies_outside(part, image.shape):
            text = (
                f"That shape lies outside {image.path.name}, whose ROI it is. To draw on another "
                "image, choose that under Samples first."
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
        for number, (roi, color) in enumerate(zip(owners, _edge_colors(layer), strict=True)):
            if roi is not None and color != roi.color[:7].lower():
                edges[number] = transform_color(roi.color)[0]
        is_new = np.array([key != old for key, old in zip(keys, before, strict=True)], bool)
        faces[is_new & (faces == _NAPARI_FACE).all(axis=1)] = 0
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
            if event.type == "mode":  # the buttons of the tools show it
                self.scene.exploration.jobs.host.post(self.scene.exploration.changed.emit)
            self._was_added = False


def _edge_colors(layer: Shapes) -> list[str]:
    distinct, places = np.unique(layer.edge_color, axis=0, return_inverse=True)
    names = [images.hex_color(color) for color in distinct]
    return [names[place] for place in places.ravel().tolist()]


def _fingerprint(points: Any, kind: str, matrix: Any) -> bytes:
    return bytes(np.asarray(points, float).tobytes() + str(kind).encode() + matrix.tobytes())
