"""The ROI table, and the comparison of its groups."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QTabWidget

from napari_mspix.analysis.statistics.roi_tables import WHOLE
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.results.group_plots import SIGNIFICANT, DotPlot, VolcanoPlot
from napari_mspix.plugin.widgets.panels.step_form import capital
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import ions, measuring
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.measuring import DOTS, TABLE, Measured

_IN_EACH = "Draw this ROI on each section, select those under Regions, and press Join."
_PICKED = "If you picked these ions after seeing the images, q is too low: tick all peaks."


class _MeasuredPanel(Pane):
    """Shows the table for one ROI. The table is read only while it can be seen."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.roi = parts.choice(tooltip="The ROI to show; files have them all", letters=8)
        self.roi.changed.connect(self.action(self._on_roi))
        self.update_ = self.button(
            "Update", "Read what was cancelled, or failed", lambda e: e.results.request(TABLE)
        )
        self.summary = parts.note()
        self._filled: object = None

    def show_table(self, measured: Measured | None, roi: str, groups: dict[str, str]) -> None:
        """Show the table of one ROI; None while there is none."""

    def watched(self, exploration: Exploration) -> object:
        results = exploration.results
        results.want(TABLE)
        found = results.get(TABLE), results.is_busy(TABLE), self._names(exploration)
        return found, list(self._groups(exploration).items()), exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        (names, roi), results = self._names(exploration), exploration.results
        parts.set_choices(self.roi, names, names.index(roi))
        measured, groups = results.get(TABLE), self._groups(exploration)
        if (filled := (measured, roi, list(groups.items()))) != self._filled:
            self._filled = filled
            self.show_table(measured, roi, groups)
        has_ions, is_busy = bool(exploration.listing.ions()), results.is_busy(TABLE)
        self.update_.native.setVisible(has_ions and measured is None and not is_busy)
        if measured is None:
            waiting = "Reading…" if is_busy else "The table is out of date."
            self.summary.setText(waiting if has_ions else "No ion is ticked.")
        else:
            self.summary.setText(f"Mean {measured.table.attrs['quantity']}")

    def forget(self) -> None:
        self._filled = None

    @staticmethod
    def _groups(exploration: Exploration) -> dict[str, str]:
        return exploration.document.ordered_groups(exploration.image.sections)

    @staticmethod
    def _names(exploration: Exploration) -> tuple[list[str], str]:
        """Return the ROIs' names, and the chosen one."""
        named, key = (
            measuring.roi_names(exploration.document),
            exploration.document.settings.table_roi,
        )
        chosen = (name for name, roi in named.items() if roi is not None and roi.key == key)
        return list(named), next(chosen, next(iter(named)))

    @staticmethod
    def _ion(exploration: Exploration, row: int) -> Any:
        listed = exploration.results.get(TABLE).ions
        return listed[row % len(listed)]

    def _select(self, exploration: Exploration, row: int) -> None:
        if exploration.results.get(TABLE) is not None:
            ions.select_listed(exploration, self._ion(exploration, row))

    def _on_roi(self, exploration: Exploration) -> None:
        roi = list(measuring.roi_names(exploration.document).values())[self.roi.value]
        exploration.set(table_roi=roi and roi.key)


