"""The spectrum of a set of pixels."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.window import Window

Statistic: TypeAlias = Literal["sum", "mean", "max"]

#: Two points of one pixel that are no further apart than this count as crowded.
CROWDED_PPM = 10.0


class Presence(NamedTuple):
    """What is known of each channel's points, beyond their sum.

    Attributes
    ----------
    pixels
        How many pixels have a value above zero there.
    crowded
        How many of them have a point just below too.
    paired
        How many of them have a pixel to their left with a point within about 6 ppm.
    grades
        The grades of its four strongest points, a byte each, with the highest in the lowest byte.
        A pixel's weakest point has grade 1, and each doubling adds 8, so gain plays no part.
    """

    pixels: Array
    crowded: Array
    paired: Array
    grades: Array


@checked
@dataclass(frozen=True, eq=False)
class Spectrum:
    """One intensity for each channel of an image.

    Attributes
    ----------
    mz
        The channels' positions, ascending.
    intensity
        64-bit integers for a sum or maximum of counts that were not normalised, float64 otherwise.
    n_pixels
        How many sampled pixels went into it.
    statistic
        How those pixels were combined.
    axis
        The image's axis, which knows the channels' names and kind; None for bare arrays.
    normalize
        What each pixel was divided by first, if anything.
    presence
        What `find_peaks` judges centroids by. None for a profile on an even axis, and for bare
        arrays.
    """

    mz: Array
    intensity: Array
    n_pixels: int = 1
    statistic: Statistic = "sum"
    axis: Axis | None = None
    normalize: Window | str | None = field(default=None, kw_only=True)
    presence: Presence | None = field(default=None, kw_only=True, repr=False)
    _smoothing: int = field(default=0, kw_only=True, repr=False)
    #: `presence` counts measured pixels, of which each of a binned image's has this many.
    _n_summed: int = field(default=1, kw_only=True, repr=False)
    #: Where the pixels have ion mobility, what reads it.
    _mobilograms: Any = field(default=None, kw_only=True, repr=False)
