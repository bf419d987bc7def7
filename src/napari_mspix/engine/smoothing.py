"""Ion images under a Gaussian, for pictures only.

A smoothed pixel is a weighted sum of the ion over the weighted sum of what that is divided by: the
measured pixels, a normaliser or a ratio's divisor. So what was not measured has no weight, and a
ratio stays a ratio of sums. Each section is smoothed by itself.
"""

import math
from collections.abc import Iterator

import numpy as np

from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.levels import filled_tiles
from napari_mspix.engine.sums.scan import coarsen
from napari_mspix.engine.tiles import divide
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.grids import cells_over
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.model.mz.ion import Normalize, Shown
from napari_mspix.model.progress import Progress

MAX_SIGMA = 20
#: The Gaussian is cut off at this many sigmas.
_REACH = 4


def reach(sigma: float, level: int) -> int:
    """Return how many cells of a level to each side are weighed in. At 0, nothing changes."""
    if not 0 <= sigma <= MAX_SIGMA:
        raise MassImageError(f"Smoothing runs from 0 to {MAX_SIGMA} pixels, not {sigma:g}.")
    return math.floor(_REACH * sigma / (1 << level))


def read_smoothed(
    image: MassImage,
    window: Shown | None,
    normalize: Normalize,
    sigma: float,
    level: int,
    progress: Progress | None,
    cells: Region,
) -> Array:
    """Return some cells of a level, with NaN where nothing was sampled. `sigma` is in pixels."""
    halo = reach(sigma, level)
    wide = Region(cells.top - halo, cells.bottom + halo, cells.left - halo, cells.right + halo)
    wide &= Region.whole(level_shape(image.shape, level))
    parts = _read_parts(image, window, normalize, level, wide, progress)
    return _smoothed(parts, image, window, sigma, level, wide)[cells.within(wide)]


def smoothed_levels(
    image: MassImage,
    window: Shown | None,
    normalize: Normalize,
    sigma: float,
    levels: range,
    progress: Progress | None,
) -> Iterator[Array]:
    """Yield what `read_smoothed` gives for the whole of some levels, from one pass."""
    whole = Region.whole(level_shape(image.shape, levels[0]))
    parts = _read_parts(image, window, normalize, levels[0], whole, progress)
    for level in levels:
        parts = parts if level == levels[0] else [coarsen(part, 1) for part in parts]
        yield _smoothed(parts, image, window, sigma, level, Region.whole(parts[0].shape))


def _read_parts(
    image: MassImage,
    window: Shown | None,
    normalize: Normalize,
    level: int,
    cells: Region,
    progress: Progress | None,
) -> list[Array]:
    """Return each cell's sum, what that is divided by, and its number of sampled pixels."""
    reader, request = reader_for(image, [window], normalize, level)
    above, below, sampled = parts = list(np.zeros((3, *cells.shape)))

    def fill(tile: Region) -> None:
        (sums, norms), own = reader.fractions(request, tile), tile.within(cells)
        above[own], sampled[own] = sums[..., 0], reader.count_sampled(level, tile)
        below[own] = sampled[own] if norms is None else norms[..., 0]

    list(filled_tiles(reader, request, cells, fill, progress))
    return parts


def _smoothed(
    parts: list[Array],
    image: MassImage,
    window: Shown | None,
    sigma: float,
    level: int,
    cells: Region,
) -> Array:
    from scipy.ndimage import gaussian_filter

    (above, below, sampled), values = parts, np.full(cells.shape, np.nan)
    options = {"sigma": sigma / 2**level, "radius": reach(sigma, level), "mode": "constant"}
    for section in image.sections.values():
        if (part := cells_over(section, 1 << level) & cells).size:
            own = part.within(cells)
            values[own] = divide(*(gaussian_filter(x[own], **options) for x in (above, below)))
    # Only the Gaussian's far tail may reach a divisor from here, which would give a huge value.
    values[below == 0] = np.nan if is_ratio(window) else 0
    values[sampled == 0] = np.nan
    return values
