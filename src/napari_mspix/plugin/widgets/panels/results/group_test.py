"""The test of the groups, or of two ROIs in the same sections."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from magicgui import widgets
from qtpy.QtWidgets import QTabWidget

from napari_mspix.analysis.statistics.groups import tested_means
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.combination import is_ratio, line_of
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.panels.results.group_plots import DotPlot, VolcanoPlot
from napari_mspix.plugin.widgets.panels.results.roi_table import MeasuredPanel
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import measuring
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.group_tests import SCALED_IONS, GroupTest, pair_of, verdict
from napari_mspix.session.measuring import CHECK, DOTS, TABLE, Measured

_IN_EACH = "draw this ROI on each section, select those under Regions, and press Join."
_PICKED = "if you picked these ions after seeing the images, q is too low: tick all peaks."
_GROUPS = "between groups"
_Q_ANY = 4


class TestsPanel(MeasuredPanel):
    title = "Group test"
    hint = (
        "A moderated t-test, in which each subject counts once. An ion differs if q < 0.05. "
        "Click a row or a point to see its image."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        columns = Column("Ion"), Column("log₂ fold", "+.2f"), Column("p", ".2g"), Column("q", ".2g")
        self.tests = TableView(*columns, Column("q, any", ".2g"), sortable=True)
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
        tooltip = "Test the groups or, paired, this ROI against another in the same sections"
        self.against = parts.choice(tooltip=tooltip, letters=10)
        self.against.changed.connect(self.action(self._on_against))
        self.pair = parts.choice(tooltip="The two groups to show; files have all pairs", letters=10)
        self.pair.changed.connect(self.action(lambda e: e.set(pair=self.pair.value)))
        tooltip = (
            "Take out what all of a section's ions share, such as its sensitivity. It presumes "
            f"that most do not change, and starts ticked for {SCALED_IONS} ions or more"
        )
        self.scale = widgets.CheckBox(text="Scale by median", tooltip=tooltip)
        self.scale.changed.connect(
            self.action(lambda e: e.set(scale="median" if self.scale.value else "none"))
        )
        self.swap = self.button("Swap", "Compare them the other way round", self._swap)
        self.save_tests = self.button(
            "Save…", "The tests in every ROI", partial(saving.tests, self)
        )
        #: The ion in each row of the tests, and the tests themselves.
        self._order: list[int] = []
        self._tests: DataFrame | None = None
        link.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        self.fill(
            parts.row("In", (self.roi, 1), (self.against, 1), self.swap),
            self.pair,
            self.verdict,
            self.cautions,
            (parts.yielding(self.views), 1),
            parts.row(self.scale, (self.summary, 1), self.update_, self.save_tests),
        )

    def watched(self, exploration: Exploration) -> object:
        (results := exploration.results).want(DOTS)
        return super().watched(exploration), results.get(DOTS), exploration.document.window

    def refresh(self, exploration: Exploration) -> None:
        super().refresh(exploration)
        results, window, test = exploration.results, exploration.document.window, exploration.test
        others = self._others(exploration)
        chosen = list(others).index(test.against) + 1 if test.against else 0
        parts.set_choices(self.against, [_GROUPS, *(f"against {name}" for name in others)], chosen)
        pairs = [
            f"{b} over {a}"
            for a, b in itertools.combinations(dict.fromkeys(test.groups.values()), 2)
        ]
        parts.set_choices(self.pair, pairs, exploration.document.settings.pair % max(len(pairs), 1))
        self.pair.native.setVisible(len(pairs) > 1)
        self.scale.value = test.scale is not None
        self._show_dots(results.get(DOTS), test)
        measured = results.get(TABLE)
        windows = [ion.window for ion in measured.ions] if measured and self._order else []
        self.volcano.mark(number := windows.index(window) if window in windows else None)
        rows = [] if number is None else [self._order.index(number)]
        if len(selected := self.tests.selected()) < 2 and selected != rows:
            self.tests.select(rows)

    def show_table(self, measured: Measured | None, test: GroupTest) -> None:
        names, figures, text, notes = list[str](), np.empty((4, 0)), "", list[str]()
        self._tests, current = None, self.space.current
        try:
            if measured is not None and current is not None:
                self._tests = test.run(measured)
                table = pair_of(self._tests, current.document.settings.pair)
                names, text = table["name"].tolist(), verdict(table)
                figures = (
                    table.reindex(columns=["log2_fold_change", "p", "q", "q_any"]).to_numpy().T
                )
                notes = [
                    *table.attrs["notes"],
                    *self._advice(current, test, np.isfinite(figures[2]).any()),
                ]
        except MassImageError as error:
            text = str(error)
        self._order = np.lexsort((-np.abs(figures[0]), figures[1])).tolist()
        self.tests.set_rows([(names[n], *figures[:, n].tolist()) for n in self._order])
        self.tests.show_columns(range(_Q_ANY + np.isfinite(figures[3]).any()))
        self.volcano.show_tests(names, *figures[:3])
        self.verdict.setText(text)
        self.cautions.show_notes(notes)
        self.swap.enabled = self.save_tests.enabled = bool(names)

    def _advice(self, exploration: Exploration, test: GroupTest, is_tested: bool) -> list[str]:
        checked, tests = exploration.results.get(CHECK), self._tests
        advice: list[str] = [] if checked is None else list(checked.attrs["notes"])
        if is_tested:
            return advice + [_PICKED] * (exploration.listing.source in ("kept", "ticks"))
        present = (
            {}
            if tests is None
            else {row[0] for rows in tests.attrs["samples"].values() for row in rows}
        )
        is_drawn = test.roi != next(iter(measuring.roi_names(exploration.document)))
        return advice + [_IN_EACH] * (is_drawn and len(present) < len(exploration.image.sections))

    def _show_dots(self, measured: Measured | None, test: GroupTest) -> None:
        if measured is None:
            self.dots.show_means([], [], np.empty(0), "")
            self.dots_title.setText("Choose an ion to see it in each section.")
            return
        (ion,), tests = measured.figures.ions, self._tests
        quantity = "ratio" if is_ratio(ion.window) else f"mean {measured.figures.attrs['quantity']}"
        quantity = line.unit if (line := line_of(ion.window)) else quantity
        if tests is None or not len(tests):
            own = measured.figures.table(only=[test.roi])
            places = [
                test.groups.get(name, "no group" if test.groups else name)
                for name in own["section"]
            ]
            self.dots.show_means(own["section"].tolist(), places, own["mean"].to_numpy(), quantity)
        else:
            rows = tested_means(measured.table, tests, tests["roi"].iloc[0])
            own = rows.groupby(["group", "subject"], sort=False)["mean"].mean().reset_index()
            own = own.sort_values(
                "group", key=lambda names: names.map(tests.attrs["groups"].index), kind="stable"
            )
            quantity += ", scaled" * bool(test.scale and not is_ratio(ion.window))
            self.dots.show_means(
                own["subject"].tolist(), own["group"].tolist(), own["mean"].to_numpy(), quantity
            )
        self.dots_title.setText(ion.name)

    @staticmethod
    def _others(exploration: Exploration) -> dict[str, str]:
        """Return the keys of the ROIs that the chosen one can be tested against, by name."""
        named, chosen = measuring.roi_names(exploration.document), exploration.test.roi
        is_drawn = chosen != next(iter(named))  # the first holds all the others
        return {
            name: roi.key
            for name, roi in list(named.items())[1:]
            if roi and name != chosen and is_drawn
        }

    def _on_against(self, exploration: Exploration) -> None:
        exploration.set(against=[None, *self._others(exploration).values()][self.against.value])

    def _swap(self, exploration: Exploration) -> None:
        settings, test = exploration.document.settings, exploration.test
        if test.against:
            roi = measuring.roi_names(exploration.document)[test.roi]
            exploration.set(table_roi=settings.against, against=roi and roi.key)
            return
        names = list(dict.fromkeys(test.groups.values()))
        if pairs := list(itertools.combinations(names, 2)):
            first, second = pairs[settings.pair % len(pairs)]
            document = replace(exploration.document, reference_group=second)
            after = list(
                dict.fromkeys(document.ordered_groups(exploration.image.sections).values())
            )
            exploration.change(document.with_settings(pair=after.index(first) - 1))

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            for plot in (self.dots, self.volcano):
                theme.paint_axes(plot, theme.Palette.of(self.link.viewer))
