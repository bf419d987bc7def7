"""`register`, which narrows many rough alignments down to one, and judges it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.analysis.alignment import Alignment, panorama_alignments
from napari_mspix.analysis.registration.fitting import Fit, Target, fit, local_misfit
from napari_mspix.analysis.registration.search import SIDE, rough_alignments
from napari_mspix.analysis.registration.section import Section, read_section
from napari_mspix.analysis.registration.slide import read_slide
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.pictures import PictureLevels, as_picture
from napari_mspix.formats.pictures.levels import filled
from napari_mspix.formats.shared.reading import as_path
from napari_mspix.formats.study.sections import section_images
from napari_mspix.ions import Ions
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.affine import frozen_matrix, transform, translation
from napari_mspix.model.progress import Progress, report, stage

#: How many cells across the tissue is in each round, and how many alignments take part.
_ROUNDS = ((SIDE, 24), (64, 10), (110, 6))
_FINAL_SIDES = (220, 400)
#: The best alignment must have so many times the next one's information to stand, and to be sure.
_STANDS, _SURE = 2.5, 4.0
#: Chance alone gives this much information, in nats.
_NOTHING = 0.005
#: Alignments are the same one if they differ by less than this share of the tissue's width.
_APART = 1 / 14
_MOST_UNMATCHED, _ENOUGH_INSIDE = 0.25, 1000
#: A like tissue fits in broad strokes only: parts are this many cells off, and this share fits not.
_FAR_OFF, _FOREIGN = 2.0, 0.1


@checked
def register(
    image: MassImage,
    picture: Any,
    windows: Ions | None = None,
    *,
    section: str | None = None,
    progress: Progress | None = None,
) -> Alignment:
    """Find the affine that lays a picture over a mass image, at any rotation, scale and mirror.

    The picture must show all the tissue that the image does, and may show other pieces. If no
    alignment is clearly best, this raises a `MassImageError`; use `fit_alignment` then. If the
    best is doubtful, or parts of the tissue do not fit it, there is a warning.

    Parameters
    ----------
    picture
        The path of a picture or of a whole slide, or an array. The image's own ``.mcd`` stands for
        its finest panorama, which is placed by the instrument's coordinates.
    windows
        Up to 64 ions that show the anatomy. By default, the strongest peaks are used.
    section
        In a study, the one that the picture shows.

    Returns
    -------
    Alignment
        From the picture's full-resolution pixels to the image's. It has no landmarks.

    Examples
    --------
    >>> alignment = register(image, "stain.svs")  # doctest: +SKIP
    >>> alignment([(12_000, 30_500)])  # doctest: +SKIP
    """
    image.source.check()
    if section is None and len(image.sections) == 1:
        (section,) = image.sections
    if section is None or section not in image.sections:
        raise MassImageError(
            f"A picture is aligned to one section; give its name, such as "
            f"section={next(iter(image.sections))!r}, and not {section!r}."
        )
    own, box = section_images(image)[section], image.sections[section]
    path = as_path(picture) if isinstance(picture, str | os.PathLike) else None
    known = (one for one in panorama_alignments(own).values() if one.path == path)
    if (found := next(known, None)) is None and path and path.suffix.lower() == ".mcd":
        raise MassImageError(f"{path}: none of its panoramas shows this acquisition.")
    found = found or _aligned(own, picture, path, windows, progress)
    matrix = frozen_matrix(translation(box.top, box.left) @ found.affine)
    return replace(found, matrix=matrix, section=section if len(image.sections) > 1 else None)


def _aligned(
    image: MassImage,
    picture: Any,
    path: Path | None,
    windows: Ions | None,
    progress: Progress | None,
) -> Alignment:
    name, levels = path or "The picture", as_picture(picture)
    levels = replace(levels, levels=filled(levels.levels, 128))
    section = read_section(image, windows, stage(progress, 0, 0.3))
    levels.prepare(stage(progress, 0.3, 0.4))
    height, width = image.pixel_size_um or (1, 1)
    square, stated = np.diag([width, height]) / np.sqrt(height * width), None
    if image.pixel_size_um and levels.pixel_size_um:
        cell_um = np.sqrt(height * width) * section.to_image[0, 0]
        stated = np.diag(cell_um / np.array(levels.pixel_size_um))
    slide = read_slide(levels)
    rough = rough_alignments(section, square, slide, levels, stated, stage(progress, 0.4, 0.6))
    fits = _narrowed(section, square, levels, rough, stage(progress, 0.6, 0.9))
    lead, inner_lead = _leads(fits)
    refusal = MassImageError(
        f"{name}: no alignment with {image.path.name} is clearly best. It may show another "
        "tissue, or the two may share too little detail. Place three or more landmarks "
        "instead (fit_alignment)."
    )
    if lead < _STANDS:
        raise refusal
    matrix = fits[0].matrix
    for n, side in enumerate(_FINAL_SIDES):
        report(progress, 0.9 + 0.04 * n)
        target = Target.of(section.regridded(square * max(section.side / side, 1)))
        # Ions spread beyond an outline, or fade before it, which would pass for another scale.
        rim = np.clip(_ENOUGH_INSIDE / max(target.is_inner.sum(), 1), 0.1, 1)
        matrix = fit(target, levels, matrix, 30, rim if inner_lead >= _SURE else 1).matrix
        if side >= section.side:
            break
    off, unmatched = local_misfit(target, levels, matrix)
    cell = np.sqrt(abs(np.linalg.det(target.section.to_image[:2, :2])))
    if off > _FAR_OFF * cell and unmatched > _FOREIGN:
        raise refusal
    _warn_if_doubtful(name, lead, inner_lead, off, unmatched)
    report(progress, 1)
    return Alignment((), (), frozen_matrix(matrix), path)


def _narrowed(
    section: Section, square: Array, picture: PictureLevels, rough: list[Array], progress: Progress
) -> list[Fit]:
    """Return the best alignment and then its rivals, all improved alike."""
    fits = [Fit(matrix, 0, 0) for matrix in rough]
    for n, (side, most) in enumerate(_ROUNDS):
        target = Target.of(section.regridded(square * max(section.side / side, 1)))
        starts, fits = _distinct(fits, section, most), []
        for k, start in enumerate(starts):
            report(progress, n + k / len(starts), len(_ROUNDS))
            fits.append(fit(target, picture, start.matrix, 20))
        fits.sort(key=lambda one: -one.information)
    return _distinct(fits, section, len(fits))


def _distinct(fits: list[Fit], section: Section, most: int) -> list[Fit]:
    """Return the first few that differ from one another."""
    cells = np.argwhere(section.tissue > 0.5)
    cells = cells[:: len(cells) // 50 + 1]
    kept: list[Fit] = []
    to_cells: list[Array] = []
    for one in fits:
        there = transform(np.linalg.inv(one.matrix) @ section.to_image, cells)
        gaps = (np.hypot(*(transform(matrix, there) - cells).T).mean() for matrix in to_cells)
        if all(gap > _APART * section.side for gap in gaps):
            kept.append(one)
            to_cells.append(np.linalg.inv(section.to_image) @ one.matrix)
            if len(kept) == most:
                break
    return kept


def _leads(fits: list[Fit]) -> tuple[float, float]:
    """Return how many times its rivals' information the best has: at most, and without the rim.

    Every turn of a round section fits its outline, so only the inside can tell them apart.
    """
    if len(fits) < 2:
        return 0, 0
    best, *rivals = fits
    inner = best.inner / max(*(rival.inner for rival in rivals), _NOTHING)
    return max(best.information / max(rivals[0].information, _NOTHING), inner), inner


def _warn_if_doubtful(
    name: Path | str, lead: float, inner_lead: float, off: float, unmatched: float
) -> None:
    if inner_lead < _STANDS:
        doubt = "its outline fits, but what is inside the tissue does not confirm that"
    elif off:
        doubt = (
            f"parts of the tissue are off by {off:.1f} pixels of the mass image or more, as when "
            "a section is distorted or is a neighbouring one"
        )
    elif unmatched > _MOST_UNMATCHED:
        doubt = f"{unmatched:.0%} of the tissue shows no match with it"
    elif lead < _SURE:
        doubt = "its alignment is not much better than another"
    else:
        return
    warn(name, f"{doubt}. Look at the overlay, and place landmarks if it is wrong (fit_alignment).")
