"""Keeping the spectra of a Shapes or Labels layer up to date while it is edited."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Labels, Layer, Shapes
from napari.utils.colormaps.standardize_color import transform_color

from napari_mspix import analysis
from napari_mspix.model.progress import Progress, stage
from napari_mspix.model.spectrum import Spectrum
from napari_mspix.plugin.layers import images, rois
from napari_mspix.plugin.layers.rois import NamedRoi

if TYPE_CHECKING:
    from napari_mspix.plugin.layers.exploration import Exploration

_EDITS = {
    Shapes: ("set_data", "edge_color", "features", *images.PLACEMENT),
    Labels: ("data", "paint", "set_data", "colormap", *images.PLACEMENT),
}


class RoiTracker:
    """The ROI layer of one exploration, and `results`: each of its ROIs with its spectrum."""

    def __init__(self, exploration: "Exploration") -> None:
        self._exploration = exploration
        self.layer: Shapes | Labels | None = None
        self.results: list[tuple[NamedRoi, Spectrum]] = []
        self._connected: list[tuple[Any, Any]] = []
        self._spectra: dict[Hashable, Spectrum] = {}
        self._wanted: object = None
        self._label_edits = 0
        self._busy = False

    def follow(self, layer: Shapes | Labels | None) -> None:
        """Take ROIs from this layer from now on."""
        for emitter, callback in self._connected:
            emitter.disconnect(callback)
        self.layer, self._connected = layer, []
        if layer is not None and self._exploration.layers:
            names = _EDITS[Shapes if isinstance(layer, Shapes) else Labels]
            self._connected = [(getattr(layer.events, name), self._on_edited) for name in names]
            reference = self._exploration.layers[0].events
            self._connected += [
                (getattr(reference, name), self._on_edited) for name in images.PLACEMENT
            ]
            if isinstance(layer, Shapes):
                self._connected.append((layer.events.data, self._on_shapes_changed))
                self._dress(layer, ())
        for emitter, callback in self._connected:
            emitter.connect(callback)
        self.update()

    def shapes_layer(self) -> Shapes:
        """Return the Shapes layer that is followed, adding one if there is none."""
        if not isinstance(self.layer, Shapes):
            image, viewer = self._exploration.image, self._exploration.viewer
            layer = Shapes(
                name="ROIs",
                features={"name": np.array([], dtype=object)},
                text={"string": "{name}", "color": "white", "size": 9, "anchor": "upper_left"},
                face_color="transparent",
                edge_width=max(image.shape) / 300,
                opacity=1,
                **images.placement(image, self._exploration.layers),
            )
            viewer.layers.append(layer)
            self.follow(layer)
        assert isinstance(self.layer, Shapes)
        return self.layer

    def draw(self, kind: str) -> None:
        """Give the user napari's tool for a ``"rectangle"``, ``"ellipse"`` or ``"polygon"``."""
        layer, viewer = self.shapes_layer(), self._exploration.viewer
        viewer.layers.selection.active = layer
        layer.visible, layer.mode = True, f"add_{kind}"

    def add(self, shapes: Sequence[analysis.Shape]) -> None:
        """Add shapes, given in the image's pixels, with their own names and colours."""
        layer = self.shapes_layer()
        matrix = rois.transform_between(self._exploration.layers[0], layer)
        names = rois.shape_names(layer) + [shape.name for shape in shapes]
        self._busy = True
        try:
            for shape in (shape.transformed(matrix) for shape in shapes):
                layer.add(np.array(shape.outline), shape_type=shape.kind, edge_color=shape.color)
            rois.rename_shapes(layer, names)
        finally:
            self._busy = False
        self._dress(layer, ())
        self.update()

    def shapes(self) -> list[analysis.Shape]:
        """Return the shapes in the image's pixels; none if the ROIs are labels."""
        if not isinstance(self.layer, Shapes):
            return []
        return list(rois.shape_records(self.layer, self._exploration.layers[0]).values())

    def rename(self, number: int, name: str) -> None:
        if isinstance(self.layer, Shapes):
            names = rois.shape_names(self.layer)
            names[number] = name
            rois.rename_shapes(self.layer, names)
            self._dress(self.layer, ())

    def recolor(self, number: int, color: str) -> None:
        if isinstance(self.layer, Shapes):
            colors = self.layer.edge_color.copy()
            colors[number] = transform_color(color)[0]
            self.layer.edge_color = colors

    def remove(self, numbers: set[int]) -> None:
        if isinstance(self.layer, Shapes):
            self.layer.selected_data = numbers
            self.layer.remove_selected()

    def on_layer_added(self, layer: Layer) -> None:
        paintable = isinstance(layer, Labels) and isinstance(layer.data, np.ndarray)
        if self.layer is None and (paintable or isinstance(layer, Shapes)) and layer.ndim == 2:
            self.follow(layer)

    def on_layer_removed(self, layer: Layer) -> None:
        self.follow(None if layer is self.layer else self.layer)

    def forget(self) -> None:
        """Drop the spectra, which belong to an image that is no longer shown."""
        self.results, self._spectra, self._wanted = [], {}, None

    def update(self) -> None:
        """Read the spectra that are not known yet, unless nothing has changed."""
        exploration, layer = self._exploration, self.layer
        if layer is None or not exploration.layers:
            exploration.jobs.cancel(exploration, "rois")
            self._wanted = None
            self._show([])
        elif isinstance(layer, Shapes):
            self._read(rois.shape_rois(layer, exploration.layers[0]))
        else:
            exploration.run(
                "labels", "Finding labels", lambda _: rois.labels_in(layer), self._on_labels, True
            )

    def _on_labels(self, labels: list[int]) -> None:
        if isinstance(self.layer, Labels):
            reference, shown = self._exploration.layers[0], labels[: rois.MAX_LABELS]
            self._read(rois.label_rois(self.layer, reference, shown, self._label_edits))

    def _read(self, found: list[NamedRoi]) -> None:
        image = self._exploration.image
        statistic = self._exploration.statistic, self._exploration.normalize
        wanted = statistic, [(item.name, item.color, item.number, item.key) for item in found]
        if wanted == self._wanted:
            return
        keys: list[Hashable] = [(item.key, statistic) for item in found]
        self._wanted = wanted
        self._spectra = known = {key: self._spectra[key] for key in keys if key in self._spectra}

        def work(progress: Progress) -> list[tuple[NamedRoi, Spectrum]]:
            for done, (item, key) in enumerate(zip(found, keys, strict=True)):
                if key not in known:
                    part = stage(progress, done / len(found), (done + 1) / len(found))
                    known[key] = image.spectrum(item.roi, *statistic, progress=part)
            return [(item, known[key]) for item, key in zip(found, keys, strict=True)]

        self._exploration.run("rois", "Reading ROI spectra", work, self._show, live=True)

    def _show(self, results: list[tuple[NamedRoi, Spectrum]]) -> None:
        self.results = results
        self._exploration.emit("spectra")

    def _on_edited(self, event: Any) -> None:
        layer = self.layer
        if isinstance(layer, Labels):
            # Undo sends only set_data, as does every pan of a multiscale layer.
            if event.type == "set_data" and layer.multiscale:
                return
            self._label_edits += 1
        # Half-way through adding or removing, a layer's shapes and colours are out of step.
        elif layer is None or self._busy or len(layer.features) != layer.nshapes:
            return
        self.update()

    def _on_shapes_changed(self, event: Any) -> None:
        if not self._busy and event.action in ("added", "changed", "removed"):
            drawn = event.action == "added" and str(event.source.mode).startswith("add_")
            self._dress(event.source, [-1] if drawn else ())
            self.update()

    def _dress(self, layer: Shapes, new: Sequence[int]) -> None:
        self._busy = True
        try:
            rois.dress_shapes(layer, new)
        finally:
            self._busy = False