class TablePanel(_MeasuredPanel):
    title = "Table"
    hint = (
        "Each ticked ion's mean in each section. The saved table has every ROI, with sums and SDs."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.table = TableView(
            Column("Ion"), Column("Section"), Column("Mean", ".4g"), sortable=True
        )
        self.table.remember_sorting(self.space.view, "table")
        self.table.chosen.connect(self.passing(self._select))
        self.ion_menu(self.table, lambda e, row: self._ion(e, row).window)
        self.save_table = self.menu_button(
            "Save table",
            {
                "A row for each ion…": partial(saving.table, self),
                "Only the means, a column for each ion…": partial(saving.means, self),
            },
        )
        self.fill(
            parts.row("In", (self.roi, 1)),
            (self.table, 1),
            parts.row((self.summary, 1), self.update_, self.save_table),
        )

    def show_table(self, measured: Measured | None, roi: str, groups: dict[str, str]) -> None:
        rows: Any = ()
        if measured is not None:
            own = measured.table[measured.table["roi"] == roi]
            rows = zip(*(own[name].tolist() for name in ("name", "section", "mean")), strict=True)
        self.table.set_rows(list(rows))


class TestsPanel(_MeasuredPanel):
    title = "Group test"
    hint = (
        "A moderated t-test, in which each section counts once. An ion differs if q < 0.05. "
        "Click a row or a point to see its image."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.tests = TableView(
            Column("Ion"),
            Column("log₂ fold", "+.2f"),
            Column("p", ".2g"),
            Column("q", ".2g"),
            sortable=True,
        )
        self.tests.remember_sorting(self.space.view, "tests")
        self.dots, self.volcano, self.views = DotPlot(), VolcanoPlot(), QTabWidget()
        self.dots_title, self.verdict = parts.note(wrap=False), parts.note()
        dots = parts.column(self.dots_title, (self.dots, 1))
        for title, page in (("Table", self.tests), ("Volcano", self.volcano), ("This ion", dots)):
            self.views.addTab(page, title)
        parts.remember_page(self.views, self.space.view, "tests view")
        self.volcano.picked.connect(self.passing(self._select))
        self.tests.chosen.connect(self.passing(lambda e, n: self._select(e, self._order[n])))
        self.ion_menu(self.tests, lambda e, n: self._ion(e, self._order[n]).window)
        self.swap = self.button("Swap", "Compare the groups the other way round", self._swap)
        self.save_tests = self.button(
            "Save…", "The tests in every ROI", partial(saving.tests, self)
        )
        #: The ion in each row of the tests.
        self._order: list[int] = []
        link.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        self.fill(
            parts.row("In", (self.roi, 1), self.swap),
            self.verdict,
            (parts.yielding(self.views), 1),
            parts.row((self.summary, 1), self.update_, self.save_tests),
        )

    def watched(self, exploration: Exploration) -> object:
        exploration.results.want(DOTS)
        return (
            super().watched(exploration),
            exploration.results.get(DOTS),
            exploration.document.window,
        )

    def refresh(self, exploration: Exploration) -> None:
        super().refresh(exploration)
        results, window = exploration.results, exploration.document.window
        self._show_dots(results.get(DOTS), self._names(exploration)[1], self._groups(exploration))
        measured = results.get(TABLE)
        windows = [ion.window for ion in measured.ions] if measured and self._order else []
        self.volcano.mark(windows.index(window) if window in windows else None)

    def show_table(self, measured: Measured | None, roi: str, groups: dict[str, str]) -> None:
        names, figures, text = list[str](), np.empty((3, 0)), ""
        try:
            if measured is not None:
                table = measuring.compared(measured, groups, roi).table
                names, notes = table["name"].tolist(), table.attrs["notes"]
                figures = table[["log2_fold_change", "p", "q"]].to_numpy().T
                text, q = "{1} over {0}".format(*table.attrs["groups"]), figures[2]
                if tested := int(np.isfinite(q).sum()):
                    text += f": {(q < SIGNIFICANT).sum():,} of {tested:,} with q < {SIGNIFICANT}"
                    own = measured.table[measured.table["roi"] == roi].dropna(subset="mean")
                    present = [groups.get(name) for name in set(own["section"])]
                    first, second = map(present.count, table.attrs["groups"])
                    text += f". The groups have {second} and {first} sections"
                if not tested and roi != WHOLE:
                    notes = [*notes, _IN_EACH]
                if tested and self._are_picked():
                    notes = [*notes, _PICKED]
                text = " ".join([f"{text}.", *map(capital, notes)])
        except MassImageError as error:
            text = str(error)
        self._order = np.lexsort((-np.abs(figures[0]), figures[1])).tolist()
        self.tests.set_rows([(names[n], *figures[:, n].tolist()) for n in self._order])
        self.volcano.show_tests(names, *figures)
        self.verdict.setText(text)
        self.swap.enabled = self.save_tests.enabled = bool(names)

    def _are_picked(self) -> bool:
        current = self.space.current
        return current is not None and current.listing.source in ("kept", "ticks")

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

    def _swap(self, exploration: Exploration) -> None:
        for second in list(dict.fromkeys(self._groups(exploration).values()))[1:2]:
            exploration.edit(reference_group=second)

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            for plot in (self.dots, self.volcano):
                theme.paint_axes(plot, theme.Palette.of(self.link.viewer))
