"""The table of peaks, matched against a mass list."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QApplication

from napari_mspix import analysis
from napari_mspix.analysis.peaks import detection
from napari_mspix.engine.image import Selection
from napari_mspix.exports import pictures, spreadsheets
from napari_mspix.formats.shared import writing
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.table_view import Column, Table


class PeaksPanel(parts.Pane):
    aspects = ("peaks",)

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.snr = parts.number(5.0, 0.5, 1e4, 0.5, "The least signal to noise of a peak")
        self.search = self.button("Find peaks", "", lambda e: e.find_peaks(snr=self.snr.value))
        self.share = parts.number(0.0, 0, 100, 0.5, "The smallest share of pixels that have a peak")
        self.share.native.setSuffix(" %")
        self.share.changed.connect(self.action(lambda e: e.set_min_share(self.share.value / 100)))
        self.filter = widgets.LineEdit(tooltip="Part of a name or an m/z, a range, or a formula")
        self.filter.native.setPlaceholderText("Filter: name, 760.5 or 700-800")
        self.filter.native.setClearButtonEnabled(True)
        self.filter.changed.connect(self.action(self._filter))
        self.ppm = parts.number(20.0, 0, 1e5, 0.5, "For rows that give no tolerance of their own")
        self.ppm.native.setSuffix(" ppm")
        self.ppm.changed.connect(self.action(lambda e: e.match(e.mass_list, self.ppm.value)))
        lists = self.menu_button(
            "Mass list",
            {"Open CSV or xlsx…": self._open_list, "Paste cells": self.paste, "Clear": self._clear},
        )
        save = self.menu_button(
            "Save",
            {
                "Peak table as CSV…": self.save_table,
                "Peak-integrated mspix…": self.save_integrated,
                "All ion images as OME-TIFF…": self.save_images,
            },
        )
        self.table = Table(
            *(Column("m/z", ".4f"), Column("Strength", ".3g"), Column("S/N", ",.0f")),
            *(Column("Name"), Column("ppm", "+.1f"), Column("Pixels", ".0%")),
            sortable=True,
        )
        self.table.chosen.connect(self.passing(lambda e, row: e.select_at(e.peaks[row].window)))
        self.summary = parts.note()
        self.fill(
            parts.row("S/N", (self.snr, 1), self.search),
            parts.row("In at least", (self.share, 1), "of the pixels"),
            parts.row(lists, "±", (self.ppm, 1)),
            self.filter,
            (self.table, 1),
            parts.row((self.summary, 1), save),
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        self.table.set_title(0, exploration.image.axis.label)
        self.table.set_rows(self._rows(exploration))
        has_shares = any(peak.share is not None for peak in exploration.found_peaks[:1])
        self.share.value, self.share.enabled = 100 * exploration.min_share, has_shares
        # The dock is narrow, so columns that would be empty, or say the same, give way.
        named = bool(exploration.mass_list)
        self.table.show_columns([0, 1, *[5] * has_shares, *([3, 4] if named else [2])])
        self._filter(exploration)

    def _filter(self, exploration: Exploration) -> None:
        self.table.set_filter(_row_filter(self.filter.value))
        shown, total = len(self.table.rows), len(exploration.peaks)
        summary = f"{total:,} peaks" if shown == total else f"{shown:,} of {total:,} peaks"
        if exploration.mass_list:
            summary += (
                f"; {len(exploration.matches):,} of {len(exploration.mass_list):,} rows match"
            )
        self.summary.setText(summary)

    def paste(self, exploration: Exploration) -> None:
        clipboard = QApplication.clipboard()
        targets = analysis.parse_mass_list(clipboard.text() if clipboard else "")
        exploration.match(targets, self.ppm.value)

    def save_table(self, exploration: Exploration) -> None:
        header = [exploration.image.axis.label, "area", "S/N", "name", "error (ppm)", "low", "high"]
        header += ["strength", "share of pixels"]
        rows = [
            (
                peak.mz,
                peak.area,
                *row[2:5],
                peak.window.low,
                peak.window.high,
                peak.strength,
                peak.share,
            )
            for row, peak in zip(self._rows(exploration), exploration.peaks, strict=True)
        ]
        if path := parts.ask_save_path(self, exploration, " peaks.csv", "CSV (*.csv)"):
            spreadsheets.save_table(header, rows, path, overwrite=True)

    def save_integrated(self, exploration: Exploration) -> None:
        windows = strongest(exploration)
        if path := parts.ask_save_path(self, exploration, " peaks.mspix", "mspix (*.mspix)"):
            exploration.save(path, partial(writing.write, exploration.image, path, peaks=windows))

    def save_images(self, exploration: Exploration) -> None:
        image, windows = exploration.image, strongest(exploration)
        names = [exploration.name_of(w) or f"{image.axis.label} {w}" for w in windows]
        if path := parts.ask_save_path(self, exploration, " ions.ome.tif", "OME-TIFF (*.ome.tif)"):
            stack = image.ion_images(windows, normalize=exploration.normalize)
            save = partial(pictures.save_image, stack, path, image.pixel_size_um, names=names)
            exploration.save(path, save)

    @staticmethod
    def _rows(exploration: Exploration) -> list[tuple[Any, ...]]:
        matches: dict[analysis.Peak, list[analysis.Match]] = {}
        for match in sorted(exploration.matches, key=lambda match: abs(match.error_ppm)):
            matches.setdefault(match.peak, []).append(match)
        rows = []
        for peak in exploration.peaks:
            found = matches.get(peak, [])
            names, error = (
                "; ".join(m.target.label for m in found),
                found[0].error_ppm if found else None,
            )
            rows.append(
                (
                    peak.mz,
                    peak.strength,
                    peak.snr if peak.snr < math.inf else None,
                    names,
                    error,
                    peak.share,
                )
            )
        return rows

    def _open_list(self, exploration: Exploration) -> None:
        if path := parts.ask_open_path(self, exploration, "Mass lists (*.csv *.tsv *.txt *.xlsx)"):
            show = lambda targets: exploration.match(targets, self.ppm.value)  # noqa: E731
            exploration.run(
                "list", f"Reading {path.name}", lambda _: analysis.read_mass_list(path), show
            )

    def _clear(self, exploration: Exploration) -> None:
        exploration.match([], self.ppm.value)


def _row_filter(text: str) -> Callable[[Sequence[Any]], bool]:
    """Return what keeps the rows whose name has a text, or whose m/z begins with it or is near."""
    text, window = text.strip(), None
    with contextlib.suppress(MassImageError):
        target = analysis.parse_mz(text)
        if target.has_tolerance or target.formula:
            window = target.window(ppm=20)
    start = text.replace(",", ".")
    return lambda row: (
        text.casefold() in row[3].casefold()
        or f"{row[0]:.4f}".startswith(start)
        or (window is not None and row[0] in window)
    )


def strongest(exploration: Exploration, count: int | None = None) -> list[Selection]:
    """Return the windows of the strongest peaks, or of all, in ascending order."""
    if not exploration.peaks:
        raise MassImageError("There are no peaks yet; find some under Peaks and mass lists.")
    chosen = detection.strongest(exploration.peaks, count)
    return analysis.peak_selections(exploration.image, sorted(chosen, key=lambda peak: peak.mz))
