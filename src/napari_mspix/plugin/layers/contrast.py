"""Contrast that follows the level in view.

A cell of level 5 is the mean of a thousand pixels, and may be 0.02 where single pixels are 0,
1 or 2, so no one pair of limits suits both. A user's own adjustment is kept, as a factor.
"""

from typing import Any

from napari_mspix.plugin.layers.pyramid import pyramid_of

PERCENTILE = 99.5
#: The key, in a layer's metadata, of the limits that were last worked out for it.
AUTOMATIC = "automatic_contrast_limits"


def reset_contrast(layer: Any, percentile: float = PERCENTILE) -> None:
    """Give a layer the limits of its level, dropping any adjustment."""
    layer.metadata.pop(AUTOMATIC, None)
    follow_contrast(layer, percentile)


def follow_contrast(layer: Any, percentile: float) -> None:
    """Rescale a layer's limits if its level, or what is known of that level, has changed."""
    pyramid = pyramid_of(layer)
    if pyramid is None or getattr(layer, "auto_contrast", True):
        return
    before, now = layer.metadata.get(AUTOMATIC), pyramid.limits(layer.data_level, percentile)
    if before != now:
        layer.metadata[AUTOMATIC] = now
        low, high = now if before is None else rescaled(layer.contrast_limits, before, now)
        least, most = pyramid.limits(layer.data_level, 100)
        layer.contrast_limits_range = (min(least, low), max(most, high))
        layer.contrast_limits = (low, high)


def rescaled(
    limits: tuple[float, float], before: tuple[float, float], after: tuple[float, float]
) -> tuple[float, float]:
    """Return the limits that stand to `after` as `limits` stand to `before`."""
    factor = (after[1] - after[0]) / (before[1] - before[0])
    return after[0] + (limits[0] - before[0]) * factor, after[0] + (limits[1] - before[0]) * factor
