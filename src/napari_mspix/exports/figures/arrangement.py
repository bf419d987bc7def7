"""Where a figure puts a study's sections: as they lie, or with each group in rows of its own."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from napari_mspix.exports.description import some_of
from napari_mspix.formats.study.layout import lay_out
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import ArgumentError
from napari_mspix.model.geometry.grids import cells_over
from napari_mspix.model.geometry.region import Region, level_shape

_NO_GROUP = "no group"


@dataclass(frozen=True)
class Band:
    """Rows of the picture, in pixels, under a heading or none, and its sections by number."""

    heading: str
    top: int
    bottom: int
    sections: Mapping[int, Region]


@dataclass(frozen=True)
class Arrangement:
    """`shape` is the picture's, in pixels. `moves` take the image's cells of `level` to its own."""

    level: int
    shape: tuple[int, int]
    moves: list[tuple[Region, Region]]
    bands: list[Band]

    def apply(self, values: Array) -> Array:
        if not self.bands[0].heading:
            return values
        moved = np.full(level_shape(self.shape, self.level), np.nan, values.dtype)
        for old, new in self.moves:
            moved[new.slices] = values[old.slices]
        return moved


def arrange(info: ImageInfo, level: int, groups: Mapping[str, str] | None) -> Arrangement:
    """Sections move by whole cells, of `level` or of a finer one at which no two share any."""
    regions, names = [s.region for s in info.sections], [s.name for s in info.sections]
    if unknown := [name for name in groups or () if name not in names]:
        raise ArgumentError(
            f"groups names the section {unknown[0]!r}, but {info.path} has {some_of(names, repr)}."
        )
    if not groups or not any(groups.values()):
        whole = Region.whole(level_shape(info.shape, level))
        band = Band("", 0, info.shape[0], dict(enumerate(regions)))
        return Arrangement(level, info.shape, [(whole, whole)], [band])
    while level and _share_cells(regions, info.shape, level):
        level -= 1
    titles = [*dict.fromkeys(filter(None, groups.values())), ""]
    ranks = [titles.index(groups.get(name, "")) for name in names]
    order = sorted(range(len(names)), key=ranks.__getitem__)
    old = [cells_over(regions[number], 1 << level) for number in order]
    layout = lay_out([cells.shape for cells in old], info.pixel_size_um, sorted(ranks))
    shape = layout.shape[0] << level, layout.shape[1] << level
    bands = []
    for rank in sorted(set(ranks)):
        places = zip(order, layout.regions, strict=True)
        own = {n: cells.pixels(level, shape) for n, cells in places if ranks[n] == rank}
        rows = min(r.top for r in own.values()), max(r.bottom for r in own.values())
        bands.append(Band(titles[rank] or _NO_GROUP, *rows, own))
    return Arrangement(level, shape, list(zip(old, layout.regions, strict=True)), bands)


def _share_cells(regions: list[Region], shape: tuple[int, int], level: int) -> bool:
    cells, taken = (
        [cells_over(r, 1 << level) for r in regions],
        np.zeros(level_shape(shape, level), bool),
    )
    for own in cells:
        taken[own.slices] = True
    return int(taken.sum()) < sum(own.size for own in cells)
