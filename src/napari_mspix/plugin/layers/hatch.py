"""The layer that marks the amounts outside a standard curve's range."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_mspix.engine.hatching import hatching
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.mz.line import spell_amount
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.computed import ImageBinding
from napari_mspix.plugin.layers.covers import Cover
from napari_mspix.session.pyramid import ready_levels


def _to_world(layer: Image) -> Any:
    origin, *ends = np.array([layer.data_to_world(point) for point in ((0, 0), (1, 0), (0, 1))])
    return np.vstack([np.column_stack([*(ends - origin), origin]), [0, 0, 1]])


class Hatch(Cover):
    _shown: object = None

    def show(self, current: ImageBinding | None) -> None:
        if current is None or (line := current.plane.line) is None or not current.layer.visible:
            self.close()
            return
        place = images.placement_of(current.layer)
        if self._shown != (wanted := (current.plane, place)):
            level = ready_levels(current.plane.pyramid.shape)[0]
            dots, side = hatching(current.plane.pyramid.whole_drawn(level), line)
            if self.layer is None:
                look = {"blending": "translucent_no_depth", "interpolation2d": "linear"}
                self.layer = Image(dots, rgb=True, metadata={images.TWIN: True}, **look)
                self.layer.name_overlay.visible = True
            else:
                self.layer.data = dots
            self.layer.units = place.units
            self.layer.affine = _to_world(current.layer) @ to_pixels(2**level / side)
            top = f"{spell_amount(line.highest)} {line.unit}"
            self.layer.name = f"Grey: below LOQ; red: above {top}" + "; doubtful curve" * bool(
                line.notes
            )
            self._shown = wanted
        if self.layer is not None:
            self._lay_over(current.layer)

    def on_removed(self, layer: object) -> None:
        if layer is self.layer:  # it comes back with the next picture
            self.layer = None

    def close(self) -> None:
        self._shown = None
        super().close()
