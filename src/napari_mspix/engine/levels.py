"""Several levels of an ion image from one pass over the data."""

from collections.abc import Callable

import numpy as np

from napari_mspix.engine import parallel, scan
from napari_mspix.engine.tiles import Request, TileReader, divide, to_means
from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress, stage
from napari_mspix.model.region import Region, level_shape


def read_levels(
    reader: TileReader, request: Request, coarsest: int, progress: Progress | None
) -> list[Array]:
    """Return the whole of the request's level and of each coarser one, up to `coarsest`."""
    shape, first = reader.source.info.shape, request.level
    cells = Region.whole(level_shape(shape, first))
    sums = np.empty(cells.shape, dtype=reader.dtype(Request((), first)))
    norms = np.empty(cells.shape) if request.divides else None

    def fill(tile: Region) -> None:
        above, below = reader.fractions(request, tile)
        sums[tile.slices] = above[..., 0]
        if norms is not None and below is not None:
            norms[tile.slices] = below[..., 0]

    for_each_tile(reader, request, cells, fill, progress)
    levels = []
    for level in range(first, coarsest + 1):
        if level > first:
            sums, norms = scan.coarsen(sums, 1), None if norms is None else scan.coarsen(norms, 1)
        if norms is not None:
            levels.append(divide(sums, norms))
        else:
            levels.append(to_means(sums.copy(), level, Region.whole(sums.shape), shape))
    return levels


def for_each_tile(
    reader: TileReader,
    request: Request,
    cells: Region,
    function: Callable[[Region], None],
    progress: Progress | None,
) -> None:
    """Call a function, on threads, for each tile of a region of the request's level."""
    if reader.needs_totals(request):
        # Inside a task, the first pass for the totals could show no progress.
        reader.prepare(request, stage(progress, 0, 0.9))
        progress = stage(progress, 0.9, 1)
    parallel.run(function, list(cells.tiles(*reader.tile_shape(request))), progress)
