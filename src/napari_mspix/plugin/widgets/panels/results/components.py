"""Principal components, non-negative factors and UMAP of the ticked ions."""

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.panels.fitting import FitPanel
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import analyses
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import Fitted, LayerRecord


class ComponentsPanel(FitPanel):
    title, methods = "Components", ("nmf", "pca", "umap")
    hint = "Click a component to see it alone. The spectrum then shows its loadings."

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link, "Find components")
        self.table = TableView(Column("Component"), Column("Explains", ".1%"))
        self.table.chosen.connect(self.passing(self._select))
        self.fill(
            self.form, parts.row((self.summary, 1), self.run), (parts.yielding(self.table), 1)
        )

    def watched(self, exploration: Exploration) -> object:
        return super().watched(exploration), [record.key for record, _ in self._layers(exploration)]

    def refresh(self, exploration: Exploration) -> None:
        super().refresh(exploration)
        rows = []
        if (fit := self.newest(exploration)) is not None:
            explained, method = fit.arrays.get("explained"), analyses.METHODS[fit.method]
            shares = [None] * 3 if explained is None else explained.values.tolist()
            rows = [(f"{method} {n + 1}", shares[n]) for _, n in self._layers(exploration)]
        self.table.set_rows(rows)

    def _layers(self, exploration: Exploration) -> list[tuple[LayerRecord, int]]:
        """Return the layer and the number of each of the newest fit's components."""
        fit, layers = self.newest(exploration), exploration.document.layers
        return [
            (record, shown.number or 0)
            for record in layers
            if isinstance(shown := record.content, Fitted) and fit and shown.fit == fit.key
        ]

    def _select(self, exploration: Exploration, row: int) -> None:
        key, scene = self._layers(exploration)[row][0].key, self.link.scenes[exploration]
        analyses.show_component(exploration, key)
        if key in scene.bindings:
            self.link.viewer.layers.selection.active = scene.layer_of(key)
