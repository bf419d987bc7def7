"""What the table and the gallery share: the choice of ions."""

from typing import Any

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import listing
from napari_mspix.session.exploration import Exploration

_CHOICES = {"list": "Mass list", "kept": "Kept ions", "hits": "Hits", "peaks": "Peaks"}
_LACKING = {
    "list": "Open a mass list, under Peaks and mass lists.",
    "kept": "Keep some ions in the explorer.",
    "hits": "There are no hits; see Annotate.",
    "peaks": "There are no peaks yet.",
}


class ListingPane(Pane):
    """It reads only while it can be seen."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        tooltip = f"Which ions; of the peaks, the {listing.MAX_PEAKS:,} strongest"
        self.listed = parts.choice(list(_CHOICES.values()), tooltip)
        self.listed.changed.connect(self.action(self._on_listed))
        self._bound.append(self._show_listed)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.space.post(self.follow)

    @staticmethod
    def lacking(exploration: Exploration) -> str:
        """Say why no ion is listed."""
        which = listing.source_of(exploration.document)
        return _LACKING["peaks" if which == "list" and exploration.document.mass_list else which]

    def _show_listed(self, exploration: Exploration) -> None:
        self.listed.value = _CHOICES[listing.source_of(exploration.document)]

    def _on_listed(self, exploration: Exploration) -> None:
        exploration.set(listed=list(_CHOICES)[self.listed.native.currentIndex()])
