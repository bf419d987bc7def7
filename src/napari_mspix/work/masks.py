"""Labels that stand for cells, and not for an ROI each."""

import weakref
from dataclasses import replace
from typing import Any

import numpy as np

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.partition import labels_in
from napari_mspix.work.document import IDENTITY, Document, LayerRecord, Painting, Picture

#: A layer with more labels than this is a mask of cells.
MAX_ROIS = 50
_known = weakref.WeakKeyDictionary[FrozenArray, Array]()


def numbers_of(painting: Painting) -> Array:
    """Return the labels that it has, in order."""
    if (found := _known.get(painting.labels)) is None:
        found = _known[painting.labels] = labels_in(painting.labels.values)
    return found


def is_mask(painting: Painting) -> bool:
    return painting.of_cells or len(numbers_of(painting)) > MAX_ROIS


def masks_of(document: Document) -> dict[LayerRecord, Painting]:
    pairs = ((record, record.content) for record in document.layers)
    return {record: own for record, own in pairs if isinstance(own, Painting) and is_mask(own)}


def chosen_mask(document: Document) -> tuple[LayerRecord, Painting] | None:
    """Return the mask whose cells are measured: the chosen one, or else the topmost."""
    masks = list(masks_of(document).items())
    chosen = [pair for pair in masks if pair[0].key == document.settings.cell_mask]
    return (chosen or masks)[-1] if masks else None


def table_arguments(document: Document, image: MassImage) -> dict[str, Any] | None:
    """Return what `cell_table` takes from a document with a mask."""
    if (chosen := chosen_mask(document)) is None:
        return None
    labels, matrix = chosen[1].labels.values, chosen[1].matrix
    is_on_grid = labels.shape == image.shape and np.allclose(matrix, IDENTITY, 0, 1e-9)
    picture = document.pictures.get(str(chosen[1].picture))
    section = picture.section(image.sections) if picture and len(image.sections) > 1 else None
    alignment = None if is_on_grid else Alignment((), (), matrix, section=section)
    return {"labels": labels, "alignment": alignment, "spillover": document.spillover}


def on_their_pictures(document: Document) -> Document:
    """Return the document with labels that were made on a picture where that lies now."""
    contents = {record.key: record.content for record in document.layers}
    for record in document.layers:
        if isinstance(own := record.content, Painting) and own.picture is not None:
            picture = contents.get(own.picture)
            if isinstance(picture, Picture) and picture.matrix != own.matrix:
                moved = replace(own, matrix=picture.matrix)
                document = document.with_layer(replace(record, content=moved))
    return document
