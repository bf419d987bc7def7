"""Where sections go: in reading order, on a grid of equal cells."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from napari_mspix.model.geometry.region import Region

#: The shape, width over height, that suits a screen and a page.
_ASPECT = 1.7
#: Between sections lies at least this share of their size. Labels go above them.
_GAP_ACROSS, _GAP_DOWN = 0.04, 0.14
#: A group of up to so many sections has one row, whatever shape that gives.
_LONGEST_ROW = 6


@dataclass(frozen=True)
class Layout:
    """Sections begin at multiples of ``2**level``, so up to that level no cell mixes two."""

    regions: tuple[Region, ...]
    pitch: tuple[int, int]
    level: int

    @classmethod
    def of(cls, regions: Sequence[Region]) -> "Layout":
        """Return the layout of sections that lie somewhere already."""
        corners = math.gcd(2**16, *(side for r in regions for side in (r.top, r.left)))
        pitch = (
            -(-max(sides) // corners) * corners
            for sides in zip(*(r.shape for r in regions), strict=True)
        )
        return cls(tuple(regions), (next(pitch), next(pitch)), corners.bit_length() - 1)

    @property
    def shape(self) -> tuple[int, int]:
        return max(r.bottom for r in self.regions), max(r.right for r in self.regions)


def lay_out(
    shapes: Sequence[tuple[int, int]],
    pixel_size: tuple[float, float] | None,
    groups: Sequence[object] = (),
) -> Layout:
    """With `groups`, one for each section, a row ends wherever the group changes."""
    runs = [len(list(run)) for _, run in itertools.groupby(groups)] or [len(shapes)]
    height, width = (max(sides) for sides in zip(*shapes, strict=True))
    level = max(min(height, width).bit_length() - 5, 0)
    down, across = (
        -(-(side + math.ceil(gap * side)) >> level) << level
        for side, gap in ((height, _GAP_DOWN), (width, _GAP_ACROSS))
    )
    stretch = 1 if pixel_size is None else pixel_size[1] / pixel_size[0]

    def cost(columns: int) -> float:
        rows = sum(-(-run // columns) for run in runs)
        empty = rows * columns / len(shapes) - 1
        return abs(math.log(stretch * columns * across / (rows * down) / _ASPECT)) + 2 * empty

    columns = min(range(1, max(runs) + 1), key=cost)
    if len(runs) > 1 and max(runs) <= _LONGEST_ROW:
        columns = max(runs)
    lengths = (min(run - start, columns) for run in runs for start in range(0, run, columns))
    cells = ((row, column) for row, length in enumerate(lengths) for column in range(length))
    regions = (
        Region.whole(shape).shifted(row * down, column * across)
        for (row, column), shape in zip(cells, shapes, strict=True)
    )
    return Layout(tuple(regions), (down, across), level)
