"""Layers that are computed from the image: ions, mass errors, components and segments."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from napari_mspix.engine.fading import HUE
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Binding, Scene
from napari_mspix.plugin.layers.rois import LABEL_NAMES
from napari_mspix.session import planes, rois, tasks
from napari_mspix.session.planes import Plane
from napari_mspix.work.document import CurrentIon, Document, Fitted, LayerRecord, Placement
from napari_mspix.work.migration import CURRENT_LOOK

_TOOL = ("selected_label", "brush_size", "contiguous", "preserve_labels", "mode")
OUTDATED, UNFINISHED = "(out of date) ", "(partly read) "


def unmarked(name: str) -> str:
    """Return a layer's name without what it says of the picture on the screen."""
    return name.removeprefix(OUTDATED).removeprefix(UNFINISHED)


def _unit(plane: Plane) -> str:
    line = plane.line
    return f", {line.unit}{', from a doubtful curve' * bool(line.notes)}" if line else ""


class ComputedBinding(Binding):
    """All these layers of an image lie on one another: moving one moves them all."""

    edits = images.PLACEMENT

    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        self._placement: Placement | None = images.placement_of(layer)

    @property
    def plane(self) -> Plane:
        plane: Plane = self.layer.metadata[images.PLANE]
        return plane

    def next_plane(self, record: LayerRecord) -> Plane:
        """Return what the layer should show: the newest pixels, but never those of another bin."""
        exploration = self.scene.exploration
        plane, shape = exploration.plane(record) or self.plane, exploration.image.shape
        return plane if plane.pyramid.shape == shape else planes.blank(plane, shape)

    def default_name(self, record: LayerRecord) -> str:
        return self.plane.name

    def name(self, record: LayerRecord) -> str:
        # The current ion's name must never mislead, so it is not the user's to set.
        is_current = isinstance(record.content, CurrentIon)
        name = f"{self.plane.name} (current)" if is_current else super().name(record)
        name += _unit(self.plane)
        is_stopped = self.scene.exploration.results.is_stopped(
            tasks.plane_key(self.key, record.content)
        )
        return (UNFINISHED if self.plane.pyramid.rows_read else OUTDATED) * is_stopped + name

    def read(self, document: Document) -> Document:
        self._placement = images.placement_of(self.layer)
        return replace(document, placement=self._placement)

    def show(self, document: Document) -> None:
        self.layer.metadata["mass_image"] = self.scene.exploration.image
        self.place(document)
        super().show(document)

    def place(self, document: Document) -> None:
        if document.placement is not None and document.placement != self._placement:
            images.move_layer(self.layer, document.placement)
            self._placement = document.placement

    def restyle(self, **changes: Any) -> None:
        if "name" in changes:
            changes["name"] = unmarked(changes["name"]).removesuffix(_unit(self.plane))
        super().restyle(**changes)


class ImageBinding(ComputedBinding):
    settings = (*Binding.settings, "gamma")

    def __init__(self, scene: Scene, key: str, layer: Any, is_drawn: bool) -> None:
        super().__init__(scene, key, layer)
        # napari keeps the coarsest level that it first fetches, so that must be while `drawing`.
        self._is_drawn, self._color = is_drawn, images.color_of(layer)
        self.connect("colormap", self._on_colormap)
        self.connect("contrast_limits", self._on_limits)
        self.connect("set_data", self._on_sliced)

    def show(self, document: Document) -> None:
        record = document.layer(self.key)
        plane = self.next_plane(record)
        needs_gaps = not self._is_drawn and record.look.visible and plane.pyramid.gaps is not None
        if plane is not self.plane or needs_gaps:
            self._is_drawn = record.look.visible
            if self.layer.visible != self._is_drawn:  # napari would slice the old pixels again
                self.layer.visible = self._is_drawn
            self.layer.metadata[images.CONTENT] = plane.ion or record.content
            images.show_plane(self.scene.viewer, self.layer, plane)
        is_hue = plane.divisor is not None and record.look.color == CURRENT_LOOK.color
        if (color := HUE if is_hue else record.look.color) != self._color:
            self.layer.colormap, self._color = images.colormap(color), color
        super().show(document)
        images.show_limits(self.layer, record.look, document.settings.percentile)

    def fix_limits(self) -> None:
        self.restyle(limits=tuple(map(float, self.layer.contrast_limits)), fixed=True)

    def _on_colormap(self, _: object) -> None:
        if not self.scene.is_showing:
            self._color = images.color_of(self.layer)
            self.restyle(color=self._color)

    def _on_limits(self, _: object) -> None:
        if not self.layer.auto_contrast:
            self.fix_limits()

    def _on_sliced(self, _: object) -> None:
        """The level, or what is known of it, may have changed."""
        scene = self.scene
        if not scene.is_showing:
            document, scene.is_showing = scene.exploration.document, True
            try:
                images.show_limits(
                    self.layer, document.layer(self.key).look, document.settings.percentile
                )
            finally:
                scene.is_showing = False
            scene.review_offer()


class LabelsBinding(ComputedBinding):
    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        super().__init__(scene, key, layer)
        self._colors: dict[int | None, str] = {}
        self.connect("paint", self._on_painted)

    def _on_painted(self, _: object) -> None:
        self.scene.exploration.jobs.host.post(self._hand_over)  # the event may come before it

    def _hand_over(self) -> None:
        """Go on with painted labels, which take over the ROIs. This layer stays as computed."""
        if not self._connections or self.layer.multiscale:
            return
        layer, exploration, computed = (
            self.layer,
            self.scene.exploration,
            self.plane.pyramid.whole(0),
        )
        values = np.asarray(layer.data)
        if np.array_equal(values, computed):
            return
        tool = {name: getattr(layer, name) for name in _TOOL}
        layer.data = da.from_array(computed.copy())
        colors = {n: images.hex_color(layer.get_color(n)) for n in np.unique(values).tolist() if n}
        painted = values.astype(np.min_scalar_type(int(values.max())))
        exploration.change(rois.painted_over(exploration.document, self.key, painted, colors))
        successor = self.scene.layer_of(exploration.document.layers[-1].key)
        self.scene.viewer.layers.selection.active = successor
        for name, value in tool.items():
            setattr(successor, name, value)

    def show(self, document: Document) -> None:
        own = rois.of_layer(document, self.key)
        show_label_names(self.layer, document, self.key)
        colors = {roi.label: roi.color for roi in own}
        if (
            colors
            and colors != self._colors
            and isinstance(document.layer(self.key).content, Fitted)
        ):
            labels = range(1, (self.plane.n_labels or 0) + 1)
            self.layer.colormap = images.label_colors([colors.get(n, "#808080") for n in labels])
        self._colors = colors
        super().show(document)


def show_label_names(layer: Any, document: Document, key: str) -> None:
    """Let `layer_rois` know the names that the user gave."""
    named = (roi for roi in rois.of_layer(document, key) if not roi.name.startswith("Segment "))
    layer.metadata[LABEL_NAMES] = {roi.label: roi.name for roi in named}
