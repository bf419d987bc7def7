"""Each section's coordinate systems, and names that SpatialData allows."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from napari_mspix.formats.shared.columns import Columns
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.affine import translation
from napari_mspix.model.geometry.region import Region

_LONGEST_NAME = 40


@dataclass(frozen=True, eq=False)
class Frame:
    """One section. As in SpatialData, a position counts from the corner of the first pixel.

    Attributes
    ----------
    key
        What stands for it in names; empty if the image is no study.
    region, given
        Where it lies in what is written, and in the image that the ROIs and pictures go by.
    size
        A pixel's height and width in µm, if known.
    lacks
        Whether it did not measure each column.
    corner
        Where it lies among a study's other sections, if they have one unit.
    """

    section: str
    key: str
    region: Region
    given: Region
    size: tuple[float, float] | None
    lacks: Array
    corner: Array | None

    def element(self, kind: str) -> str:
        return f"{kind}-{self.key}" if self.key else kind

    @property
    def system(self) -> str:
        return self.key or "global"

    def systems(self, matrix: Array | None = None) -> dict[str, Array]:
        """Return the matrix that takes its (y, x, 1) into each coordinate system.

        With a picture's `Alignment.affine`, return those of the picture. It is not among the other
        sections, which a slide would cover.
        """
        scale, own = np.diag([*(self.size or (1.0, 1.0)), 1.0]), np.eye(3)
        if matrix is not None:  # an alignment is between centres
            corner = translation(0.5 - self.given.top, 0.5 - self.given.left)
            own = corner @ matrix @ translation(-0.5, -0.5)
        # SpatialData resamples an image before it adds it up, unless it stays in its own pixels.
        found = {self.system: scale @ own, self.element("pixels"): own}
        if self.corner is not None and matrix is None:
            found["global"] = translation(*self.corner) @ scale
        return found


def frames_of(source: Columns) -> list[Frame]:
    """Return a frame for each section of which anything is left."""
    info, taken = source.info, {"global"}
    pairs = zip(info.sections, source.lacking(), strict=True)
    sections = [(own, lacks) for own, lacks in pairs if own.region.size]
    sizes = [info.pixel_size_um or own.pixel_size_um for own, _ in sections]
    has_one_unit = info.is_study and len({size is None for size in sizes}) == 1
    # Spaced by the largest pixels, no section reaches the next.
    pitch = np.max([size or (1.0, 1.0) for size in sizes], axis=0)
    return [
        Frame(
            own.name,
            _key(own.name, taken) if info.is_study else "",
            own.region,
            own.region.shifted(*source.offset),
            size,
            lacks,
            pitch * (own.region.top, own.region.left) if has_one_unit else None,
        )
        for (own, lacks), size in zip(sections, sizes, strict=True)
    ]


def _key(name: str, taken: set[str]) -> str:
    """Return a name that any disk allows, and that differs from the others in any case."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    key = stem = re.sub("[^A-Za-z0-9]+", "_", plain)[:_LONGEST_NAME].strip("_") or "section"
    number = 1
    while key.lower() in taken:
        key = f"{stem}_{(number := number + 1)}"
    taken.add(key.lower())
    return key
