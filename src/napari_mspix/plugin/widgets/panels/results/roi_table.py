"""The ROI table, and what the panels that show it share."""

from functools import partial
from typing import Any

from napari_mspix.model.mz.combination import line_of
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.results.cautions import Cautions
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import ions, measuring
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.group_tests import GroupTest
from napari_mspix.session.measuring import TABLE, Measured


class MeasuredPanel(Pane):
    """Shows the table for one ROI. The table is read only while it can be seen."""

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.roi = parts.choice(tooltip="The ROI to show; files have them all", letters=8)
        self.roi.changed.connect(self.action(self._on_roi))
        self.update_ = self.button(
            "Update", "Read what was cancelled, or failed", lambda e: e.results.request(TABLE)
        )
        self.summary, self.cautions = parts.note(), Cautions(self)
        self._filled: object = None

    def show_table(self, measured: Measured | None, test: GroupTest) -> None:
        """Show the table of one ROI; None while there is none."""

    def watched(self, exploration: Exploration) -> object:
        results = exploration.results
        results.want(TABLE)
        found = (
            results.get(TABLE),
            results.is_busy(TABLE),
            list(measuring.roi_names(exploration.document)),
        )
        return found, self._asked(exploration), exploration.listing

    def refresh(self, exploration: Exploration) -> None:
        names, results, test = (
            list(measuring.roi_names(exploration.document)),
            exploration.results,
            exploration.test,
        )
        parts.set_choices(self.roi, names, names.index(test.roi))
        if (filled := (measured := results.get(TABLE), self._asked(exploration))) != self._filled:
            self._filled = filled
            self.show_table(measured, test)
        has_ions, is_busy = bool(exploration.listing.ions()), results.is_busy(TABLE)
        self.update_.native.setVisible(has_ions and measured is None and not is_busy)
        if measured is None:
            waiting = "Reading…" if is_busy else "The table is out of date."
            self.summary.setText(waiting if has_ions else "No ion is ticked.")
        else:
            kinds = (line_of(ion.window) for ion in measured.figures.ions)
            each = (line.unit if line else measured.figures.attrs["quantity"] for line in kinds)
            self.summary.setText(f"Mean {', or '.join(dict.fromkeys(each))}")

    def forget(self) -> None:
        self._filled = None

    @staticmethod
    def _asked(exploration: Exploration) -> object:
        """Return all that is done with the table. Dicts in another order would be equal."""
        return (test := exploration.test), list(test.groups), exploration.document.settings.pair

    @staticmethod
    def _ion(exploration: Exploration, row: int) -> Any:
        listed = exploration.results.get(TABLE).ions
        return listed[row % len(listed)]

    def _select(self, exploration: Exploration, row: int) -> None:
        if exploration.results.get(TABLE) is not None:
            ions.select_listed(exploration, self._ion(exploration, row))

    def _on_roi(self, exploration: Exploration) -> None:
        roi = list(measuring.roi_names(exploration.document).values())[self.roi.value]
        exploration.set(table_roi=roi.key if roi else "")


class TablePanel(MeasuredPanel):
    title = "Table"
    hint = (
        "Each ticked ion's mean in each section. The saved table has every ROI, with sums and SDs."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.table = TableView(
            Column("Ion"),
            Column("Section"),
            Column("Mean", ".4g"),
            Column("Unit"),
            Column("Status"),
            sortable=True,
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
            self.cautions,
            (self.table, 1),
            parts.row((self.summary, 1), self.update_, self.save_table),
        )

    def show_table(self, measured: Measured | None, test: GroupTest) -> None:
        rows: Any = ()
        names = ["name", "section", "mean"]
        if measured is not None:
            own = measured.figures.table(empty_rows=False, only=[test.roi])
            names += ["unit", "status"] * ("status" in own)
            rows = zip(*(own[name].tolist() for name in names), strict=True)
        self.table.show_columns(range(len(names)))
        self.table.set_rows(list(rows))
        self.cautions.show_notes(measured.figures.attrs["notes"] if measured else ())
