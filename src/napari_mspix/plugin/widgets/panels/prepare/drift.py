"""Showing and correcting the error in m/z of each pixel."""

from collections.abc import Mapping
from typing import Any

from magicgui import widgets

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.processing.drift import describe_misplaced, got_worse
from napari_mspix.session import analyses, correcting
from napari_mspix.session.exploration import Exploration


class DriftPanel(Pane):
    title = "Drift"
    hint = (
        "Type ions that most pixels have. Each pixel's m/z is corrected by those that it has. "
        "Three or more, far apart, are best."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.references = widgets.LineEdit(
            tooltip="True m/z values or formulas of ions that most pixels have, with ; between"
        )
        self.bound(self.references, "references")
        self.references.native.setPlaceholderText("273.0394; C42H82NO8P [M+K]+")
        self.ppm = parts.number(10.0, 0.1, 1e4, 0.5, "How far from its m/z a reference is sought")
        self.bound(self.ppm, "drift_ppm").native.setSuffix(" ppm")
        self.error = self.button(
            "Show error", "Of the first reference, in each pixel", analyses.show_error
        )
        self.undo = self.button(
            "Take back", "Go back to the m/z as measured", correcting.undo_drift
        )
        self.correct = self.button(
            "Correct", "Saving the image keeps the result", correcting.correct_drift
        )
        self.summary = parts.note()
        self.fill(
            parts.form({"References": self.references, "Within ±": self.ppm}),
            parts.row(self.error, parts.STRETCH, self.undo, self.correct),
            self.summary,
            parts.STRETCH,
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.image

    def refresh(self, exploration: Exploration) -> None:
        self.undo.enabled = is_corrected = exploration.document.drift is not None
        report = exploration.image.source.info.facts.drift_report
        self.summary.setText(describe_report(report) if is_corrected and report else "")


def describe_report(report: Mapping[str, Any]) -> str:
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
    return f"{text} {describe_misplaced(report)}".strip()
