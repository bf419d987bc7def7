"""Which pixel centres of a tile lie in a shape, worked out row by row.

Runs are rows of (row, start, stop), counted from the tile's corner. They may overlap.
"""

from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array, ranks_in_runs
from napari_mspix.model.geometry.region import Region

#: A centre this close to an edge, in pixels, is on it: rounding must not decide membership.
_ON_EDGE = 1e-9


def polygon_runs(vertices: Array, region: Region) -> Array:
    """Return the centres inside a polygon by the even-odd rule, or on its outline."""
    points = np.where(np.abs(vertices - np.rint(vertices)) < _ON_EDGE, np.rint(vertices), vertices)
    (y0, x0), (y1, x1) = points.T, np.roll(points, -1, axis=0).T

    # An edge counts for its upper row but not its lower, so each row is crossed evenly often.
    first = np.clip(np.ceil(np.minimum(y0, y1)), region.top, region.bottom).astype(np.int64)
    stop = np.clip(np.ceil(np.maximum(y0, y1)), region.top, region.bottom).astype(np.int64)
    lengths = stop - first
    edge = np.repeat(np.arange(len(points)), lengths)
    rows = first[edge] + ranks_in_runs(lengths)
    crossings = x0[edge] + (rows - y0[edge]) * (x1 - x0)[edge] / (y1 - y0)[edge]
    order = np.lexsort((crossings, rows))
    rows, crossings = rows[order], crossings[order]

    # That rule misses the outline's lowest corners and its horizontal edges.
    on_row = y0 == np.rint(y0)
    far = np.where(y0 == y1, x1, x0)
    return _runs(
        region,
        np.concatenate([rows[::2], y0[on_row]]),
        np.concatenate([crossings[::2], np.minimum(x0, far)[on_row]]),
        np.concatenate([crossings[1::2], np.maximum(x0, far)[on_row]]),
    )


def ellipse_runs(center: Array, semi_axes: Array, region: Region) -> Array:
    """Return the centres inside or on an ellipse with two conjugate semi-axes."""
    (uy, ux), (vy, vx) = semi_axes
    height = np.hypot(uy, vy)
    rows = np.arange(region.top, region.bottom)
    rows = rows[np.abs(rows - center[0]) <= height + _ON_EDGE]
    if height < _ON_EDGE:
        middle, half = np.full(len(rows), center[1]), np.hypot(ux, vx)
    else:
        along = (rows - center[0]) / height
        middle = center[1] + along * (uy * ux + vy * vx) / height
        half = abs(uy * vx - ux * vy) / height * np.sqrt(np.maximum(1 - along**2, 0))
    return _runs(region, rows, middle - half, middle + half)


def resample(labels: Any, transform: Array, region: Region) -> Array:
    """Return the label nearest to each centre of `region`, or 0 outside `labels`."""
    rows, columns = np.ogrid[region.slices]
    y, x = (
        np.floor(a * rows + b * columns + (c + 0.5)).astype(np.int64) for a, b, c in transform[:2]
    )
    inside = (y >= 0) & (y < labels.shape[0]) & (x >= 0) & (x < labels.shape[1])
    values = np.zeros(region.shape, dtype=labels.dtype)
    if inside.any():
        y, x = y[inside], x[inside]
        top, left = int(y.min()), int(x.min())
        part = np.asarray(labels[top : int(y.max()) + 1, left : int(x.max()) + 1])
        values[inside] = part[y - top, x - left]
    return values


def fill(region: Region, runs: Array) -> Array:
    """Return the mask of some runs."""
    mask = np.zeros(region.shape, dtype=bool)
    for row, start, stop in runs.tolist():
        mask[row, start:stop] = True
    return mask


def cover(region: Region, runs: Array, edges: Array) -> tuple[Array, Array]:
    """Return which strips between some columns the runs touch, and which they surely fill."""
    starts, stops = (runs[:, k, None] + region.left for k in (1, 2))
    touched = (starts < edges[1:]) & (stops > edges[:-1]) & (starts < stops)
    run, strip = np.nonzero((starts <= edges[:-1]) & (stops >= edges[1:]))
    filled = np.zeros((region.shape[0], len(edges) - 1), bool)
    filled[runs[run, 0], strip] = True
    return np.asarray(touched.any(axis=0)), np.asarray(filled.all(axis=0))


def _runs(region: Region, rows: Array, lefts: Array, rights: Array) -> Array:
    inside = (rows >= region.top) & (rows < region.bottom)
    starts = np.clip(np.ceil(lefts - _ON_EDGE), region.left, region.right) - region.left
    stops = np.clip(np.floor(rights + _ON_EDGE) + 1, region.left, region.right) - region.left
    return np.column_stack([rows - region.top, starts, stops])[inside].astype(np.int64)
