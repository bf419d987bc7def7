"""The list of kept ions."""

from napari_mspix import analysis
from napari_mspix.model.window import Window
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets.parts import Pane, note, row
from napari_mspix.plugin.widgets.table_view import Column, Table

_COLOR, _NAME, _WINDOW = range(3)


class IonsPane(Pane):
    aspects = ("ions",)

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.table = Table(
            Column("", "color", editable=True),
            Column("Name", editable=True),
            Column("Window", editable=True),
        )
        self.table.edited.connect(self.passing(self._edit))
        self.table.chosen.connect(self.passing(self._choose))
        self.remove = self.button("Remove", "Remove the selected ions", self._remove)
        self._hint = note(wrap=False)
        self.fill((self.table, 1), row((self._hint, 1), self.remove))

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        rows = [
            (
                images.hex_color(layer.colormap.colors[-1]),
                layer.name,
                str(layer.metadata["ion"].window),
            )
            for layer in exploration.ions.kept
        ]
        self.table.set_rows(rows)
        self._hint.setText("Double-click to edit." if rows else "Keep adds the current ion here.")
        self.remove.enabled = bool(rows)

    @staticmethod
    def _choose(exploration: Exploration, position: int) -> None:
        exploration.select(exploration.ions.kept[position].metadata["ion"].window, show=False)

    @staticmethod
    def _edit(exploration: Exploration, position: int, column: int, text: str) -> None:
        layer = exploration.ions.kept[position]
        if column == _COLOR:
            layer.colormap = images.colormap(text)
        elif column == _NAME:
            layer.name = text.strip() or layer.name
        elif text in (exploration.image.axis.names or ()):
            exploration.ions.edit(layer, text)
        else:
            before = layer.metadata["ion"].window
            half_width = before.half_width if isinstance(before, Window) else 0.1
            exploration.ions.edit(layer, analysis.parse_mz(text).window(da=half_width))

    def _remove(self, exploration: Exploration) -> None:
        kept = exploration.ions.kept
        for position in self.table.selected() or [len(kept) - 1]:
            self.space.viewer.layers.remove(kept[position])
        if exploration.layers and not any(layer.visible for layer in exploration.layers):
            exploration.layers[0].visible = True
