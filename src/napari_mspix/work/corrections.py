"""What is done to an image's spectra before anything is read from them."""

from typing import NamedTuple, TypeAlias

from napari_mspix.engine.image import MassImage
from napari_mspix.model.data.facts import Baseline
from napari_mspix.model.progress import Progress
from napari_mspix.processing.baseline import remove_baseline
from napari_mspix.processing.calibration import Calibration
from napari_mspix.processing.drift import correct_drift

#: The references and the ppm of a drift correction.
Drift: TypeAlias = tuple[tuple[float, ...], float]


class Corrections(NamedTuple):
    """In the order in which they are made."""

    baseline: Baseline | None = None
    calibration: Calibration | None = None
    drift: Drift | None = None

    @property
    def before_last(self) -> "Corrections":
        if self.drift is not None:
            return self._replace(drift=None)
        return Corrections(None if self.calibration is None else self.baseline)

    def make_last(self, image: MassImage, progress: Progress | None) -> MassImage:
        """Finish an image that has those `before_last`. The first time, that may read all of it."""
        if self.drift is not None:
            return correct_drift(image, *self.drift, progress=progress)
        if self.calibration is not None:
            return self.calibration.apply(image)
        assert self.baseline is not None
        method, half_width, smoothing = self.baseline
        return remove_baseline(image, method, half_width, smoothing=smoothing, progress=progress)


class Corrected:
    """A record with a field for each correction."""

    @property
    def corrections(self) -> Corrections:
        return Corrections(*(getattr(self, name) for name in Corrections._fields))


NONE = Corrections()
