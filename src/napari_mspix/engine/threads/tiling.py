"""How an image is cut into tasks.

Entries are stored row by row, so tiles are wide and low: each is then a few long runs of the
file. Heights are powers of two, which keeps the tiles of all levels and the index aligned.
"""

from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.geometry.region import Region, level_shape

#: Values in one task's result.
TILE_CELLS = 2**20
#: A level up to twice this wide is not cut into columns.
TILE_WIDTH = 2048
#: Entries that one task scans: enough to hide its overhead, few enough to cancel promptly.
TASK_ENTRIES = 2**24
#: How many times more entries a task covers when it will not have to scan them.
SHORTCUT_EFFORT = 8
#: An overview is the finest level with no more cells than this.
OVERVIEW_CELLS = 2**21
_MIN_TASK_ENTRIES = 2**19
_MIN_TASKS = 8


def overview_level(shape: tuple[int, int]) -> int:
    return next(k for k in range(32) if Region.whole(level_shape(shape, k)).size <= OVERVIEW_CELLS)


def task_entries(n_entries: float) -> float:
    """Return how many entries a task should read, so that small images use threads too."""
    return min(max(n_entries // _MIN_TASKS, _MIN_TASK_ENTRIES), TASK_ENTRIES)


def shortcut_effort(info: ImageInfo) -> int:
    """Return `SHORTCUT_EFFORT`, or twice that if there would still be tasks for every thread."""
    return SHORTCUT_EFFORT << (info.n_entries > _MIN_TASKS * SHORTCUT_EFFORT * TASK_ENTRIES)


def tile_shape(
    info: ImageInfo, level: int, depth: int = 1, effort: int = 1, n_read: float | None = None
) -> tuple[int, int]:
    """Return the rows and columns, in cells of `level`, of one task.

    `depth` is the number of values that it returns for each cell. `effort` is how many times
    more entries than usual it may cover, because it will not read them all. `n_read` is what
    all tasks will read together, where that is known to be less than every entry.
    """
    columns = level_shape(info.shape, level)[1]
    width = columns if info.compressed or columns <= 2 * TILE_WIDTH else TILE_WIDTH
    cells = max(TILE_CELLS * min(depth, 4) // depth, 1)
    width, entries = min(width, cells), min(n_read or info.n_entries, info.n_entries)
    row_entries = entries / info.shape[0] * width / columns * 2**level
    rows = min(cells / width, effort * task_entries(entries) / (row_entries + 1))
    return _power_of_two(rows), width


def bands(info: ImageInfo, region: Region) -> list[Region]:
    """Cut a region into tasks of whole rows, for work that returns no value for each pixel."""
    share = region.size / (info.shape[0] * info.shape[1])
    entries = task_entries(info.n_entries * share)
    width = info.shape[1] if info.compressed else max(region.shape[1], 1)
    return list(region.tiles(band_rows(info, entries, width), info.shape[1]))


def band_rows(info: ImageInfo, entries: float, width: int) -> int:
    """Return how many rows of some width hold about that many entries, and no more pixels."""
    density = info.n_entries / (info.shape[0] * info.shape[1])
    return _power_of_two(entries / (max(density, 1) * width))


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)
