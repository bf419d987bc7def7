"""The data of a multiscale layer, which napari can draw without waiting for the file.

napari slices layers on the main thread. So the coarse levels are computed beforehand, and for
the fine ones napari, and only napari, is given an enlarged coarser level while a worker reads
the real tiles. To any other caller the levels are ordinary dask arrays with exact values.
"""

import sys
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, TypeAlias

import dask.array as da
import numpy as np

from napari_mspix.engine.lazy import lazy_array
from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress
from napari_mspix.model.region import Region, level_shape

TILE = 512
#: Levels with at most this many cells are computed whole, before the layer gets them.
READY_CELLS = 2**21
#: No screen shows more cells than this; only locking a layer to a fine level asks for more.
MAX_VIEW_CELLS = 2**26
_COARSEST_SIDE = 400
_KEPT_TILES = 32
_SAMPLE_SIZE = 2**16

#: Computes a region of a level. It must pickle, for the sake of the levels' dask graphs.
Read: TypeAlias = Callable[[int, Progress | None, Region], Array]


def ready_levels(shape: tuple[int, int]) -> range:
    """Return the levels of an image that are computed beforehand. The last is the coarsest."""
    sizes = [level_shape(shape, level) for level in range(32)]
    first = next(k for k, (rows, columns) in enumerate(sizes) if rows * columns <= READY_CELLS)
    coarsest = next(k for k, size in enumerate(sizes) if max(size) <= _COARSEST_SIDE)
    # napari needs two cells on each side to tell what is in view.
    drawable = max((k for k, size in enumerate(sizes) if min(size) > 1), default=0)
    return range(first, max(min(coarsest, drawable), first) + 1)


