"""Which peaks lie where the current ion does."""

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses, ions, tasks
from napari_mspix.session.exploration import Exploration


class ColocalizationPanel(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.measure = self.bound(parts.choice(["pearson", "cosine"]), "metric")
        tooltip = "Compare blocks of 2, 4, 8… pixels, which is less noisy"
        self.level = self.bound(parts.number(0, 0, 12, 1, tooltip), "level")
        tooltip = "How many of the strongest peaks to rank"
        self.count = self.bound(parts.number(100, 1, 10_000, 1, tooltip), "n_ranked")
        self.rank = self.button(
            "Rank", "Rank the peaks by likeness to the current ion", analyses.rank
        )
        self.table = TableView(
            Column("m/z", ".4f"), Column("Score", ".3f"), Column("Name"), sortable=True
        )
        self.table.remember_sorting(self.space.view, "ranking")
        self.table.chosen.connect(self.passing(self._select))
        self.summary = parts.note()
        self.fill(
            parts.form({"Metric": self.measure, "Level": self.level, "Peaks": self.count}),
            parts.row((self.summary, 1), self.rank),
            (self.table, 1),
        )

    def watched(self, exploration: Exploration) -> object:
        return exploration.results.get(tasks.RANKING), exploration.matches, exploration.image

    def refresh(self, exploration: Exploration) -> None:
        axis, ranked = exploration.image.axis, exploration.results.get(tasks.RANKING) or []
        self.table.set_title(0, axis.label)
        self.table.set_rows([(axis.position(w), s, exploration.name_of(w)) for w, s in ranked])
        like = f"Most like {exploration.document.settings.ranked_ion}"
        self.summary.setText(like if ranked else "By likeness to the current ion")

    @staticmethod
    def _select(exploration: Exploration, row: int) -> None:
        ions.select(exploration, exploration.results.get(tasks.RANKING)[row][0])
