"""Sections or planes as a stack: a 3-D twin of each visible image, for the slider and 3-D view."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import level_shape
from napari_mspix.plugin.layers import images, section_names
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.planes import Plane
from napari_mspix.session.pyramid import ready_levels
from napari_mspix.work.document import Document, LayerRecord

_COVERING = ("translucent", "translucent_no_depth", "opaque")


class Stack:
    """The twins follow the document. They are no part of it, and are made again from it."""

    def __init__(self, viewer: Callable[[], Any], exploration: Exploration) -> None:
        self._viewer, self._exploration = viewer, exploration
        self.layers: dict[str, Image] = {}
        self._shown: dict[str, tuple[object, ...]] = {}

    def show(self, document: Document, planes: dict[str, tuple[str, Plane]]) -> None:
        """`planes` has the name and the pixels of each image layer, by its key."""
        is_on, was_on = document.settings.stacked, bool(self.layers)
        wanted = [r for r in document.layers if is_on and r.look.visible and r.key in planes]
        if not self._exploration.image.source.info.is_study:
            wanted = [record for record in wanted if planes[record.key][1].volume]
        # What lies under an opaque layer is hidden in 2-D, and would poke through it in 3-D.
        covers = (r.look.opacity == 1 and r.look.blending in _COVERING for r in wanted)
        wanted = wanted[max((n for n, is_opaque in enumerate(covers) if is_opaque), default=0) :]
        for record in wanted:
            name, plane = planes[record.key]
            settings = document.settings.percentile, document.settings.spacing_um
            if (shown := (plane, name, record.look, *settings)) != self._shown.get(record.key):
                self._shown[record.key] = shown
                self._dress(document, record, name, plane)
        for key in set(self.layers) - {record.key for record in wanted}:
            self._remove(key)
        if bool(self.layers) != was_on:
            viewer = self._viewer()
            if was_on and not any(layer.ndim > 2 for layer in viewer.layers):
                viewer.dims.ndisplay = 2
            self._exploration.jobs.host.post(self._fit_view)

    def on_removed(self, layer: Layer) -> None:
        """Go back to the flat study when the user removes a twin."""
        for key in [key for key, own in self.layers.items() if own is layer]:
            del self.layers[key], self._shown[key]
            self._exploration.jobs.host.post(partial(self._exploration.set, stacked=False))

    def close(self) -> None:
        for key in list(self.layers):
            self._remove(key)

    def _fit_view(self) -> None:
        """Fill the canvas. napari would leave room for the whole study, although it is hidden."""
        if (viewer := self._viewer()) is not None:
            viewer.reset_view()
            for layer in list(self.layers.values())[:1]:
                sides = (np.ptp(x.extent.world[:, -2:], axis=0) for x in (viewer.layers, layer))
                viewer.scene.camera.zoom *= max(min(next(sides) / np.maximum(next(sides), 1e-9)), 1)

    def _remove(self, key: str) -> None:
        layer, viewer = self.layers.pop(key), self._viewer()
        del self._shown[key]
        if viewer is not None and layer in viewer.layers:
            viewer.layers.remove(layer)

    def _dress(self, document: Document, record: LayerRecord, name: str, plane: Plane) -> None:
        image, look, place = self._exploration.image, record.look, document.placement
        assert place is not None
        level = ready_levels(image.shape)[0]
        volume, level = plane.volume or (
            _volume(plane.pyramid.whole_drawn(level), level, self._exploration),
            level,
        )
        height, width = (side * 2**level for side in place.scale)
        # With no spacing, the stack is made about a third as deep as it is wide.
        spacing = document.settings.spacing_um if image.pixel_size_um else 0
        depth = spacing or max(width * volume.shape[2] / (3 * len(volume)), width)
        percentile = document.settings.percentile
        if plane.volume:  # limits that suit the sum would leave one plane dark
            limits = _limits(volume, percentile)
        else:
            limits = (look.fixed and look.limits) or plane.pyramid.limits(level, percentile)
        if (layer := self.layers.get(record.key)) is None:
            layer = Image(
                volume,
                rgb=False,
                units=(place.units[0], *place.units),
                axis_labels=("plane" if plane.volume else "section", "y", "x"),
                metadata={images.TWIN: True},
            )
        else:
            layer.data = volume
        layer.name = f"{name}, stack" + f" of {2**level} × {2**level} means" * bool(level)
        spare = np.subtract(image.shape, np.multiply(volume.shape[1:], 2**level))
        spare = spare - (section_names.headroom(image), 0)
        corner = place.translate + spare * place.scale / 2  # where napari's own view is centred
        layer.scale, layer.translate = (depth, height, width), (0, *corner)
        layer.colormap, layer.gamma = images.colormap(look.color), look.gamma
        layer.blending, layer.opacity = look.blending, look.opacity
        layer.contrast_limits_range = (
            np.nanmin(volume, initial=limits[0]),
            np.nanmax(volume, initial=limits[1]),
        )
        layer.contrast_limits = limits
        if record.key not in self.layers:
            self.layers[record.key] = self._viewer().add_layer(layer)


def _limits(volume: Array, percentile: float) -> tuple[float, float]:
    some = volume[:: max(volume.size >> 20, 1)]
    signal = some[some > 0]
    return 0.0, float(np.percentile(signal, percentile)) if signal.size else 1.0


def _volume(values: Array, level: int, exploration: Exploration) -> Array:
    """Cut a level of a study into its sections, which then share their top left corner."""
    regions = exploration.image.sections.values()
    shapes = [level_shape(region.shape, level) for region in regions]
    volume = np.full((len(shapes), *np.max(shapes, axis=0)), np.nan, np.float32)
    for section, region, (rows, columns) in zip(volume, regions, shapes, strict=True):
        section[:rows, :columns] = values[region.top >> level :, region.left >> level :][
            :rows, :columns
        ]
    return volume
