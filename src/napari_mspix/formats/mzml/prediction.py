"""mzMLb's ways to make floats compress better: truncation, and delta or linear prediction.

The sums must run left to right in the stored precision, because the encoder makes up for
exactly the rounding that the decoder will meet.
"""

import numpy as np

from napari_mspix.compiler import kernel
from napari_mspix.model.arrays import Array


def truncated(values: Array, bits: int) -> Array:
    """Return floats with the lowest `bits` of their mantissa cleared; at -1, whole numbers."""
    if bits <= 0:
        return np.rint(values) if bits else values
    cleared = (values.view(f"u{values.itemsize}") >> bits << bits).view(values.dtype)
    return np.where(np.isnan(values), values, cleared)


def predicted(values: Array, prediction: str) -> Array:
    """Return what is stored for one spectrum's values: ``"delta"`` or ``"linear"`` residuals."""
    stored = np.array(values)
    _encode(stored, stored.copy(), prediction == "linear")
    return stored


def restored(stored: Array, prediction: str) -> Array:
    """Return one spectrum's values from its residuals."""
    values = np.array(stored)
    _decode(values, prediction == "linear")
    return values


@kernel
def _decode(x: Array, linear: bool) -> None:
    for i in range(2, len(x)):
        if linear:
            x[i] = x[i] + (x[i - 1] + x[i - 1]) - x[i - 2] - x[1]
        else:
            x[i] = x[i] + x[i - 1] - x[0]


@kernel
def _encode(stored: Array, x: Array, linear: bool) -> None:
    """Fill `stored`, and turn `x` into what `_decode` will make of it."""
    for i in range(2, len(x)):
        if linear:
            stored[i] = x[1] + x[i] - (x[i - 1] + x[i - 1]) + x[i - 2]
            x[i] = stored[i] + (x[i - 1] + x[i - 1]) - x[i - 2] - x[1]
        else:
            stored[i] = x[0] + x[i] - x[i - 1]
            x[i] = stored[i] + x[i - 1] - x[0]
