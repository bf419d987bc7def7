"""Giving an image the pixel size that its file lacks, or has wrong."""

from dataclasses import dataclass, field, replace
from typing import Self

from napari_mspix.engine.image import MassImage, derive, lineage
from napari_mspix.engine.views import NewPixelSize
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress

SMALLEST_UM, LARGEST_UM = 1e-4, 1e6


@dataclass(frozen=True)
class SetPixelSize(Step):
    # It comes after the corrections, so that changing it does none of them again.
    name, title, rank = "set_pixel_size", "pixel size", 90
    relabels = keeps_spectra = True

    height_um: float = field(default=1.0, metadata={"caption": "Height, µm"})
    width_um: float = field(default=1.0, metadata={"caption": "Width, µm"})
    is_replayed: bool = field(default=False, compare=False)

    def for_other_data(self) -> Self:
        return replace(self, is_replayed=True)

    def apply(self, image: MassImage, progress: Progress | None) -> NewPixelSize:
        if not all(SMALLEST_UM <= side <= LARGEST_UM for side in (self.height_um, self.width_um)):
            raise MassImageError(
                f"{image.path}: a pixel's sides must be from {SMALLEST_UM:g} µm to a metre, not "
                f"{self.height_um:g} × {self.width_um:g} µm."
            )
        return NewPixelSize(float(self.height_um), float(self.width_um))

    def __str__(self) -> str:
        return f"The pixel size was set to {self.height_um:g} × {self.width_um:g} µm."

    def code(self, image: str) -> str:
        return f"analysis.{self.name}({image}, {self.height_um!r}, {self.width_um!r})"

    def misfit(self, result: MassImage, progress: Progress | None) -> str | None:
        stated = {section.pixel_size_um for section in lineage(result)[1].source.info.sections}
        for size in stated - {result.pixel_size_um} if self.is_replayed else ():
            if size is not None:
                return (
                    f"it states pixels of {size[0]:g} × {size[1]:g} µm, but gets the "
                    f"{self.height_um:g} × {self.width_um:g} µm that was typed for other data; "
                    "remove that step if the file is right."
                )
        return None


@checked
def set_pixel_size(image: MassImage, height_um: float, width_um: float | None = None) -> MassImage:
    """Return the image with another pixel size, for its scale bars, areas and distances.

    Pixels are square unless you give `width_um`. In a study, every section gets the size. Nothing
    is read again: the two images share their files, so closing either closes both.

    Examples
    --------
    >>> set_pixel_size(MassImage.from_array([[[1]]]), 25).pixel_size_um
    (25.0, 25.0)
    """
    width = height_um if width_um is None else width_um
    return derive(image, SetPixelSize(float(height_um), float(width)))
