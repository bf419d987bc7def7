"""Which of the ticked ions lie where the current one does."""

from napari_mspix.model.mz.combination import first_term
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses, ions
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.measuring import RANKING


class ColocalizationPanel(Pane):
    title = "Similar ions"
    hint = "Colocalisation: show an ion, and rank the ticked ones by how like its image theirs are."

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.measure = self.bound(parts.choice(["pearson", "cosine"]), "metric")
        tooltip = "Compare blocks of 2, 4, 8… pixels, which is less noisy"
        self.level = self.bound(parts.number(0, 0, 12, 1, tooltip), "level")
        tooltip = "How many of the strongest peaks to rank"
        self.count = self.bound(parts.number(100, 1, 10_000, 1, tooltip), "n_ranked")
        self.rank = self.button("Rank", "By likeness to the ion that is shown", analyses.rank)
        self.table = TableView(
            Column("m/z", ".4f"), Column("Score", ".3f"), Column("Name"), sortable=True
        )
        self.table.remember_sorting(self.space.view, "ranking")
        self.table.chosen.connect(self.passing(self._select))
        self.summary = parts.note()
        self.ion_menu(self.table, lambda e, row: e.results.get(RANKING)[row][0])
        self._form = parts.form(
            {"Metric": self.measure, "Level": self.level, "Strongest peaks": self.count}
        )
        self.fill(
            self._form,
            parts.row((self.summary, 1), self.rank),
            (self.table, 1),
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.results.get(RANKING), exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        axis, ranked = exploration.image.axis, exploration.results.get(RANKING) or []
        parts.show_rows(self._form, {self.count: exploration.listing.source == "peaks"})
        self.table.set_title(0, axis.label)
        self.table.set_rows(
            [(axis.position(first_term(w)), s, exploration.name_of(w)) for w, s in ranked]
        )
        like = f"Most like {exploration.document.settings.ranked_ion}"
        self.summary.setText(like if ranked else "")

    @staticmethod
    def _select(exploration: Exploration, row: int) -> None:
        ions.select(exploration, exploration.results.get(RANKING)[row][0])
