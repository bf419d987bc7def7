"""Plot colours that match napari's theme, and saving a plot as a figure."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyqtgraph as pg
from napari.utils.theme import get_theme
from pyqtgraph.exporters import ImageExporter
from qtpy.QtCore import QRectF, QSize
from qtpy.QtGui import QPainter
from qtpy.QtSvg import QSvgGenerator

from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.model.errors import MassImageError

PNG_SCALE = 3


@dataclass(frozen=True)
class Palette:
    background: str
    text: str
    accent: str

    @classmethod
    def of(cls, viewer: Any) -> "Palette":
        theme = get_theme(viewer.theme)
        background, text = theme.background.as_hex(), theme.text.as_hex()
        is_dark = pg.mkColor(background).lightness() < 128
        return cls(background, text, "#5aa9ff" if is_dark else PAPER.accent)


PAPER = Palette("#ffffff", "#222222", "#1565c0")


def paint_axes(plot: pg.PlotWidget, palette: Palette) -> None:
    plot.setBackground(palette.background)
    for side in ("left", "bottom"):
        plot.getAxis(side).setPen(palette.text)
        plot.getAxis(side).setTextPen(palette.text)


def save_figure(plot: pg.PlotWidget, path: PathLike, overwrite: bool) -> Path:
    """Write what a plot shows as SVG, or as PNG at three times the screen's resolution."""
    target = as_path(path)
    if target.suffix.lower() not in (".png", ".svg"):
        raise MassImageError(f"{target}: a figure's name must end in .png or .svg.")
    with staged(target, overwrite) as partial:
        if target.suffix.lower() == ".png":
            exporter = ImageExporter(plot.scene())
            exporter.parameters()["width"] = PNG_SCALE * plot.width()
            written = exporter.export(toBytes=True).save(str(partial))
        else:
            _draw_svg(plot, partial)
            written = partial.exists() and partial.read_bytes().rstrip().endswith(b"</svg>")
        if not written:  # Qt reports a full disk no other way
            raise MassImageError(f"{target}: it could not be written; the disk may be full.")
    return target


def _draw_svg(plot: pg.PlotWidget, path: Path) -> None:
    area, generator = QRectF(0, 0, plot.width(), plot.height()), QSvgGenerator()
    generator.setFileName(str(path))
    generator.setSize(QSize(plot.width(), plot.height()))
    generator.setViewBox(area)
    generator.setResolution(plot.logicalDpiX())
    generator.setTitle("Spectrum")
    generator.setDescription("")
    painter = QPainter(generator)
    try:
        painter.fillRect(area, plot.backgroundBrush())
        plot.scene().render(painter, area, area)
    finally:
        painter.end()
