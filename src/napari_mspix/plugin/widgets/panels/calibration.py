"""Naming known peaks, and putting the image on the axis that they give."""

import numpy as np
from magicgui import widgets

from napari_mspix import analysis
from napari_mspix.analysis.peaks.detection import strongest
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.window import Window
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.drift import DriftPane
from napari_mspix.plugin.widgets.table_view import Column, Table


class CalibrationPanel(parts.Pane):
    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        #: Each known peak's position on the file's own axis, true m/z and name.
        self.points: list[tuple[float, float, str]] = []
        self.known = widgets.LineEdit(tooltip="A formula such as Na+, or the true m/z")
        self.known.native.setPlaceholderText("Na+ or 22.989")
        self.known.native.returnPressed.connect(self.action(self._add))
        self.add = self.button("Add peak", "Name the peak that the explorer shows", self._add)
        self.table = Table(
            Column("Name"), Column("Found at", ".7g"), Column("m/z", ".4f"), Column("ppm", "+.1f")
        )
        self.remove = self.button("Remove", "Remove the selected peaks", self._remove)
        self.reset = self.button("Undo all", "Go back to the file's own axis", self._reset)
        self.apply = self.button("Apply", "Saving the image keeps the new axis", self._apply)
        self.drift = DriftPane(space)
        self.fill(
            parts.note("Click a peak in the explorer and say what it is. A time axis needs two."),
            parts.row((self.known, 1), self.add),
            (self.table, 1),
            parts.row(self.remove, self.reset, parts.STRETCH, self.apply),
            self.drift,
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        fit = exploration.calibration
        self.points = []
        if fit is not None:
            self.points = list(
                zip(fit.positions, fit.mz, fit.names or [""] * len(fit.mz), strict=True)
            )
        self.reset.enabled = fit is not None
        self._show(exploration)

    def _fit(self, exploration: Exploration) -> analysis.Calibration:
        if not self.points:
            raise MassImageError("Add a known peak first.")
        is_time = exploration.original.axis.kind == "time"
        fit = analysis.fit_tof_calibration if is_time else analysis.fit_mz_correction
        positions, mz, names = zip(*self.points, strict=True)
        return fit(positions, mz, names)

    def _show(self, exploration: Exploration) -> None:
        try:
            residuals = self._fit(exploration).residuals_ppm.round(3).tolist()
        except MassImageError:  # too few peaks so far
            residuals = [None] * len(self.points)
        pairs = zip(self.points, residuals, strict=True)
        self.table.set_rows([(name, at, mz, error) for (at, mz, name), error in pairs])

    def _add(self, exploration: Exploration) -> None:
        window = exploration.window
        if not isinstance(window, Window):
            raise MassImageError("Click a peak in the explorer first.")
        target = analysis.parse_mz(self.known.value)
        inside = [peak for peak in exploration.peaks if peak.mz in window]
        found = strongest(inside)[0].mz if inside else window.center
        position = float(np.interp(found, exploration.calibrated.mz, exploration.original.mz))
        self.points = sorted([*self.points, (position, target.mz, self.known.value.strip())])
        self.known.value = ""
        self._show(exploration)

    def _remove(self, exploration: Exploration) -> None:
        chosen = self.table.selected() or [len(self.points) - 1]
        self.points = [point for row, point in enumerate(self.points) if row not in chosen]
        self._show(exploration)

    def _apply(self, exploration: Exploration) -> None:
        exploration.calibrate(self._fit(exploration))

    def _reset(self, exploration: Exploration) -> None:
        exploration.calibrate(None)
