"""The open image of a document, and the images, models and ROIs that its fields stand for."""

import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_mspix import analysis
from napari_mspix.analysis.decomposition.restoring import ARRAYS, restored
from napari_mspix.analysis.decomposition.segments import Shrunken, shrunken_of, with_labels
from napari_mspix.analysis.decomposition.shrunken import MAX_RADIUS
from napari_mspix.analysis.features import Features
from napari_mspix.engine.image import MassImage, derive, doubted, lineage, origin_of
from napari_mspix.formats.pictures import PictureLevels, open_picture
from napari_mspix.formats.shared.reading import Opener
from napari_mspix.model.data.step import Recipe
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.grids import nearest_level, to_pixels
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.binning import binning_of
from napari_mspix.work.document import (
    IDENTITY,
    Document,
    FitRecord,
    Fitted,
    NamedRoi,
    Painting,
    StoredResult,
    Tissue,
)
from napari_mspix.work.recipes import with_bin
from napari_mspix.work.records import SavedSource, signed, source_of

Model: TypeAlias = analysis.Components | analysis.Segments

_ARRAYS = {"kmeans": ("centers", "means"), "pca": ("weights", "center", "explained")}
_ARRAYS |= {"nmf": _ARRAYS["pca"], "ssc": (*_ARRAYS["kmeans"], "shares", "statistics")}
_ARRAYS |= ARRAYS


