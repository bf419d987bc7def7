"""What counts as a peak."""

from magicgui import widgets

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session.exploration import Exploration


def ask_about_peaks(pane: Pane, _: Exploration) -> None:
    dialog = parts.Form("Peaks", "Close", can_cancel=False)
    dialog.add("", PeakSettings(pane.link))
    dialog.ask()


class PeakSettings(Pane):
    """Each change takes effect at once."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.snr = self.bound(parts.number(5.0, 0.5, 1e4, 0.5), "snr")
        self.share = self.bound(parts.number(0.0, 0, 100, 0.5), "min_percent")
        tooltip = "How far from its m/z a row of the list may find its peak, if it has no tolerance"
        self.ppm = self.bound(parts.number(20.0, 0, 1e5, 0.5, tooltip), "match_ppm")
        self.marks_isotopes = self.bound(
            widgets.CheckBox(text="Mark ¹³C isotope peaks"), "marks_isotopes"
        )
        self.without_isotopes = widgets.CheckBox(text="Leave ¹³C isotope peaks out")
        self.bound(self.without_isotopes, "without_isotopes")
        self.splits = self.bound(
            widgets.CheckBox(text="Split peaks by ion mobility"), "splits_peaks"
        )
        self.summary = parts.note()
        controls = {
            "Least signal to noise": self.snr,
            "Least share of pixels, %": self.share,
            "A list's peaks within ± ppm": self.ppm,
        }
        self.fill(
            parts.form(controls),
            self.marks_isotopes,
            self.without_isotopes,
            self.splits,
            self.summary,
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        self.share.enabled = any(peak.share is not None for peak in exploration.found_peaks[:1])
        self.splits.native.setVisible(exploration.image.source.info.mobility is not None)
        is_known = exploration.usable_peaks is not None
        self.summary.setText(f"Peaks: {len(exploration.peaks):,}" if is_known else "Finding peaks…")
