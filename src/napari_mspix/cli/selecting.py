"""Turning flags into ions and ROIs."""

from pathlib import Path
from typing import Any

from napari_mspix import analysis
from napari_mspix.analysis.mass_lists.list_files import ListOrigin, read_origin
from napari_mspix.chemistry.vocabulary import lipid_adduct
from napari_mspix.cli.inputs import saved_document
from napari_mspix.engine.image import MassImage, doubted, origin_of
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.formats.shared.reading import as_path
from napari_mspix.ions import resolve, resolve_normalizer
from napari_mspix.model.errors import MassImageError, overheard_warnings
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.ion import Ion, Normalize
from napari_mspix.processing.binning import binning_of
from napari_mspix.session import outputs
from napari_mspix.work import storage
from napari_mspix.work.regridding import shape_in_bins

_COLOR = "#ff9f1c"


def listed_ions(
    image: MassImage, path: Path | None, columns: list[str] | None, options: dict[str, Any]
) -> list[analysis.Target]:
    """Return the ions of a mass list, read as the ``--list-`` flags say."""
    told: dict[str | int, str | None] = {}
    for text in columns or ():
        heading, equals, meaning = text.rpartition("=")
        if not equals:
            raise MassImageError(f"--list-column takes HEADING=MEANING, not {text!r}.")
        told[heading] = meaning or None
    if path is None:
        return []
    origin = ListOrigin(as_path(path), "", options.get("list_sheet"), options.get("list_encoding"))
    return read_origin(origin, lipid_adduct(image.source.info), options.get("list_adduct"), told)


def named_ions(
    image: MassImage,
    texts: list[str],
    listed: list[analysis.Target],
    da: float | None,
    ppm: float | None,
) -> list[Ion]:
    """Return the ion of each ``--mz``, and of each row of a mass list."""
    if da is not None and ppm is not None:
        raise MassImageError("Give either --da or --ppm, not both.")
    with overheard_warnings() as doubts:
        ions = resolve(image, [*texts, *listed], ppm=ppm, da=da)
    doubted(image, doubts)  # so that its tables keep them
    return ions


def normalizer(
    image: MassImage, text: str | None, da: float | None, ppm: float | None
) -> Normalize:
    return resolve_normalizer(image, None if text == "none" else text, ppm=ppm, da=da)


def named_shapes(
    image: MassImage, file: Path | None, rectangle: tuple[float, float, float, float] | None
) -> dict[str, list[analysis.Shape]]:
    """Return the parts of each ROI of ``--roi`` and ``--rectangle``."""
    found: dict[str, list[analysis.Shape]] = {}
    if file is not None and str(file) in image.regions and not file.exists():
        found[str(file)] = outline_shapes(image.regions[str(file)], image.shape, str(file), _COLOR)
    elif file is not None:
        is_work = storage.is_saved_work(file)
        for shape in _saved_shapes(file, image) if is_work else analysis.read_geojson(file):
            found.setdefault(shape.name, []).append(shape)
        if not found:
            raise MassImageError(f"{file}: it holds no ROIs.")
    if rectangle is not None:
        top, left, bottom, right = rectangle
        corners = (top, left), (top, right), (bottom, right), (bottom, left)
        found["rectangle"] = [analysis.Shape("rectangle", _COLOR, "rectangle", corners)]
    return found


def _saved_shapes(path: Path, image: MassImage) -> list[analysis.Shape]:
    """Return the shapes of saved work at an image's bin. Its own is opened only for segments."""
    work, document = storage.load_work(path), saved_document(path)
    names, shapes = {shape.name for shape in work.shapes}, list(work.shapes)
    if others := [roi for roi in document.areas if roi.name not in names]:
        with outputs.opened(document) as given:
            for roi in others:
                pixels = given.sources.roi(given.document, roi)
                shapes += outline_shapes(pixels, given.image.shape, roi.name, roi.color)
    # A file that was written from the work has been through its steps already.
    is_its_own = bool(work.recipe) and image.recipe[-len(work.recipe) :] == work.recipe
    growth = 1 if is_its_own else binning_of(origin_of(image)[1]) / binning_of(work.recipe)
    return [shape_in_bins(shape, growth) for shape in shapes]


def named_rois(
    image: MassImage,
    file: Path | None,
    rectangle: tuple[float, float, float, float] | None,
    growth: float = 1,
) -> dict[str, Roi]:
    """Return the ROIs of the flags, for pixels that are `growth` times as large as the image's."""
    shapes = named_shapes(image, file, rectangle).values()
    return analysis.named_rois(shape_in_bins(shape, growth) for parts in shapes for shape in parts)
