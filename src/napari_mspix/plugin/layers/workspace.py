"""What the plugin keeps for one viewer: its jobs, its open images and their layers' upkeep."""

import functools
import math
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils import notifications
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_mspix.engine.image import MassImage
from napari_mspix.model.region import Region
from napari_mspix.plugin.jobs import Jobs
from napari_mspix.plugin.layers import contrast
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.images import OPENED_HERE, Viewer, image_of, layers_of, unwrapped
from napari_mspix.plugin.layers.pyramid import MAX_VIEW_CELLS, Pyramid, pyramid_of

_workspaces: "weakref.WeakKeyDictionary[Any, Workspace]" = weakref.WeakKeyDictionary()


def workspace(viewer: Viewer) -> "Workspace":
    """Return a viewer's workspace, which lives as long as the viewer does."""
    viewer = unwrapped(viewer)
    if viewer not in _workspaces:
        _workspaces[viewer] = Workspace(viewer)
    return _workspaces[viewer]


class Workspace:
    """Follows a viewer's layers, and holds an `Exploration` for each mass image among them."""

    #: The open images, or which of them is current, changed.
    switched = Signal()
    #: An `Aspect` of the current exploration changed, or the viewer's "layers" or "selection".
    changed = Signal(str)

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = weakref.ref(viewer)
        self.jobs = Jobs()
        self.explorations: list[Exploration] = []
        self.current: Exploration | None = None
        self._to_close: list[MassImage] = []
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.layers.selection.events.active.connect(self._on_activated)
        viewer.layers.events.renamed.connect(self._on_listed)
        viewer.mouse_drag_callbacks.append(self._on_click)
        for key, direction in (("Left", -1), ("Right", 1)):
            viewer.bind_key(
                key, lambda viewer, d=direction: self._on_arrow(d, viewer), overwrite=True
            )
        for layer in viewer.layers:
            self._adopt(layer)

    @property
    def viewer(self) -> Viewer:
        return self._viewer()

    def choose(self, exploration: Exploration | None) -> None:
        """Make an image the one that the widgets show."""
        if exploration is not self.current:
            self.current = exploration
            self.switched.emit()

    def exploration_of(self, layer: Layer | None) -> Exploration | None:
        image = None if layer is None else image_of(layer)
        return next((item for item in self.explorations if item.image is image), None)

    def _on_inserted(self, event: Any) -> None:
        self._adopt(event.value)
        self._on_listed()

    def _on_listed(self, *_: object) -> None:
        self.changed.emit("layers")

    def _adopt(self, layer: Layer) -> None:
        if (pyramid := pyramid_of(layer)) is not None:
            pyramid.request = self._request_tiles
            layer.events.set_data.connect(self._on_sliced)
        image = image_of(layer)
        if image is not None and not image.closed and self.exploration_of(layer) is None:
            exploration = Exploration(self._viewer, self.jobs, image)
            exploration.changed.connect(self._on_changed)
            self.explorations.append(exploration)
            if layer.metadata.get(OPENED_HERE):
                self._to_close.append(image)
            self.choose(exploration)
            exploration.start()
        if (owner := self.exploration_of(layer) or self.current) is not None:
            owner.on_layer_added(layer)

    def _on_removed(self, event: Any) -> None:
        layer = event.value
        layer.events.set_data.disconnect(self._on_sliced)
        self.jobs.cancel(pyramid_of(layer) or layer)
        for exploration in list(self.explorations):
            if layers_of(self.viewer, exploration.image):
                exploration.on_layer_removed(layer)
                continue
            self.explorations.remove(exploration)
            exploration.stop()
            if exploration.original in self._to_close:
                self._to_close.remove(exploration.original)
                exploration.original.close()
            if exploration is self.current:
                self.current = self.explorations[-1] if self.explorations else None
            self.switched.emit()
        self._on_listed()

    def _on_activated(self, event: Any) -> None:
        layer = event.value
        following = [item for item in self.explorations if item.rois.layer is layer is not None]
        if following and self.current not in following:
            self.choose(following[0])
        else:
            self.choose(self.exploration_of(layer) or self.current)
        self.changed.emit("selection")

    def _on_click(self, viewer: Viewer, event: Any) -> Iterator[None]:
        """Show a pixel's spectrum on a Shift- or Alt-click that is no drag and draws nothing."""
        active, start = viewer.layers.selection.active, np.array(event.pos)
        modified = any(key.name in ("Shift", "Alt") for key in event.modifiers)
        if (
            self.current is None
            or not modified
            or getattr(active, "mode", "pan_zoom") != "pan_zoom"
        ):
            return
        while event.type != "mouse_release":
            yield
        if self.current is not None and np.abs(event.pos - start).max() < 4:
            position = self.current.layers[0].world_to_data(event.position)
            self.current.show_pixel(*(math.floor(value + 0.5) for value in position[-2:]))

    def _on_arrow(self, direction: int, viewer: Viewer) -> None:
        dims = viewer.dims
        if dims.ndim > dims.ndisplay:  # there is a slider, which is what napari uses the keys for
            dims.set_current_step(dims.last_used, dims.current_step[dims.last_used] + direction)
        elif self.current is not None:
            self.current.step(direction)

    def _on_changed(self, exploration: Exploration, aspect: str) -> None:
        if exploration is self.current:
            self.changed.emit(aspect)

    def _on_sliced(self, event: Any) -> None:
        exploration = self.exploration_of(event.source)
        percentile = contrast.PERCENTILE if exploration is None else exploration.percentile
        contrast.follow_contrast(event.source, percentile)

    def _request_tiles(self, pyramid: Pyramid, level: int, region: Region) -> None:
        def showing() -> list[Any]:
            return [layer for layer in self.viewer.layers if pyramid_of(layer) is pyramid]

        def redraw(_: None) -> None:
            for layer in showing():
                layer.refresh(extent=False, thumbnail=False)

        def unlock() -> None:
            notifications.show_warning("That level is too large to show whole; zoom in instead.")
            for layer in showing():
                layer.locked_data_level = None

        if region.size > MAX_VIEW_CELLS:
            QTimer.singleShot(0, unlock)
        else:
            load = functools.partial(pyramid.load, level, region)
            self.jobs.submit((pyramid, "tiles"), "Reading the view", load, redraw, live=True)
