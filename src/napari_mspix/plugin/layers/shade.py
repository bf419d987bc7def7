"""The layer that dims a ratio where its divisor is low."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari.layers import Layer
from napari.utils.colormaps import Colormap

from napari_mspix.engine.fading import full_brightness
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.computed import ImageBinding
from napari_mspix.plugin.layers.covers import Cover
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.pyramid import pyramid_of

_DARK_TO_CLEAR = Colormap([(0, 0, 0, 1), (0, 0, 0, 0)], name="fade", display_name="fade")


class Shade(Cover):
    def __init__(self, viewer: Callable[[], Any], exploration: Exploration) -> None:
        super().__init__(viewer)
        self._exploration = exploration

    def show(self, current: ImageBinding | None) -> None:
        if current is None or current.plane.divisor is None or not current.layer.visible:
            self.close()
            return
        divisor, place = current.plane.divisor, images.placement_of(current.layer)
        if self.layer is None:
            settings = images.placement_settings(place) | {
                "multiscale": True,
                "cache": False,
                "colormap": _DARK_TO_CLEAR,
                "contrast_limits": (0, 1),
                "blending": "translucent_no_depth",
                "metadata": {images.TWIN: True},
            }
            self.layer = images.create_layer((divisor.pyramid.levels(), settings, "image"))
            self.layer.events.set_data.connect(self._set_limits)
        elif pyramid_of(self.layer) is not divisor.pyramid:
            images.show_plane(self._viewer(), self.layer, divisor)
        images.move_layer(self.layer, place)
        self.layer.name, self.layer.opacity = f"Fade by {divisor.name}", current.layer.opacity
        self._set_limits()
        self._lay_over(current.layer)

    def on_removed(self, layer: Layer) -> None:
        if layer is self.layer:
            self.layer = None
            self._exploration.jobs.host.post(partial(self._exploration.set, fade=False))

    def _set_limits(self, _: object = None) -> None:
        """Zoomed out, a cell's mean is far below the few single counts in it."""
        if self.layer is not None and (pyramid := pyramid_of(self.layer)) is not None:
            limits = 0.0, full_brightness(pyramid.sample(self.layer.data_level))
            if tuple(self.layer.contrast_limits) != limits:
                self.layer.contrast_limits_range = self.layer.contrast_limits = limits
