"""Which elements an image, its ROIs and its pictures become."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_mspix.engine.entries import pixel_lengths, tidy
from napari_mspix.formats.pictures import PictureLevels, by_section, open_picture
from napari_mspix.formats.shared.columns import Columns
from napari_mspix.formats.shared.notes import NOTES, notes_text
from napari_mspix.formats.spatialdata.frames import Frame, frames_of
from napari_mspix.formats.spatialdata.rasters import Raster
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.affine import as_affine
from napari_mspix.model.geometry.partition import Partition, Rois, partitioned, rois_by_name
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import LabelRoi, Roi
from napari_mspix.model.geometry.runs import mask_runs
from napari_mspix.model.progress import Progress, report

#: The most runs of pixels that one ROI may have in a section, if it is to be a shape.
MAX_RUNS = 100_000


@dataclass(frozen=True, eq=False)
class Outlines:
    """A section's ROIs as shapely's polygons, in its pixels, by their places among all ROIs."""

    name: str
    rois: dict[int, tuple[str, Any]]
    systems: dict[str, Array]


@dataclass(frozen=True, eq=False)
class _Labels:
    """ROIs that are one label image, with the number that each has in the store."""

    group: Partition | Roi
    names: list[str]
    numbers: Array

    def read(self, frame: Frame, tile: Region) -> Array:
        region = tile.shifted(frame.given.top, frame.given.left)
        if isinstance(self.group, Partition):
            return np.asarray(np.append(self.numbers, np.uint32(0))[self.group.numbers(region)])
        return np.asarray(self.group.mask(region) * self.numbers[0])


class Contents:
    """Checks the arguments and opens the pictures, but reads no spectrum until a raster is read."""

    def __init__(self, source: Columns, rois: Rois, segments: Rois, pictures: Any) -> None:
        self.source, self.frames = source, frames_of(source)
        self.classes = {"roi": rois_by_name(rois), "segment": rois_by_name(segments, "segments")}
        self._labels: dict[str, _Labels] = {}
        self._drawn: dict[str, dict[int, tuple[str, Roi, Region]]] = {}
        for kind, members in self.classes.items():
            names, count = list(map(str, members)), 0
            for places, group in partitioned(members) if members else ():
                extent = group.extent(source.whole.shape)  # refuses a mask of another shape
                if isinstance(group, Partition | LabelRoi):
                    count += 1
                    labels = _Labels(group, [names[n] for n in places], _numbers(group))
                    self._labels[f"{kind}_labels{f'_{count}' * (count > 1)}"] = labels
                else:
                    drawn = self._drawn.setdefault(f"{kind}s", {})
                    drawn[int(places[0]) + 1] = names[places[0]], group, extent
        self._pictures, self._picture_names = self._open(pictures)

    def rasters(self, dtype: Any) -> list[Raster]:
        """Return the images and labels, with the ions in a type of float."""
        found, dtype, channels = [], np.dtype(dtype), self.source.names()
        for frame in self.frames:
            shape, systems = frame.region.shape, frame.systems()
            read = partial(self._ions, frame, dtype)
            found.append(Raster(frame.element("ions"), shape, dtype, read, systems, channels))
            for kind, labels in self._labels.items():
                read = partial(labels.read, frame)
                found.append(Raster(frame.element(kind), shape, np.dtype("u4"), read, systems))
        return found + self._pictures

    def outlines(self, progress: Progress | None) -> Iterator[Outlines]:
        """Yield the other ROIs, for each section that has any."""
        for done, frame in enumerate(self.frames):
            for kind, drawn in self._drawn.items():
                found = {}
                for number, (name, roi, extent) in drawn.items():
                    report(progress, done, len(self.frames))
                    if (polygon := _outline(name, roi, extent, frame.given)) is not None:
                        found[number] = name, polygon
                if found:
                    yield Outlines(frame.element(kind), found, frame.systems())

    def notes(self) -> dict[str, Any]:
        """Return the store's attributes: the recipe, and the names that elements cannot have."""
        sections = {
            frame.section: {
                "coordinate_system": frame.system,
                "unit": "µm" if frame.size else "pixel",
                "ions": frame.element("ions"),
                "picture": self._picture_names.get(frame.section),
            }
            for frame in self.frames
        }
        labels = {
            kind: {
                str(number): name
                for number, name in zip(own.numbers.tolist(), own.names, strict=True)
                if name != f"Label {number}"  # there may be millions of those
            }
            for kind, own in self._labels.items()
        }
        notes = json.loads(notes_text(self.source.info))
        return {NOTES: notes, "sections": sections, "label_names": labels}

    def _ions(self, frame: Frame, dtype: Any, tile: Region) -> Array:
        source, region = self.source, tile.shifted(frame.region.top, frame.region.left)
        values = np.zeros((len(source.order), *region.shape), dtype)
        for whole in source.blocks(region):
            block = tidy(whole, source.info)
            pixels = np.repeat(np.arange(block.region.size), pixel_lengths(block))
            rows, columns = np.divmod(pixels, block.region.shape[1])
            part = values[:, *block.region.within(region)]
            part[source.order[block.channels], rows, columns] = block.intensities
        values[frame.lacks] = values[:, ~source.sampled(region)] = np.nan
        return values

    def _open(self, given: Any) -> tuple[list[Raster], dict[str, str]]:
        """Return the pictures, and each section's. One that sections share is written once."""
        whole = self.source.whole
        given = by_section(whole.path, [section.name for section in whole.sections], given)
        found, names = dict[tuple[str, int], Raster](), {}
        for frame in self.frames:
            if (own := given.get(frame.section)) is not None:
                if (key := (os.path.realpath(own.path), own.number)) not in found:
                    picture = open_picture(own.path, own.number)
                    found[key] = _picture(frame.element("picture"), picture)
                found[key].systems.update(frame.systems(as_affine(own.affine)))
                names[frame.section] = found[key].name
        return list(found.values()), names


