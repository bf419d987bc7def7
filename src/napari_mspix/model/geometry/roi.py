"""Regions of interest, rasterised a tile at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.model.arguments import ImageShape, checked_as
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.geometry import raster
from napari_mspix.model.geometry.region import Region

#: An ROI is rasterised about this many pixels at a time.
BAND_PIXELS = 2**21
_NOWHERE = Region(0, 0, 0, 0)


@checked_as(shape=ImageShape)
class Roi(ABC):
    """A set of pixels. Make one with a constructor, and combine two with ``|``, ``&`` or ``-``.

    Points are (row, column), and integers are pixel centres, as in napari. A pixel belongs to
    an ROI when its centre is inside or on the edge. Parts outside the image are ignored.

    Examples
    --------
    >>> Roi.rectangle((1.5, 1.5), (4.5, 4.5)).bounds((10, 10))
    Region(top=2, bottom=5, left=2, right=5)
    """

    @staticmethod
    def rectangle(corner: ArrayLike, opposite: ArrayLike) -> "Roi":
        """Return the upright rectangle with these two opposite corners."""
        (top, left), (bottom, right) = _points([corner, opposite])
        return PolygonRoi(_points([(top, left), (top, right), (bottom, right), (bottom, left)]))

    @staticmethod
    def polygon(vertices: ArrayLike) -> "Roi":
        """Return the polygon through `vertices`. Where it crosses itself, even-odd holds."""
        points = _points(vertices)
        if len(points) < 3:
            raise MassImageError("A polygon needs at least three vertices.")
        return PolygonRoi(points)

    @staticmethod
    def ellipse(center: ArrayLike, radii: ArrayLike, angle: float = 0.0) -> "Roi":
        """Return an ellipse with `radii` along (rows, columns), or a circle if there is one.

        `angle` then turns it, in degrees, anticlockwise on the screen.
        """
        middle, lengths = _points([center, (radii, radii) if np.ndim(radii) == 0 else radii])
        if lengths.min() < 0 or not math.isfinite(angle):
            raise MassImageError("An ellipse needs a finite angle and radii of zero or more.")
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        return EllipseRoi(middle, np.array([[cos, sin], [-sin, cos]]) * lengths[:, None])

    @staticmethod
    def ellipse_in(corners: ArrayLike) -> "Roi":
        """Return the ellipse inscribed in a box or parallelogram of four corners, in order."""
        box = _points(corners)
        if len(box) != 4:
            raise MassImageError("An ellipse's box needs four corners.")
        return EllipseRoi(box.mean(axis=0), np.array([box[1] - box[0], box[3] - box[0]]) / 2)

    @staticmethod
    def pixel(row: float, column: float) -> "Roi":
        """Return the one pixel that contains a point."""
        center = np.floor(_points([(row, column)])[0] + 0.5)
        return Roi.rectangle(center, center)

    @staticmethod
    def from_mask(mask: Any) -> "Roi":
        """Return the true pixels of an array in the image's shape. A lazy array stays lazy."""
        return LabelRoi(_plane(mask, "mask"), None)

    @staticmethod
    def from_labels(labels: Any, label: Any, transform: ArrayLike | None = None) -> "Roi":
        """Return the pixels where `labels` equals `label`.

        Labels on another grid need `transform`: the 3 × 3 matrix that takes an image pixel's
        (row, column, 1) to a position in `labels`.
        """
        if not (label is None or np.isscalar(label) or getattr(label, "size", None) == 1):
            raise ArgumentError(f"label must be one value, not {label!r:.40}.")
        matrix = None if transform is None else np.asarray(transform, dtype=np.float64)
        if matrix is not None and not _is_invertible(matrix):
            raise ArgumentError("transform must be a 3 × 3 matrix that can be inverted.")
        return LabelRoi(_plane(labels, "labels"), label, matrix)

    @staticmethod
    def union(rois: Iterable["Roi"]) -> "Roi":
        """Return the pixels that are in any of `rois`."""
        return _joined("|", list(rois))

    def __or__(self, other: "Roi") -> "Roi":
        return _joined("|", [self, other])

    def __and__(self, other: "Roi") -> "Roi":
        return _joined("&", [self, other])

    def __sub__(self, other: "Roi") -> "Roi":
        return CombinedRoi((*_steps(self), ("-", other)))

    @abstractmethod
    def extent(self, shape: tuple[int, int]) -> Region:
        """Return, cheaply, a region of an image of `shape` outside which the ROI has nothing."""

    @abstractmethod
    def mask(self, region: Region) -> Array:
        """Return whether each pixel of `region` belongs to the ROI."""

    def bounds(self, shape: tuple[int, int]) -> Region:
        """Return the smallest region that holds the ROI's pixels in an image of `shape`."""
        return reduce(or_, (region for region, _ in self.pieces(self.extent(shape))), _NOWHERE)

    def pieces(self, region: Region) -> Iterator[tuple[Region, Array]]:
        """Yield the ROI within `region` as small masks, each trimmed to its pixels."""
        for band in region.tiles(
            max(BAND_PIXELS // max(region.shape[1], 1), 1), max(region.right, 1)
        ):
            mask = self.mask(band)
            rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
            if len(rows):
                used = Region(
                    int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1
                )
                yield used.shifted(band.top, band.left), mask[used.slices]

    def _cover(self, region: Region, edges: Array) -> tuple[Array, Array]:
        """Return which strips of a region it may touch, and which it surely fills."""
        return np.ones(len(edges) - 1, bool), np.zeros(len(edges) - 1, bool)


def strips(roi: Roi, region: Region, width: int) -> Iterator[tuple[Region, bool]]:
    """Cut a region at multiples of `width` columns, without rasterising it.

    Yield each part that the ROI may touch, and whether the ROI surely fills it.
    """
    inner = np.arange(region.left // width * width + width, region.right, width)
    edges = np.array([region.left, *inner, region.right])
    touched, filled = roi._cover(region, edges)
    kinds = touched.astype(int) + filled
    changes = [0, *(np.flatnonzero(np.diff(kinds)) + 1), len(kinds)]
    for first, last in pairwise(changes):
        if kinds[first]:
            left, right = edges[[first, last]].tolist()
            yield Region(region.top, region.bottom, left, right), bool(filled[first])


@checked_as(shape=ImageShape)
@dataclass(frozen=True, eq=False)
class PolygonRoi(Roi):
    vertices: Array

    def extent(self, shape: tuple[int, int]) -> Region:
        return _around(self.vertices, shape)

    def mask(self, region: Region) -> Array:
        return raster.fill(region, raster.polygon_runs(self.vertices, region))

    def _cover(self, region: Region, edges: Array) -> tuple[Array, Array]:
        return raster.cover(region, raster.polygon_runs(self.vertices, region), edges)


@checked_as(shape=ImageShape)
@dataclass(frozen=True, eq=False)
class EllipseRoi(Roi):
    """The points ``center + cos(t) * semi_axes[0] + sin(t) * semi_axes[1]``, filled."""

    center: Array
    semi_axes: Array

    def extent(self, shape: tuple[int, int]) -> Region:
        reach = np.hypot(*self.semi_axes)
        return _around(np.array([self.center - reach, self.center + reach]), shape)

    def mask(self, region: Region) -> Array:
        return raster.fill(region, raster.ellipse_runs(self.center, self.semi_axes, region))

    def _cover(self, region: Region, edges: Array) -> tuple[Array, Array]:
        return raster.cover(region, raster.ellipse_runs(self.center, self.semi_axes, region), edges)


@checked_as(shape=ImageShape)
@dataclass(frozen=True, eq=False)
class LabelRoi(Roi):
    """The pixels of `labels` that equal `label`, or that are not zero if it is None."""

    labels: Any
    label: Any
    transform: Array | None = None

    def extent(self, shape: tuple[int, int]) -> Region:
        rows, columns = self.labels.shape
        if self.transform is not None:
            corners = np.array([(r, c, 1) for r in (-0.5, rows) for c in (-0.5, columns)])
            return _around((corners @ np.linalg.inv(self.transform).T)[:, :2], shape)
        if (rows, columns) != tuple(shape[:2]):
            raise MassImageError(
                f"The mask is {rows} × {columns} but the image is {shape[0]} × {shape[1]}."
            )
        return Region.whole(shape)

    def mask(self, region: Region) -> Array:
        values = self.values(region)
        return np.asarray(values != 0 if self.label is None else values == self.label)

    def values(self, region: Region) -> Array:
        """Return the label of each of the image's pixels in `region`."""
        if self.transform is None:
            return np.asarray(self.labels[region.slices])
        return raster.resample(self.labels, self.transform, region)


@checked_as(shape=ImageShape)
@dataclass(frozen=True, eq=False)
class CombinedRoi(Roi):
    """No pixels, and then each step in turn. It is flat, so that a loop may add any number."""

    #: Pairs of a sign, which is |, & or -, and an ROI.
    steps: tuple[Any, ...]

    def extent(self, shape: tuple[int, int]) -> Region:
        found = _NOWHERE
        for sign, part in self.steps:
            own = part.extent(shape)  # refuses a mask of the wrong shape, even in a hole
            found = found if sign == "-" else found | own if sign == "|" else found & own
        return found

    def mask(self, region: Region) -> Array:
        found = np.zeros(region.shape, bool)
        for sign, part in self.steps:
            own = part.mask(region)
            found = found | own if sign == "|" else found & (~own if sign == "-" else own)
        return found

    def _cover(self, region: Region, edges: Array) -> tuple[Array, Array]:
        found = np.zeros((2, len(edges) - 1), bool)
        for sign, part in self.steps:
            own = np.array(part._cover(region, edges))
            # What a hole fills is not touched, and what it touches is not filled.
            found = found | own if sign == "|" else found & (~own[::-1] if sign == "-" else own)
        return found[0], found[1]


def _steps(roi: Roi) -> tuple[tuple[str, Roi], ...]:
    return roi.steps if isinstance(roi, CombinedRoi) else (("|", roi),)


def _joined(sign: Literal["|", "&"], rois: list[Roi]) -> Roi:
    """Order does not matter to these, so the longest goes on and only shorter ones are nested."""
    rois = sorted(rois, key=lambda roi: -len(_steps(roi)))
    start = _steps(rois[0]) if rois else ()
    return CombinedRoi((*start, *((sign, roi) for roi in rois[1:])))


def _points(points: Any) -> Array:
    try:
        array = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 2 or not (np.abs(array) < 1e15).all():
        raise MassImageError("An ROI needs (row, column) pairs of finite numbers.")
    return array


def _is_invertible(matrix: Array) -> bool:
    return matrix.shape == (3, 3) and bool(np.isfinite(matrix).all() and np.linalg.det(matrix))


def _plane(array: Any, name: str) -> Any:
    try:
        plane = array if hasattr(array, "shape") else np.asarray(array)
    except ValueError:
        raise ArgumentError(f"{name} must have rows of one length.") from None
    if len(plane.shape) != 2:
        raise MassImageError(f"A mask needs two dimensions, not {len(plane.shape)}.")
    return plane


def _around(points: Array, shape: tuple[int, int]) -> Region:
    (top, left), (bottom, right) = np.floor(points.min(axis=0)), np.ceil(points.max(axis=0))
    return Region(int(top), int(bottom) + 1, int(left), int(right) + 1) & Region.whole(shape)
