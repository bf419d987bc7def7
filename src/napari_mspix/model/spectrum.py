"""The spectrum of a set of pixels."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from napari_mspix.model.arrays import Array
from napari_mspix.model.axis import Axis

Statistic: TypeAlias = Literal["sum", "mean", "max"]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One intensity for each channel of an image.

    Attributes
    ----------
    mz
        The channels' positions, ascending.
    intensity
        64-bit integers for a sum or maximum of counts, float64 otherwise.
    n_pixels
        How many sampled pixels went into it.
    statistic
        How those pixels were combined.
    axis
        The image's axis, which knows the channels' names and kind; None for bare arrays.
    """

    mz: Array
    intensity: Array
    n_pixels: int = 1
    statistic: Statistic = "sum"
    axis: Axis | None = None