def _picture(name: str, picture: PictureLevels) -> Raster:
    finest = picture.levels[0]

    def read(tile: Region) -> Array:
        return np.moveaxis(np.atleast_3d(finest.read(tile)), -1, 0)

    channels = list("rgba"[: finest.shape[2]]) if picture.is_rgb else ["grey"]
    return Raster(name, picture.shape, finest.dtype, read, {}, channels)


def _numbers(group: Partition | LabelRoi) -> Array:
    """Return the user's own labels if SpatialData can have them, or else 1, 2, 3 and so on."""
    own = np.ravel(list(group.members.values()) if isinstance(group, Partition) else [group.label])
    if own.dtype.kind in "uif" and ((own >= 1) & (own < 2**32) & (own == np.rint(own))).all():
        return own.astype(np.uint32)
    return np.arange(1, len(own) + 1, dtype=np.uint32)


def _outline(name: str, roi: Roi, extent: Region, section: Region) -> Any:
    """Return the squares of an ROI's pixels as one valid polygon or multipolygon, or None.

    A drawn edge may pass through pixels' centres, which other programs would count in their own
    ways. This one holds the same pixels by any rule, and its area is theirs.
    """
    import shapely  # it is slow to import

    runs = np.empty((0, 3), np.int64)
    for region, mask in roi.pieces(extent & section):
        if len(runs := np.concatenate([runs, mask_runs(region, mask)])) > MAX_RUNS:
            raise MassImageError(
                f"{name}: it has over {MAX_RUNS:,} runs of pixels, which is too ragged for a "
                "shape; give it as an array of labels."
            )
    rows, starts, stops = (runs - (section.top, section.left, section.left)).T
    squares = shapely.box(starts, rows, stops, rows + 1)
    return shapely.union_all(squares).simplify(0) if len(runs) else None
