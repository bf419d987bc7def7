"""The cell table that a document asks for, and its cells in the colours of an ion."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from napari_mspix import analysis
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.geometry.affine import transform
from napari_mspix.model.geometry.partition import Partition
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import LabelRoi
from napari_mspix.model.mz.ion import Ion
from napari_mspix.model.progress import Progress, report
from napari_mspix.processing.binning import binning_of
from napari_mspix.session.amounts import Quantifier
from napari_mspix.session.listing import Listing
from napari_mspix.session.results import Results, Task
from napari_mspix.work import masks
from napari_mspix.work.document import CellColors, Document, NamedRoi, Painting
from napari_mspix.work.sources import painted_roi

CELLS, CELL_COLORS = "cells", "cell colours"
NO_MASK = "There is no mask of cells yet; open one under Results > Cells."
_BAND_PIXELS = 2**20


@dataclass(frozen=True, eq=False)
class Cells:
    """A cell table, with all that it was made of."""

    table: DataFrame
    mask: Painting
    sections: dict[str, Region]
    inputs: tuple[object, ...]

    @property
    def ions(self) -> list[str]:
        return list(self.table.attrs["mz"])

    def rows_in(self, region: Region) -> Array:
        """Return the table's row for each pixel in a region of the mask, or -1."""
        labels, (y, x) = self.mask.labels.values[region.slices], np.ogrid[region.slices]
        rows, columns = (np.floor(a * y + b * x + c + 0.5) for a, b, c in self.mask.matrix[:2])
        found, numbers = np.full(region.shape, -1), self.table["label"].to_numpy()
        for name, own in self.table.groupby("section", sort=False).indices.items():
            box = self.sections[str(name)]
            inside = (labels != 0) & (rows >= box.top) & (rows < box.bottom)
            inside &= (columns >= box.left) & (columns < box.right)
            wanted = labels[inside].astype(numbers.dtype)
            near = own[numbers[own][:-1].searchsorted(wanted)]
            found[inside] = np.where(numbers[near] == wanted, near, -1)
        return found

    def row_at(self, point: Array) -> int | None:
        """Return the row of the cell at a (row, column) of the image."""
        y, x = (
            np.floor(transform(np.linalg.inv(self.mask.matrix), point) + 0.5).astype(int).tolist()
        )
        pixel = Region(y, y + 1, x, x + 1) & Region.whole(self.mask.labels.values.shape)
        return row if pixel.size and (row := int(self.rows_in(pixel)[0, 0])) >= 0 else None


class Colored(NamedTuple):
    """Each pixel of a mask with its cell's mean, or NaN; and the ends of a scale for them."""

    values: Array
    limits: tuple[float, float]


class CellRois(NamedTuple):
    """A mask's cells as ROIs, named `stem` and a number, but for those that are ROIs already."""

    mask: Painting
    stem: str
    taken: tuple[int, ...]

    @classmethod
    def of(cls, document: Document, rois: Mapping[str, NamedRoi]) -> Self | None:
        if (chosen := masks.chosen_mask(document)) is None:
            return None
        stem, own = "Cell", (roi for roi in rois.values() if roi.layer == chosen[0].key)
        while any(name.startswith(f"{stem} ") for name in rois):
            stem = f"Mask {stem.lower()}"
        return cls(chosen[1], stem, tuple(roi.label for roi in own if roi.label))

    def rois(self, shape: tuple[int, int]) -> Partition:
        whole = painted_roi(self.mask, None, shape)
        assert isinstance(whole, LabelRoi)
        numbers = masks.numbers_of(self.mask).tolist()
        members = {f"{self.stem} {n}": n for n in numbers if n not in self.taken}
        return Partition(whole.labels, members, whole.transform)


def for_cells(amounts: Quantifier, ions: list[Ion]) -> list[Ion]:
    """Return the ions in their units. The standards had no spillover taken off, so then not."""
    return ions if amounts.document.spillover else list(map(amounts.quantified, ions))


def table_of(amounts: Quantifier, ions: list[Ion], progress: Progress | None) -> DataFrame:
    """The result's notes have its warnings."""
    document, image, ions = amounts.document, amounts.image, for_cells(amounts, ions)
    chosen, arguments = masks.chosen_mask(document), masks.table_arguments(document, image)
    if chosen is None or arguments is None:
        raise MassImageError(NO_MASK)
    with recorded_warnings():
        table = analysis.cell_table(
            image, windows=ions, normalize=document.normalize, progress=progress, **arguments
        )
    mask, shape = chosen[1], chosen[1].labels.values.shape
    corners = transform(np.array(mask.matrix), np.array([(0, 0), shape]) - 0.5) + 0.5
    slack = 1 - 1 / binning_of(document.recipe) + 1e-6  # a bin leaves out the last pixels
    is_placed = mask.picture is not None or mask.of_outlines
    if not is_placed and not np.allclose(corners, [(0, 0), image.shape], 0, slack):
        table.attrs["notes"].append(
            f"the mask, of {shape[0]:,} × {shape[1]:,} pixels, fits neither the image nor an "
            "aligned picture, and was measured where it lies on the canvas. If it was made on a "
            "picture, align that under Samples."
        )
    return table


def plan(amounts: Quantifier, listing: Listing, results: Results) -> dict[Hashable, Task]:
    document = amounts.document
    if (chosen := masks.chosen_mask(document)) is None or not (ions := listing.ions()):
        return {}
    image, mask, shown = listing.image, chosen[1], document.first(CellColors)
    named = [(ion.name, ion.window) for ion in ions]
    inputs = CELLS, image, mask, named, document.normalize, document.spillover, amounts.inputs

    def measure(progress: Progress) -> Cells:
        return Cells(table_of(amounts, ions, progress), mask, image.sections, inputs)

    found: dict[Hashable, Task] = {
        CELLS: Task(inputs, "Measuring the cells", measure, automatic=shown is not None)
    }
    known, ion = results.get(CELLS), getattr(shown and shown.content, "ion", None)
    if known is not None and known.inputs == inputs and ion in known.ions:
        work = partial(_colored, known, str(ion), percentile := document.settings.percentile)
        found[CELL_COLORS] = Task((inputs, ion, percentile), "Colouring the cells", work)
    return found


def _colored(cells: Cells, ion: str, percentile: float, progress: Progress) -> Colored:
    means = np.append(cells.table[ion].to_numpy(np.float32), np.float32(np.nan))
    values = np.empty(shape := cells.mask.labels.values.shape, np.float32)
    for band in Region.whole(shape).tiles(max(_BAND_PIXELS // shape[1], 1), shape[1]):
        report(progress, band.top, shape[0])
        values[band.slices] = means[cells.rows_in(band)]
    positive = means[means > 0]
    return Colored(
        values, (0.0, float(np.percentile(positive, percentile)) if len(positive) else 1)
    )


def describe_cells(document: Document, image: MassImage) -> str | None:
    """Say, for the methods text, how the cells were measured."""
    if (arguments := masks.table_arguments(document, image)) is None:
        return None
    how = ", each weighted by the area of it that the cell covers" * bool(arguments["alignment"])
    return f"For each cell of a segmentation mask, each ion's mean was taken over its pixels{how}."


def as_mask(document: Document, key: str) -> Document:
    """Make a layer's labels the cells. Of its ROIs, those stay that the user named."""
    record = document.layer(key)
    assert isinstance(record.content, Painting)
    rois = (r for r in document.rois if r.layer != key or r.name != f"Label {r.label}")
    record = replace(record, content=replace(record.content, of_cells=True))
    return replace(document.with_layer(record), rois=tuple(rois)).with_settings(cell_mask=key)
