"""Where sections go: in reading order, on a grid of equal cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from napari_mspix.model.geometry.region import Region

#: The shape, width over height, that suits a screen and a page.
_ASPECT = 1.7
#: Between sections lies at least this share of their size. Labels go above them.
_GAP_ACROSS, _GAP_DOWN = 0.04, 0.14


@dataclass(frozen=True)
class Layout:
    """Sections begin at multiples of ``2**level``, so up to that level no cell mixes two."""

    regions: tuple[Region, ...]
    pitch: tuple[int, int]
    level: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(r.bottom for r in self.regions), max(r.right for r in self.regions)


def lay_out(shapes: Sequence[tuple[int, int]], pixel_size: tuple[float, float] | None) -> Layout:
    height, width = (max(sides) for sides in zip(*shapes, strict=True))
    level = max(min(height, width).bit_length() - 5, 0)
    down, across = (
        -(-(side + math.ceil(gap * side)) >> level) << level
        for side, gap in ((height, _GAP_DOWN), (width, _GAP_ACROSS))
    )
    stretch = 1 if pixel_size is None else pixel_size[1] / pixel_size[0]

    def cost(columns: int) -> float:
        rows = -(-len(shapes) // columns)
        empty = rows * columns / len(shapes) - 1
        return abs(math.log(stretch * columns * across / (rows * down) / _ASPECT)) + 2 * empty

    columns = min(range(1, len(shapes) + 1), key=cost)
    regions = (
        Region.whole(shape).shifted(number // columns * down, number % columns * across)
        for number, shape in enumerate(shapes)
    )
    return Layout(tuple(regions), (down, across), level)
