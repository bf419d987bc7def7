"""Naming known peaks, and putting the image on the axis that they give."""

from functools import partial
from typing import Literal

from magicgui import widgets

from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import correcting, flight_times
from napari_mspix.session.exploration import Exploration

_KINDS: dict[str, Literal["mz", "time"]] = {"m/z": "mz", "flight times": "time"}


class CalibrationPanel(Pane):
    title = "Calibration"
    hint = "Click a peak in the spectrum, type what it is, and add it. Three or more check a fit."

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.kind = parts.choice(list(_KINDS), tooltip="What the file's own values are")
        self.kind.changed.connect(self.action(self._on_kind))
        self.suggest = self.button(
            "Find common ions", "Such as H, Na and K; check them, and Apply", flight_times.suggest
        )
        self.note = parts.note()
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
        self.apply = self.button(
            "Apply", "Saving the image keeps the new axis", partial(flight_times.apply, self.space)
        )
        self.table.deleting.connect(self.action(self._remove))
        self.context_menu(
            self.table, lambda _: {"Remove": self._remove if self.table.selected() else None}
        )
        self.fill(
            parts.row("The file has", (self.kind, 1), self.suggest),
            parts.row((self.known, 1), self.add),
            (self.table, 1),
            self.note,
            parts.row(self.remove, self.reset, parts.STRETCH, self.apply),
        )

    def watched(self, exploration: Exploration) -> object:
        document = exploration.document
        return document.settings.known_peaks, document.calibration, exploration.sources

    def refresh(self, exploration: Exploration) -> None:
        known, axis = exploration.document.settings.known_peaks, exploration.sources.original.axis
        self.kind.native.setCurrentIndex(axis.kind == "time")
        self.kind.enabled, self.suggest.enabled = axis.names is None, axis.kind == "time"
        residuals: list[float | None] = [None] * len(known)
        text = "A fit passes through any two peaks, so only a third can check it." * bool(known)
        if len(known) > 2:
            try:
                residuals, text = (
                    correcting.fit_known_peaks(exploration).residuals_ppm.round(3).tolist(),
                    "",
                )
            except MassImageError as error:
                text = str(error)
        self.note.setText(text)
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

    def _on_kind(self, exploration: Exploration) -> None:
        self._shown = None
        flight_times.declare(self.space, exploration, _KINDS[self.kind.native.currentText()])
