"""A ratio's picture as hue for the ratio and brightness for its divisor, for pictures only.

Where the divisor has few counts, a ratio is noise, and would both cover the picture and set its
scale.
"""

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Shown

#: A colormap with no dark end, so that darkness can only mean few counts.
HUE, HUES = "hue", ("#0000ff", "#00ffff", "#00ff00", "#ffff00", "#ff0000", "#ff00ff")


def divisor_of(ratio: Shown | None) -> Shown | None:
    """Return what an ion is divided by, if it is a ratio."""
    if not (isinstance(ratio, Combination) and (divisors := ratio.divisors)):
        return None
    return divisors[0] if len(divisors) == 1 else Combination(divisors)


def full_brightness(divisor: Array) -> float:
    """Return the divisor's value above which lies half of its sum, however much is background."""
    values = np.sort(divisor[np.isfinite(divisor) & (divisor > 0)])
    if not len(values):
        return 1.0
    running = np.cumsum(values, dtype=np.float64)
    return float(values[running.searchsorted(running[-1] / 2)])


def bright_ratios(ratio: Array, divisor: Array) -> Array:
    """Return the ratios that set the scale: those drawn with at least a quarter of the light."""
    return np.asarray(ratio[divisor >= full_brightness(divisor) / 4])
