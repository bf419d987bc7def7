"""A picture as a pyramid of lazy arrays."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.formats.pictures.resampling import block_means, resample
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress, report

Reader: TypeAlias = Callable[[Region], Array]

#: Levels are added until one is no longer than this.
COARSEST_SIDE = 2048
#: A level that had to be computed stays in memory if it has up to this many pixels.
KEPT_PIXELS = 2**25
#: About this many pixels are read at a time to compute one.
BAND_PIXELS = 2**24
MAX_PIXELS, MAX_CHANNELS = 10**11, 256
#: The colours of fluorescence channels in turn. The first is usually the nuclei.
_COLORS = ((0, 0, 1), (0, 1, 0), (1, 0, 0), (1, 0, 1), (0, 1, 1), (1, 1, 0))


class Level:
    """One resolution. Slicing it reads that part, from any thread.

    `factors` says how many full-resolution rows and columns a pixel covers.
    """

    def __init__(
        self, shape: Sequence[int], dtype: Any, read: Reader, factors: tuple[float, float] = (1, 1)
    ) -> None:
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.read, self.factors = read, factors

    @property
    def whole(self) -> Region:
        return Region(0, self.shape[0], 0, self.shape[1])

    def prepare(self, progress: Progress | None = None) -> None:
        """Do now whatever would make the first read slow."""

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self[:], dtype, copy=copy or None)

    def __getitem__(self, key: Any) -> Array:
        keys = list(key) if isinstance(key, tuple) else [key]
        for at in [n for n, item in enumerate(keys) if item is Ellipsis]:
            keys[at : at + 1] = [slice(None)] * (self.ndim + 1 - len(keys))
        keys += [slice(None)] * (2 - len(keys))
        ends = []
        for axis in (0, 1):
            wanted = range(self.shape[axis])[keys[axis]]
            if isinstance(wanted, int):
                ends += [wanted, wanted + 1]
                keys[axis] = 0
            else:
                first, last = sorted((wanted[0], wanted[-1])) if wanted else (0, -1)
                ends += [first, last + 1]
                keys[axis] = slice(None, None, wanted.step)
        region = Region(*ends)
        empty = (*region.shape, *self.shape[2:])
        values = self.read(region) if region.size else np.empty(empty, self.dtype)
        return np.asarray(values[tuple(keys)])


class _Reduced(Level):
    """The means of a finer level's squares, for a resolution that the file lacks."""

    def __init__(self, finer: Level, step: int) -> None:
        shape = (*(-(-side // step) for side in finer.shape[:2]), *finer.shape[2:])
        factors = (finer.factors[0] * step, finer.factors[1] * step)
        super().__init__(shape, finer.dtype, self._read, factors)
        self._finer, self._step, self._lock = finer, step, threading.Lock()
        self.is_kept = self.whole.size <= KEPT_PIXELS
        self._kept: Array | None = None

    def prepare(self, progress: Progress | None = None) -> None:
        with self._lock:
            if self.is_kept and self._kept is None:
                self._finer.prepare(progress)
                is_quick = isinstance(self._finer, _Reduced)
                self._kept = self._compute(self.whole, None if is_quick else progress)
                self._kept.flags.writeable = False

    def _read(self, region: Region) -> Array:
        self.prepare()
        return self._compute(region, None) if self._kept is None else self._kept[region.slices]

    def _compute(self, region: Region, progress: Progress | None) -> Array:
        values, step = np.empty((*region.shape, *self.shape[2:]), self.dtype), self._step
        rows = max(BAND_PIXELS // (region.shape[1] * step**2), 1)
        rows = 1 << rows.bit_length() - 1  # so that bands seldom cut through a file's tiles
        for top in range(0, len(values), rows):
            report(progress, top, len(values))
            first, last = region.top + top, min(region.top + top + rows, region.bottom)
            band = self._finer[first * step : last * step, region.left * step : region.right * step]
            means = block_means(band, step)
            values[top : top + rows] = means if self.dtype.kind == "f" else np.rint(means)
        return values


@dataclass(frozen=True, eq=False)
class PictureLevels:
    """A picture at several resolutions.

    Attributes
    ----------
    levels
        Lazy arrays, the finest first, of (rows, columns) or (rows, columns, 3 or 4).
    pixel_size_um
        A full-resolution pixel's height and width, if the file says.
    """

    levels: tuple[Level, ...]
    pixel_size_um: tuple[float, float] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns at full resolution."""
        return self.levels[0].whole.shape

    @property
    def is_rgb(self) -> bool:
        return self.levels[0].ndim == 3

    def prepare(self, progress: Progress | None = None) -> None:
        """Compute the overview, which takes a pass through a large file that has no pyramid."""
        self.levels[-1].prepare(progress)

    def resampled(
        self, matrix: ArrayLike, shape: tuple[int, int], progress: Progress | None = None
    ) -> Array:
        """Return the picture on another grid, each of whose pixels is the mean of what it covers.

        `matrix` takes the picture's (row, column, 1) to the grid's; whole numbers are pixel
        centres. The result is float32 in the picture's own units, of `shape` or (*shape, 3). It is
        NaN beyond the picture, and where that is transparent.
        """
        return resample(self.levels, matrix, shape, progress)


@contextmanager
def unreadable(path: Path) -> Iterator[None]:
    """Name the file in whatever a decoder raises, for each has errors of its own."""
    with naming(path):
        try:
            yield
        except (MassImageError, ImportError, PermissionError):
            raise
        except Exception as error:
            raise MassImageError(f"{path}: this picture cannot be read ({error}).") from error


def from_array(
    array: Any,
    name: Path | str,
    pixel_size_um: tuple[float, float] | None = None,
    is_rgb: bool = True,
) -> PictureLevels:
    """Take a last axis of 3 or 4 for colours, as napari does, or else a first for channels."""
    while array.ndim > 2 and array.shape[0] == 1 and array.shape[2:] not in ((3,), (4,)):
        array = array[0]
    if array.ndim not in (2, 3) or np.dtype(array.dtype).kind not in "buif":
        raise MassImageError(
            f"{name}: expected numbers in rows and columns, perhaps with colours or channels, "
            f"not {array.dtype} of shape {tuple(array.shape)}."
        )
    dtype, shape = shown_dtype(array.dtype), tuple(array.shape)
    is_first = len(shape) == 3 and shape[2] > 4

    def read(region: Region) -> Array:
        if is_first:
            return np.moveaxis(np.asarray(array[:, *region.slices], dtype), 0, -1)
        return np.asarray(array[region.slices], dtype)

    level = Level((*shape[1:], shape[0]) if is_first else shape, dtype, read)
    return from_levels([level], name, pixel_size_um, is_rgb and not is_first)


def shown_dtype(dtype: Any) -> np.dtype[Any]:
    return np.dtype(np.uint8) if np.dtype(dtype).kind == "b" else np.dtype(dtype).newbyteorder("=")


def from_levels(
    stored: Sequence[Level],
    name: Path | str,
    pixel_size_um: tuple[float, float] | None,
    is_rgb: bool,
) -> PictureLevels:
    """Fill in missing resolutions. Any channels are on the last axis, and may be colours."""
    finest, n_channels = stored[0], math.prod(stored[0].shape[2:])
    if not finest.size or finest.whole.size > MAX_PIXELS or n_channels > MAX_CHANNELS:
        raise MassImageError(
            f"{name}: a picture can have 1 to {MAX_PIXELS:,} pixels and up to {MAX_CHANNELS} "
            f"channels, but this has {finest.whole.size:,} and {n_channels:,}."
        )
    # Bio-Formats often stores a colour picture as three channels of bytes.
    is_rgb = n_channels in (3, 4) if is_rgb else n_channels == 3 and finest.dtype == np.uint8
    if finest.ndim == 3 and not is_rgb:
        stored = _blended(stored)
    return PictureLevels(filled(stored, COARSEST_SIDE), pixel_size_um)


def filled(stored: Sequence[Level], side: int) -> tuple[Level, ...]:
    """Add levels in wide gaps, and at the end until one is no longer than `side`."""
    levels: list[Level] = []
    for level, coarser in zip(stored, [*stored[1:], None], strict=True):
        levels.append(level)
        longest, step = side if coarser is None else 4.1 * max(coarser.shape[:2]), 1
        while max(levels[-1].shape[:2]) > longest:
            step *= 2
            levels.append(reduced := _Reduced(level, step))
            if reduced.is_kept:
                level, step = reduced, 1
    return tuple(levels)


def _blended(stored: Sequence[Level]) -> list[Level]:
    """Give each channel a colour and its own contrast, and add them up."""
    coarsest, count = stored[-1], stored[0].shape[2]
    if count == 1:
        return [
            Level(one.shape[:2], one.dtype, partial(_only_channel, one), one.factors)
            for one in stored
        ]
    side = max(math.isqrt(2**19 // count), 16)
    tops, lefts = (np.linspace(0, max(n - side, 0), 5).astype(int) for n in coarsest.shape[:2])
    patches = [
        coarsest[top : top + side, left : left + side].reshape(-1, count)
        for top in set(tops.tolist())
        for left in set(lefts.tolist())
    ]
    sample = np.nan_to_num(np.concatenate(patches).astype(np.float32), posinf=0, neginf=0)
    highs = np.quantile(sample, 0.999, axis=0)
    highs = np.where(highs > 0, highs, sample.max(axis=0))
    colors = np.resize(_COLORS, (count, 3)) / np.where(highs > 0, highs, 1)[:, None]
    colors *= 255 / math.ceil(count / len(_COLORS))
    return [
        Level((*one.shape[:2], 3), np.uint8, partial(_blend, one, colors), one.factors)
        for one in stored
    ]


def _only_channel(level: Level, region: Region) -> Array:
    return level.read(region)[..., 0]


def _blend(level: Level, colors: Array, region: Region) -> Array:
    blend = np.empty((*region.shape, 3), np.uint8)
    rows = max(BAND_PIXELS // (region.shape[1] * len(colors)), 1)
    for top in range(region.top, region.bottom, rows):
        band = level[top : min(top + rows, region.bottom), region.left : region.right]
        mixed = np.nan_to_num(band.astype(np.float32), posinf=0) @ colors.astype(np.float32)
        blend[top - region.top :][:rows] = np.rint(mixed.clip(0, 255))
    return blend
