"""Choosing which ions are ticked, from the table of ions and from above the results."""

from functools import partial

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.step_form import capital
from napari_mspix.session import ion_table, summaries
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.listing import Ticked

_KINDS: tuple[Ticked, ...] = ("peaks", "list", "kept", "hits")


def kinds_to_tick(exploration: Exploration) -> parts.Entries:
    """Return an entry for each kind of ion that there is."""
    return {
        capital(summaries.describe_ticked(exploration, which)): partial(
            ion_table.tick_all, which=which
        )
        for which in _KINDS
        if exploration.listing.ticks(which)
    }


class TickedBar(Pane):
    """Says which ions a result is of."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.text, self.change = parts.note(wrap=False), self.menu_button("Change", self._entries)
        self.fill(parts.row((self.text, 1), self.change), margin=0)
        self.setContentsMargins(4, 2, 4, 0)

    def watched(self, exploration: Exploration) -> object:
        return exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        self.text.setText(
            f"Ions: {summaries.describe_ticked(exploration, exploration.listing.source)}"
        )

    def _entries(self, exploration: Exploration) -> parts.Entries:
        return {**kinds_to_tick(exploration), "Tick them one by one…": lambda _: self.go_to("ions")}
