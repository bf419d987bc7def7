"""Recalibration of entries that have their own m/z.

Their stored values stay as they are, so that the totals and the ion index still serve. A window
is instead taken back to exactly those stored values that land in it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from napari_mspix.model.arrays import Array

#: From earlier m/z values to later ones. It never descends, and it pickles.
Move: TypeAlias = Callable[[Array], Array]

#: Stored values are looked for between this and its negative, where no move overflows.
_FAR = 1e100
_SIGNLESS = np.int64(2**63 - 1)


@dataclass(frozen=True, eq=False)
class Stretch:
    """The move that takes each channel to its new position, and is straight between them."""

    before: Array
    after: Array

    def __call__(self, mz: Array) -> Array:
        before, after = self.before, self.after
        last, inside = len(before) - 1, np.clip(mz, before[0], before[-1])
        left = before.searchsorted(inside, "right") - 1
        right = np.minimum(left + 1, last)
        step = before[right] - before[left]
        share = (inside - before[left]) / np.where(step > 0, step, 1)
        # Rounding must not carry a value past the next channel.
        between = np.minimum(after[left] + share * (after[right] - after[left]), after[right])
        slope = (after[-1] - after[0]) / (before[-1] - before[0]) if before[-1] > before[0] else 1
        return np.asarray(between + slope * (mz - inside))


def moved(moves: Sequence[Move], mz: Array) -> Array:
    """Return values after one move and then the next."""
    for move in moves:
        mz = move(mz)
    return mz


def stored_bounds(moves: Sequence[Move], lows: Array, highs: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value that some moves take into each window."""
    limits = np.concatenate([lows, np.nextafter(highs, np.inf)])
    # Bisect over all floats, by their ranks, for the first that reaches each limit.
    below, above = (np.full(len(limits), _flip(np.array(x).view(np.int64))) for x in (-_FAR, _FAR))
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        reached = moved(moves, _flip(middle).view(np.float64)) >= limits
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    firsts = _flip(above).view(np.float64)
    return firsts[: len(lows)], np.nextafter(firsts[len(lows) :], -np.inf)


def _flip(bits: Array) -> Array:
    """Turn the bits of floats into integers of the same order, or back."""
    return np.where(bits < 0, bits ^ _SIGNLESS, bits)
