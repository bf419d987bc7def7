"""Which ions are of the matrix, the solvent or the slide."""

from collections.abc import Iterable

import numpy as np

from napari_mspix.analysis.statistics.roi_tables import RoiFigures
from napari_mspix.engine.image import MassImage
from napari_mspix.ions import IonLike
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.partition import Rois, rois_by_name
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress

#: An ion of the tissue is at least this many times as strong there as beside it.
ENRICHMENT = 1.5


@checked
def off_tissue(
    image: MassImage, tissue: Rois, windows: Iterable[IonLike], *, progress: Progress | None = None
) -> list[IonLike]:
    """Return those of some ions that are not at least 1.5 times as strong on the tissue as off it.

    Where nothing but tissue was measured, there are none.

    Parameters
    ----------
    tissue
        Its pieces, as from `find_tissue`.
    windows
        A list of peaks, targets, windows or typed ions.

    Examples
    --------
    >>> matrix = off_tissue(slide, find_tissue(slide), peaks)  # doctest: +SKIP
    """
    given = list(windows)
    ratios = enrichment(
        [sums_beside(image, Roi.union(rois_by_name(tissue, "tissue").values()), given, progress)]
    )
    return [ion for ion, ratio in zip(given, ratios, strict=True) if ratio < ENRICHMENT]


def sums_beside(
    image: MassImage, tissue: Roi, ions: list[IonLike], progress: Progress | None
) -> Array:
    """Return each ion's sums on the tissue and off it, over the sections that have both.

    The sums off it are for as many pixels as there are on it.
    """
    rois = {"on": tissue, "off": Roi.rectangle((0, 0), image.shape) - tissue}
    found = RoiFigures.read(image, rois, ions, progress=progress)
    sections, means = found.places[:, 0], np.nan_to_num(found.figures[0])
    on = np.flatnonzero(sections[:-1] == sections[1:])
    return np.array([found.counts[on] @ means[on], found.counts[on] @ means[on + 1]])


def enrichment(sums: Iterable[Array]) -> Array:
    """Return how much stronger each ion is on the tissue, from some `sums_beside`; or else NaN."""
    on, off = np.maximum(np.sum(list(sums), axis=0), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(on / off)
