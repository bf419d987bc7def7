"""The table of ions, as rows or as thumbnails."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QStackedWidget

from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.window import Window, describe_ends, mobility_range
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.indexing import IndexOffer
from napari_mspix.plugin.widgets.panels.ions import mass_list
from napari_mspix.plugin.widgets.panels.ions.annotation import ask_to_annotate
from napari_mspix.plugin.widgets.panels.ions.gallery import Gallery
from napari_mspix.plugin.widgets.panels.ions.hit_view import show_evidence
from napari_mspix.plugin.widgets.panels.ions.peak_settings import ask_about_peaks
from napari_mspix.plugin.widgets.panels.ions.ticks import kinds_to_tick
from napari_mspix.plugin.widgets.parts import RULE, Entries
from napari_mspix.plugin.widgets.table_view import Column, Keep, TableView
from napari_mspix.session import ion_table, ions, lists, measuring, tasks, tissue
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.ion_table import Row

TICK, COLOR, NAME, MZ, MOBILITY, CCS, PPM, STRENGTH, SNR, SHARE, SIDE = range(11)
_THUMBNAILS = "thumbnails"


class IonsPanel(Pane):
    hint = (
        "Click a row to see its image. Ticked ions go into every table, test and figure. "
        "Right-click a row for more."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.list = self.menu_button("Mass list", self._list_entries)
        self.annotate = self.button(
            "Annotate…",
            "Name the peaks, with a false discovery rate",
            partial(ask_to_annotate, self),
        )
        self.peaks = self.button("Peaks…", "What counts as a peak", partial(ask_about_peaks, self))
        self.tick = self.menu_button("Tick", self._tick_entries)
        self.filter = widgets.LineEdit(tooltip="Part of a name or an m/z, a range, or a formula")
        self.filter.native.setPlaceholderText("Filter: name, 760.5 or 700-800")
        self.bound(self.filter, "peak_filter").native.setClearButtonEnabled(True)
        self.thumbnails = widgets.CheckBox(
            text="Thumbnails", value=self.space.view.get(_THUMBNAILS, False)
        )
        self.thumbnails.changed.connect(self.action(self._on_thumbnails))
        self.table = TableView(
            *(
                Column("✓", "tick"),
                Column("", "color", editable=True),
                Column("Name", editable=True),
            ),
            *(Column("m/z", ".4f"), Column("1/K0", ".3f"), Column("CCS", ".1f")),
            *(Column("ppm", "+z.1f"), Column("Strength", "short")),
            *(Column("S/N", ",.0f"), Column("Pixels", ".0%"), Column("Tissue", "s")),
            sortable=True,
        )
        self.table.remember_sorting(self.space.view, "ions")
        self.table.chosen.connect(self.passing(lambda e, n: ion_table.choose(e, self._rows[n])))
        self.table.ticking.connect(self.passing(self._tick))
        self.table.edited.connect(self.passing(self._edit))
        self.table.deleting.connect(self.action(self._forget))
        self.table.choices = lambda position, _: self._rows[position].candidates
        self.table.set_tips(self._tip)
        self._rows: list[Row] = []
        self._places: dict[object, int] = {}
        self._filled: object = None
        self.gallery, self._views = Gallery(link, self.table, lambda: self._rows), QStackedWidget()
        for view in (self.table, self.gallery):
            self._views.addWidget(view)
        self.context_menu(self.table, self._row_entries)
        self.context_menu(self.gallery.list, self._row_entries)
        self._views.setCurrentIndex(self.thumbnails.value)
        self.summary, self.offer = parts.note(wrap=False), IndexOffer(link)
        self.evidence = self.button(
            "Evidence…",
            "The candidates for this peak, with their isotope images",
            partial(show_evidence, self),
        )
        last = parts.row((self.summary, 1), self.evidence, self.offer)
        last.setFixedHeight(24)
        self.fill(
            parts.row((self.list, 1), (self.annotate, 1), (self.peaks, 1), (self.tick, 1)),
            parts.row((self.filter, 1), self.thumbnails),
            (self._views, 1),
            last,
        )

    def watched(self, exploration: Exploration) -> object:
        return self._contents(exploration), exploration.document.window

    def refresh(self, exploration: Exploration) -> None:
        if (contents := self._contents(exploration)) != self._filled:
            selected = {self._rows[n].ion.window for n in self.table.selected()}
            self._filled, self._rows = contents, ion_table.rows_of(exploration)
            self._places = {row.ion.window: n for n, row in list(enumerate(self._rows))[::-1]}
            self._fill_table(exploration)
            if selected != {self._rows[n].ion.window for n in self.table.selected()}:
                self.table.select([n for n, r in enumerate(self._rows) if r.ion.window in selected])
        window = exploration.document.window
        if not any(row.ion.window == window for row in self._selected()):
            self.table.select([self._places[window]] if window in self._places else [])
        self.evidence.native.setVisible(any(row.hits for row in self._selected()[:1]))
        self.gallery.follow()

    def forget(self) -> None:
        self._filled, self._rows, self._places = None, [], {}
        self.table.set_rows([])

    @staticmethod
    def _contents(exploration: Exploration) -> object:
        document, isotopes = exploration.document, exploration.results.get(tasks.ISOTOPES)
        colors = [record.look.color for record in document.kept]
        exploration.results.want(measuring.BACKGROUND)
        are_off = exploration.results.get(measuring.BACKGROUND)
        return exploration.listing, colors, document.settings.peak_filter, isotopes, are_off

    def _fill_table(self, exploration: Exploration) -> None:
        document, listing, cells = exploration.document, exploration.listing, []
        isotopes = exploration.results.get(tasks.ISOTOPES) or {}
        are_off = exploration.results.get(measuring.BACKGROUND) or {}
        colors = {
            r.key: images.hex_color(images.color_table(r.look.color)[-1]) for r in document.kept
        }
        for row in self._rows:
            name, peak = row.ion.name if row.ion.is_named or not row.peak else "", row.peak
            if not name and isotopes and (first := isotopes.get(peak)) is not None:
                name = f"M+{row.mz - first.mz:.0f} of {first.mz:.4f}"
            elif not name and peak and row.ion.window != peak.window:
                name = row.ion.name
            own: tuple[Any, ...] = row.is_ticked, colors.get(row.layer or ""), name, row.mz
            is_own = peak and bool(peak.window.mobility) <= bool(mobility_range(row.ion.window))
            own += (peak.mobility, peak.ccs) if peak and is_own else (None, None)
            snr = peak.snr if peak and peak.snr < math.inf else None
            side = ion_table.side_of(listing, peak, are_off)
            cells.append(
                (*own, row.error_ppm, peak and peak.strength, snr, peak and peak.share, side)
            )
        settings = document.settings
        self.table.set_title(MZ, exploration.image.axis.label)
        self.table.set_rows(
            cells, _row_filter(settings.peak_filter, settings.match_ppm, exploration.vocabulary)
        )
        # The dock is narrow, so columns that would be empty, or say least, give way to the names.
        used = [
            n
            for n in (COLOR, NAME, MOBILITY, CCS, PPM, SNR, SHARE, SIDE)
            if any(c[n] not in (None, "") for c in cells)
        ]
        left_out: tuple[int, ...] = (SNR,) if SIDE in used else ()
        if NAME in used or MOBILITY in used:
            left_out = (SNR, SHARE, *[CCS] * (NAME in used))
        self.table.show_columns([TICK, NAME, MZ, STRENGTH, *(n for n in used if n not in left_out)])
        self.summary.setText(self._summary(exploration))

    def _summary(self, exploration: Exploration) -> str:
        if exploration.usable_peaks is None:
            return "The peaks are not found yet."
        shown, total, document = len(self.table.order), len(self._rows), exploration.document
        text = f"{total:,} rows" if shown == total else f"{shown:,} of {total:,} rows"
        if document.mass_list and exploration.listing.source == "list":
            lacking = sum(row.is_ticked and row.peak is None for row in self._rows)
            text += f"; {lacking:,} of the list without a peak" * bool(lacking)
        if document.annotation and document.annotated is None:
            text = "The steps have changed; annotate again."
        return text

    def _tip(self, position: int) -> str:
        row, current = self._rows[position], self.space.current
        window, peak = row.ion.window, row.peak
        span = describe_ends(window) if isinstance(window, Window) else window
        lines = [row.ion.name] * row.ion.is_named + [f"Summed over {span}"]
        if current is not None and (by := measuring.layer_of(current.document, row.ion)[1]):
            lines[-1] += describe_normalizer(by)
        if peak is not None:
            share = "" if peak.share is None else f", in {peak.share:.0%} of the pixels"
            lines.append(f"S/N {peak.snr:,.0f}{share}")
            if peak.ccs:
                lines.append(f"1/K0 {peak.mobility:.4f}; CCS {peak.ccs:.1f} Å² if singly charged")
        elif isinstance(window, Window):
            lines.append("No peak was found here.")
        lines += [
            f"{hit.label}: FDR {hit.fdr:.0%}, MSM {hit.msm:.2f}"
            + ("" if hit.error_ppm is None else f", {hit.error_ppm:+z.1f} ppm")
            for hit in row.hits[:8]
        ]
        return "\n".join(lines)

    def _selected(self) -> list[Row]:
        return [self._rows[position] for position in self.table.selected()]

    def _list_entries(self, exploration: Exploration) -> Entries:
        document = exploration.document
        return {
            "Open…": partial(mass_list.open_list, self),
            "Paste cells": mass_list.paste,
            "Columns…": mass_list.change_columns if document.list_layout else None,
            "Remove the list": lists.clear if document.mass_list else None,
        }

    def _tick_entries(self, exploration: Exploration) -> Entries:
        selected, shown = self._selected(), [self._rows[n] for n in self.table.order]
        return {
            "None": partial(ion_table.tick_only, rows=()),
            **kinds_to_tick(exploration),
            RULE: None,
            "Only the selected rows": partial(ion_table.tick_only, rows=selected)
            if selected
            else None,
            "Only the rows that the filter leaves": (
                partial(ion_table.tick_only, rows=shown) if len(shown) < len(self._rows) else None
            ),
        }

    def _row_entries(self, exploration: Exploration) -> Entries:
        if not (rows := self._selected()):
            return self._tick_entries(exploration)
        first, position = rows[0], self.table.selected()[0]
        is_ticked, is_single = all(row.is_ticked for row in rows), len(rows) == 1
        names = {name: partial(ion_table.rename, row=first, text=name) for name in first.candidates}
        entries: dict[str, Any] = {
            "Untick" if is_ticked else "Tick": partial(
                ion_table.tick, rows=rows, is_on=not is_ticked
            ),
            "Tick only these": partial(ion_table.tick_only, rows=rows),
            RULE: None,
            "Choose its name": names if is_single else {},
            "Type a name…": partial(self._ask_name, first) if is_single else None,
            "Evidence…": partial(show_evidence, self) if first.hits else None,
            2 * RULE: None,
        }
        if any(row.layer is None for row in rows):
            entries["Keep, in a colour"] = partial(ion_table.keep, rows=rows)
        if first.layer is not None:
            entries["Colour…"] = lambda _: self.table.edit_cell(position, COLOR)
            entries["Change its window…"] = partial(self._ask_window, first)
            entries["Stop keeping"] = self._forget
        is_one_ion = is_single and isinstance(first.ion.window, Window | str)
        normalize = partial(ions.set_normalize, normalize=first.ion.window)  # type: ignore[arg-type]
        entries["Normalise by this ion"] = normalize if is_one_ion else None
        if any((exploration.results.get(measuring.BACKGROUND) or {}).values()):
            entries["Leave out the peaks off the tissue"] = partial(
                tissue.leave_out_background, is_on=True
            )
        return entries

    def _tick(self, exploration: Exploration, positions: list[int], is_on: bool) -> None:
        ion_table.tick(exploration, [self._rows[position] for position in positions], is_on)

    def _edit(self, exploration: Exploration, position: int, column: int, text: str) -> None:
        if (row := self._rows[position]).layer is not None and column == COLOR:
            exploration.change(exploration.document.with_look(row.layer, color=text))
        else:
            ion_table.rename(exploration, row, text)

    @staticmethod
    def _ask_name(row: Row, exploration: Exploration) -> None:
        name = parts.ask_text("Name", row.ion.name if row.ion.is_named else "")
        if name is not None:
            ion_table.rename(exploration, row, name)

    @staticmethod
    def _ask_window(row: Row, exploration: Exploration) -> None:
        if row.layer is not None and (text := parts.ask_text("Window", str(row.ion.window))):
            ions.edit_kept(exploration, row.layer, text)

    def _forget(self, exploration: Exploration) -> None:
        if not (kept := {row.layer for row in self._selected() if row.layer}):
            raise MassImageError("Only a kept ion can be removed. To leave another out, untick it.")
        ions.remove_kept(exploration, kept)

    def _on_thumbnails(self, _: Exploration) -> None:
        self.space.view[_THUMBNAILS] = self.thumbnails.value
        self._views.setCurrentIndex(self.thumbnails.value)


def _row_filter(text: str, ppm: float, known: Vocabulary) -> Keep | None:
    """Return what keeps the rows whose name has a text, or whose m/z begins with it or is near."""
    if not (text := text.strip()):
        return None
    start, window = text.replace(",", "."), None
    with contextlib.suppress(MassImageError):
        window = known.parse(text).window(ppm=ppm)

    def keeps(cells: Sequence[Any]) -> bool:
        is_near = window is not None and cells[MZ] in window
        return (
            is_near
            or text.casefold() in cells[NAME].casefold()
            or f"{cells[MZ]:.4f}".startswith(start)
        )

    return keeps