class Pyramid:
    """The levels of one picture: `ready_levels` in memory, and recent tiles of the others.

    Attributes
    ----------
    request
        Asks for `load` to be called in a worker. While it is None, views wait for the file.
    """

    def __init__(self, shape: tuple[int, int], ready: Sequence[Array], read: Read) -> None:
        self.shape, self.read = shape, read
        self.request: Callable[[Pyramid, int, Region], None] | None = None
        self.dtype = ready[0].dtype
        # The graphics card takes no more, and napari would convert on the main thread.
        self._drawn_dtype = np.float32 if self.dtype.kind == "f" else self.dtype
        self._ready = dict(zip(ready_levels(shape), ready, strict=True))
        self._samples = {level: _sample(values) for level, values in self._ready.items()}
        self._tiles: OrderedDict[tuple[int, Region], Array] = OrderedDict()
        self._lock = threading.Lock()
        # Built here, in a worker. A `Level` refers to its pyramid, so keeping those would make a
        # cycle, and a drag would pile up pyramids until the garbage collector ran.
        self._graphs = [
            lazy_array(
                partial(read, level, None),
                level_shape(shape, level),
                (TILE, TILE),
                self.dtype,
                f"level-{uuid.uuid4().hex}",
            )
            for level in range(self.coarsest + 1)
        ]

    @property
    def coarsest(self) -> int:
        return max(self._ready)

    def levels(self) -> list[da.Array]:
        """Return the data for a multiscale layer."""
        return [Level.of(self, level, graph) for level, graph in enumerate(self._graphs)]

    def whole(self, level: int) -> Array:
        """Return all of a level, exactly."""
        if level in self._ready:
            return self._ready[level].copy()
        return self.read(level, None, Region.whole(level_shape(self.shape, level)))

    def view(self, level: int, region: Region) -> Array:
        """Return a region to draw now; tiles that are not here yet are requested."""
        if level in self._ready:
            return self._ready[level][region.slices]
        waits = self.request is None or threading.current_thread() is not threading.main_thread()
        if waits:
            self.load(level, region)
        elif self.request is not None and (
            region.size > MAX_VIEW_CELLS or self._missing(level, region)
        ):
            self.request(self, level, region)
            if region.size > MAX_VIEW_CELLS:
                return np.zeros((1, 1), self.dtype)
        out = np.empty(region.shape, self._drawn_dtype)
        for tile in self._cover(level, region):
            part = tile & region
            out[part.within(region)] = self._best(level, tile)[part.within(tile)]
        return out

    def load(self, level: int, region: Region, progress: Progress | None = None) -> None:
        """Read the tiles that a view of this region lacks."""
        if level in self._ready or not (missing := self._missing(level, region)):
            return
        box = missing[0]
        for tile in missing:
            box |= tile
        values = self.read(level, progress, box)
        sample = _sample(values)
        with self._lock:
            self._tiles.update(
                {(level, t): values[t.within(box)].astype(self._drawn_dtype) for t in missing}
            )
            while len(self._tiles) > max(_KEPT_TILES, 2 * len(self._cover(level, region))):
                self._tiles.popitem(last=False)
            if len(sample):
                self._samples.setdefault(level, sample)

    def limits(self, level: int, percentile: float) -> tuple[float, float]:
        """Return contrast limits for a level, from a percentile of the cells that have ions.

        Empty cells are left out because, at one ion in a hundred pixels, every percentile of
        all cells is zero. A finer level is never given less range than a coarser one, so that
        first zooming in on a dark corner does not leave the rest burnt out.
        """
        low = high = 0.0
        with self._lock:
            samples = [s for k, s in self._samples.items() if k >= level and len(s)]
        for sample in samples:
            rank = int(percentile / 100 * (len(sample) - 1))
            low, high = min(low, sample[len(sample) - 1 - rank]), max(high, sample[rank])
        return float(low), float(high if high > low else low + 1)

    def _cover(self, level: int, region: Region) -> list[Region]:
        """Return the whole tiles that a region touches."""
        bottom, right = (-(-edge // TILE) * TILE for edge in (region.bottom, region.right))
        grown = Region(region.top // TILE * TILE, bottom, region.left // TILE * TILE, right)
        return list((grown & Region.whole(level_shape(self.shape, level))).tiles(TILE, TILE))

    def _missing(self, level: int, region: Region) -> list[Region]:
        return [tile for tile in self._cover(level, region) if self._tile(level, tile) is None]

    def _tile(self, level: int, tile: Region) -> Array | None:
        if level in self._ready:
            return self._ready[level][tile.slices]
        with self._lock:
            if (level, tile) in self._tiles:
                self._tiles.move_to_end((level, tile))
            return self._tiles.get((level, tile))

    def _best(self, level: int, tile: Region) -> Array:
        """Return a tile, or else the finest coarser tile over it, enlarged."""
        if (values := self._tile(level, tile)) is not None:
            return values
        for up in range(1, self.coarsest - level + 1):
            top, left = tile.top >> up, tile.left >> up
            (parent,) = self._cover(level + up, Region(top, top + 1, left, left + 1))
            if (values := self._tile(level + up, parent)) is not None:
                rows = (np.arange(tile.top, tile.bottom) >> up) - parent.top
                columns = (np.arange(tile.left, tile.right) >> up) - parent.left
                return values.take(rows, axis=0).take(columns, axis=1)
        raise AssertionError("the coarsest level is always ready")


class Level(da.Array):
    """One level of a `Pyramid`, as a dask array."""

    pyramid: Pyramid
    level: int

    @classmethod
    def of(cls, pyramid: Pyramid, level: int, plain: da.Array) -> Self:
        array = cls(plain.dask, plain.name, plain.chunks, dtype=pyramid.dtype)
        array.pyramid, array.level = pyramid, level
        return array

    def __getitem__(self, key: Any) -> Any:
        # napari offers no public way to tell drawing from a script's slicing. If it renames
        # this function, views stay exact and merely wait for the file.
        if sys._getframe(1).f_code.co_name != "_call_multi_scale":
            return da.Array.__getitem__(self, key)
        rows, columns = (part.indices(size)[:2] for part, size in zip(key, self.shape, strict=True))
        region = Region(*map(int, (*rows, *columns)))
        return self.pyramid.view(self.level, region)

    def compute(self, **kwargs: Any) -> Any:
        if kwargs or len(self.dask.layers) > 1:  # assigning to a dask array extends its graph
            return da.Array.compute(self, **kwargs)
        return self.pyramid.whole(self.level)

    def __deepcopy__(self, memo: object) -> Self:
        return self


def pyramid_of(layer: Any) -> Pyramid | None:
    """Return the pyramid that a layer shows, if it shows one."""
    finest = layer.data[0] if getattr(layer, "multiscale", False) else None
    return finest.pyramid if isinstance(finest, Level) else None


def _sample(values: Array) -> Array:
    """Return, sorted, an even sample of the finite values other than zero."""
    flat = values.ravel()
    used = flat[flat != 0]
    used = used[:: len(used) // _SAMPLE_SIZE + 1]
    return np.sort(used[np.isfinite(used)]).astype(np.float64)
