"""The labelled cells that a classifier learns from: a like number of each class in each section."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_mspix.analysis.features import SAMPLE_CELLS, SAMPLE_VALUES, Features, covering
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.exports.description import counted, some_of
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.grids import by_cell, pixels_under
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import BAND_PIXELS, Roi
from napari_mspix.model.progress import Progress, stage

#: A cell is of a class if that has this share of its pixels, and no other class has any.
_PURE = 0.75
_FEWEST_CELLS = 10
_BLOCKS = 5


@dataclass(frozen=True, eq=False)
class Examples:
    """Cells, each with its unscaled row, its class from 0, its section and its (row, column)."""

    rows: Array
    classes: Array
    sections: Array
    places: Array

    @classmethod
    def read(
        cls, features: Features, rois: Mapping[str, Roi], seed: int, progress: Progress
    ) -> tuple[Features, Self]:
        """Draw the cells. Where the ROIs are too small for the features' cells, those get finer."""
        path = features.image.path
        for done, level in enumerate(range(features.level, -1, -1)):
            features, step = replace(features, level=level), stage(progress, 1 - 0.5**done, 1)
            found, touched, n_shared = _draw(features, rois, seed, stage(step, 0, 0.5))
            examples = cls(*found)
            sizes = np.bincount(examples.classes, minlength=len(rois))
            n_kept = len(np.unique(examples.sections * len(rois) + examples.classes))
            if sizes.min() >= _FEWEST_CELLS and n_kept >= _PURE * touched:
                break
        if empty := [name for name, size in zip(rois, sizes, strict=True) if size < 2]:
            advice = (
                "; if it lies inside another ROI, subtract it from that, or leave it out"
                * bool(n_shared)
            )
            raise MassImageError(
                f"{path}: a class needs two measured pixels of its own, which "
                f"{some_of(empty, repr)} has not{advice}."
            )
        if n_shared:
            warn(
                path,
                f"the ROIs overlap in {counted(n_shared, 'pixel')}, from which nothing was learnt. "
                "If one ROI should have them, subtract it from the other.",
            )
        return features, examples

    def blocks(self) -> Array:
        """Cut each class into a few strips across its length, and return each cell's strip."""
        found = np.zeros(len(self.rows), int)
        for number in np.unique(self.classes):
            places = self.places[own := np.flatnonzero(self.classes == number)]
            order = np.lexsort(places.T[np.argsort(places.std(axis=0), kind="stable")])
            found[own[order]] = np.arange(len(own)) * _BLOCKS // len(own)
        return found


def _draw(
    features: Features, rois: Mapping[str, Roi], seed: int, progress: Progress
) -> tuple[list[Array], int, int]:
    """Return the examples' arrays, how many classes the sections have in all, and the overlap."""
    image, level, depth = features.image, features.level, len(features.windows)
    extents = [(roi, roi.extent(image.shape)) for roi in rois.values()]
    most, info = min(SAMPLE_CELLS, SAMPLE_VALUES // depth), image.source.info
    tasks = [
        (number, tile, pixels)
        for number, section in enumerate(info.sections)
        for tile in covering(section.region, level).tiles(
            *tiling.tile_shape(info, level, 2 * depth)
        )
        if (pixels := tile.pixels(level, image.shape) & section.region).size
        and any((extent & pixels).size for _, extent in extents)
    ]

    def thinned(parts: list[list[Array]]) -> list[Array]:
        """Keep the cells with the lowest random keys, in each class of each section."""
        *arrays, keys = (np.concatenate(some) for some in zip(*parts, strict=True))
        groups = arrays[2] * len(rois) + arrays[1]
        order = np.lexsort((keys, groups))
        ranks = np.arange(len(order)) - groups[order].searchsorted(groups[order])
        kept = order[ranks < max(most // max((ranks == 0).sum(), 1), _FEWEST_CELLS)]
        return [array[kept] for array in (*arrays, keys)]

    def read(task: int) -> tuple[list[list[Array]], set[tuple[int, int]], int]:
        section, tile, pixels = tasks[task]
        classes, present, n_shared = _classes_of(extents, tile, pixels, level)
        touched = {(section, number) for number in present}
        if not (classes >= 0).any():
            return [], touched, n_shared
        rows, valid = features.rows(level, tile)
        places = np.argwhere(valid & (classes >= 0))
        keys = np.random.default_rng([seed, task]).random(len(places))
        own = [rows[classes[valid] >= 0], classes[*places.T], np.full(len(places), section)]
        return (
            [thinned([[*own, places + np.array([tile.top, tile.left]), keys]])],
            touched,
            n_shared,
        )

    none = np.empty(0, int)
    parts = [[np.empty((0, depth)), none, none, none.reshape(0, 2), np.empty(0)]]
    touched, n_shared = set[tuple[int, int]](), 0
    for found, own, count in parallel.imap(read, range(len(tasks)), progress):
        parts, touched, n_shared = parts + found, touched | own, n_shared + count
        if sum(len(part[-1]) for part in parts[1:]) > most:
            parts = [thinned(parts)]
    return thinned(parts)[:-1], len(touched), n_shared


def _classes_of(
    rois: list[tuple[Roi, Region]], cells: Region, pixels: Region, level: int
) -> tuple[Array, set[int], int]:
    """Return each cell's class or -1, the classes that have pixels, and how many pixels are shared.

    `rois` come with their extents, and `pixels` are those of the cells that count.
    """
    side, present, n_shared = 1 << level, set[int](), 0
    classes = np.full(cells.shape, -1)
    for band in pixels.tiles(side * max(BAND_PIXELS // pixels.shape[1] // side, 1), pixels.right):
        owners = np.full(band.shape, -1, np.int16)
        for number, (roi, extent) in enumerate(rois):
            if (part := extent & band).size:
                view, mask = owners[part.within(band)], roi.mask(part)
                view[mask] = np.where(view[mask] == -1, number, len(rois))
        n_shared += int((owners == len(rois)).sum())
        if owners.max() < 0:
            continue
        box = covering(band, level)
        whole = np.full(np.multiply(box.shape, side), -1, np.int16)
        whole[band.within(pixels_under(box, side))] = owners
        present |= set(np.flatnonzero(np.bincount(owners[owners >= 0])[: len(rois)]).tolist())
        highest = by_cell(np.maximum, whole, side)
        is_pure = highest == by_cell(np.minimum, np.where(whole < 0, len(rois), whole), side)
        is_pure &= by_cell(np.add, (whole >= 0).astype(np.int32), side) >= _PURE * side**2
        classes[box.within(cells)] = np.where(is_pure & (highest < len(rois)), highest, -1)
    return classes, present, n_shared
