"""Parsing plain numbers many times faster than numpy, where that can be done exactly."""

import numpy as np

from napari_mspix.compiler import Signed, kernel
from napari_mspix.model.arrays import Array

#: These, and whole numbers below `_EXACT`, are exact as floats, so a quotient is rounded once.
_POWERS = np.array([float(10**power) for power in range(23)])
_EXACT = 2**53
_ZERO, _NINE, _MINUS, _POINT, _NEWLINE = b"09-.\n"


def parse_plain(lines: list[str], delimiter: str, width: int) -> Array | None:
    """Return (lines, `width`) numbers, or None unless every cell is as plain as ``-12.5``."""
    data = np.frombuffer("\n".join([*lines, ""]).encode(errors="replace"), np.uint8)
    if 2 * len(lines) * width > len(data):
        return None
    out = np.empty((len(lines), width))
    return out if _parse(data, ord(delimiter), out) else None


@kernel
def _parse(data: Array, delimiter: int, out: Array) -> bool:
    row = column = digits = whole = 0
    point, sign = -1, 1.0
    for byte in data:
        if _ZERO <= byte <= _NINE:
            whole, digits = 10 * whole + (Signed(byte) - _ZERO), digits + 1
            if whole >= _EXACT:
                return False
        elif byte == (_NEWLINE if column == out.shape[1] - 1 else delimiter):
            decimals = 0 if point < 0 else digits - point
            if not digits or decimals >= len(_POWERS) or row == len(out):
                return False
            out[row, column] = sign * (whole / _POWERS[decimals] if decimals else whole)
            row, column = (row + 1, 0) if byte == _NEWLINE else (row, column + 1)
            digits, whole, point, sign = 0, 0, -1, 1.0
        elif byte == _POINT and point < 0:
            point = digits
        elif byte == _MINUS and not digits and point < 0 and sign > 0:
            sign = -1.0
        else:
            return False
    return row == len(out)
