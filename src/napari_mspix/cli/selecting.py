"""Turning flags into windows and ROIs."""

from pathlib import Path

from napari_mspix import analysis
from napari_mspix.engine.image import MassImage, Selection
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.roi import Roi
from napari_mspix.work import storage


def listed_ions(
    path: Path | None, columns: list[str] | None, encoding: str | None
) -> list[analysis.Target]:
    """Return the ions of a mass list, read as ``--list-column`` and ``--list-encoding`` say."""
    told: dict[str | int, str | None] = {}
    for text in columns or ():
        heading, equals, meaning = text.rpartition("=")
        if not equals:
            raise MassImageError(f"--list-column takes HEADING=MEANING, not {text!r}.")
        told[heading] = meaning or None
    return analysis.read_mass_list(path, encoding=encoding, columns=told) if path else []


def named_windows(
    image: MassImage,
    texts: list[str],
    listed: list[analysis.Target],
    da: float | None,
    ppm: float | None,
) -> list[tuple[str, Selection]]:
    """Return a name and a window for each ``--mz``, and for each row of a mass list."""
    if da is not None and ppm is not None:
        raise MassImageError("Give either --da or --ppm, not both.")
    names = image.axis.names or ()
    targets = [text if text in names else analysis.parse_mz(text) for text in texts]
    found: list[tuple[str, Selection]] = []
    for target in [*targets, *listed]:
        if isinstance(target, str):
            found.append((target, target))
            continue
        if da is None and ppm is None and not target.has_tolerance:
            raise MassImageError(f"{target} needs a half-width: add --da or --ppm.")
        window = target.window(da=da, ppm=ppm)
        found.append((target.name or f"{image.axis.label} {window}", window))
    return found


def named_rois(
    file: Path | None, rectangle: tuple[float, float, float, float] | None
) -> dict[str, Roi]:
    """Return the ROIs of ``--roi`` and ``--rectangle``."""
    rois: dict[str, Roi] = {}
    if file is not None:
        is_work = storage.is_saved_work(file)
        shapes = storage.load_work(file).shapes if is_work else analysis.read_geojson(file)
        rois |= analysis.named_rois(shapes)
        if not rois:
            raise MassImageError(f"{file}: it holds no ROIs.")
    if rectangle is not None:
        rois["rectangle"] = Roi.rectangle(rectangle[:2], rectangle[2:])
    return rois
