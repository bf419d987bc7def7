"""Naming known peaks, and putting the image on the axis that they give."""

from magicgui import widgets

from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import correcting
from napari_mspix.session.exploration import Exploration


class CalibrationPanel(Pane):
    title = "Calibration"
    hint = (
        "Click a peak in the spectrum, type what it is, and add it. A time axis needs two or more."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.known = widgets.LineEdit(tooltip="A formula such as Na+, or the true m/z")
        self.known.native.setPlaceholderText("Na+ or 22.989")
        self.known.native.returnPressed.connect(self.action(self._add))
        self.add = self.button("Add peak", "Name the peak that is shown", self._add)
        self.table = TableView(
            *(Column("Name"), Column("Found at", ".7g"), Column("True m/z", ".4f")),
            Column("ppm left", "+.1f"),
        )
        self.remove = self.button("Remove", "Remove the selected peaks", self._remove)
        self.reset = self.button(
            "Original axis",
            "Go back to the file's own axis",
            lambda e: correcting.calibrate(e, None),
        )
        self.apply = self.button("Apply", "Saving the image keeps the new axis", self._apply)
        self.table.deleting.connect(self.action(self._remove))
        self.context_menu(
            self.table, lambda _: {"Remove": self._remove if self.table.selected() else None}
        )
        self.fill(
            parts.row((self.known, 1), self.add),
            (self.table, 1),
            parts.row(self.remove, self.reset, parts.STRETCH, self.apply),
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.document.settings.known_peaks, exploration.document.calibration

    def refresh(self, exploration: Exploration) -> None:
        known = exploration.document.settings.known_peaks
        try:
            residuals = correcting.fit_known_peaks(exploration).residuals_ppm.round(3).tolist()
        except MassImageError:  # too few peaks so far
            residuals = [None] * len(known)
        pairs = zip(known, residuals, strict=True)
        self.table.set_rows([(name, at, mz, error) for (at, mz, name), error in pairs])
        self.reset.enabled = exploration.document.calibration is not None

    def _add(self, exploration: Exploration) -> None:
        correcting.add_known_peak(exploration, self.known.value)
        self.known.value = ""

    def _remove(self, exploration: Exploration) -> None:
        correcting.remove_known_peaks(
            exploration, self.table.selected() or [len(self.table.rows) - 1]
        )

    @staticmethod
    def _apply(exploration: Exploration) -> None:
        correcting.calibrate(exploration, correcting.fit_known_peaks(exploration))
