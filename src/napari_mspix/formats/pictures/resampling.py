"""A pyramid's pixels on another grid."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.affine import as_affine, transform, translation
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.progress import Progress, report

#: A tile of the grid covers about this many of a level's pixels a side.
TILE_SIDE = 1024
#: The most samples along one side of a pixel.
_MOST_SAMPLES = 64


def block_means(values: Array, step: int) -> Array:
    """Average squares of `step`, and what is left of them at the bottom and the right."""
    dtype = np.result_type(values.dtype, np.float32)
    for axis in (0, 1):
        lines = values.swapaxes(0, axis)
        sums = lines[::step].astype(dtype)
        for first in range(1, min(step, len(lines))):
            sums[: len(lines[first::step])] += lines[first::step]
        sums[:-1] /= step
        sums[-1] /= (len(lines) - 1) % step + 1
        values = sums.swapaxes(0, axis)
    return values


def resample(
    levels: Sequence[Any], matrix: ArrayLike, shape: tuple[int, int], progress: Progress | None
) -> Array:
    """See `PictureLevels.resampled`."""
    to_picture = np.linalg.inv(as_affine(matrix))
    # A level twice as fine as the grid keeps its own blur, and any doubt about its factor, small.
    finest = np.linalg.svd(to_picture[:2, :2], compute_uv=False)[-1] / 2 * (1 + 1e-9)
    level = next((one for one in levels[::-1] if max(one.factors) <= finest), levels[0])
    step = max(int(finest / max(level.factors)), 1)
    to_level = np.linalg.inv(to_pixels(np.multiply(level.factors, step))) @ to_picture
    lengths = np.hypot(*to_level[:2, :2])
    counts = np.ceil(lengths - 1e-6).clip(1, _MOST_SAMPLES).astype(int)
    height, width = np.maximum(TILE_SIDE / np.maximum(lengths * step, 1), 1).astype(int)
    result = np.full((*shape, 3 if level.ndim == 3 else 1), np.nan, np.float32)
    corners = list(itertools.product(range(0, shape[0], height), range(0, shape[1], width)))
    for n, (top, left) in enumerate(corners):
        report(progress, n, len(corners))
        tile = result[top : top + height, left : left + width]
        shift = translation(top, left)
        centers = transform(to_picture @ shift, np.moveaxis(np.indices(tile.shape[:2]), 0, -1))
        inside = ((centers >= -0.5) & (centers < np.array(levels[0].shape[:2]) - 0.5)).all(axis=-1)
        if inside.any():
            means = _means(level, step, to_level @ shift, tile.shape[:2], counts)
            tile[inside] = means[inside]
    return result if level.ndim == 3 else result[..., 0]


def _means(level: Any, step: int, to_level: Array, shape: Sequence[int], counts: Array) -> Array:
    """Return the mean of `counts` evenly spread samples in each pixel of one tile."""
    from scipy import ndimage

    corners = transform(to_level, list(itertools.product(*((-0.5, n - 0.5) for n in shape))))
    last = np.array([math.ceil(side / step) - 1 for side in level.shape[:2]])
    low = np.floor(corners.min(axis=0)).clip(0, last).astype(int)
    high = np.ceil(corners.max(axis=0)).clip(0, last).astype(int) + 1
    part = np.atleast_3d(level[low[0] * step : high[0] * step, low[1] * step : high[1] * step])
    if has_alpha := part.shape[2] == 4:
        is_seen = part[..., 3:] > 0
        part = np.dstack([part[..., :3] * is_seen, is_seen])
    to_part = to_level @ to_pixels(1 / counts)
    to_part[:2, 2] -= low
    means = np.dstack(
        [
            ndimage.affine_transform(
                plane, to_part, output_shape=tuple(counts * shape), order=1, mode="nearest"
            )
            .reshape(shape[0], counts[0], shape[1], counts[1])
            .mean(axis=(1, 3))
            for plane in np.moveaxis(block_means(part, step), -1, 0)
        ]
    )
    if has_alpha:
        return np.asarray(means[..., :3] / np.where(means[..., 3:] >= 0.5, means[..., 3:], np.nan))
    return means
