"""Opening masks and spillover matrices, and choosing the cells' colours."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mspix.analysis.cells.masks import describe_shape, mask_of, read_mask, section_for
from napari_mspix.analysis.cells.spillover import read_spillover
from napari_mspix.engine.image import MassImage
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import frozen_matrix
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.geometry.partition import labels_in
from napari_mspix.model.progress import Progress
from napari_mspix.processing.binning import binning_of
from napari_mspix.session.exploration import Exploration
from napari_mspix.work import masks
from napari_mspix.work.document import CellColors, LayerRecord, Look, Painting

#: The document keeps a copy of painted labels, up to this many.
MAX_PAINTED = 2**26
_FEWEST_CELLS = 5


def narrowest(values: Array) -> Array:
    ends = [np.min_scalar_type(int(end)) for end in (values.min(), values.max())]
    return values.astype(
        np.int64 if (own := np.result_type(*ends)).kind == "f" else own, copy=False
    )


def is_like_a_mask(values: Array) -> bool:
    """In a mask, each number but 0 is one patch. In a picture, each grey is scattered about."""
    from skimage import measure  # it is slow to import

    inside = values[:, 1:] != 0
    alike = np.count_nonzero(inside & (values[:, 1:] == values[:, :-1]))
    if inside.all() or 3 * alike <= np.count_nonzero(inside) or (values % 1 != 0).any():
        return False
    pieces = measure.label(values.astype(np.int64), return_num=True)[1]  # type: ignore[no-untyped-call]
    return bool(_FEWEST_CELLS <= pieces <= 1.2 * len(labels_in(values)))


def of_sections(image: MassImage, given: Mapping[Path, Array]) -> dict[str, Array]:
    """Return some files' masks by the sections that they are of."""
    paths: dict[str, Path] = {}
    for path, values in given.items():
        if paths.setdefault(name := section_for(image, path, values.shape), path) != path:
            raise MassImageError(f"{path}: {paths[name].name} is the mask of {name} already.")
    return {name: given[path] for name, path in paths.items()}


def open_masks(
    exploration: Exploration, paths: Sequence[Path], pictures: Mapping[str, tuple[int, ...]]
) -> None:
    """Add one mask, or those of some sections as one. `pictures` are shapes by their layers."""
    image, document = exploration.image, exploration.document
    raw, growth = exploration.sources.unbinned(document), binning_of(document.recipe)

    def work(_: Progress) -> Painting:
        given = {path: read_mask(path) for path in paths}
        values, picture, scale = given[paths[0]], None, 1 / growth
        alike = [key for key, shape in pictures.items() if shape == values.shape]
        shapes = [raw.shape, image.shape, *(box.shape for box in raw.sections.values())]
        if len(given) == 1 and values.shape in shapes[:2]:
            scale = scale if values.shape == raw.shape else 1
        elif len(given) == 1 and len(alike) == 1:
            picture = alike[0]
        elif len(given) > 1 or values.shape in shapes:
            values = mask_of(raw, of_sections(raw, given))
        else:
            way = "several have that size; hide the others" if alike else "align that under Samples"
            raise MassImageError(
                f"{paths[0]}: this mask is {describe_shape(values.shape)} pixels, but the image is "
                f"{describe_shape(raw.shape)}. If it was made on a picture, {way} first."
            )
        if values.shape[0] * values.shape[1] > MAX_PAINTED:
            raise MassImageError(
                f"{paths[0]}: the window takes a mask of up to {MAX_PAINTED:,} pixels; use the "
                "cells command, or a script."
            )
        try:
            labels_in(values := np.nan_to_num(values[:, :], posinf=0.5), "a mask")
        except MassImageError as error:
            raise MassImageError(f"{paths[0]}: {error}") from None
        matrix = frozen_matrix(to_pixels(scale))
        return Painting(FrozenArray(narrowest(values)), matrix, of_cells=True, picture=picture)

    def done(mask: Painting) -> None:
        record = LayerRecord(mask, Look(paths[0].stem if len(paths) == 1 else "Masks", opacity=0.6))
        exploration.change(
            exploration.document.with_layer(record).with_settings(
                cell_mask=record.key, stacked=False
            )
        )

    exploration.run("mask", f"Reading {paths[0].name}", work, exploration.at_this_bin(done))


def open_spillover(exploration: Exploration, path: Path) -> None:
    exploration.edit(spillover=read_spillover(path))


def color_by(exploration: Exploration, ion: str | None) -> None:
    """Show each cell's mean of an ion in the place of the mask; with None, the mask again."""
    document = exploration.document
    record = document.first(CellColors)
    if ion is None:
        document = document.without_layers({record.key} if record else set())
    else:
        record = record or LayerRecord(CellColors(ion), Look(color="inferno"))
        document = document.with_layer(replace(record, content=CellColors(ion)))
        document = document.with_look(record.key, visible=True)
    if chosen := masks.chosen_mask(document):
        document = document.with_look(chosen[0].key, visible=ion is None)
    exploration.change(document.with_settings(stacked=False))
