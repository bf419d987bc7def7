"""Points as (row, column), and the affine maps between images."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.geometry.region import Region

Rows: TypeAlias = tuple[tuple[float, ...], ...]


def transform(affine: Array, points: ArrayLike) -> Array:
    """Return one (row, column) point, or many, after a 3 × 3 matrix."""
    given = np.asarray(points, dtype=np.float64)
    if given.size and given.shape[-1:] != (2,):
        raise ArgumentError(f"points must be (row, column) pairs, not of shape {given.shape}.")
    return np.asarray(
        (given if given.size else np.empty((0, 2))) @ affine[:2, :2].T + affine[:2, 2]
    )


def translation(rows: float, columns: float) -> Array:
    return np.array([[1, 0, rows], [0, 1, columns], [0, 0, 1]], float)


def frozen_matrix(matrix: Array) -> Rows:
    return tuple(map(tuple, matrix.tolist()))


def distance_to(region: Region, points: Rows) -> float:
    """Return how far the middle of some points lies outside a region's pixel centres."""
    ends = (region.top, region.left), (region.bottom - 1, region.right - 1)
    return float(np.hypot(*(np.clip(middle := middle_of(points), *ends) - middle)))


def middle_of(points: Rows) -> Array:
    """Return the centre of the box round some points."""
    return np.asarray((np.min(points, axis=0) + np.max(points, axis=0)) / 2)


def as_rows(points: Any) -> Rows:
    """Return points as tuples, which unlike arrays can be compared and cannot be changed."""
    array = _numbers(points)
    if array.shape != (0,) and (array.ndim != 2 or array.shape[1] != 2):
        raise MassImageError("Expected (row, column) pairs of finite numbers.")
    return tuple(map(tuple, array.tolist()))


def as_affine(matrix: Any) -> Array:
    """Return a 3 × 3 affine matrix, refusing one that cannot be undone."""
    array = _numbers(matrix)
    if array.shape != (3, 3) or not np.allclose(array[2], (0, 0, 1)):
        raise MassImageError("Expected a 3 × 3 affine matrix, whose last row is 0, 0, 1.")
    if np.linalg.matrix_rank(array[:2, :2]) < 2:
        raise MassImageError("This alignment would flatten the image onto a line.")
    return array


def _numbers(values: Any) -> Array:
    """Return an array of sensible numbers, or else one of a shape that nothing accepts."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return np.empty(())
    return array if (np.abs(array) < 1e14).all() else np.empty(())
