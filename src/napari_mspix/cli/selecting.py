"""Turning flags into windows and ROIs."""

from pathlib import Path

from napari_mspix import analysis
from napari_mspix.engine.image import MassImage, Selection
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.roi import Roi
from napari_mspix.work import storage


def named_windows(
    image: MassImage, texts: list[str], mass_list: Path | None, da: float | None, ppm: float | None
) -> list[tuple[str, Selection]]:
    """Return a name and a window for each ``--mz``, and for each row of a mass list."""
    if da is not None and ppm is not None:
        raise MassImageError("Give either --da or --ppm, not both.")
    names = image.axis.names or ()
    targets = [text if text in names else analysis.parse_mz(text) for text in texts]
    found: list[tuple[str, Selection]] = []
    for target in [*targets, *(analysis.read_mass_list(mass_list) if mass_list else ())]:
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
