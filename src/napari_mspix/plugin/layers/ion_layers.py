"""The layer that follows the chosen window, and the ions that were kept."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Layer

from napari_mspix import analysis
from napari_mspix.engine.image import Selection
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage
from napari_mspix.plugin.layers import contrast, images
from napari_mspix.plugin.layers.images import Ion
from napari_mspix.plugin.layers.pyramid import MAX_VIEW_CELLS, Pyramid, pyramid_of

if TYPE_CHECKING:
    from napari_mspix.plugin.layers.exploration import Exploration

_LIVE_COLORMAP = "viridis"
#: The key, in a layer's metadata, of the m/z and ppm whose error it shows.
MASS_ERROR = "mass_error"


class IonLayers:
    """The ion images of one exploration: `live`, which follows its window, and those `kept`."""

    def __init__(self, exploration: "Exploration") -> None:
        self._exploration = exploration
        self.live: Image | None = None

    @property
    def kept(self) -> list[Image]:
        others = (layer for layer in self._exploration.layers if layer is not self.live)
        return [layer for layer in others if isinstance(layer, Image) and _shows_ion(layer)]

    def show(self, ion: Ion) -> None:
        """Have the live layer show an ion, once a worker has computed it."""
        self._compute("live", ion, partial(self._show_live, ion), live=True)

    def keep(self) -> None:
        """Keep the current ion as a layer of its own, and uncover the kept ions."""
        exploration, window = self._exploration, self._exploration.window
        if window is None:
            raise MassImageError("Choose an m/z first: type one, or click a peak.")
        ion, name = Ion(window, exploration.normalize), exploration.name_of(window)

        def add(pyramid: Pyramid) -> None:
            layer = images.add_ion_layer(
                exploration.viewer,
                exploration.image,
                window,
                name=name,
                normalize=ion.normalize,
                pyramid=pyramid,
            )
            contrast.reset_contrast(layer, exploration.percentile)
            for other in exploration.layers:
                if not _shows_ion(other) or (other is self.live and exploration.window == window):
                    other.visible = False
            self._raise_live()

        exploration.jobs.cancel(exploration, "live")
        shown = self.live is not None and self.live.metadata["ion"] == ion and pyramid_of(self.live)
        add(shown) if shown else self._compute(("keep", ion), ion, add)

    def edit(self, layer: Image, window: Selection) -> None:
        """Give a kept ion another window."""
        ion = replace(layer.metadata["ion"], window=window)
        self._compute(layer, ion, partial(self._show, layer, ion))

    def read_again(self) -> None:
        """Bring every layer up to date with an image whose points have moved."""
        for layer in self._exploration.layers:
            if isinstance(layer, Image) and _shows_ion(layer):
                ion = layer.metadata["ion"]
                kind = "live" if layer is self.live else layer
                self._compute(kind, ion, partial(self._show, layer, ion))
            elif MASS_ERROR in layer.metadata:
                mz, ppm = layer.metadata[MASS_ERROR]
                self.show_error(mz, ppm, uncover=False)

    def show_error(self, mz: float, ppm: float, uncover: bool = True) -> None:
        """Show how far each pixel lies from a true m/z, in the one layer that there is for it."""
        exploration, image = self._exploration, self._exploration.image
        if image.shape[0] * image.shape[1] > MAX_VIEW_CELLS:
            raise MassImageError(f"{image.path}: it has too many pixels to show the error of each.")
        errors = analysis.mass_error_image(image, mz, ppm)

        def show(values: Array) -> None:
            if np.isnan(values).all():
                raise MassImageError(f"No pixel has a point within {ppm:g} ppm of m/z {mz:.8g}.")
            layer = next((x for x in exploration.layers if MASS_ERROR in x.metadata), None)
            if layer is None:
                place = images.placement(image, exploration.layers)
                layer = Image(values, colormap="coolwarm", metadata={"mass_image": image}, **place)
                images.insert_above(exploration.viewer, layer, exploration.layers)
                layer.colorbar.visible = True
            layer.data, layer.metadata[MASS_ERROR] = values, (mz, ppm)
            layer.name = f"Error of m/z {mz:.8g}, ppm"
            layer.contrast_limits = layer.contrast_limits_range = (-ppm, ppm)
            for other in exploration.layers if uncover else ():
                other.visible = other is layer

        work = lambda _: errors.compute().astype(np.float32)  # noqa: E731
        exploration.run(MASS_ERROR, "Reading the mass error", work, show)

    def on_layer_added(self, layer: Layer) -> None:
        if images.image_of(layer) is self._exploration.image:
            for event in ("name", "colormap"):
                getattr(layer.events, event).connect(self._on_edited)
            self._exploration.emit("ions")

    def on_layer_removed(self, layer: Layer) -> None:
        exploration = self._exploration
        layer.events.disconnect(self._on_edited)
        if layer is self.live:
            exploration.jobs.cancel(exploration, "live")
            self.live = None
        exploration.jobs.cancel(exploration, layer)
        exploration.emit("ions")

    def _on_edited(self, event: Any) -> None:
        if event.source is not self.live:
            self._exploration.emit("ions")

    def _compute(
        self, kind: Any, ion: Ion, done: Callable[[Pyramid], None], live: bool = False
    ) -> None:
        """Compute an ion's coarse levels, and its tiles in view so that none shows blurred."""
        pyramids = [layer for layer in self._exploration.layers if pyramid_of(layer)]
        views = [images.in_view(layer) for layer in pyramids if layer.visible][-1:]
        image = self._exploration.image

        def work(progress: Progress) -> Pyramid:
            pyramid = images.ion_pyramid(image, ion, stage(progress, 0, 0.9))
            for level, region in views:
                if region.size <= MAX_VIEW_CELLS:
                    pyramid.load(level, region, stage(progress, 0.9, 1))
            return pyramid

        self._exploration.run(kind, f"Reading {ion.label(image)}", work, done, live)

    def _show_live(self, ion: Ion, pyramid: Pyramid) -> None:
        exploration = self._exploration
        if self.live is None:
            data, settings, _ = images.layer_data(exploration.image, pyramid, exploration.layers)
            settings["metadata"]["ion"] = ion
            self.live = Image(data, name=self._live_name(ion), colormap=_LIVE_COLORMAP, **settings)
            images.insert_above(exploration.viewer, self.live, exploration.layers)
            contrast.reset_contrast(self.live, exploration.percentile)
        else:
            self._show(self.live, ion, pyramid)
            if not self.live.visible:
                self.live.visible = True
        self._raise_live()

    def _show(self, layer: Image, ion: Ion, pyramid: Pyramid) -> None:
        exploration = self._exploration
        renamed = not layer.name.startswith(layer.metadata["ion"].label(exploration.image))
        exploration.jobs.cancel(pyramid_of(layer) or layer, "tiles")
        images.show_ion(layer, ion, pyramid, exploration.percentile)
        # A name that the user gave to a kept ion stays; the live layer's must never mislead.
        is_live = layer is self.live
        if is_live or not renamed:
            layer.name = self._live_name(ion) if is_live else ion.label(exploration.image)
        if not is_live:
            exploration.emit("ions")

    def _live_name(self, ion: Ion) -> str:
        return f"{ion.label(self._exploration.image)} (current)"

    def _raise_live(self) -> None:
        """Put the live layer over the image's others, which would cover or tint it."""
        order = self._exploration.viewer.layers
        covers = [
            order.index(layer)
            for layer in self._exploration.layers
            if layer.visible and not getattr(layer, "contour", 0)
        ]
        if self.live is not None and (top := max(covers, default=0)) > order.index(self.live):
            order.move(order.index(self.live), top + 1)


def _shows_ion(layer: Layer) -> bool:
    """Return False for the total-ion image, and for components and segments."""
    return layer.metadata.get("ion", Ion()).window is not None
