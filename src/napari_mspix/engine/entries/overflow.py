"""Catching the one way an integer sum can go wrong: outgrowing 64 bits."""

from pathlib import Path

import numpy as np

from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.errors import MassImageError


def is_wide(dtype: DType) -> bool:
    """Return whether even two values of this type can overflow the widest integer."""
    return dtype.kind != "f" and dtype.itemsize == 8


def check_unwrapped(path: Path, exact: Array, rough: Array) -> Array:
    """Return integer sums after comparing them with the same sums taken in float64."""
    if (np.abs(rough - exact) > 2.0**62).any():
        raise MassImageError(
            f"{path}: a sum of its intensities does not fit in 64 bits; store them as floats."
        )
    return exact
