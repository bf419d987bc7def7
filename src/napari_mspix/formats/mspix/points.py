"""Holding each entry's own m/z against its index, as it is read."""

import numpy as np

from napari_mspix.compiler import Index, kernel
from napari_mspix.engine.entries import compact, select_entries
from napari_mspix.engine.kernels import BEYOND_AXIS
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block
from napari_mspix.model.errors import EntryError

_MISPLACED = "a value in entry_mz is not finite, or does not lie at its entry's index"


def checked(block: Block, axis: Array, channels: range | None) -> Block:
    """Return a block's entries in some channels, once sure that each one's m/z fits its channel.

    An entry is looked at if either its channel or its m/z places it there, so a contradiction
    cannot drop it unnoticed.
    """
    block = compact(block)
    assert block.mz is not None
    if channels and len(channels) < len(axis):
        low, high = axis[channels.start], axis[channels.stop - 1]
        low, high = (
            low if channels.start else -np.inf,
            high if channels.stop < len(axis) else np.inf,
        )
        keep = _near(block.channels, block.mz, channels.start, channels.stop, low, high)
        block = select_entries(block, keep)
    _check(block.channels, block.entries[2], axis)
    return block


@kernel
def _near(channels: Array, mz: Array, start: int, stop: int, low: float, high: float) -> Array:
    keep = np.empty(len(mz), np.bool_)
    for entry in range(len(mz)):
        by_channel = Index(channels[entry]) - Index(start) < Index(stop - start)
        keep[entry] = by_channel | (not ((mz[entry] < low) | (mz[entry] > high)))
    return keep


@kernel
def _check(channels: Array, mz: Array, axis: Array) -> None:
    last = len(axis) - 1
    for entry in range(len(mz)):
        if Index(channels[entry]) > Index(last):
            raise EntryError(BEYOND_AXIS)
        channel, value = np.int64(channels[entry]), mz[entry]
        above = channel == 0 or value >= axis[channel - 1]
        below = channel == last or value <= axis[channel + 1]
        if not (above and below and np.isfinite(value)):
            raise EntryError(_MISPLACED)
