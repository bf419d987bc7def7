"""Moving the sections of a study onto one m/z axis, by their own peaks."""

from dataclasses import dataclass, field

import numpy as np

from napari_mspix.engine.entries.moves import Stretch
from napari_mspix.engine.image import MassImage, derive
from napari_mspix.engine.views import NewAxis, View
from napari_mspix.exports.description import some_of
from napari_mspix.formats.study.sections import rejoined, section_images
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import DataStep, Step
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress
from napari_mspix.processing.offsets import has_masses, section_offsets

#: A section that lies nearer than this keeps its axis, which it may share with the others.
_LEAST_PPM = 1e-3
_MOST_PPM = 1e4


@checked
def align_masses(
    study: MassImage, ppm: float = 10, *, progress: Progress | None = None
) -> MassImage:
    """Return the study with each section's m/z moved onto the median of all sections.

    It needs no references: the sections' strongest peaks are matched with each other. So they
    agree afterwards, but are no nearer to the true m/z. Each keeps its cache and its index. The
    result reads from `study`, which must stay open.

    Parameters
    ----------
    ppm
        A section that lies further than this from the median stays as it is, with a warning.

    Examples
    --------
    >>> table = roi_table(align_masses(study), None, lipids)  # doctest: +SKIP
    """
    return derive(study, AlignMasses(float(ppm)), progress)


@dataclass(frozen=True)
class AlignMasses(Step):
    name, title, rank = "align_masses", "mass alignment", 40

    ppm: float = field(default=10.0, metadata={"caption": "Within ± ppm"})

    def __str__(self) -> str:
        return (
            "The m/z of each section was aligned to the median of all sections, by an error linear "
            f"in m/z that was fitted to its strongest peaks, up to ± {self.ppm:g} ppm."
        )

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        if not 0 < self.ppm <= _MOST_PPM:
            raise MassImageError(
                f"ppm must be above 0 and at most {_MOST_PPM:,g}, not {self.ppm:g}."
            )
        if not has_masses(image):
            cause = (
                "its channels are named" if image.axis.names else f"its axis is {image.axis.label}"
            )
            raise MassImageError(f"{image.path}: {cause}, so it has no measured m/z to align.")
        if len(image.sections) < 2:
            warn(image.path, "it has only one section, so there is nothing to align it with.")
            return View(image.source)
        sections, offsets = section_images(image), section_offsets(image, progress)
        unmatched, far = [], {}
        for name, ppm in zip(list(sections), offsets.ppm, strict=True):
            if np.isnan(ppm[0]):
                unmatched.append(name)
            elif abs(ppm.mean()) > self.ppm:
                far[name] = abs(ppm.mean())
            elif np.abs(ppm).max() > _LEAST_PPM:
                sections[name] = derive(sections[name], ShiftMz(offsets.mz, tuple(ppm.tolist())))
        if unmatched:
            cause = "share too few peaks with the others"
            warn(image.path, f"sections that {cause} were not aligned ({some_of(unmatched)}).")
        if far:
            warn(
                image.path,
                f"sections more than {self.ppm:g} ppm from the others were not aligned "
                f"({some_of(far)}); allow {np.ceil(max(far.values())):g} ppm.",
            )
        return rejoined(image, sections)


@dataclass(frozen=True)
class ShiftMz(DataStep):
    """Take away an error that is `ppm` at two values of `mz`, and straight between them."""

    name, title, relabels = "shift_mz", "shift of m/z", True

    mz: tuple[float, ...]
    ppm: tuple[float, ...]

    def apply(self, image: MassImage, progress: Progress | None) -> NewAxis:
        ends = np.append(image.mz[[0, -1]], self.mz)
        knots = np.union1d(np.linspace(ends.min() - 1, ends.max() + 1, 257), self.mz)
        move = Stretch(knots, knots / (1 + 1e-6 * np.interp(knots, self.mz, self.ppm)))
        return NewAxis(move(image.mz), move)

    def __str__(self) -> str:
        each = (f"{-ppm:+.2f} ppm at {mz:.0f}" for mz, ppm in zip(self.mz, self.ppm, strict=True))
        return f"The m/z was moved by {' and by '.join(each)}."
