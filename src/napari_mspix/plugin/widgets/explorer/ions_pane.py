"""The list of kept ions."""

from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.parts import note, row
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import ions, planes
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import IonImage

_COLOR, _NAME, _WINDOW = range(3)


class IonsPane(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.table = TableView(
            Column("", "color", editable=True),
            Column("Name", editable=True),
            Column("Window", editable=True),
        )
        self.table.edited.connect(self.passing(self._edit))
        self.table.deleting.connect(self.action(self._remove))
        self.table.chosen.connect(self.passing(self._choose))
        self.remove = self.button("Remove", "Remove the selected ions", self._remove)
        self._hint = note(wrap=False)
        self.fill((self.table, 1), row((self._hint, 1), self.remove))

    def watched(self, exploration: Exploration) -> object:
        return exploration.document.kept, exploration.image

    def refresh(self, exploration: Exploration) -> None:
        rows = []
        for record in exploration.document.kept:
            assert isinstance(record.content, IonImage)
            color = images.color_table(record.look.color)[-1]
            name = record.look.name or planes.ion_name(exploration.image, record.content)
            rows.append((images.hex_color(color), name, str(record.content.window)))
        self.table.set_rows(rows)
        self._hint.setText("Double-click to edit." if rows else "Keep adds the current ion here.")
        self.remove.enabled = bool(rows)

    @staticmethod
    def _choose(exploration: Exploration, position: int) -> None:
        ion = exploration.document.kept[position].content
        if isinstance(ion, IonImage) and ion.window is not None:
            ions.select(exploration, ion.window, show=False)

    @staticmethod
    def _edit(exploration: Exploration, position: int, column: int, text: str) -> None:
        key = exploration.document.kept[position].key
        if column == _WINDOW:
            ions.edit_kept(exploration, key, text)
        else:
            change = {"color": text} if column == _COLOR else {"name": text.strip() or None}
            exploration.change(exploration.document.with_look(key, **change))

    def _remove(self, exploration: Exploration) -> None:
        kept = exploration.document.kept
        ions.remove_kept(exploration, {kept[n].key for n in self.table.selected() or [-1]})
