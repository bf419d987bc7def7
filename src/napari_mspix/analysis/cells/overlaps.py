"""How much of each pixel of a mass image each label covers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_mspix.compiler import inner, kernel
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.affine import transform
from napari_mspix.model.geometry.partition import labels_in
from napari_mspix.model.geometry.region import Region

#: A picture's mask is read in squares of about this side, for at most so many pixels of the image.
_MASK_SIDE, _IMAGE_SIDE = 1024, 256
_TILE_VALUES = 2**22
#: An overlap of less than this share of a pixel is the rounding of a shared edge.
_NOTHING = 1e-10


class Overlap(NamedTuple):
    """Some labels, and what they cover of a tile.

    Attributes
    ----------
    areas
        A sparse matrix of (labels, the tile's pixels in reading order), in pixels.
    moments
        Each label's area, and that times its mean row and its mean column.
    """

    labels: Array
    areas: Any
    moments: Array


@dataclass(frozen=True, eq=False)
class PlacedMask:
    """Labels, which may be lazy. `matrix` takes their pixels to the image's, if those differ."""

    labels: Any
    matrix: Array | None = None

    def tile_shape(self, usual: tuple[int, int], depth: int) -> tuple[int, int]:
        """Under a low and wide tile, a turned mask would be read many times over."""
        if self.matrix is None:
            return usual
        side = min(self._side, max(math.isqrt(_TILE_VALUES // depth), 1))
        return side, side * max(_TILE_VALUES // (depth * side * side), 1)

    def labels_near(self, region: Region) -> Array:
        """Return, in order, every label that touches a region, and perhaps some that are near."""
        return labels_in(self.labels, "labels", self._under(region))

    def overlaps(self, tile: Region) -> Iterator[Overlap]:
        """Yield all that lies on a tile. A label may come in several of them."""
        if self.matrix is None:
            found: Iterator[Overlap] = iter([self._whole_pixels(tile)])
        else:
            found = (
                self._clipped(block, square, tile)
                for own in Region.whole(tile.shape).tiles(self._side, self._side)
                for square in [own.shifted(tile.top, tile.left)]
                for block in self._blocks(square)
            )
        return (overlap for overlap in found if overlap.areas.nnz)

    @property
    def _side(self) -> int:
        assert self.matrix is not None
        shortest = np.linalg.svd(self.matrix[:2, :2], compute_uv=False)[-1]
        return int(np.clip(_MASK_SIDE * shortest, 1, _IMAGE_SIDE))

    @property
    def _longest(self) -> int:
        """Short runs have small boxes, however they are turned."""
        assert self.matrix is not None
        return int(np.clip(2 / np.abs(self.matrix[:2, 1]).max(), 1, _MASK_SIDE))

    def _blocks(self, square: Region) -> Iterator[Region]:
        """Every square must cut a run in the same places, or its centre would count unevenly."""
        box, step = self._under(square), self._longest
        wide = Region(box.top, box.bottom, box.left // step * step, -(-box.right // step) * step)
        return (wide & Region.whole(self.labels.shape)).tiles(4 * _MASK_SIDE, 4 * _MASK_SIDE)

    def _under(self, region: Region) -> Region:
        if self.matrix is None:
            return region
        ends = [(r, c) for r in (region.top, region.bottom) for c in (region.left, region.right)]
        corners = transform(np.linalg.inv(self.matrix), np.subtract(ends, 0.5)) + 0.5
        (top, left), (bottom, right) = np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0))
        box = Region(int(top), int(bottom), int(left), int(right))
        return box & Region.whole(self.labels.shape)

    def _runs(self, block: Region, longest: int) -> tuple[Array, ...]:
        """Return the distinct labels; and each run's place among those, row, column and length."""
        values = np.asarray(self.labels[block.slices])
        is_first = np.ones(values.shape, bool)
        np.not_equal(values[:, 1:], values[:, :-1], out=is_first[:, 1:])
        is_first[:, -block.left % longest :: longest] = True
        starts = np.flatnonzero(is_first)
        found, lengths = values.ravel()[starts], np.diff(starts, append=values.size)
        kept = (found != 0) & (found == found)
        rows, columns = np.divmod(starts[kept], values.shape[1])
        labels, places = np.unique(found[kept], return_inverse=True)
        return labels, places, rows + block.top, columns + block.left, lengths[kept]

    def _whole_pixels(self, tile: Region) -> Overlap:
        labels, places, rows, columns, lengths = self._runs(tile, tile.right)
        firsts = (rows - tile.top) * tile.shape[1] + columns - tile.left
        pixels = np.arange(lengths.sum()) + (firsts + lengths - lengths.cumsum()).repeat(lengths)
        areas = _sparse(np.ones(len(pixels)), places.repeat(lengths), pixels, len(labels), tile)
        middles = np.column_stack([rows, columns + (lengths - 1) / 2])
        return Overlap(labels, areas, _moments(places, lengths, middles, len(labels)))

    def _clipped(self, block: Region, square: Region, tile: Region) -> Overlap:
        """A run of the mask is a parallelogram on the image, which its pixels cut up."""
        assert self.matrix is not None
        down, across = self.matrix[:2, :2].T
        labels, places, rows, columns, lengths = self._runs(block, self._longest)
        middles = transform(self.matrix, np.column_stack([rows, columns + (lengths - 1) / 2]))
        centers, widths = middles - (square.top, square.left) + 0.5, np.outer(lengths, across)
        reach = (np.abs(widths) + np.abs(down)) / 2
        ends = np.floor(centers - reach), np.ceil(centers + reach)
        lows, highs = (end.clip(0, square.shape).astype(np.int64) for end in ends)
        sizes = (highs - lows).prod(axis=1)
        found, shares = np.empty((3, sizes.sum()), np.int64), np.empty(sizes.sum())
        count = _clip(centers, widths, down.copy(), lows, highs, found, shares)
        (runs, y, x), shares = found[:, :count], shares[:count]
        pixels = (y + square.top - tile.top) * tile.shape[1] + x + square.left - tile.left
        areas = _sparse(shares, places[runs], pixels, len(labels), tile)
        inside = np.bincount(runs, shares, len(places))
        return Overlap(labels, areas, _moments(places, inside, middles, len(labels)))


def _sparse(areas: Array, places: Array, pixels: Array, count: int, tile: Region) -> Any:
    from scipy import sparse  # it is slow to import

    return sparse.csr_array((areas, (places, pixels)), shape=(count, tile.size))


def _moments(places: Array, areas: Array, middles: Array, count: int) -> Array:
    return np.column_stack([np.bincount(places, areas * x, count) for x in (1, *middles.T)])


@kernel
def _clip(
    centers: Array, widths: Array, down: Array, lows: Array, highs: Array, at: Array, areas: Array
) -> int:
    """List the run, row and column, and the area, of each overlap. Pixel 0 reaches from 0 to 1."""
    count, dy, dx = 0, down[0], down[1]
    for run in range(len(centers)):
        wy, wx = widths[run, 0], widths[run, 1]
        for row in range(lows[run, 0], highs[run, 0]):
            y = centers[run, 0] - (wy + dy) / 2 - row
            for column in range(lows[run, 1], highs[run, 1]):
                x = centers[run, 1] - (wx + dx) / 2 - column
                area = abs(
                    _left_of(y, x, wy, wx)
                    + _left_of(y + wy, x + wx, dy, dx)
                    - _left_of(y + dy, x + dx, wy, wx)
                    - _left_of(y, x, dy, dx)
                )
                if area > _NOTHING:
                    at[0, count], at[1, count], at[2, count] = run, row, column
                    areas[count] = area
                    count += 1
    return count


@inner
def _left_of(y: float, x: float, dy: float, dx: float) -> float:
    """Return the area of the unit square to the left of an edge; negative if that runs upward."""
    start, stop = min(max(y, 0.0), 1.0), min(max(y + dy, 0.0), 1.0)
    if start == stop:
        return 0.0
    first, last = x + (start - y) / dy * dx, x + (stop - y) / dy * dx
    low, high = min(first, last), max(first, last)
    a, b = min(max(low, 0.0), 1.0), min(max(high, 0.0), 1.0)
    mean = a if a == b else ((b - a) * (a + b) / 2 + high - b) / (high - low)
    return mean * (stop - start)