class Sources:
    """Makes what a document only describes, and holds it while that needs it. Workers may ask too.

    Attributes
    ----------
    original, steps
        The image as it was opened, and what a script had done to it before it came here.
    owned
        Whether the plugin opened the image, and so must close it.
    """

    def __init__(self, image: MassImage, owned: bool) -> None:
        (self.original, self.steps), self.owned = origin_of(image), owned
        self._images = weakref.WeakValueDictionary[Recipe, MassImage]()
        # Each image keeps those that it came from, so these three keep all that is needed.
        self._given = self._shown = self._newest = image
        self._images.update((origin_of(own)[1], own) for own in lineage(image))
        self._models: dict[str, Model] = {}
        self._pictures: dict[tuple[Path, int], PictureLevels] = {}
        self._stored: list[tuple[Any, int | None]] | None = None

    def saved_source(self) -> SavedSource | None:
        """Return how to open the image again; None if it is only in memory."""
        try:
            return source_of(self.original)
        except MassImageError:
            return None

    def signed(self, document: Document) -> Document:
        """Return a document to save, with what will tell whether its files are still the same."""
        source = document.source
        return replace(document, source=source and signed(source, self.original))

    def holds(self, image: MassImage) -> bool:
        return any(image is known for known in list(self._images.values()))

    def image(self, recipe: Recipe, progress: Progress | None = None) -> MassImage:
        """Return the image after some steps. The first time, those may read all of it."""
        if (image := self._images.get(recipe)) is None:
            share = self._cost(recipe[:-1]) / max(self._cost(recipe), 1)
            before = self.image(recipe[:-1], stage(progress, 0, share))
            made = derive(before, recipe[-1], last := stage(progress, share, 1))
            if misfit := recipe[-1].misfit(made, last):
                warn(made.path, misfit)
                doubted(made, [f"{made.path}: {misfit}"])
            image = self._newest = self._images.setdefault(recipe, made)
        return image

    def unbinned(self, document: Document) -> MassImage:
        """Return a document's image before its bin."""
        return self.image(with_bin(document.recipe, 1))

    def is_ready(self, recipe: Recipe) -> bool:
        """Return whether `image` would answer at once."""
        return not self._cost(recipe)

    def keep_for(self, document: Document) -> MassImage:
        """Return a document's image, and let go of the images and models that it has no use for."""
        self._shown = image = self.image(document.recipe)
        for key in set(self._models) - {fit.key for fit in document.fits}:
            self._models.pop(key, None)
        return image

    def _cost(self, recipe: Recipe) -> int:
        """Return how many steps that read the image are still to be done."""
        return 0 if recipe in self._images else self._cost(recipe[:-1]) + (not recipe[-1].relabels)

    def record(self, model: Model, document: Document) -> FitRecord:
        """Return a model that was fitted to a document's image, as a value."""
        features, own = model.features, dict[str, Any](recipe=document.recipe)
        arrays = {name: getattr(model, name, None) for name in _ARRAYS[model.method]}
        if isinstance(model, analysis.Segments) and (shrunken := shrunken_of(model)):
            arrays |= {"shares": shrunken.shares, "statistics": shrunken.statistics}
            own |= {"radius": features.radius, "shrinkage": shrunken.shrinkage}
        arrays["spread"] = features.spread
        kept = {name: FrozenArray(values) for name, values in arrays.items() if values is not None}
        options = features.windows, features.normalize, features.scaling, features.level, model.seed
        fit = FitRecord(model.method, *options, model.run_info, kept, **own)
        self._models[fit.key] = model
        return fit

    def model(self, fit: FitRecord, progress: Progress | None = None) -> Model:
        """Return a fit's model. The first time, segments are labelled again from their centres."""
        if (model := self._models.get(fit.key)) is None:
            image = self.image(fit.recipe, progress)
            arrays: dict[str, Any] = {name: array.values for name, array in fit.arrays.items()}
            spread, names = arrays.pop("spread", None), _ARRAYS[fit.method]
            is_sound = set(arrays) == set(names) and 0 <= fit.radius <= MAX_RADIUS
            if not is_sound or arrays[names[0]].shape[1:] != (len(fit.windows),):
                raise MassImageError("The saved work is damaged: a fit does not match its windows.")
            options = fit.windows, fit.normalize, fit.scaling, fit.level, spread, fit.radius
            facts = fit.method, Features(image, *options), fit.seed, fit.run_info
            if fit.method == "ssc":
                own = arrays.pop("shares"), arrays.pop("statistics")
                arrays["_shrunken"] = Shrunken(fit.shrinkage, *own)
            if fit.method in ARRAYS:
                model = restored(*facts, arrays, progress)
            elif fit.has_segments:
                model = with_labels(analysis.Segments(*facts, **arrays), progress)
            else:
                model = analysis.Components(*facts, **arrays)
            self._models[fit.key] = model
        return model

    def picture(self, path: Path, number: int, progress: Progress | None = None) -> PictureLevels:
        """Return a picture, with its overview. The first time, that may read all of it."""
        if (levels := self._pictures.get((path, number))) is None:
            (levels := open_picture(path, number)).prepare(progress)
            self._pictures[path, number] = levels
        return levels

    def stored(self) -> list[tuple[Any, int | None]]:
        """Return each segmentation, and each component by number, that an OpenMSI file holds."""
        image, opener = self.original, self.original.opener
        if image.format != "openmsi" or not isinstance(opener, Opener):
            return []
        from napari_mspix.formats.openmsi.analyses import Clusters, read_analyses

        if self._stored is None:
            transpose = bool(opener.options.get("transpose"))
            self._stored = [
                (found, number)
                for found in read_analyses(opener.path, image=opener.image, transpose=transpose)
                for number in ([None] if isinstance(found, Clusters) else range(len(found.spectra)))
            ]
        return self._stored

    def roi(self, document: Document, roi: NamedRoi) -> Roi:
        """Return an ROI's pixels."""
        content = document.layer(roi.layer).content
        if isinstance(content, Tissue):
            return painted_roi(content, None, self.image(document.recipe).shape)
        if roi.label is None:
            return Roi.union(part.roi for part in roi.parts if part.kind not in ("line", "path"))
        if isinstance(content, Painting):
            return painted_roi(content, roi.label, self.image(document.recipe).shape)
        assert isinstance(content, Fitted | StoredResult)
        level, side = nearest_level(growth := growth_since(document, content))
        matrix = None if growth == 1 else to_pixels(side)
        if isinstance(content, StoredResult):
            labels = self.stored()[content.number][0].labels
            labels = labels[:: 2**level, :: 2**level] if level else labels
            return Roi.from_labels(labels, roi.label, matrix)
        segments = self.model(next(fit for fit in document.fits if fit.key == content.fit))
        assert isinstance(segments, analysis.Segments)
        if matrix is None:
            return segments.roi(roi.label)
        return Roi.from_labels(segments.labels(level), roi.label, matrix)

    def close(self) -> None:
        """Close what was made here. A step that only relabels shares its files with another."""
        for recipe, image in list(self._images.items()):
            is_given = recipe == self.steps[: len(recipe)]
            if self.owned or not (is_given or recipe[-1].relabels):
                image.close()


def growth_since(document: Document, content: Fitted | StoredResult) -> float:
    """Return how many times as large the pixels are as those that an analysis was made on."""
    fits = (fit for fit in document.fits if isinstance(content, Fitted) and fit.key == content.fit)
    return binning_of(document.recipe) / binning_of(next((fit.recipe for fit in fits), ()))


def painted_roi(painting: Painting | Tissue, label: int | None, shape: tuple[int, int]) -> Roi:
    labels = painting.labels.values
    same_grid = labels.shape == shape and np.allclose(painting.matrix, IDENTITY)
    return Roi.from_labels(labels, label, None if same_grid else np.linalg.inv(painting.matrix))
