"""Planes: the repeated scans of one field, whose sum is the image."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region


@dataclass(frozen=True, eq=False)
class Planes:
    """What a source that adds up planes can say of each. A place counts from 0 in `numbers`.

    Attributes
    ----------
    numbers
        The file's numbers for them, from 1.
    raw
        Given a place, a region and channels, it returns the file's (channels, rows, columns).
    dwell_s, dead_times_ns
        For each channel: how long one plane counts in a pixel, and its detector's dead time.
        What the file does not state is NaN.
    shifts
        How many rows and columns each plane is moved by, once they are aligned.
    losses
        The share of the dwell time that one count of each channel takes, once that is corrected.
    found
        What has been worked out from the raw counts, for all steps to share.
    """

    numbers: range
    raw: Callable[[int, Region, range], Array]
    dwell_s: Array
    dead_times_ns: Array
    shifts: Array | None = None
    losses: Array | None = None
    found: dict[object, Any] = field(default_factory=dict)

    def covered(self, shape: tuple[int, int]) -> Region:
        """Return the pixels that every plane covers."""
        whole = Region.whole(shape)
        if self.shifts is None:
            return whole
        ends = self.shifts.min(axis=0).tolist(), self.shifts.max(axis=0).tolist()
        return whole & whole.shifted(*ends[0]) & whole.shifted(*ends[1])

    def read(self, place: int, region: Region, channels: range) -> Array:
        """Return what `raw` does, but aligned and corrected, for a region that is `covered`."""
        if self.shifts is not None:
            region = region.shifted(*(-self.shifts[place]).tolist())
        counts = self.raw(place, region, channels)
        if self.losses is None:
            return counts
        return np.asarray(counts / (1 - counts * self.losses[channels, None, None]))

    def summed(self, place: int, region: Region, channels: Iterable[int]) -> Array:
        """Return the file's sum of some channels in one plane."""
        each = (self.raw(place, region, range(channel, channel + 1))[0] for channel in channels)
        return sum(each, np.zeros(region.shape, np.float32))

    def candidates(self, n_channels: int) -> Sequence[Sequence[int]]:
        """Return the channels of each ion that the planes might be aligned on."""
        return [(channel,) for channel in range(n_channels)]

    def blocks(
        self, places: range, region: Region, channels: range | None = None
    ) -> Iterator[Block] | None:
        """Yield the sum of some planes, if they are too sparse to be `read` one by one."""
        return None


def chosen_planes(path: Path, plane: int | range | str | None, count: int) -> range:
    """Return the numbers that a reader's option ``plane`` stands for, of `count` planes."""
    if plane is None:
        return range(1, count + 1)
    if isinstance(plane, str):
        if found := re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", plane):
            numbers: Any = range(int(found[1]), int(found[2] or found[1]) + 1)
        else:
            numbers = None
    else:
        numbers = plane if isinstance(plane, range | slice) else range(int(plane), int(plane) + 1)
    if not (isinstance(numbers, range) and numbers and numbers.step == 1):
        raise MassImageError(
            f"{path}: plane must be one number or a rising run without gaps, such as 3-20 or "
            f"range(3, 21), not {plane!r:.40}."
        )
    for number in (numbers[0], numbers[-1]):
        if not 1 <= number <= count:
            raise MassImageError(f"{path}: there is no plane {number}; it has planes 1 to {count}.")
    return numbers


def planes_text(numbers: range) -> str:
    """Return text that `chosen_planes` reads as these numbers, or else refuses as it would them."""
    return f"{numbers.start}-{numbers.stop - 1}" if numbers.step == 1 else repr(numbers)
