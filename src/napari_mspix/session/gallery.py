"""Thumbnails of ions, read as they come into view."""

import itertools
from collections.abc import Sequence

import numpy as np

from napari_mspix.engine.image import reader_for
from napari_mspix.engine.threads import parallel
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.ion import Shown
from napari_mspix.model.progress import Progress
from napari_mspix.session.exploration import Exploration

#: A thumbnail's value where nothing was sampled. The others run from 0 to one less.
UNSAMPLED = 255
_LONGEST_SIDE, _KEPT = 320, 1000


def thumbnail(exploration: Exploration, window: Shown) -> Array | None:
    return exploration.thumbnails.get((*inputs(exploration), window))


def inputs(exploration: Exploration) -> tuple[object, ...]:
    document = exploration.document
    return exploration.image, document.normalize, document.settings.percentile


def read(exploration: Exploration, windows: Sequence[Shown]) -> None:
    """Read some thumbnails in one pass, in place of any that are being read."""
    image, document, shared = exploration.image, exploration.document, inputs(exploration)
    level = next(k for k in itertools.count() if max(level_shape(image.shape, k)) <= _LONGEST_SIDE)
    whole = Region.whole(level_shape(image.shape, level))

    def work(progress: Progress) -> list[Array]:
        reader, request = reader_for(image, windows, document.normalize, level)
        values, sampled = np.zeros((*whole.shape, len(windows))), np.zeros(whole.shape, bool)

        def fill(tile: Region) -> None:
            values[tile.slices] = reader.read(request, tile)
            sampled[tile.slices] = reader.count_sampled(level, tile) > 0

        parallel.run(fill, list(whole.tiles(*reader.tile_shape(request))), progress)
        percentile = document.settings.percentile
        return [_scaled(plane, sampled, percentile) for plane in np.moveaxis(values, 2, 0)]

    def done(found: list[Array]) -> None:
        kept = exploration.thumbnails
        kept.update({(*shared, w): plane for w, plane in zip(windows, found, strict=True)})
        for key in list(kept)[:-_KEPT]:
            del kept[key]
        exploration.changed.emit()

    exploration.run("gallery", "Reading thumbnails", work, done)


def _scaled(values: Array, sampled: Array, percentile: float) -> Array:
    used = values[values > 0]
    top = np.percentile(used, percentile, method="higher") if len(used) else 1.0
    shades = np.rint(np.clip(values / top, 0, 1) * (UNSAMPLED - 1))
    return np.where(sampled, shades, UNSAMPLED).astype(np.uint8)
