"""Turning flags into ions and ROIs."""

from pathlib import Path
from typing import Any

from napari_mspix import analysis
from napari_mspix.analysis.mass_lists.list_files import ListOrigin, read_origin
from napari_mspix.chemistry.expressions import parse_expression
from napari_mspix.chemistry.labels import LabelledIon
from napari_mspix.chemistry.vocabulary import Vocabulary, lipid_adduct
from napari_mspix.engine.image import MassImage, Normalize
from napari_mspix.exports.outlines import outline_shapes
from napari_mspix.formats.shared.reading import as_path
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.window import Window
from napari_mspix.work import storage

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
) -> list[LabelledIon]:
    """Return the ion of each ``--mz``, and of each row of a mass list."""
    if da is not None and ppm is not None:
        raise MassImageError("Give either --da or --ppm, not both.")

    def window_of(target: analysis.Target) -> Window:
        if da is None and ppm is None and not target.has_tolerance:
            raise MassImageError(f"{target} needs a half-width: add --da or --ppm.")
        return target.window(da=da, ppm=ppm)

    def ion(given: str | analysis.Target) -> LabelledIon:
        if isinstance(given, str):
            expression = parse_expression(given, Vocabulary.of(image.source.info))
            if isinstance(window := expression.selection(window_of), Combination):
                return LabelledIon(given, float("nan"), window, False)
            if isinstance(given := expression.terms[0], str):
                return LabelledIon(given, image.axis.position(given), given)
        return LabelledIon.of(given, window_of(given))

    return [*map(ion, texts), *map(ion, listed)]


def normalizer(
    image: MassImage, text: str | None, da: float | None, ppm: float | None
) -> Normalize:
    if text is None or text in ("tic", "rms", "max", "median"):
        return text
    if text == "none":
        return None
    if isinstance(window := named_ions(image, [text], [], da, ppm)[0].window, Combination):
        raise MassImageError("--normalize takes one ion; to divide by a sum, type a ratio as --mz.")
    return window


def named_shapes(
    image: MassImage, file: Path | None, rectangle: tuple[float, float, float, float] | None
) -> dict[str, list[analysis.Shape]]:
    """Return the parts of each ROI of ``--roi`` and ``--rectangle``."""
    found: dict[str, list[analysis.Shape]] = {}
    if file is not None and str(file) in image.regions and not file.exists():
        found[str(file)] = outline_shapes(image.regions[str(file)], image.shape, str(file), _COLOR)
    elif file is not None:
        is_work = storage.is_saved_work(file)
        for shape in storage.load_work(file).shapes if is_work else analysis.read_geojson(file):
            found.setdefault(shape.name, []).append(shape)
        if not found:
            raise MassImageError(f"{file}: it holds no ROIs.")
    if rectangle is not None:
        top, left, bottom, right = rectangle
        corners = (top, left), (top, right), (bottom, right), (bottom, left)
        found["rectangle"] = [analysis.Shape("rectangle", _COLOR, "rectangle", corners)]
    return found


def named_rois(
    image: MassImage, file: Path | None, rectangle: tuple[float, float, float, float] | None
) -> dict[str, Roi]:
    shapes = named_shapes(image, file, rectangle).values()
    return analysis.named_rois(shape for parts in shapes for shape in parts)
