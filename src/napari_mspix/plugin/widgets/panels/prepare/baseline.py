"""Trying a baseline on one pixel, and removing it from all."""

from magicgui import widgets

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import correcting
from napari_mspix.session.exploration import Exploration

_METHODS = {"snip": "SNIP", "tophat": "top-hat"}


class BaselinePanel(Pane):
    title = "Baseline"
    hint = (
        "For profiles. Preview plots one pixel; Shift-click the image for another. Widen until "
        "the baseline no longer climbs into the peaks."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.method = self.bound(
            parts.choice(list(_METHODS.values())), "baseline_method", list(_METHODS)
        )
        tooltip = "A little more than half the base of the widest peak"
        self.half_width = self.bound(parts.number(100, 1, 10**5, 10, tooltip), "baseline_width")
        tooltip = (
            "The half-width of a Savitzky–Golay filter that comes first: 2 or more, or 0 for none"
        )
        self.smoothing = self.bound(parts.number(0, 0, 1000, 2, tooltip), "smoothing")
        self.preview = widgets.CheckBox(text="Preview")
        self.preview.changed.connect(self.passing(correcting.preview_baseline))
        self.undo = self.button(
            "Put it back", "Go back to the profiles as measured", correcting.undo_baseline
        )
        self.remove = self.button(
            "Remove baseline",
            "From every pixel; saving the image keeps the result",
            correcting.remove_baseline,
        )
        self.summary = parts.note()
        controls = {
            "Method": self.method,
            "Half-width, channels": self.half_width,
            "Smoothing, channels": self.smoothing,
        }
        self.fill(
            parts.form(controls),
            parts.row(self.preview, parts.STRETCH, self.undo, self.remove),
            self.summary,
            parts.STRETCH,
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.document.baseline, exploration.document.settings.previews_baseline

    def refresh(self, exploration: Exploration) -> None:
        self.preview.value = exploration.document.settings.previews_baseline
        self.undo.enabled = (baseline := exploration.document.baseline) is not None
        is_gone = exploration.sources.original.source.info.facts.baseline is not None
        self.summary.setText("It was removed already, from a section or file." if is_gone else "")
        if baseline is not None:
            smoothed = f", after smoothing over ± {baseline.smoothing}" * bool(baseline.smoothing)
            how = f"{_METHODS[baseline.method]} over ± {baseline.half_width} channels"
            self.summary.setText(f"Removed by {how}{smoothed}.")
