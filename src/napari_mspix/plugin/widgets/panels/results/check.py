"""Whether the sections were measured alike: a row for each, and a PCA of them."""

from functools import partial

import numpy as np

from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.results.group_plots import ScoresPlot
from napari_mspix.plugin.widgets.panels.step_form import capital
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.measuring import CHECK

_COLUMNS = {
    "section": Column("Section"),
    "n_pixels": Column("Pixels", "short"),
    "tissue_share": Column("Tissue", ".0%"),
    "median_tic": Column("TIC", "short"),
    "mass_offset_ppm": Column("ppm", "+z.1f"),
    "n_peaks": Column("Peaks", ","),
}
_BY = "check colours"


class CheckPanel(Pane):
    title = "Check"
    hint = (
        "Look at this before you test. Sections should gather by group, if at all, and not by "
        "batch. One marked ⚠ lies far from the others."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.table, self.plot = TableView(*_COLUMNS.values(), sortable=True), ScoresPlot()
        self.table.chosen.connect(self.plot.mark)
        self.table.doubleClicked.connect(self.action(self._zoom))
        self.plot.picked.connect(self.plot.mark)
        self.plot.picked.connect(lambda row: self.table.select([row]))
        self.by, self.summary = parts.choice(["group", "subject", "batch"]), parts.note()
        self.by.value = self.space.view.get(_BY, "group")
        self.by.changed.connect(self.action(lambda _: self.space.view.update({_BY: self.by.value})))
        self.update_ = self.button(
            "Update", "Read what was cancelled, or failed", lambda e: e.results.request(CHECK)
        )
        self.save_table = self.button("Save…", "The check as a table", partial(saving.check, self))
        link.viewer.events.theme.connect(self._on_theme)
        self.fill(
            (self.table, 1),
            self.summary,
            (parts.yielding(self.plot), 1),
            parts.row("Colour by", self.by, parts.STRETCH, self.update_, self.save_table),
        )

    def watched(self, exploration: Exploration) -> object:
        (results := exploration.results).want(CHECK)
        found = id(results.get(CHECK)), results.is_busy(CHECK)  # data frames do not compare
        return (
            found,
            exploration.image,
            exploration.document.sheet,
            self.by.value,
            self.link.viewer.theme,
        )

    def refresh(self, exploration: Exploration) -> None:
        table, is_busy = exploration.results.get(CHECK), exploration.results.is_busy(CHECK)
        palette = theme.Palette.of(self.link.viewer)
        theme.paint_axes(self.plot, palette)
        self.update_.native.setVisible(table is None and not is_busy)
        if table is None:
            self.table.set_rows([])
            self.plot.show_scores([], [], np.empty((0, 2)), (0, 0), palette.text)
            self.summary.setText("Reading…" if is_busy else "The check is out of date.")
            return
        names, reasons = table["section"].tolist(), table["reason"].tolist()
        marked = [
            f"⚠ {name}" if reason else name for name, reason in zip(names, reasons, strict=True)
        ]
        self.table.set_rows(
            list(zip(marked, *(table[name].tolist() for name in list(_COLUMNS)[1:]), strict=True))
        )
        self.table.set_tips(
            lambda row: f"{names[row]} has {reasons[row]}." if reasons[row] else names[row]
        )
        column = exploration.document.sheet[self.by.native.currentIndex()]
        kinds = [column.get(name, "") for name in names]
        self.plot.show_scores(
            marked, kinds, table[["pc1", "pc2"]].to_numpy(), table.attrs["explained"], palette.text
        )
        usual = (
            "No section is an outlier."
            if len(names) > 2
            else "It takes three sections to tell an outlier."
        )
        self.summary.setText(" ".join(map(capital, table.attrs["notes"])) or usual)

    def _zoom(self, exploration: Exploration) -> None:
        for row in self.table.selected()[:1]:
            self.link.zoom_to(exploration, list(exploration.image.sections.values())[row])

    def _on_theme(self, *_: object) -> None:
        self.follow()
