"""The layers of optical images. In a study, each is cut off at the edges of its own section."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.plugins.io import read_data_with_plugins

from napari_mspix.formats.pictures import PictureLevels, as_picture
from napari_mspix.formats.pictures.levels import Level
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.affine import Rows
from napari_mspix.model.geometry.region import Region
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.binding import Scene
from napari_mspix.plugin.layers.frames import as_matrix, place_by
from napari_mspix.plugin.layers.overlays import Overlay
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import IDENTITY, Document, LayerRecord, Picture, Placement
from napari_mspix.work.pictures import name_of

_STENCIL = "stencil"
_SQUARES = 8


@dataclass
class Stencil:
    """Which part of a picture shows: that in a `box` of the image, or every other square of it."""

    matrix: Rows = IDENTITY
    box: Region | None = None
    is_checkered: bool = False

    def read(self, level: Level, region: Region) -> Array:
        values, shown = level.read(region), self._mask(region, level.factors)
        if values.ndim == 2:
            return np.where(shown, values.astype(np.float32), np.nan)
        opaque = np.iinfo(values.dtype).max if values.dtype.kind in "ui" else 1
        alpha = shown * (values[..., 3] if values.shape[2] > 3 else values.dtype.type(opaque))
        return np.dstack([values[..., :3], alpha])

    def _mask(self, region: Region, factors: tuple[float, float]) -> Array:
        if (box := self.box) is None:
            return np.ones(region.shape, bool)
        rows, columns = (
            (np.arange(side.start, side.stop) + 0.5) * factor - 0.5
            for side, factor in zip(region.slices, factors, strict=True)
        )
        down, across = (
            np.add.outer(a * rows + (c + 0.5 - start), b * columns, dtype=np.float32)
            for (a, b, c), start in zip(self.matrix, (box.top, box.left), strict=False)
        )
        shown = (down >= 0) & (down < box.shape[0]) & (across >= 0) & (across < box.shape[1])
        if self.is_checkered:
            side = max(box.shape) / _SQUARES
            shown &= (down / side).astype(np.int32) + (across / side).astype(np.int32) & 1 == 0
        return np.asarray(shown)


def picture_layer(picture: PictureLevels, stencil: Stencil | None = None) -> Image:
    levels, settings = list(picture.levels), dict[str, Any](rgb=picture.is_rgb)
    if not picture.is_rgb:
        overview = np.asarray(levels[-1])
        finite = overview[np.isfinite(overview)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0, 0)
        settings["contrast_limits"] = low, high if high > low else low + 1
    if stencil is not None:
        depth, dtype = ((4,), levels[0].dtype) if picture.is_rgb else ((), np.float32)
        levels = [Level((*x.shape[:2], *depth), dtype, partial(stencil.read, x)) for x in levels]
        settings["metadata"] = {_STENCIL: stencil}
    if len(levels) > 1:
        return Image(levels, multiscale=True, **settings)
    return Image(levels[0] if stencil else np.asarray(levels[0]), **settings)


def napari_layer(path: Path) -> Layer | None:
    """Open with napari's reader what ours refuses, such as a stack that older work aligned."""
    try:
        data, *_ = read_data_with_plugins([str(path)], plugin="napari")[0][0]
        return Layer.create(data, {}, "image")
    except Exception:  # each of napari's image libraries has its own errors
        return None


def pixels_of(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def _lay(layer: Any, reference: Layer, matrix: Rows, box: Region | None) -> None:
    place_by(layer, reference, matrix)
    if (stencil := layer.metadata.get(_STENCIL)) is not None:
        stencil.matrix, stencil.box = matrix, box
        if layer.multiscale:  # napari keeps the coarsest level until it is given other data
            last = np.subtract(layer.level_shapes[-1][:2], 1)
            layer.corner_pixels, layer.data = np.array([(0, 0), last]), list(layer.data)
        layer.refresh(extent=False)


class PictureBinding(Overlay):
    """An optical image goes with the mass image when that is moved."""

    edits = images.PLACEMENT
    _placement: Placement | None = None

    def default_name(self, record: LayerRecord) -> str:
        return name_of(replace(record, look=replace(record.look, name=None)))

    def read(self, document: Document) -> Document:
        content, matrix = document.layer(self.key).content, as_matrix(self._matrix())
        assert isinstance(content, Picture)
        if document.placement != self._placement or np.allclose(matrix, content.matrix, atol=1e-9):
            return document
        if (stencil := self.layer.metadata.get(_STENCIL)) is not None:
            stencil.matrix = matrix
        moved = replace(
            content,
            matrix=matrix,
            aligned_by="hand" if content.aligned_by else None,
            is_doubtful=False,
        )
        return self._holding(document, moved)

    def show(self, document: Document) -> None:
        super().show(document)
        content, sections = document.layer(self.key).content, self.scene.exploration.image.sections
        assert isinstance(content, Picture)
        if (content, document.placement) != (self._content, self._placement):
            self._content, self._placement = content, document.placement
            box = sections[content.section(sections)] if content.aligned_by else None
            _lay(self.layer, self.scene.reference, content.matrix, box)


class Checkerboard:
    """Every other square of each aligned picture, over the ions. It is no part of the document."""

    def __init__(self, viewer: Callable[[], Any], exploration: Exploration) -> None:
        self._viewer, self._exploration = viewer, exploration
        self._layers: dict[tuple[object, ...], Layer] = {}

    def show(self, document: Document, scene: Scene, bound: dict[str, Any]) -> None:
        is_on = document.settings.checkerboard and not document.settings.stacked
        wanted = {
            (key, picture, document.placement): (key, picture)
            for key, picture in document.pictures.items()
            if is_on and key in bound and document.layer(key).look.visible
        }
        self._remove(self._layers.keys() - wanted.keys())
        sections, layers = self._exploration.image.sections, self._viewer().layers
        for shown, (key, picture) in wanted.items():
            if shown not in self._layers:
                levels = (
                    as_picture(pixels_of(bound[key].layer))
                    if picture.path is None
                    else self._exploration.sources.picture(picture.path, picture.number)
                )
                layer = self._layers[shown] = picture_layer(levels, Stencil(is_checkered=True))
                layer.name = f"{name_of(document.layer(key))}, checkerboard"
                layer.metadata[images.TWIN], active = True, layers.selection.active
                _lay(layer, scene.reference, picture.matrix, sections[picture.section(sections)])
                layers.append(layer)
                layers.selection.active = active

    def on_removed(self, layer: Layer) -> None:
        for shown in [shown for shown, own in self._layers.items() if own is layer]:
            del self._layers[shown]
            self._exploration.jobs.host.post(partial(self._exploration.set, checkerboard=False))

    def close(self) -> None:
        self._remove(set(self._layers))

    def _remove(self, keys: set[tuple[object, ...]]) -> None:
        for layer in [self._layers.pop(key) for key in keys]:
            if (viewer := self._viewer()) is not None and layer in viewer.layers:
                viewer.layers.remove(layer)
