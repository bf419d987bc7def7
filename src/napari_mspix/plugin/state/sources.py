"""The open image of a document, and the images, models and ROIs that its fields stand for."""

from typing import Any, TypeAlias

import numpy as np

from napari_mspix import analysis
from napari_mspix.analysis.cells import Features
from napari_mspix.analysis.decomposition.segments import with_labels
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.views import View
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress
from napari_mspix.model.roi import Roi
from napari_mspix.plugin.state.planes import Plane, stored_planes
from napari_mspix.work.arrays import FrozenArray
from napari_mspix.work.document import (
    IDENTITY,
    Document,
    Drift,
    FitRecord,
    Fitted,
    NamedRoi,
    Painting,
    StoredResult,
)
from napari_mspix.work.records import SavedSource

Model: TypeAlias = analysis.Components | analysis.Segments

_ARRAYS = {"kmeans": ("centers", "means"), "pca": ("weights", "center", "explained")}
_ARRAYS["nmf"] = _ARRAYS["pca"]


class Sources:
    """Makes, once each, what a document only describes. Workers may ask too.

    Attributes
    ----------
    owned
        Whether the plugin opened the image, and so must close it.
    """

    def __init__(self, original: MassImage, owned: bool) -> None:
        self.original, self.owned = original, owned
        self._images: dict[object, MassImage] = {(None, None): original}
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

    def image(
        self,
        calibration: analysis.Calibration | None,
        drift: Drift | None = None,
        progress: Progress | None = None,
    ) -> MassImage:
        """Return the image on some axis. The first time, a drift correction reads all of it."""
        if (calibration, drift) not in self._images:
            if drift is not None:
                made = analysis.correct_drift(self.image(calibration), *drift, progress=progress)
            else:
                assert calibration is not None
                made = calibration.apply(self.original)
            self._images.setdefault((calibration, drift), made)
        return self._images[calibration, drift]

    def record(self, model: Model, document: Document) -> FitRecord:
        """Return a model that was fitted to a document's image, as a value."""
        features = model.features
        arrays = {name: FrozenArray(getattr(model, name)) for name in _ARRAYS[model.method]}
        if features.spread is not None:
            arrays["spread"] = FrozenArray(features.spread)
        options = features.windows, features.normalize, features.scaling, features.level, model.seed
        axis = document.calibration, document.drift
        fit = FitRecord(model.method, *options, model.run_info, arrays, *axis)
        self._models[fit.key] = model
        return fit

    def model(self, fit: FitRecord, progress: Progress | None = None) -> Model:
        """Return a fit's model. The first time, segments are labelled again from their centres."""
        if fit.key not in self._models:
            image = self.image(fit.calibration, fit.drift, progress)
            arrays: dict[str, Any] = {name: array.values for name, array in fit.arrays.items()}
            spread, names = arrays.pop("spread", None), _ARRAYS[fit.method]
            if set(arrays) != set(names) or arrays[names[0]].shape[1:] != (len(fit.windows),):
                raise MassImageError("The saved work is damaged: a fit does not match its windows.")
            features = Features(image, fit.windows, fit.normalize, fit.scaling, fit.level, spread)
            facts = fit.method, features, fit.seed, fit.run_info
            if fit.method == "kmeans":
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
        if self.owned:
            self.original.close()
