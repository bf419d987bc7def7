"""A layer that lies just over the current ion, to say how far its values can be trusted."""

from collections.abc import Callable
from typing import Any

from napari.layers import Image


class Cover:
    """It is no part of the document, and follows that. The ion under it gets a colour bar."""

    def __init__(self, viewer: Callable[[], Any]) -> None:
        self._viewer = viewer
        self.layer: Image | None = None
        self._ion: Image | None = None

    def _lay_over(self, ion: Image) -> None:
        layers = self._viewer().layers
        if self._ion is not ion:
            self._release()
            self._ion, ion.colorbar.visible = ion, True
        if self.layer not in layers:
            active = layers.selection.active
            layers.insert(layers.index(ion) + 1, self.layer)
            layers.selection.active = active
        elif layers.index(self.layer) != (above := layers.index(ion) + 1):
            layers.move(layers.index(self.layer), above)

    def close(self) -> None:
        layer, self.layer, viewer = self.layer, None, self._viewer()
        self._release()
        if layer is not None and viewer is not None and layer in viewer.layers:
            viewer.layers.remove(layer)

    def _release(self) -> None:
        ion, self._ion = self._ion, None
        if ion is not None:
            ion.colorbar.visible = False
