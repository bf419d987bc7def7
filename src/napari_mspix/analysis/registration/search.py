"""Rough alignments: every turn, mirror and shift is tried, at the scales that outlines suggest."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.registration.detail import colors_on, detail, evened
from napari_mspix.analysis.registration.section import Section
from napari_mspix.analysis.registration.slide import Slide
from napari_mspix.formats.pictures import PictureLevels
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.affine import translation
from napari_mspix.model.progress import Progress, report

#: The tissue is about this many cells across.
SIDE = 36
#: Scales are tried in steps of this, on either side of the one that makes two areas equal.
_SCALE_STEP, _NEAR = 1.11, range(-2, 3)
#: Where the image ends within the tissue, the picture may show five times as much of it.
_FAR = range(-8, 2)
_MAX_WINDOW, _OUTLINE_WEIGHT = 2**17, 1.5


@dataclass(frozen=True, eq=False)
class _Template:
    """The section in every pose, as (poses, planes, rows, columns), and the matrices to the image.

    Its planes are its detail, then its tissue, and then where it is known whether there is any.
    """

    planes: Array
    to_image: Array


def rough_alignments(
    section: Section,
    square: Array,
    slide: Slide,
    picture: PictureLevels,
    stated: Array | None,
    progress: Progress | None,
) -> list[Array]:
    """Return matrices from the picture to the image, the likeliest first.

    `square` has the steps of a grid of square cells, in the section's. `stated` has those steps in
    the picture's pixels, if both files give a pixel size.
    """
    from scipy import ndimage

    filled = ndimage.binary_fill_holes(section.tissue > 0.5)
    spots, labels = np.argwhere(filled), ndimage.label(filled)[0]
    largest = np.bincount(labels.ravel())[1:].max() / np.linalg.det(square)
    area = len(spots) / np.linalg.det(square)
    step = max(np.sqrt(area) / SIDE, np.ptp(spots @ np.linalg.inv(square), axis=0).max() / SIDE / 3)
    rim = ndimage.binary_dilation(np.pad(filled, 1)) & ~np.pad(filled, 1)
    is_cut = np.pad(section.sampled, 1)[rim].mean() < 0.7
    plain = _template(section.regridded(square * step))
    spread = _spread(spots)
    rounded = spread * step * np.sqrt(np.linalg.det(square) / np.linalg.det(spread))
    round_ = _template(section.regridded(rounded))
    places = [(points, _FAR if is_cut else _NEAR) for points in slide.pieces]
    if len(places) > 1:
        places.append((np.concatenate(slide.pieces), _NEAR))
    if not places or section.tissue.mean() > 0.9 or slide.tissue.mean() > 0.6:  # no background
        places.append((np.argwhere(np.ones_like(slide.tissue)), _FAR))
    jobs: list[tuple[_Template, Array, Array]] = []
    for points, powers in places:
        # A piece of the picture may be all of the image's tissue, or only its largest piece.
        for size in (area, largest) if largest < 0.8 * area else (area,):
            scale = step * np.sqrt(len(points) / size)
            jobs += [(plain, points, scale * _SCALE_STEP**n * np.eye(2)) for n in powers]
        # Made equally round, two whole outlines differ by a turn, however either was stretched.
        spread = _spread(points)
        scale = step * np.sqrt(len(points) / area / np.linalg.det(spread))
        jobs.append((round_, points, spread * scale))
        if stated is not None:
            jobs.append((plain, points, stated * step / slide.to_picture[0, 0]))
    found: list[tuple[float, Array]] = []
    for n, job in enumerate(jobs):
        report(progress, n, len(jobs))
        found += _matches(*job, slide, picture)
    return [matrix for _, matrix in sorted(found, key=lambda match: -match[0])]


def _spread(points: Array) -> Array:
    """Return the matrix that stretches a disc into the points' ellipse."""
    variances, axes = np.linalg.eigh(np.cov(points.T, bias=True) + np.eye(2) / 12)
    return np.asarray(axes * np.sqrt(variances) @ axes.T)


