"""The open image of a document, and the images, models and ROIs that its fields stand for."""

from typing import Any, TypeAlias

import numpy as np

from napari_mspix import analysis
from napari_mspix.analysis.cells import Features
from napari_mspix.analysis.decomposition.segments import Shrunken, shrunken_of, with_labels
from napari_mspix.analysis.decomposition.shrunken import MAX_RADIUS
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.views import View
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress
from napari_mspix.session.planes import Plane, stored_planes
from napari_mspix.work.corrections import NONE, Corrections
from napari_mspix.work.document import (
    IDENTITY,
    Document,
    FitRecord,
    Fitted,
    NamedRoi,
    Painting,
    StoredResult,
)
from napari_mspix.work.records import SavedSource

Model: TypeAlias = analysis.Components | analysis.Segments

_ARRAYS = {"kmeans": ("centers", "means"), "pca": ("weights", "center", "explained")}
_ARRAYS |= {"nmf": _ARRAYS["pca"], "ssc": (*_ARRAYS["kmeans"], "shares", "statistics")}


class Sources:
    """Makes, once each, what a document only describes. Workers may ask too.

    Attributes
    ----------
    owned
        Whether the plugin opened the image, and so must close it.
    """

    def __init__(self, original: MassImage, owned: bool) -> None:
        self.original, self.owned = original, owned
        self._images: dict[Corrections, MassImage] = {NONE: original}
        self._models: dict[str, Model] = {}
        self._stored: list[Plane] | None = None

    def saved_source(self) -> SavedSource | None:
        """Return how to open the image again; None if a script made or changed it."""
        try:
            return None if isinstance(self.original.source, View) else SavedSource.of(self.original)
        except MassImageError:
            return None

    def holds(self, image: MassImage) -> bool:
        return any(image is known for known in list(self._images.values()))

    def image(self, corrections: Corrections, progress: Progress | None = None) -> MassImage:
        """Return the image with some corrections. The first time, those may read all of it."""
        if corrections not in self._images:
            before = self.image(corrections.before_last, progress)
            self._images.setdefault(corrections, corrections.make_last(before, progress))
        return self._images[corrections]

    def record(self, model: Model, document: Document) -> FitRecord:
        """Return a model that was fitted to a document's image, as a value."""
        features, own = model.features, document.corrections._asdict()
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
        if fit.key not in self._models:
            image = self.image(fit.corrections, progress)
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
            if fit.has_segments:
                self._models[fit.key] = with_labels(analysis.Segments(*facts, **arrays), progress)
            else:
                self._models[fit.key] = analysis.Components(*facts, **arrays)
        return self._models[fit.key]

    def stored(self) -> list[Plane]:
        if self._stored is None:
            self._stored = stored_planes(self.original)
        return self._stored

    def roi(self, document: Document, roi: NamedRoi) -> Roi:
        """Return an ROI's pixels."""
        content = document.layer(roi.layer).content
        if roi.label is None:
            return Roi.union(part.roi for part in roi.parts if part.kind not in ("line", "path"))
        if isinstance(content, Painting):
            labels = content.labels.values
            same_grid = labels.shape == self.original.shape and np.allclose(
                content.matrix, IDENTITY
            )
            return Roi.from_labels(
                labels, roi.label, None if same_grid else np.linalg.inv(content.matrix)
            )
        if isinstance(content, StoredResult):
            return Roi.from_labels(
                self.stored()[content.number].pyramid.full_resolution(), roi.label
            )
        assert isinstance(content, Fitted)
        segments = self.model(next(fit for fit in document.fits if fit.key == content.fit))
        assert isinstance(segments, analysis.Segments)
        return segments.roi(roi.label)

    def close(self) -> None:
        for corrections, image in list(self._images.items()):
            # A calibration alone shares the original's files.
            if self.owned or corrections.baseline or corrections.drift:
                image.close()
