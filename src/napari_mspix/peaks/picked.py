"""What the pickers of profiles and of centroids share."""

from typing import NamedTuple

import numpy as np

from napari_mspix.model.arrays import Array


class Picked(NamedTuple):
    """For each peak, in ascending order.

    Attributes
    ----------
    starts, stops
        Its run of channels.
    reach
        How far its window may go beyond them, if no other channel is nearer.
    strengths
        Its area above the background.
    """

    starts: Array
    stops: Array
    reach: Array
    centers: Array
    snr: Array
    strengths: Array


def run_sums(values: Array, starts: Array, stops: Array) -> Array:
    """Return the sum of each run, none of which is empty."""
    if not len(starts):
        return np.empty(0)
    return np.add.reduceat(np.append(values, 0), np.column_stack([starts, stops]).ravel())[::2]
