"""The standards' amounts, and the curve that they give."""

import math
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from magicgui import widgets
from qtpy.QtWidgets import QApplication

from napari_mspix.analysis.amounts.amount_lists import spelled_unit
from napari_mspix.analysis.amounts.curves import r_squared
from napari_mspix.analysis.amounts.units import is_whole_amount
from napari_mspix.exports.figures.comparisons import GROUP_COLORS
from napari_mspix.formats.shared.tables import pasted_table
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.model.mz.ion import Ion
from napari_mspix.model.mz.line import Line, Weights, spell_amount
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.panels.results.cautions import Cautions
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import ions, standards
from napari_mspix.session.amounts import CURVES, Fit, candidates, named_areas
from napari_mspix.session.exploration import Exploration

_WEIGHTS: dict[Weights, str] = {"1/x": "1/x", "1/x^2": "1/x²", None: "unweighted"}
_UNITS = ["µg/g", "ng/g", "nmol/g", "ng/mm²", "pg", "ng", "pmol"]
_AMOUNT = 2
_GREY = "#8a949e"


class StandardsPanel(Pane):
    title = "Standards"
    hint = (
        "Double-click to type each standard's amount, or paste them. A blank has 0. Untick a "
        "standard to leave it out."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.ion = parts.choice(tooltip="The ticked ion whose curve is shown", letters=5)
        self.ion.changed.connect(self.action(self._on_ion))
        self.internal = parts.choice(tooltip="The internal standard, for all ions", letters=5)
        self.internal.changed.connect(self.action(self._on_internal))
        self.is_on = widgets.CheckBox(tooltip="Without this tick, the ion stays an intensity")
        self.is_on.changed.connect(self.action(self._on_switch))
        self.unit = parts.choice(
            _UNITS, "The amounts' unit. With pg or ng, each is for a whole spot", 5
        )
        self.unit.native.setEditable(True)
        self.unit.native.setInsertPolicy(self.unit.native.InsertPolicy.NoInsert)
        self.unit.native.setCompleter(None)
        self.unit.native.activated.connect(self.action(self._on_unit))
        self.unit.native.lineEdit().editingFinished.connect(self.action(self._on_unit))
        self.weights = parts.choice(list(_WEIGHTS.values()), "The weights of the fit", 4)
        self.weights.changed.connect(self.action(self._on_weights))
        self.thickness = parts.number(
            0.0, 0, 1e4, 1.0, "The section's thickness, for amounts per gram"
        )
        self.thickness.native.setSuffix(" µm")
        self.thickness.native.setSpecialValueText("unknown")
        self.density = parts.number(1.0, 0.01, 30, 0.01, "The tissue's density")
        self.density.native.setSuffix(" g/cm³")
        for box, name in ((self.thickness, "thickness_um"), (self.density, "density")):
            box.changed.connect(
                self.action(lambda e, box=box, name=name: standards.change(e, **{name: box.value}))
            )
        self._section = parts.row("Thickness", (self.thickness, 1), (self.density, 1))
        self.table = TableView(
            Column("", "tick"),
            Column("ROI"),
            Column("Amount", ".10g", True),
            Column("Error", "+z,.0%"),
        )
        self.table.moves_down = True
        self.table.edited.connect(self.passing(self._edit))
        self.table.pasting.connect(self.passing(lambda e, row, _: self.paste(e, row)))
        self.table.ticking.connect(self.passing(self._use))
        self.table.deleting.connect(self.action(self._clear))
        self.plot, self.summary, self.cautions = (
            _CurvePlot(),
            parts.note(wrap=False),
            Cautions(self),
        )
        self.paste_ = self.button(
            "Paste", "Amounts that were copied from a spreadsheet", self.paste
        )
        self.save_table = self.button(
            "Save…", "The standards of every curve", partial(saving.curves, self)
        )
        self.sections = self.button(
            "Use the sections", "Make an ROI of each whole section", standards.add_sections
        )
        link.viewer.events.theme.connect(self._on_theme)
        self.fill(
            parts.row(self.is_on, (self.ion, 1), "over", (self.internal, 1)),
            parts.row((self.unit, 1), (self.weights, 1), self.paste_, self.save_table),
            self._section,
            self.cautions,
            (both := parts.yielding(parts.row((self.table, 1), (parts.yielding(self.plot), 1))), 1),
            parts.row((self.summary, 1), self.sections),
        )
        for widget in (both, self.plot):
            widget.setMinimumHeight(100)

    def watched(self, exploration: Exploration) -> object:
        document, results = exploration.document, exploration.results
        found = results.get(CURVES), results.is_busy(CURVES), exploration.listing
        return found, document.standards, document.areas, document.window, self.link.viewer.theme

    def refresh(self, exploration: Exploration) -> None:
        own, ion, listed = (
            exploration.document.standards,
            self._chosen(exploration),
            self._listed(exploration),
        )
        parts.set_choices(self.ion, [i.name for i in listed], listed.index(ion) if ion else 0)
        others = self._internals(exploration)
        internal = own.internal and exploration.listing.followed(own.internal)
        place = [None, *(i.window for i in others)].index(internal)
        parts.set_choices(self.internal, ["nothing", *(i.name for i in others)], place)
        self.is_on.value = ion is not None and ion.name not in own.plain
        self.unit.native.setEditText(own.unit)
        self.weights.value = _WEIGHTS[own.weights]
        self.thickness.value, self.density.value = own.thickness_um, own.density
        self.density.enabled = bool(own.thickness_um)
        self._section.setVisible(is_whole_amount(own.unit))
        fits = exploration.results.get(CURVES) or {}
        fit: Fit | None = fits.get(ion.window) if ion else None
        line, name = fit.line if fit else None, ion.name if ion else ""
        errors: dict[str, float] = {}
        for spot in (spot for spot in (line.spots if line else ()) if spot.amount):
            error = (spot.signal - line.intercept) / line.slope / spot.amount - 1 if line else 0
            errors[spot.roi] = max(error, errors.get(spot.roi, 0), key=abs)
        amounts = own.of(name)
        self.table.set_rows(
            [
                (
                    r.key in amounts and (name, r.key) not in own.left_out,
                    title,
                    amounts.get(r.key),
                    errors.get(title),
                )
                for title, r in named_areas(exploration.document).items()
            ]
        )
        theme.paint_axes(self.plot, palette := theme.Palette.of(self.link.viewer))
        self.plot.show_line(line, palette.text)
        self.save_table.enabled = any(other.line for other in fits.values())
        notes = [*(line.notes if line else ()), *filter(None, [fit and fit.fault])]
        notes += [
            f"{note} If the standards do not hold {other.ion.name}, choose it and clear its box."
            for other in fits.values()
            if other is not fit and other.line
            for note in other.line.notes[:1]
        ]
        self.cautions.show_notes(notes if len(amounts) > 2 or line else ())
        is_study = exploration.image.source.info.is_study
        self.sections.native.setVisible(is_study and not exploration.document.areas)
        self.summary.setText(_summary(line) if line else self._lack(exploration, ion))

    def paste(self, exploration: Exploration, row: int | None = None) -> None:
        clipboard: Any = QApplication.clipboard()
        first = min(self.table.selected(), default=0) if row is None else row
        names, table = [i.name for i in self._listed(exploration)], pasted_table(clipboard.text())
        self.space.flushing.emit()
        with recorded_warnings() as said:
            document = standards.with_table(exploration.document, table, names, first)
        exploration.change(document)
        for text in said:
            self.space.tell("warning", text)
        self._show_ion(exploration)

    def _lack(self, exploration: Exploration, ion: Ion | None) -> str:
        own = exploration.document.standards
        if ion is None:
            return "Under Ions, tick only the ions that the standards hold."
        if not exploration.document.areas:
            return "Draw an ROI round each standard."
        if exploration.results.is_busy(CURVES):
            return "Reading the standards…"
        if ion.name in own.plain or len(own.of(ion.name)) > 2:
            return f"{ion.name} stays an intensity."
        return "Type or paste the amounts of three standards or more."

    @staticmethod
    def _listed(exploration: Exploration) -> list[Ion]:
        internal = exploration.document.standards.internal
        window = internal and exploration.listing.followed(internal)
        return [ion for ion in candidates(exploration.listing) if ion.window != window]

    @staticmethod
    def _internals(exploration: Exploration) -> list[Ion]:
        """Return what could be the internal standard. The chosen one need not stay ticked."""
        listing, internal = exploration.listing, exploration.document.standards.internal
        chosen = listing.ions_of([listing.followed(internal)] if internal else [])
        ticked = (ion for ion in candidates(listing) if not is_ratio(ion.window))
        return list({ion.window: ion for ion in (*chosen, *ticked)}.values())

    def _chosen(self, exploration: Exploration) -> Ion | None:
        """Return the ion that is shown if that is ticked, or else the last that was."""
        listed, name = self._listed(exploration), self.ion.native.currentText()
        shown = [ion for ion in listed if ion.window == exploration.document.window]
        return next(iter(shown + [ion for ion in listed if ion.name == name] + listed), None)

    def _name(self, exploration: Exploration) -> str:
        return ion.name if (ion := self._chosen(exploration)) else ""

    def _show_ion(self, exploration: Exploration) -> None:
        if exploration.document.window is None and (ion := self._chosen(exploration)):
            ions.select_listed(exploration, ion)

    def _keys(self, exploration: Exploration, rows: list[int]) -> list[str]:
        return [exploration.document.areas[row].key for row in rows]

    def _edit(self, exploration: Exploration, row: int, _: int, text: str) -> None:
        rows = selected if row in (selected := self.table.selected()) else [row]
        standards.type_in(exploration, self._name(exploration), self._keys(exploration, rows), text)
        self._show_ion(exploration)

    def _clear(self, exploration: Exploration) -> None:
        keys = self._keys(exploration, self.table.selected())
        standards.type_in(exploration, self._name(exploration), keys, "")

    def _use(self, exploration: Exploration, rows: list[int], is_used: bool) -> None:
        name = self._name(exploration)
        known = exploration.document.standards.of(name)
        if keys := [key for key in self._keys(exploration, rows) if key in known]:
            standards.use(exploration, name, keys, is_used)
        else:
            self.table.edit_cell(rows[0], _AMOUNT)

    def _on_ion(self, exploration: Exploration) -> None:
        ions.select_listed(exploration, self._listed(exploration)[self.ion.value])

    def _on_internal(self, exploration: Exploration) -> None:
        windows = [None, *(ion.window for ion in self._internals(exploration))]
        standards.change(exploration, internal=windows[self.internal.value], carried=())

    def _on_switch(self, exploration: Exploration) -> None:
        standards.quantify(exploration, self._name(exploration), self.is_on.value)

    def _on_unit(self, exploration: Exploration) -> None:
        if (
            text := self.unit.native.currentText().strip()[:24]
        ) != exploration.document.standards.unit and text:
            standards.change(exploration, unit=spelled_unit(text), carried=())

    def _on_weights(self, exploration: Exploration) -> None:
        standards.change(
            exploration, weights=list(_WEIGHTS)[self.weights.native.currentIndex()], carried=()
        )

    def _on_theme(self, *_: object) -> None:
        self.follow()


def _summary(line: Line) -> str:
    limits = map(spell_amount, (line.lod, line.loq))
    return (
        "LOD {}, LOQ {}, ".format(*limits)
        + f"up to {spell_amount(line.highest)} {line.unit}; R² {r_squared(line):.4f}"
    )


class _CurvePlot(pg.PlotWidget):  # type: ignore[misc]
    """Each standard's signal against its amount, on log scales, which show them all."""

    def __init__(self) -> None:
        super().__init__(enableMenu=False)
        self.hideButtons()
        self.setToolTip("The signal against the amount, on log scales")
        self.setMouseEnabled(False, False)
        self.setLogMode(True, True)
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
        self.getAxis("left").setWidth(34)

    def show_line(self, line: Line | None, ink: str) -> None:
        self.clear()
        spots = [s for s in line.spots if s.amount > 0 and s.signal > 0] if line else []
        if line is None or not spots:
            return
        x, y = np.array([(spot.amount, spot.signal) for spot in spots]).T
        limits = [limit for limit in (line.lod, line.loq) if x.min() / 10 < limit < 10 * x.max()]
        along = np.geomspace(min(x.min(), *limits, line.highest), line.highest, 60)
        fitted = line.intercept + line.slope * along
        self.plot(along[fitted > 0], fitted[fitted > 0], pen=pg.mkPen(ink))
        brushes = [pg.mkBrush(None if spot.is_left_out else GROUP_COLORS[0]) for spot in spots]
        self.plot(
            x, y, pen=None, symbol="o", symbolSize=7, symbolPen=GROUP_COLORS[0], symbolBrush=brushes
        )
        for name, limit, height in (("LOD", line.lod, 0.92), ("LOQ", line.loq, 0.78)):
            if limit in limits:
                look = {"position": height, "color": _GREY, "anchors": [(0, 0.5)] * 2}
                pen = pg.mkPen(_GREY, dash=[4, 4])
                self.addItem(
                    pg.InfiniteLine(math.log10(limit), pen=pen, label=name, labelOpts=look)
                )
        for side, values in (("bottom", np.r_[x, along]), ("left", y)):
            self.getAxis(side).setTicks([_ticks(values)])
        across, up = np.log10(np.r_[x, along]), np.log10(y)
        self.setRange(
            xRange=(across.min(), across.max()), yRange=(up.min(), up.max()), padding=0.08
        )


def _ticks(values: Any) -> list[tuple[float, str]]:
    """Return up to four round numbers on a log scale."""
    low, high = np.log10([values.min(), values.max()])
    steps = [1] if high - low > 1.5 else [1, 2, 5]
    each = (
        step * 10.0**power
        for power in range(math.floor(low), math.ceil(high) + 1)
        for step in steps
    )
    found = [x for x in each if low - 0.1 <= math.log10(x) <= high + 0.1]
    return [(math.log10(x), f"{x:.3g}".replace("e+0", "e")) for x in found[:: len(found) // 5 + 1]]
