"""Adding up squares of pixels, so that each has more counts."""

import math
from dataclasses import dataclass, field

from napari_mspix.engine.image import MassImage, derive
from napari_mspix.exports.description import some_of
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Recipe, Step
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.progress import Progress
from napari_mspix.processing.binning.source import Binned

#: Leaving out more than this share of a section's measured pixels gets a warning.
_MOST_LOST = 0.1


@checked
def bin_pixels(image: MassImage, factor: int = 2) -> MassImage:
    """Return the image with each square of `factor` × `factor` pixels summed into one pixel.

    The pixel size grows by that factor. Every new pixel is the sum of the same number of measured
    ones, so that means can be compared: a square with an unsampled pixel is unsampled, and the
    rows and columns left over at the bottom and the right are dropped. There is a warning if that
    leaves out more than a tenth of a section's measured pixels.

    Nothing is read until it is needed. The result reads from `image`, which must stay open, and
    uses its ion index. A power of two is quickest.

    Examples
    --------
    >>> image = MassImage.from_array([[[1], [2], [3], [4]]] * 2, pixel_size_um=(5, 5))
    >>> binned = bin_pixels(image, 2)
    >>> binned.tic().compute().tolist(), binned.pixel_size_um
    ([[6, 14]], (10.0, 10.0))
    """
    return derive(image, BinPixels(int(factor)))


@dataclass(frozen=True)
class BinPixels(Step):
    # It comes last: corrections are of the measured spectra, and a typed size is of their pixels.
    name, title, rank = "bin_pixels", "binning", 95

    factor: int = field(default=2, metadata={"caption": "Pixels on a side"})

    def __str__(self) -> str:
        return (
            f"Pixels were summed in bins of {self.factor} × {self.factor}, and any bin that was "
            "not wholly measured was left out."
        )

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        (rows, columns), bins = image.shape, f"{self.factor} × {self.factor}"
        if not 1 <= self.factor <= min(rows, columns):
            raise MassImageError(
                f"{image.path}: it has {rows:,} × {columns:,} pixels, so a bin can have from 1 to "
                f"{min(rows, columns):,} on a side, not {self.factor}."
            )
        source = Binned(image, self.factor, progress)

        def place(names: list[str]) -> str:
            return f" of {some_of(names)}" * image.source.info.is_study

        if empty := [name for name, share in source.shares_kept.items() if not share]:
            raise MassImageError(
                f"{image.path}: no bin of {bins} pixels{place(empty)} was wholly measured; choose "
                "a smaller bin."
            )
        if cut := [name for name, share in source.shares_kept.items() if share < 1 - _MOST_LOST]:
            lost = f"{'up to ' * (len(cut) > 1)}{1 - min(source.shares_kept.values()):.0%}"
            warn(
                image.path,
                f"bins of {bins} leave out {lost} of the measured pixels{place(cut)}, which share "
                "a bin with an edge or an unmeasured pixel; a smaller bin keeps more.",
            )
        return source


def binning_of(recipe: Recipe) -> int:
    """Return how many of the first image's pixels lie along a side of one after some steps."""
    return math.prod(step.factor for step in recipe if isinstance(step, BinPixels))
