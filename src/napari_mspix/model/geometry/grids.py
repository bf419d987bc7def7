"""Two grids that share their top left corner, of which one has larger cells."""

import math

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region


def pixels_under(cells: Region, side: int) -> Region:
    return Region(cells.top * side, cells.bottom * side, cells.left * side, cells.right * side)


def cells_within(pixels: Region, side: int) -> Region:
    """Return the cells that lie wholly in a region."""
    top, left = -(-pixels.top // side), -(-pixels.left // side)
    return Region(top, max(pixels.bottom // side, top), left, max(pixels.right // side, left))


def cells_over(pixels: Region, side: int) -> Region:
    """Return the cells that have any pixel of a region."""
    top, left = pixels.top // side, pixels.left // side
    return Region(top, -(-pixels.bottom // side), left, -(-pixels.right // side))


def by_cell(reduction: np.ufunc, values: Array, side: int) -> Array:
    """Reduce the pixels of each cell, in their own type. The first two axes hold whole cells."""
    if side == 1:
        return values
    rows, columns, *rest = values.shape
    bands = reduction.reduce(values.reshape(rows // side, side, columns, *rest), 1, values.dtype)
    cells = bands[:, ::side].copy()
    for column in range(1, side):  # numpy is slow to reduce a short last axis
        reduction(cells, bands[:, column::side], out=cells)
    return np.asarray(cells)


def to_pixels(side: ArrayLike) -> Array:
    """Return the 3 × 3 matrix from the centres of cells to their places among the pixels.

    `side` is one number, or a cell's height and width.
    """
    height, width = np.broadcast_to(side, 2)
    return np.array([[height, 0, (height - 1) / 2], [0, width, (width - 1) / 2], [0, 0, 1]], float)


def nearest_level(side: float) -> tuple[int, float]:
    """Return the coarsest level whose cells are no larger than this, and the side in those."""
    level = max(math.floor(math.log2(side)), 0)
    return level, side / 2**level