def _template(section: Section) -> _Template:
    from scipy import ndimage

    inside, sampled = section.tissue > 0.5, section.sampled > 0.5
    near = ndimage.binary_dilation(inside, iterations=2) & sampled
    planes = detail(np.array([*section.planes, 2 * section.tissue]), sampled, 0.8, 3.5)
    planes = evened(planes, near, 4) * near / max(near.sum(), 1)
    around = ndimage.binary_dilation(inside, iterations=5) * section.framed
    filled = ndimage.binary_fill_holes(inside) * section.framed
    planes = np.array([*planes, filled, around], np.float32)
    spots = np.argwhere(around > 0)
    center = (spots.min(axis=0) + spots.max(axis=0)) / 2
    radii = np.hypot(*(spots - center).T)
    side, count = 2 * int(radii.max()) + 1, int(np.clip(2.6 * radii.mean(), 48, 96)) // 4
    matrices, poses = [], []
    for angle in np.arange(count) * np.pi / 2 / count:
        matrix = np.eye(3)
        matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        matrix[:2, 2] = center - matrix[:2, :2].sum(axis=1) * (side // 2)
        pose = np.array(
            [ndimage.affine_transform(p, matrix, 0, (side,) * 2, order=1) for p in planes]
        )
        for n in range(8):  # flipping and transposing in turn give the other seven, for nothing
            matrices.append(section.to_image @ matrix)
            poses.append(pose)
            pose = pose.swapaxes(1, 2) if n % 2 else pose[:, ::-1]
            change = [[0, 1, 0], [1, 0, 0]] if n % 2 else [[-1, 0, side - 1], [0, 1, 0]]
            matrix = matrix @ [*change, [0, 0, 1]]
    return _Template(np.array(poses), np.array(matrices))


def _matches(
    template: _Template, points: Array, linear: Array, slide: Slide, picture: PictureLevels
) -> list[tuple[float, Array]]:
    """Return the score and the matrix of each pose's best shift, around a slide's `points`."""
    from scipy import fft, ndimage

    spots, side = points @ np.linalg.inv(linear).T, template.planes.shape[-1]
    sides = np.maximum(np.ptp(spots, axis=0) + 14, side)
    if sides.prod() > _MAX_WINDOW:
        return []
    shape = tuple(fft.next_fast_len(int(n), real=True) for n in sides)
    to_slide = np.eye(3)
    corner = (spots.min(axis=0) + spots.max(axis=0) - shape) / 2
    to_slide[:2] = np.column_stack([linear, linear @ corner])
    to_window = np.linalg.inv(slide.to_picture @ to_slide)
    colors, known = colors_on(picture, to_window, shape)
    tissue = ndimage.affine_transform(slide.tissue.astype(np.float32), to_slide, 0, shape, order=1)
    own = np.zeros(shape, bool)
    own[*np.rint(spots - corner).astype(int).T] = True
    planes = evened(detail(colors, known, 0.8, 3.5), ndimage.maximum_filter(own, 3) & known, 3)
    spectra, outline = fft.rfft2(planes), fft.rfft2(tissue)
    found = []
    for pose, to_image in zip(template.planes, template.to_image, strict=True):
        ours = fft.rfft2(pose, shape).conj()
        correlations = fft.irfft2(ours[:-2, None] * spectra, shape)
        shared, seen = fft.irfft2(ours[-2:] * outline, shape)
        overlap = 2 * shared / (seen + pose[-2].sum())
        scores = np.einsum("ijkl,ijkl->kl", correlations, correlations) + _OUTLINE_WEIGHT * overlap
        best = np.array(np.unravel_index(scores.argmax(), shape))
        shift = translation(*(side // 2 - (best + side // 2) % shape))
        found.append((float(scores.max()), to_image @ shift @ to_window))
    return found
