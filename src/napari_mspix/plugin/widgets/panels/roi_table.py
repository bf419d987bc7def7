"""The ROI table, and the comparison of its groups."""

from functools import partial
from typing import Any, Literal

import numpy as np
from qtpy.QtWidgets import QTabWidget

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, theme
from napari_mspix.plugin.widgets.panels.group_plots import SIGNIFICANT, DotPlot, VolcanoPlot
from napari_mspix.plugin.widgets.panels.listing_pane import ListingPane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import exports, ions, listing, measuring
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.measuring import DOTS, TABLE, Measured

_TABLES = "CSV (*.csv);;Excel (*.xlsx)"


class TablePanel(ListingPane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.roi = parts.choice(tooltip="The ROI to show; files have them all", letters=8)
        self.roi.changed.connect(self.action(self._on_roi))
        self.table = TableView(
            Column("Ion"), Column("Section"), Column("Mean", ".4g"), sortable=True
        )
        self.tests = TableView(
            Column("Ion"), Column("log₂", "+.2f"), Column("q", ".2g"), sortable=True
        )
        self.table.remember_sorting(self.space.view, "table")
        self.tests.remember_sorting(self.space.view, "tests")
        self.dots, self.volcano, self.views = DotPlot(), VolcanoPlot(), QTabWidget()
        self.dots_title, self.verdict, self.summary = (
            parts.note(wrap=False),
            parts.note(),
            parts.note(),
        )
        pages: dict[str, Any] = {
            "Table": self.table,
            "Dots": parts.column(self.dots_title, (self.dots, 1)),
            "Volcano": self.volcano,
            "Tests": self.tests,
        }
        for title, page in pages.items():
            self.views.addTab(page, title)
        parts.remember_page(self.views, self.space.view, "table view")
        self.table.chosen.connect(self.passing(self._select))
        self.volcano.picked.connect(self.passing(self._select))
        self.tests.chosen.connect(self.passing(lambda e, n: self._select(e, self._order[n])))
        self.swap = self.button("⇄", "Compare the groups the other way round", self._swap)
        self.update_ = self.button("Update", "Read what was cancelled, or failed", self._update)
        save = self.menu_button(
            "Save",
            {
                "Table, a row for each ion…": partial(self.save_table, "long"),
                "Table of means, a column for each ion…": partial(self.save_table, "wide"),
                "Tests of the groups…": partial(self.save_table, "groups"),
                "Every pixel, as AnnData…": self.save_pixels,
            },
        )
        #: What the tables were last filled from, and the ion in each row of the tests.
        self._filled: object = None
        self._order: list[int] = []
        link.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        self.fill(
            parts.row((self.listed, 1), "in", (self.roi, 1)),
            (self.views, 1),
            parts.row((self.verdict, 1), self.swap),
            parts.row((self.summary, 1), self.update_, save),
        )

    def watched(self, exploration: Exploration) -> object:
        document, results = exploration.document, exploration.results
        if self.isVisible():
            results.want(TABLE)
            results.want(DOTS)
        found = (
            results.get(TABLE),
            results.get(DOTS),
            results.is_busy(TABLE),
            self._names(exploration),
        )
        groups = list(document.ordered_groups(exploration.image.sections).items())
        return (
            found,
            groups,
            document.window,
            self.lacking(exploration),
            bool(exploration.listed_ions()),
        )

    def refresh(self, exploration: Exploration) -> None:
        (names, roi), results = self._names(exploration), exploration.results
        parts.set_choices(self.roi, names, names.index(roi))
        measured, groups = (
            results.get(TABLE),
            exploration.document.ordered_groups(exploration.image.sections),
        )
        if (filled := (measured, roi, list(groups.items()))) != self._filled:
            self._filled = filled
            self._show_table(measured, roi)
            self._show_tests(measured, roi, groups)
        self._show_dots(results.get(DOTS), roi, groups)
        windows = [ion.window for ion in measured.ions] if measured and self._order else []
        window = exploration.document.window
        self.volcano.mark(windows.index(window) if window in windows else None)
        has_ions, is_busy = bool(exploration.listed_ions()), results.is_busy(TABLE)
        self.update_.native.setVisible(has_ions and measured is None and not is_busy)
        if measured is None:
            waiting = "Reading…" if is_busy else "The table is out of date."
            self.summary.setText(waiting if has_ions else self.lacking(exploration))
        else:
            self.summary.setText(f"{len(measured.ions):,} ions; {measured.table.attrs['quantity']}")

    def forget(self) -> None:
        self._filled = None

    def save_table(self, form: Literal["long", "wide", "groups"], exploration: Exploration) -> None:
        ending = {"long": " table.csv", "wide": " means.csv", "groups": " tests.csv"}[form]
        self.save(exploration, ending, _TABLES, exports.measurements(exploration, form))

    def save_pixels(self, exploration: Exploration) -> None:
        self.save(exploration, ".h5ad", "AnnData (*.h5ad)", exports.pixel_table(exploration))

    @staticmethod
    def _names(exploration: Exploration) -> tuple[list[str], str]:
        """Return the ROIs' names, and the chosen one."""
        named, key = (
            listing.roi_names(exploration.document),
            exploration.document.settings.table_roi,
        )
        chosen = (name for name, roi in named.items() if roi is not None and roi.key == key)
        return list(named), next(chosen, next(iter(named)))

    def _show_table(self, measured: Measured | None, roi: str) -> None:
        rows: Any = ()
        if measured is not None:
            own = measured.table[measured.table["roi"] == roi]
            rows = zip(*(own[name].tolist() for name in ("name", "section", "mean")), strict=True)
        self.table.set_rows(list(rows))

    def _show_tests(self, measured: Measured | None, roi: str, groups: dict[str, str]) -> None:
        names, figures, text = list[str](), np.empty((3, 0)), ""
        try:
            if measured is not None:
                table = measuring.compared(measured, groups, roi).table
                names, notes = table["name"].tolist(), table.attrs["notes"]
                figures = table[["log2_fold_change", "p", "q"]].to_numpy().T
                count = f": {int((figures[2] < SIGNIFICANT).sum())} with q < {SIGNIFICANT}"
                text = "{1} over {0}".format(*table.attrs["groups"]) + count * bool(
                    np.isfinite(figures[2]).any()
                )
                text = " ".join([f"{text}.", *(note[0].upper() + note[1:] for note in notes)])
        except MassImageError as error:
            text = str(error) * (len(measured.table["section"].unique()) > 1) if measured else ""
        self._order = np.lexsort((-np.abs(figures[0]), figures[1])).tolist()
        self.tests.set_rows([(names[n], *figures[[0, 2], n].tolist()) for n in self._order])
        self.volcano.show_tests(names, *figures)
        self.verdict.setText(text)
        self.swap.native.setVisible(bool(names))

    def _show_dots(self, measured: Measured | None, roi: str, groups: dict[str, str]) -> None:
        if measured is None:
            self.dots.show_means([], [], np.empty(0), "")
            self.dots_title.setText("Choose an ion to see it in each section.")
            return
        own, (ion,) = (
            measured.table[measured.table["roi"] == roi].set_index("section"),
            measured.ions,
        )
        sections = [*groups, *(name for name in own.index if name not in groups)]
        places = [groups.get(name, "no group" if groups else name) for name in sections]
        quantity = "ratio" if is_ratio(ion.window) else measured.table.attrs["quantity"]
        self.dots.show_means(sections, places, own["mean"][sections].to_numpy(), f"mean {quantity}")
        self.dots_title.setText(ion.name)

    @staticmethod
    def _select(exploration: Exploration, row: int) -> None:
        if (measured := exploration.results.get(TABLE)) is not None:
            ions.select_listed(exploration, measured.ions[row % len(measured.ions)])

    def _on_roi(self, exploration: Exploration) -> None:
        roi = list(listing.roi_names(exploration.document).values())[self.roi.value]
        exploration.set(table_roi=roi and roi.key)

    @staticmethod
    def _swap(exploration: Exploration) -> None:
        groups = exploration.document.ordered_groups(exploration.image.sections).values()
        for second in list(dict.fromkeys(groups))[1:2]:
            exploration.edit(reference_group=second)

    @staticmethod
    def _update(exploration: Exploration) -> None:
        exploration.results.request(TABLE)

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            for plot in (self.dots, self.volcano):
                theme.paint_axes(plot, theme.Palette.of(self.link.viewer))
