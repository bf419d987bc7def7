"""Lines over the pixels whose amounts lie outside a standard curve, for pictures only."""

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.line import Line

BELOW, ABOVE = (170, 170, 170, 110), (255, 40, 40, 255)
#: About how many dots a hatching has along its longer side, and how many lines.
_DOTS, _LINES = 900, 90


def hatching(values: Array, line: Line) -> tuple[Array, int]:
    """Return RGBA dots to lay over some amounts, and how many lie along a value's side."""
    side = max(_DOTS // max(values.shape), 1)
    rows, columns = (np.arange(size * side, dtype=np.int32) for size in values.shape)
    pitch = max(max(len(rows), len(columns)) // _LINES, 4)
    dots = np.zeros((len(rows), len(columns), 4), np.uint8)
    for is_out, slant, color in ((values < line.loq, 1, BELOW), (values > line.highest, -1, ABOVE)):
        is_line = np.add.outer(rows, slant * columns) % pitch < pitch / 4
        dots[is_line & is_out.repeat(side, 0).repeat(side, 1)] = color
    return dots, side
