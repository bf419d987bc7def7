"""The data of a multiscale layer, which napari can draw without waiting for the file.

napari slices layers on the main thread. So the coarse levels are computed beforehand, and while
it is `drawing` it is given an enlarged coarser level in place of tiles that a worker has yet to
read, with NaN where nothing was sampled. To any other caller the levels are ordinary dask arrays
with exact values.
"""

import contextlib
import math
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any, Self, TypeAlias

import dask.array as da
import numpy as np

from napari_mspix.engine.threads.lazy import lazy_array
from napari_mspix.engine.threads.tiling import overview_level
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.grids import cells_over
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.progress import Progress

TILE = 512
#: No screen shows more cells than this; only locking a layer to a fine level asks for more.
MAX_VIEW_CELLS = 2**26
_COARSEST_SIDE = 400
_KEPT_TILES = 32
_SAMPLE_SIZE = 2**16
_HATCH_LINES = 24

#: Computes a region of a level. It must pickle, for the sake of the levels' dask graphs.
Read: TypeAlias = Callable[[int, Progress | None, Region], Array]

_drawing = ContextVar("drawing", default=False)


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Mark what is sliced from any `Level` meanwhile as meant for the screen."""
    token = _drawing.set(True)
    try:
        yield
    finally:
        _drawing.reset(token)


def ready_levels(shape: tuple[int, int]) -> range:
    """Return the levels of an image that are computed whole, from the overview to the coarsest."""
    sizes = [level_shape(shape, level) for level in range(max(shape).bit_length() + 1)]
    first = overview_level(shape)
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
    in_view
        Tells whether a region of a level is just what a layer of this pyramid shows.
    gaps
        The same levels of where nothing was sampled, if there is such a place.
    exact
        Gives level 0 in its own type, where that is not the type of the levels.
    rows_read
        In a sketch, `ready` is zero from this row of pixels on, and is drawn hatched there.
    smoothed
        Gives what is drawn in the place of what `read` gives. `ready` is then that too.
    scale_from
        The values that set the limits of every level, if not each level's own.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        ready: Sequence[Array],
        read: Read,
        gaps: "Pyramid | None" = None,
        exact: Callable[[], da.Array] | None = None,
        rows_read: int | None = None,
        smoothed: Read | None = None,
    ) -> None:
        self.rows_read, self.smoothed = rows_read, smoothed
        self.shape, self.read, self.gaps, self.exact = shape, read, gaps, exact
        self.in_view: Callable[[Pyramid, int, Region], bool] = lambda *_: False
        self.request: Callable[[Pyramid, int, Region], None] | None = None
        self.scale_from: Array | None = None
        self.dtype = ready[0].dtype
        # The graphics card takes no more, and napari would convert on the main thread.
        self._drawn_dtype = np.float32 if self.dtype.kind == "f" else self.dtype
        self._ready = dict(zip(ready_levels(shape), ready, strict=True))
        graded = self._ready if self.dtype.kind == "f" else {}
        self._samples = {level: _sample(values) for level, values in graded.items()}
        self._tiles: OrderedDict[tuple[int, Region], Array] = OrderedDict()
        self._lock = threading.Lock()
        if self.dtype.kind != "b":  # gaps are seldom a layer
            _ = self._graphs  # built here, in a worker

    @cached_property
    def _graphs(self) -> list[da.Array]:
        # A `Level` refers to its pyramid, so keeping those would make a cycle, and a drag would
        # pile up pyramids until the garbage collector ran.
        return [
            lazy_array(
                partial(self.read, level, None),
                level_shape(self.shape, level),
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

    def full_resolution(self) -> da.Array:
        return self._graphs[0] if self.exact is None else self.exact()

    def values(self, level: int) -> Array:
        """Return all of a level, exactly."""
        if level in self._ready and self.rows_read is None and self.smoothed is None:
            return self._ready[level].copy()
        return self.read(level, None, Region.whole(level_shape(self.shape, level)))

    def whole(self, level: int) -> Array:
        """Return all of a level, with zero wherever a cell has no value."""
        return np.where(np.isnan(values := self.values(level)), 0, values)

    def whole_drawn(self, level: int) -> Array:
        """Return all of a level, with NaN wherever a cell has no value."""
        whole = Region.whole(level_shape(self.shape, level))
        if level in self._ready and self.rows_read is None:
            return self._with_gaps(level, whole, self._ready[level].copy())
        return self._with_gaps(level, whole, (self.smoothed or self.read)(level, None, whole))

    def view(self, level: int, region: Region) -> Array:
        """Return a region to draw now; tiles that are not here yet are requested."""
        if level in self._ready:
            return self._drawn(level, region)
        waits = self.request is None or threading.current_thread() is not threading.main_thread()
        if region.size > MAX_VIEW_CELLS and waits:
            raise too_large(level)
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
        values = (self.smoothed or self.read)(level, progress, box)
        sample, drawn = _sample(values), self._with_gaps(level, box, values)
        with self._lock:
            self._tiles.update(
                {(level, t): drawn[t.within(box)].astype(self._drawn_dtype) for t in missing}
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
        if self.scale_from is not None:
            samples = [self.scale_from] * bool(len(self.scale_from))
        for sample in samples:
            rank = int(np.ceil(percentile / 100 * (len(sample) - 1) - 1e-9))
            low, high = min(low, sample[len(sample) - 1 - rank]), max(high, sample[rank])
        return float(low), float(high if high > low else low + 1)

    def sample(self, level: int) -> Array:
        """Return, sorted, some of the values other than zero of the nearest level that was read."""
        with self._lock:
            return self._samples[min(k for k in self._samples if k >= level)]

    def scale_by(self, values: Array) -> None:
        self.scale_from = _sample(values)

    def mean_in(self, level: int, region: Region) -> float:
        """Return about the mean of a region of a level, from what is in memory; NaN if empty."""
        own = min(self._ready)
        pixels = region.pixels(level, self.shape)
        if not (cells := cells_over(pixels, 1 << own)).size or not pixels.size:
            return np.nan
        every = (slice(None, None, math.isqrt(cells.size // _SAMPLE_SIZE) + 1),) * 2
        values = self._ready[own][cells.slices][every]
        if self.gaps is not None:
            values = values[~self.gaps._ready[own][cells.slices][every]]
        return float(known.mean()) if len(known := values[np.isfinite(values)]) else np.nan

    def inherit(self, other: "Pyramid") -> None:
        """Take over the tiles that a sketch of the same picture has read."""
        with other._lock:
            self._tiles.update(other._tiles)
            self._samples = other._samples | self._samples

    def _drawn(self, level: int, region: Region) -> Array:
        values = self._with_gaps(level, region, self._ready[level][region.slices])
        if (
            self.rows_read is None
            or (top := max(self.rows_read >> level, region.top)) >= region.bottom
        ):
            return values
        # Infinities get the two end colours, and cannot be taken for intensities under the cursor.
        period = max(max(self._ready[level].shape) // _HATCH_LINES, 8)
        steps = np.arange(top + region.left, region.bottom + region.right - 1)
        hatch = np.where(steps % period < period // 8, np.inf, -np.inf)
        rest = np.lib.stride_tricks.sliding_window_view(hatch, region.shape[1])
        return np.concatenate([values[: top - region.top], rest], dtype=self._drawn_dtype)

    def _with_gaps(self, level: int, region: Region, values: Array) -> Array:
        if self.gaps is None:
            return values
        ready = self.gaps._ready.get(level)
        gaps = self.gaps.read(level, None, region) if ready is None else ready[region.slices]
        return np.where(gaps, np.nan, values)

    def _cover(self, level: int, region: Region) -> list[Region]:
        """Return the whole tiles that a region touches."""
        bottom, right = (-(-edge // TILE) * TILE for edge in (region.bottom, region.right))
        grown = Region(region.top // TILE * TILE, bottom, region.left // TILE * TILE, right)
        return list((grown & Region.whole(level_shape(self.shape, level))).tiles(TILE, TILE))

    def _missing(self, level: int, region: Region) -> list[Region]:
        return [tile for tile in self._cover(level, region) if self._tile(level, tile) is None]

    def _tile(self, level: int, tile: Region) -> Array | None:
        if level in self._ready:
            return self._drawn(level, tile)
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
        if (region := self._region(key)) is not None and (_drawing.get() or self._floods(region)):
            return self.pyramid.view(self.level, region)
        return da.Array.__getitem__(self, key)

    def compute(self, **kwargs: Any) -> Any:
        if kwargs or len(self.dask.layers) > 1:  # assigning to a dask array extends its graph
            return da.Array.compute(self, **kwargs)
        whole = Region.whole(self.shape)
        if self._floods(whole):
            raise too_large(self.level)
        return (
            self.pyramid.view(self.level, whole)
            if _drawing.get()
            else self.pyramid.values(self.level)
        )

    def _region(self, key: Any) -> Region | None:
        parts = key if isinstance(key, tuple) and len(key) == 2 else (None,)
        if not all(isinstance(part, slice) and part.step in (None, 1) for part in parts):
            return None
        rows, columns = (part.indices(size)[:2] for part, size in zip(key, self.shape, strict=True))
        return Region(*map(int, (*rows, *columns)))

    def _floods(self, region: Region) -> bool:
        """Return whether a layer wants too much for the screen. How napari asks does not matter."""
        return region.size > MAX_VIEW_CELLS and self.pyramid.in_view(
            self.pyramid, self.level, region
        )

    def __deepcopy__(self, memo: object) -> Self:
        return self


def too_large(level: int) -> MassImageError:
    return MassImageError(f"Level {level} is too large to show whole; zoom in instead.")


def pyramid_of(layer: Any) -> Pyramid | None:
    """Return the pyramid that a layer shows, if it shows one."""
    finest = layer.data[0] if getattr(layer, "multiscale", False) else None
    return finest.pyramid if isinstance(finest, Level) else None


def _sample(values: Array) -> Array:
    """Return, sorted, an even sample of the finite values other than zero."""
    flat = values.ravel()
    places = np.flatnonzero(flat != 0)
    used = flat[places[:: len(places) // _SAMPLE_SIZE + 1]]
    return np.sort(used[np.isfinite(used)]).astype(np.float64)
