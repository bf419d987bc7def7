"""Showing what a dense format will cost before it is written, and offering to write less."""

from typing import Any

from napari_mspix import analysis
from napari_mspix.engine.cache import describe_size
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.shared.dense.sizing import dense_size
from napari_mspix.formats.table import SPATIALDATA, Writer
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.plugin.host import user_is_present
from napari_mspix.plugin.widgets import parts
from napari_mspix.session import exports
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.pictures import by_section

_WORTH_ASKING_BYTES = 10**8
_BINS = "Bins"


def options_for(
    shown: Exploration | None, image: MassImage, writer: Writer, roi: Roi | None
) -> dict[str, Any] | None:
    """Return further arguments for `write`, or None if the user declines. Scripts are not asked."""
    writer.check_installed(image.path)
    options: dict[str, Any] = {}
    if writer is SPATIALDATA and shown is not None:
        options = exports.pixel_labels(shown.document, shown.sources) | _pictures(shown)
    if not (writer.is_dense({}) and user_is_present()):
        return options
    if dense_size(image, writer.name, roi=roi) < _WORTH_ASKING_BYTES:
        return options
    dialog = SizeDialog(shown, image, writer, roi)
    return options | dialog.options() if dialog.ask() else None


def spatial_data(shown: Exploration) -> exports.Write:
    """The ticked ions with the ROIs, segments and pictures, as SpatialData."""
    SPATIALDATA.check_installed(shown.image.path)
    return exports.pixel_table(shown, format=SPATIALDATA.name, **_pictures(shown))


def _pictures(shown: Exploration) -> dict[str, Any]:
    return {"pictures": by_section(shown.document, shown.image.sections)}


class SizeDialog(parts.Form):
    def __init__(
        self, shown: Exploration | None, image: MassImage, writer: Writer, roi: Roi | None
    ) -> None:
        super().__init__(f"Save as {writer.title}")
        self._image, self._writer, self._roi = image, writer, roi
        self._choices: dict[str, Any] = {f"All {len(image.mz):,} channels": None}
        if shown is not None:
            kept = [getattr(record.content, "window", None) for record in shown.document.kept]
            kept = [window for window in kept if not isinstance(window, Combination)]
            peaks = analysis.peak_selections(image, shown.peaks)
            named = {f"The {len(peaks):,} peaks": peaks, f"The {len(kept)} kept ions": kept}
            self._choices |= {name: windows for name, windows in named.items() if windows}
        self.channels = parts.choice([*self._choices, _BINS])
        self.bin_width = parts.number(1.0, 0.0001, 1000, 0.0001)
        self.cost = parts.note()
        self.add("", parts.note("This format stores every channel of every pixel, zeros too."))
        self.add("Write", self.channels)
        self.add("Bin width, Da", self.bin_width)
        self.add("Size", self.cost)
        self.channels.changed.connect(self._show_size)
        self.bin_width.changed.connect(self._show_size)
        self._show_size()

    def options(self) -> dict[str, Any]:
        if self.channels.value == _BINS:
            return {"bin_da": self.bin_width.value}
        return {"peaks": self._choices[self.channels.value]}

    def _show_size(self) -> None:
        self.bin_width.enabled = self.channels.value == _BINS
        try:
            size = dense_size(self._image, self._writer.name, roi=self._roi, **self.options())
        except MassImageError as error:
            self.cost.setText(str(error))
        else:
            self.cost.setText(f"{describe_size(size)} before any compression")
