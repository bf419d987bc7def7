"""Showing and correcting the error in m/z of each pixel."""

import re
from typing import Any

from magicgui import widgets

from napari_mspix import analysis
from napari_mspix.analysis.accuracy.drift import REPORT, got_worse
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts

_HINT = "Each pixel is corrected by the references that it has. Three or more are best."
#: A comma between digits is a decimal comma, unless there are decimal points too.
_SEPARATOR = re.compile(r"\s*;\s*|,\s+|(?<=\d)\s+(?=\d+[.,]\d)|(?<=\d),(?=\d+\.\d)")


class DriftPane(parts.Pane):
    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.references = widgets.LineEdit(
            tooltip="True m/z values or formulas of ions that most pixels have, with ; between"
        )
        self.references.native.setPlaceholderText("273.0394; C42H82NO8P [M+K]+")
        self.ppm = parts.number(10.0, 0.1, 1e4, 0.5, "How far from its m/z a reference is sought")
        self.ppm.native.setSuffix(" ppm")
        self.error = self.button("Show error", "Of the first reference, in each pixel", self._error)
        self.undo = self.button("Undo", "Go back to the m/z as measured", self._undo)
        self.correct = self.button("Correct", "Saving the image keeps the result", self._correct)
        self.summary = parts.note()
        self.fill(
            parts.heading("Drift from pixel to pixel"),
            parts.form({"References": self.references, "Within ±": self.ppm}),
            parts.row(self.error, parts.STRETCH, self.undo, self.correct),
            self.summary,
            margin=0,
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        self.undo.enabled = exploration.drift is not None
        if exploration.drift is None:
            self.summary.setText(_HINT)
            return
        references, self.ppm.value = exploration.drift
        self.references.value = "; ".join(f"{mz:.10g}" for mz in references)
        self.summary.setText(describe_report(exploration.image.metadata[REPORT]))

    def _typed(self) -> tuple[float, ...]:
        texts = list(filter(None, _SEPARATOR.split(self.references.value.strip())))
        if not texts:
            raise MassImageError("Type the true m/z or the formula of a reference ion first.")
        return tuple(analysis.parse_mz(text).mz for text in texts)

    def _error(self, exploration: Exploration) -> None:
        exploration.ions.show_error(self._typed()[0], self.ppm.value)

    def _correct(self, exploration: Exploration) -> None:
        exploration.correct_drift((self._typed(), self.ppm.value))

    @staticmethod
    def _undo(exploration: Exploration) -> None:
        exploration.correct_drift(None)


def describe_report(report: dict[str, Any]) -> str:
    """Put what `correct_drift` found into words."""
    text = "There are no other ions to check it on."
    if report["other_ions"]:
        text = (
            f"{'Worse: the' if got_worse(report) else 'The'} spread of {report['other_ions']} "
            f"other ions went from {report['spread_before_ppm']:.2f} to "
            f"{report['spread_after_ppm']:.2f} ppm."
        )
    text += f" The median pixel moved by {report['median_correction_ppm']:+.2f} ppm."
    if lacking := report["pixels_without_references"]:
        text += (
            f" {lacking:,} of {report['pixels']:,} pixels have no reference, and stay as measured."
        )
    return text
