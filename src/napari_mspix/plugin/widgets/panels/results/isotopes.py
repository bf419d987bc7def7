"""Each ROI's isotope ratio, with its counting error."""

from functools import partial

import numpy as np

from napari_mspix.chemistry.isotope_ratios import isotope_pair
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.results.cautions import Cautions
from napari_mspix.plugin.widgets.panels.results.group_plots import RatioPlot
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.isotopes import likely_pair
from napari_mspix.session.measuring import ISOTOPE_TABLE, roi_names

_COLUMNS = {
    "ratio": Column("Ratio", "#.4g"),
    "ratio_se": Column("±", ".2g"),
    "fraction": Column("Atom %", ".3%"),
    "delta": Column("δ, ‰", "+z,.0f"),
}


class IsotopesPanel(Pane):
    title = "Isotopes"
    hint = (
        "The ratio of two ticked ions in each ROI. A bar is one counting error, and the dashed "
        "line is the standard's ratio."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.above, self.below = (parts.choice(letters=8) for _ in range(2))
        for control in (self.above, self.below):
            control.changed.connect(self.action(self._choose))
        self.measure = self.button("Measure", "In every ROI", self._measure)
        tooltip = "The two ions' ratio where δ is 0, such as that of an unlabelled control"
        self.standard = self.bound(parts.number(0.0, 0, 1e6, 1e-7, tooltip), "isotope_standard")
        self.table = TableView(Column("ROI"), *_COLUMNS.values(), sortable=True)
        self.plot, self.cautions = RatioPlot(), Cautions(self)
        self.table.chosen.connect(self.plot.mark)
        self.plot.picked.connect(self.plot.mark)
        self.plot.picked.connect(lambda row: self.table.select([row]))
        self.save_table = self.button("Save…", "With the counts", partial(saving.isotopes, self))
        link.viewer.events.theme.connect(self._on_theme)
        self.fill(
            parts.row((self.above, 1), self.measure),
            parts.row("over", (self.below, 1)),
            parts.row("Standard", (self.standard, 1), self.save_table),
            self.cautions,
            (parts.yielding(self.plot), 1),
            (self.table, 1),
        )
        self.plot.setMinimumHeight(100)

    def watched(self, exploration: Exploration) -> object:
        (results := exploration.results).want(ISOTOPE_TABLE)
        found = id(results.get(ISOTOPE_TABLE))  # data frames do not compare
        chosen = exploration.document.settings.isotopes
        shown = () if chosen else exploration.document.window
        return found, exploration.listing, chosen, shown, self.link.viewer.theme

    def refresh(self, exploration: Exploration) -> None:
        ions = [ion for ion in exploration.listing.ions() if not is_ratio(ion.window)]
        names, chosen = [ion.name for ion in ions], exploration.document.settings.isotopes
        if not (chosen and {*chosen} <= {*names}):
            chosen = likely_pair(ions, exploration.document.window) or (*names[1::-1],)
        for control, name in zip((self.above, self.below), [*chosen, "", ""], strict=False):
            parts.set_choices(control, names, names.index(name) if name in names else 0)
        pair = isotope_pair(*chosen) if len(chosen) == 2 else None
        self.standard.native.setSpecialValueText(
            f"{pair.standard}, {pair.natural:.5g}" if pair else "none"
        )
        theme.paint_axes(self.plot, theme.Palette.of(self.link.viewer))
        table = exploration.results.get(ISOTOPE_TABLE)
        self.save_table.enabled, self.measure.enabled = table is not None, table is None
        self.cautions.show_notes(() if table is None else table.attrs["notes"])
        if table is None:
            self.table.set_rows([])
            self.plot.show_ratios([], [], np.empty(0), np.empty(0), np.nan)
            return
        rois, is_study = roi_names(exploration.document), exploration.image.source.info.is_study
        labels = (table["section"] + ": " + table["roi"] if is_study else table["roi"]).tolist()
        self.table.set_rows(
            list(zip(labels, *(table[name].tolist() for name in _COLUMNS), strict=True))
        )
        drawn = {name: roi.color for name, roi in list(rois.items())[1:] if roi}
        colors = [drawn.get(name, ROI_COLORS[1]) for name in table["roi"]]
        figures = table[["ratio", "ratio_se"]].to_numpy().T
        self.plot.show_ratios(labels, colors, figures[0], figures[1], table.attrs["standard"])

    def _choose(self, exploration: Exploration) -> None:
        chosen = tuple(own.native.currentText() for own in (self.above, self.below))
        if (before := exploration.document.settings.isotopes) and before != chosen:
            exploration.set(isotopes=chosen, isotope_standard=0.0)  # that was the other pair's
        else:
            exploration.set(isotopes=chosen)

    def _measure(self, exploration: Exploration) -> None:
        self._choose(exploration)
        if len({*exploration.document.settings.isotopes} - {""}) < 2:
            raise MassImageError("Choose two different ions; tick them under Ions first.")
        exploration.results.request(ISOTOPE_TABLE)

    def _on_theme(self, *_: object) -> None:
        self.follow()
