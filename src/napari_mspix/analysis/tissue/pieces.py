"""From scores to a mask, from a mask to numbered pieces, and from those to ROIs."""

from collections.abc import Mapping

import numpy as np

from napari_mspix.analysis.features import covering
from napari_mspix.analysis.tissue.scores import TissueScores
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.runs import RunsRoi, mask_runs

#: A hole of up to this many cells is noise, and a piece of up to that many is a speck.
_PINHOLE, _SPECK = 4, 20
#: Beside a piece 500 times its size, so is one of this many, unless there are several such.
_CRUMB = 45
#: The tilts of rows that are tried, the slightest first.
_TILTS = np.radians(sorted(np.arange(-15, 15.1, 0.5), key=abs))


def tissue_mask(scores: TissueScores, threshold: float = 0.5, invert: bool = False) -> Array:
    """Return which cells of ``scores.level`` are tissue, without pinholes and specks.

    A lower `threshold` takes in more. `invert` leaves alone a section that is all tissue or none.
    """
    from scipy import ndimage

    whole = np.zeros(scores.values.shape, bool)
    for region in scores.sections.values():
        box = covering(region, scores.level).slices
        sampled, mask = scores.values[box] > 0, scores.values[box] >= round(1 + 254 * threshold)
        if not mask.any():
            continue
        if invert and (rest := sampled & ~mask).any():
            mask = rest
        holes = ndimage.label(~mask, np.ones((3, 3)))[0]
        mask |= (np.bincount(holes.ravel()) <= _PINHOLE)[holes] & sampled
        pieces = ndimage.label(mask)[0]
        areas = np.bincount(pieces.ravel())[1:]
        kept = np.append(False, areas > _speck_area(areas))[pieces]
        is_scattered = mask[sampled].all() and kept.sum() < 0.9 * mask.sum()  # spots, not specks
        whole[box] |= mask if is_scattered else kept
    return whole


def label_pieces(
    mask: Array, sections: Mapping[str, Region], level: int, is_study: bool = False
) -> tuple[Array, list[str]]:
    """Number a mask's pieces from 1 in reading order, section by section, and name them.

    `is_study` need only be given for a study of one section.
    """
    from scipy import ndimage

    labels, names = np.zeros(mask.shape, np.uint32), list[str]()
    for section, region in sections.items():
        box = covering(region, level).slices
        # At a coarse level two sections can share a cell, which goes to the first.
        pieces, count = ndimage.label(np.logical_and(mask[box], labels[box] == 0))
        numbers = np.zeros(count + 1, np.uint32)
        order = _reading_order(ndimage.find_objects(pieces))
        numbers[1 + order] = len(names) + 1 + np.arange(count)
        labels[box] += numbers[pieces]
        if is_study or len(sections) > 1:
            names += [section] if count == 1 else [f"{section}.{n + 1}" for n in range(count)]
        else:
            names += [f"Tissue {n + 1}" for n in range(count)]
    return labels.astype(np.min_scalar_type(len(names))), names


def piece_rois(labels: Array, level: int, shape: tuple[int, int]) -> dict[int, Roi]:
    """Return the pixels, in an image of `shape`, of each label that is there."""
    from scipy import ndimage

    rois: dict[int, Roi] = {}
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        if box is not None:
            cells = Region(box[0].start, box[0].stop, box[1].start, box[1].stop)
            runs = mask_runs(cells, labels[box] == label) << level
            runs = (runs[:, None] + np.outer(np.arange(1 << level), (1, 0, 0))).reshape(-1, 3)
            runs[:, 2] = runs[:, 2].clip(max=shape[1])
            rois[label] = RunsRoi(runs[runs[:, 0] < shape[0]])
    return rois


def _speck_area(areas: Array) -> float:
    """Go by the typical piece, so that one large piece does not make specks of small cores."""
    least = min(_SPECK, areas.max() / 4)
    kept = areas[areas > least]
    crumb = min(_CRUMB, areas.max() / 500)
    is_array = np.count_nonzero(kept <= crumb) > 3
    return float(max(least, 0 if is_array else crumb, np.quantile(kept, 0.5, method="lower") / 100))


def _reading_order(boxes: list[tuple[slice, slice]]) -> Array:
    """Straighten the rows, and then sort by row and from left to right."""
    from scipy.spatial import KDTree

    if len(boxes) < 2:
        return np.arange(len(boxes))
    ends = np.array([[(side.start, side.stop) for side in box] for box in boxes])
    centers, heights = ends.mean(axis=2), ends[:, 0, 1] - ends[:, 0, 0]
    spacing = np.median(KDTree(centers).query(centers, 2)[0][:, 1])
    reach = max(np.median(heights), 0.8 * spacing) / 2

    def lined_up(tilt: float) -> int:
        down = np.sort(centers @ (np.cos(tilt), -np.sin(tilt)))
        return int(np.searchsorted(down, down[:, None] + reach * np.array([0.25, 0.5, 1])).sum())

    tilt = max(_TILTS, key=lined_up)
    down, across = centers @ (np.cos(tilt), -np.sin(tilt)), centers @ (np.sin(tilt), np.cos(tilt))
    rows, row, middle, count = np.zeros(len(boxes), int), 0, down.min(), 0
    for piece in np.argsort(down, kind="stable"):
        if down[piece] - middle > reach:
            row, count = row + 1, 0
        rows[piece], count = row, count + 1
        middle += (down[piece] - middle) / count
    return np.lexsort((across, rows))
