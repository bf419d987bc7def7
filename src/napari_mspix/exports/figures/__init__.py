"""Drawing figures with matplotlib."""

from collections.abc import Sequence
from pathlib import Path

from napari_mspix.engine.image import MassImage
from napari_mspix.exports.figures.content import FigureIon, FigureStyle, read_content
from napari_mspix.formats.shared.staging import staged
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, report, stage

SUFFIXES = (".pdf", ".svg", ".png")


def write_figure(
    image: MassImage,
    ions: Sequence[FigureIon],
    rois: Sequence[tuple[str, str, Roi]],
    spectrum: Spectrum | None,
    style: FigureStyle,
    path: Path,
    overwrite: bool,
    progress: Progress | None,
) -> Path:
    """Write a figure of ions that each have their own look, and of ROIs by name and colour."""
    from napari_mspix.exports.figures.page import render  # matplotlib is slow to import

    if path.suffix.lower() not in SUFFIXES:
        raise MassImageError(f"{path}: a figure's name must end in .pdf, .svg or .png.")
    with staged(path, overwrite) as partial:
        content = read_content(image, ions, rois, spectrum, style, stage(progress, 0, 0.7))
        partial.write_bytes(render(content, style, path.suffix.lower()[1:]))
        report(progress, 1.0)
    return path
