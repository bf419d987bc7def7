"""Pixel positions from the names that MALDI instruments give their spots."""

import re
from collections.abc import Iterable

import numpy as np

from napari_mspix.model.arrays import Array

#: How a spectrum states its position: not at all, in terms, or in one of two kinds of name.
NOWHERE, IN_TERMS, IN_RASTER_NAME, IN_STAGE_NAME = range(4)

_NAMES = (
    (IN_RASTER_NAME, re.compile(rb"R\d{1,9}X(\d{1,9})Y(\d{1,9})")),  # Bruker: R00X012Y006
    (IN_STAGE_NAME, re.compile(rb"^[^,]*,[^,]*,(-?\d{1,9}(?:\.\d+)?)x(-?\d{1,9}(?:\.\d+)?)$")),
)


def named_position(names: Iterable[bytes]) -> tuple[int, float, float]:
    """Return how the first usable one of a spectrum's names states a position, and its x and y."""
    for name in names:
        for kind, expression in _NAMES:
            if found := expression.search(name):
                return kind, float(found[1]), float(found[2])
    return NOWHERE, np.nan, np.nan


def stage_steps(coordinates: Array) -> Array:
    """Return stage coordinates as whole steps from the lowest. Distinct ones stay distinct."""
    distinct, which = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(distinct)
    step = np.quantile(gaps, 0.25, method="lower") if len(gaps) else 1.0
    return np.asarray(np.append(0, np.cumsum(np.maximum(np.rint(gaps / step), 1)))[which])
