"""Which peaks lie where the current ion does."""

from typing import Any

import numpy as np

from napari_mspix import analysis
from napari_mspix.engine.image import Selection
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.pyramid import ready_levels
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.peaks import strongest
from napari_mspix.plugin.widgets.table_view import Column, Table


class ColocalizationPanel(parts.Pane):
    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.ranked: list[Selection] = []
        self.measure = parts.choice(["pearson", "cosine"])
        self.level = parts.number(
            0, 0, 12, 1, "Compare blocks of 2, 4, 8… pixels, which is less noisy"
        )
        self.count = parts.number(100, 1, 10_000, 1, "How many of the strongest peaks to rank")
        self.rank = self.button("Rank", "Rank the peaks by likeness to the current ion", self._rank)
        self.table = Table(
            Column("m/z", ".4f"), Column("Score", ".3f"), Column("Name"), sortable=True
        )
        self.table.chosen.connect(self.passing(lambda e, row: e.select(self.ranked[row])))
        self.summary = parts.note()
        self.fill(
            parts.form({"Metric": self.measure, "Level": self.level, "Peaks": self.count}),
            parts.row((self.summary, 1), self.rank),
            (self.table, 1),
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        self.level.value = ready_levels(exploration.image.shape)[0]
        self.summary.setText("By likeness to the current ion")
        self.table.set_title(0, exploration.image.axis.label)
        self.table.set_rows([])

    def _rank(self, exploration: Exploration) -> None:
        if (window := exploration.window) is None:
            raise MassImageError("Choose an ion in the explorer first.")
        peaks, image = strongest(exploration, self.count.value), exploration.image
        arguments = (image, window, peaks, self.measure.value, self.level.value)

        def show(scores: Any) -> None:
            order = np.argsort(-scores, kind="stable")
            self.ranked = [peaks[number] for number in order]
            pairs = zip(self.ranked, scores[order].tolist(), strict=True)
            self.table.set_rows(
                [(image.axis.position(w), score, exploration.name_of(w)) for w, score in pairs]
            )
            self.summary.setText(f"Most like {window}")

        self.start(
            exploration,
            "Ranking peaks",
            lambda p: analysis.colocalization(*arguments, progress=p),
            show,
        )
