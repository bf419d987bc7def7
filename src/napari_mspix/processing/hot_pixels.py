"""Lowering single pixels that stand far above all their neighbours, channel by channel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from napari_mspix.engine.entries.windows import Span
from napari_mspix.engine.image import MassImage, derive, reader_for
from napari_mspix.engine.views import View
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array, sum_dtype
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.progress import Progress
from napari_mspix.processing.stacks import in_each_section

MAX_CHANNELS = 2000
#: In pure noise a ninth of the pixels are above their neighbours. Hot ones are far rarer.
_DOUBTFUL_SHARE, _FEWEST_JUDGED = 0.04, 20
_JUDGED_VALUES = 2**18


@checked
def remove_hot_pixels(image: MassImage, threshold: float = 50) -> MassImage:
    """Return the image with each hot pixel lowered to the highest of its eight neighbours.

    In each channel, a pixel is hot if it exceeds them all by more than `threshold`. This is
    steinbock's filter for mass cytometry. Only measured pixels of the same section are neighbours.
    The result reads from `image`, which must stay open.

    Examples
    --------
    >>> spike = MassImage.from_array([[[3], [90], [5]]], names=["CD3"])
    >>> remove_hot_pixels(spike).ion_image("CD3").compute().tolist()
    [[3, 5, 5]]
    """
    return derive(image, RemoveHotPixels(float(threshold)))


@dataclass(frozen=True)
class RemoveHotPixels(Step):
    name, title, rank = "remove_hot_pixels", "removal of hot pixels", 6

    threshold: float = field(default=50.0, metadata={"caption": "Counts above all neighbours"})

    def __str__(self) -> str:
        return (
            f"In each channel, a pixel that exceeded all its eight neighbours by more than "
            f"{self.threshold:g} was lowered to the highest of them."
        )

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        if not 0 <= self.threshold < math.inf:
            raise MassImageError(f"The threshold must be 0 or more, not {self.threshold:g}.")
        if len(image.sections) > 1:
            return in_each_section(image, self, progress)
        info = image.source.info
        if info.own_mz or info.is_profile or len(info.axis) > MAX_CHANNELS:
            raise MassImageError(
                f"{image.path}: hot pixels are found channel by channel, so each channel must be "
                f"one ion, of {MAX_CHANNELS:,} at most, as in mass cytometry. These are whole "
                "spectra; save their peaks alone (Export, or write with peaks=), and open that."
            )
        view = _Filtered(image, self.threshold)
        count, total = view.trial()
        if count >= max(_FEWEST_JUDGED, _DOUBTFUL_SHARE * total):
            warn(
                image.path,
                f"a threshold of {self.threshold:g} takes {count / total:.0%} of the values in the "
                "middle of the image for hot pixels, so it cuts into the signal; raise it.",
            )
        return view


class _Filtered(View):
    def __init__(self, image: MassImage, threshold: float) -> None:
        info, depth = image.source.info, len(image.axis)
        # A pixel may list a channel twice, and the sum may not fit the file's own integers.
        dtype = info.dtype if info.dtype.kind == "f" else sum_dtype(info.dtype, info.max_count)
        size = Region.whole(info.shape).size * depth
        super().__init__(image.source, dtype=dtype, n_entries=size, max_count=depth)
        self._image, self._threshold = image, threshold

    def trial(self) -> tuple[int, int]:
        """Return how many values are hot in a square in the middle, and how many are not zero."""
        (rows, columns), depth = self.info.shape, len(self.info.axis)
        half = math.isqrt(_JUDGED_VALUES // depth) // 2
        middle = Region(-half, half, -half, half).shifted(rows // 2, columns // 2)
        values, _, are_hot = self._judged(middle & Region.whole(self.info.shape), range(depth))
        return int(are_hot.sum()), int(np.count_nonzero(values))

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        wanted = channels or range(len(self.info.axis))
        for part in block_regions(region, len(wanted) * region.shape[1], len(wanted)):
            values, highest, are_hot = self._judged(part, wanted)
            yield Block.from_dense(part, np.where(are_hot, highest, values), wanted.start)

    def _judged(self, part: Region, channels: range) -> tuple[Array, Array, Array]:
        """Return a region's values, the highest neighbour of each, and which are hot."""
        reader, dtype = reader_for(self._image)[0], self.info.dtype
        padded = Region(part.top - 1, part.bottom + 1, part.left - 1, part.right + 1)
        read = padded & Region.whole(self.info.shape)
        spans = reader.windows(tuple(Span(range(n, n + 1)) for n in channels))
        sums, sampled = reader.sums(spans, 0, read), np.zeros(padded.shape, bool)
        sampled[read.within(padded)] = self.base.sampled(read)
        around = np.empty((*padded.shape, len(channels)), dtype)
        around[read.within(padded)] = sums
        values = around[1:-1, 1:-1].copy()
        around[~sampled] = -np.inf if dtype.kind == "f" else np.iinfo(dtype).min
        highest = _of_neighbours(around)
        counts = (sampled[1:-1, 1:-1] & _of_neighbours(sampled))[..., None]
        return values, highest, counts & (values > highest) & (values - highest > self._threshold)


def _of_neighbours(padded: Array) -> Array:
    """Return the greatest of the eight values round each inner one."""
    sides = np.maximum(padded[:, :-2], padded[:, 2:])
    threes = np.maximum(sides, padded[:, 1:-1])
    found = np.maximum(threes[:-2], threes[2:])
    return np.asarray(np.maximum(found, sides[1:-1], out=found))
