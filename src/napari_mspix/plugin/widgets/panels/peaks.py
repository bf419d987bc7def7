"""The table of peaks, matched against a mass list."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QApplication

from napari_mspix.analysis.mass_lists.list_files import ListLayout, ListOrigin
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.host import cause_first
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.list_columns import ColumnsDialog
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import exports, ions, lists, tasks
from napari_mspix.session.exploration import Exploration


class PeaksPanel(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.snr = parts.number(5.0, 0.5, 1e4, 0.5, "The least signal to noise of a peak")
        self.bound(self.snr, "snr")
        self.share = parts.number(0.0, 0, 100, 0.5, "The smallest share of pixels that have a peak")
        self.bound(self.share, "min_percent").native.setSuffix(" %")
        self.filter = widgets.LineEdit(tooltip="Part of a name or an m/z, a range, or a formula")
        self.filter.native.setPlaceholderText("Filter: name, 760.5 or 700-800")
        self.bound(self.filter, "peak_filter").native.setClearButtonEnabled(True)
        self.ppm = parts.number(20.0, 0, 1e5, 0.5, "For rows that give no tolerance of their own")
        self.bound(self.ppm, "match_ppm").native.setSuffix(" ppm")
        menu = self.menu_button(
            "Mass list",
            {
                "Open…": self.open_list,
                "Paste cells": self.paste,
                "Columns…": self.change_columns,
                "Clear": lists.clear,
            },
        )
        save = self.menu_button(
            "Save",
            {
                "Peak table as CSV…": self.save_table,
                "Peak-integrated mspix…": self.save_integrated,
                "All ion images as OME-TIFF…": self.save_images,
            },
        )
        self.table = TableView(
            *(Column("m/z", ".4f"), Column("Strength", ".3g"), Column("S/N", ",.0f")),
            *(Column("Name"), Column("ppm", "+.1f"), Column("Pixels", ".0%")),
            sortable=True,
        )
        self.table.remember_sorting(self.space.view, "peaks")
        self.table.chosen.connect(self.passing(lambda e, n: ions.select_at(e, e.peaks[n].window)))
        self.without_isotopes = widgets.CheckBox(
            text="No isotopes", tooltip="Leave ¹³C peaks out of this table and of the analyses"
        )
        self.bound(self.without_isotopes, "without_isotopes")
        self.summary, self.columns = parts.note(), parts.note()
        self.columns.setToolTip("What the list's columns were taken for; see Mass list > Columns")
        self.fill(
            parts.row("S/N", (self.snr, 1), "Pixels", (self.share, 1)),
            parts.row(menu, "±", (self.ppm, 1)),
            self.columns,
            parts.row((self.filter, 1), self.without_isotopes),
            (self.table, 1),
            parts.row((self.summary, 1), save),
        )

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.space.post(self.follow)

    def watched(self, exploration: Exploration) -> object:
        document, is_known = exploration.document, exploration.usable_peaks is not None
        isotopes = exploration.results.get(tasks.ISOTOPES), self.isVisible()
        found = exploration.peaks, exploration.matches, is_known, isotopes
        chosen = document.settings.peak_filter, document.settings.match_ppm
        return found, document.mass_list, document.list_layout, chosen, exploration.image

    def refresh(self, exploration: Exploration) -> None:
        listed, settings = exploration.document.mass_list, exploration.document.settings
        layout = exploration.document.list_layout
        self.columns.setText(f"Read: {layout}")
        self.columns.setHidden(layout is None)
        self.table.set_title(0, exploration.image.axis.label)
        if self.isVisible() and exploration.peaks:  # it takes a pass over the file
            exploration.results.want(tasks.ISOTOPES)
        rows = exports.peak_rows(exploration)
        self.table.set_rows([(*row[:3], row[3] or row[6], *row[4:6]) for row in rows])
        known = exploration.vocabulary
        self.table.set_filter(_row_filter(settings.peak_filter, settings.match_ppm, known))
        has_shares = any(peak.share is not None for peak in exploration.found_peaks[:1])
        self.share.enabled = has_shares
        # The dock is narrow, so columns that would be empty, or say the same, give way.
        plain = [0, 3, 1, 2] if any(row[6] for row in rows) else [0, 1, 2]
        columns = [0, 3, 4, 1] if listed or exploration.matches else plain
        self.table.show_columns([*columns, *[5] * has_shares])
        shown, total = len(self.table.rows), len(exploration.peaks)
        summary = f"{total:,} peaks" if shown == total else f"{shown:,} of {total:,} peaks"
        if listed:
            hits = set(exploration.hit_targets)
            count = sum(match.target not in hits for match in exploration.matches)
            summary += f"; {count:,} of {len(listed):,} rows match"
        is_known = exploration.usable_peaks is not None
        self.summary.setText(summary if is_known else "The peaks are not found yet.")

    def paste(self, exploration: Exploration) -> None:
        clipboard = QApplication.clipboard()
        self._load(exploration, ListOrigin(text=clipboard.text() if clipboard else ""))

    def open_list(self, exploration: Exploration) -> None:
        kinds = "Mass lists (*.csv *.tsv *.txt *.xlsx *.mir)"
        if path := parts.ask_open_path(self, exploration.image.path, kinds):
            self._load(exploration, ListOrigin(path))

    def change_columns(self, exploration: Exploration) -> None:
        origin, layout = exploration.document.list_origin, exploration.document.list_layout
        if origin is None or layout is None:
            raise MassImageError("Open or paste a mass list first.")
        self._ask(exploration, origin, layout)

    def _load(self, exploration: Exploration, origin: ListOrigin) -> None:
        def on_refusal(layout: ListLayout, error: MassImageError) -> None:
            self._ask(exploration, origin, layout, cause_first(str(error)))

        lists.load(exploration, origin, on_refusal)

    def _ask(
        self, exploration: Exploration, origin: ListOrigin, layout: ListLayout, problem: str = ""
    ) -> None:
        dialog = ColumnsDialog(origin, layout, problem)
        if dialog.ask() and not exploration.closed:
            self._load(exploration, dialog.origin())

    def save_table(self, exploration: Exploration) -> None:
        self.save(exploration, " peaks.csv", "CSV (*.csv)", exports.peak_table(exploration))

    def save_integrated(self, exploration: Exploration) -> None:
        write = exports.mass_image(exploration, peaks=exploration.peak_windows())
        self.save(exploration, " peaks.mspix", "mspix (*.mspix)", write)

    def save_images(self, exploration: Exploration) -> None:
        write = exports.peak_images(exploration)
        self.save(exploration, " ions.ome.tif", "OME-TIFF (*.ome.tif)", write)


def _row_filter(text: str, ppm: float, known: Vocabulary) -> Callable[[Sequence[Any]], bool]:
    """Return what keeps the rows whose name has a text, or whose m/z begins with it or is near."""
    text, window = text.strip(), None
    with contextlib.suppress(MassImageError):
        window = known.parse(text).window(ppm=ppm)
    start = text.replace(",", ".")
    return lambda row: (
        text.casefold() in row[3].casefold()
        or f"{row[0]:.4f}".startswith(start)
        or (window is not None and row[0] in window)
    )
