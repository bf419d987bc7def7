"""`find_tissue`, which joins the scores to the pieces."""

from typing import Annotated

from napari_mspix.analysis.tissue.pieces import label_pieces, piece_rois, tissue_mask
from napari_mspix.analysis.tissue.scores import TissueScores, score_tissue
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.description import some_of
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import warn
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress
from napari_mspix.model.rules import Must


@checked
def find_tissue(
    image: MassImage,
    *,
    threshold: Annotated[float, Must("a number from 0 to 1", lambda x: 0 <= x <= 1)] = 0.5,
    invert: bool = False,
    progress: Progress | None = None,
) -> dict[str, Roi]:
    """Find each piece of tissue from the spectra, with its holes left out and specks dropped.

    The background may be dimmer than the tissue, as bright or brighter. Where there is none, all
    that was sampled is tissue. Each section of a study is judged by itself.

    Parameters
    ----------
    threshold
        From 0 to 1. At 0.5 is the automatic cut, and a lower one takes in more.
    invert
        Swap tissue and background, in the sections that have both.

    Returns
    -------
    dict
        An ROI for each piece, in reading order: "Tissue 1", "Tissue 2" and so on. In a study, a
        section's only piece has the section's name, and several are "name.1", "name.2".

    Examples
    --------
    >>> list(find_tissue(sample_image()))
    ['Tissue 1']
    """
    scores, is_study = score_tissue(image, progress), image.source.info.is_study
    if threshold == 0.5 and not invert:
        warn_if_doubtful(image, scores)
    mask = tissue_mask(scores, threshold, invert)
    labels, names = label_pieces(mask, scores.sections, scores.level, is_study)
    rois = piece_rois(labels, scores.level, image.shape)
    return {name: rois[label] for label, name in enumerate(names, start=1)}


def warn_if_doubtful(image: MassImage, scores: TissueScores) -> None:
    if scores.doubtful:
        warn(
            some_of(scores.doubtful) if image.source.info.is_study else image.path,
            "it is unclear what is background, so look at the result. If background was taken in, "
            "raise the threshold to 0.75; if it was swapped with the tissue, invert it.",
        )
