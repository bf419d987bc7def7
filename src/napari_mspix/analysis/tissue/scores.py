"""How much each cell looks like tissue. This is the part of finding tissue that reads data."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.features import covering
from napari_mspix.analysis.tissue.background import score_planes
from napari_mspix.analysis.tissue.planes import read_planes
from napari_mspix.engine import cache
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.study.sections import section_images
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.progress import Progress, report, stage

MAX_CELLS = 2**24


@dataclass(frozen=True, eq=False)
class TissueScores:
    """The scores of a whole image or study.

    Attributes
    ----------
    values
        For each cell of `level`, from 1 to 255, and 128 or more in tissue. It is 0 where nothing
        was sampled, and throughout a section without any signal.
    sections
        Where each section lies, in pixels.
    doubtful
        The sections whose split deserves a look.
    """

    level: int
    values: Array
    sections: dict[str, Region]
    doubtful: tuple[str, ...] = ()


def score_tissue(image: MassImage, progress: Progress | None = None) -> TissueScores:
    """Score each section by itself, with its own peaks."""
    image.source.check()
    whole, sections = Region.whole(image.shape), image.sections
    level = next(k for k in range(32) if covering(whole, k).size <= MAX_CELLS)
    values, doubtful = np.zeros(level_shape(image.shape, level), np.uint8), []
    for n, (name, section) in enumerate(section_images(image).items()):
        part = stage(progress, n / len(sections), (n + 1) / len(sections))
        found, box = _section_scores(section, level, part), covering(sections[name], level)
        cells = Region.whole(found["values"].shape).shifted(box.top, box.left)
        values[cells.slices] = found["values"]
        doubtful += [name] * bool(found["is_doubtful"])
    report(progress, 1)
    return TissueScores(level, values, sections, tuple(doubtful))


def _section_scores(image: MassImage, level: int, progress: Progress) -> dict[str, Array]:
    entry, name = cache.Entry(image.source.info.fingerprint, image.path), f"tissue-{level}"
    if (found := entry.load(name)) is None:
        planes = read_planes(image, level, stage(progress, 0, 0.9))
        values, is_doubtful = np.zeros(planes.sampled.shape, np.uint8), False
        if planes.values.any():
            score, is_doubtful = score_planes(planes)
            values = (1 + 254 * score).astype(np.uint8) * planes.sampled
        found = {"values": values, "is_doubtful": np.array(is_doubtful)}
        entry.store(name, **found)
    return found
