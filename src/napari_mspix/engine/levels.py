"""Several levels of an ion image from one pass over the data."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from napari_mspix.engine.sums import scan
from napari_mspix.engine.threads import parallel
from napari_mspix.engine.tiles import Amounts, Request, TileReader, divide, to_means
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.progress import Progress, stage

#: Is told how many rows of pixels have been read, and given a way to their levels so far.
Watcher: TypeAlias = Callable[[int, Callable[[], list[Array]]], None]


def read_levels(
    reader: TileReader,
    request: Request,
    coarsest: int,
    progress: Progress | None,
    watcher: Watcher | None = None,
) -> list[Array]:
    """Return the whole of the request's level and of each coarser one, up to `coarsest`."""
    shape, first = reader.source.info.shape, request.level
    cells = Region.whole(level_shape(shape, first))
    is_amount = any(isinstance(by, Amounts) for _, by in request.recipes)
    sums = np.empty(cells.shape, dtype=reader.dtype(request if is_amount else Request((), first)))
    norms = np.empty(cells.shape) if request.divides else None

    def fill(tile: Region) -> None:
        above, below = reader.fractions(request, tile)
        sums[tile.slices] = above[..., 0]
        if norms is not None and below is not None:
            norms[tile.slices] = below[..., 0]

    def top(rows: int) -> list[Array]:
        above, below = sums[: (stop := -(-rows >> first))], None if norms is None else norms[:stop]
        above = above.copy() if rows < shape[0] else above
        return list(_levels(above, below, request, coarsest, shape))

    for tile in filled_tiles(reader, request, cells, fill, progress):
        rows = tile.bottom << first >> coarsest << coarsest
        if watcher is not None and tile.right == cells.right and 0 < rows < shape[0]:
            watcher(rows, partial(top, rows))
    return top(shape[0])


def filled_tiles(
    reader: TileReader,
    request: Request,
    cells: Region,
    fill: Callable[[Region], None],
    progress: Progress | None,
) -> Iterator[Region]:
    """Call `fill`, on threads, for each tile of a region of a level, and yield them in order."""
    if reader.needs_totals(request):
        # Inside a task, the first pass for the totals could show no progress.
        reader.prepare(request, stage(progress, 0, 0.9))
        progress = stage(progress, 0.9, 1)
    tiles = list(cells.tiles(*reader.tile_shape(request)))
    for _, tile in zip(parallel.imap(fill, tiles, progress), tiles, strict=True):
        yield tile


def _levels(
    sums: Any, norms: Array | None, request: Request, coarsest: int, shape: tuple[int, int]
) -> Iterator[Array]:
    """Yield each level's values, the first of which may take the place of its `sums`."""
    for level in range(request.level, coarsest + 1):
        own, by = sums, norms
        if level < coarsest:
            sums, norms = scan.coarsen(sums, 1), None if norms is None else scan.coarsen(norms, 1)
        if by is not None:
            yield divide(own, by, otherwise=request.undivided)
        else:
            yield to_means(own, level, Region.whole(own.shape), shape)
