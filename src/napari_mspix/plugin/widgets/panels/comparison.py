"""Which peaks tell two ROIs apart."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QTabWidget

from napari_mspix import analysis
from napari_mspix.analysis.peaks.drawing import for_drawing
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage
from napari_mspix.plugin.layers.exploration import Exploration
from napari_mspix.plugin.layers.workspace import Workspace
from napari_mspix.plugin.widgets import parts, theme
from napari_mspix.plugin.widgets.explorer.spectrum_pane import describe_peak, describe_quantity
from napari_mspix.plugin.widgets.panels.peaks import strongest
from napari_mspix.plugin.widgets.plot import SpectrumPlot, Trace
from napari_mspix.plugin.widgets.table_view import Column, Table

_MAX_PEAKS = 1000


class ComparisonPanel(parts.Pane):
    aspects = ("spectra",)

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self.result: analysis.Comparison | None = None
        self.first, self.second = parts.choice(letters=5), parts.choice(letters=5)
        self.compare = self.button("Compare", f"On up to {_MAX_PEAKS:,} peaks", self._compare)
        self.save = self.button("Save…", "Save the table as CSV", self._save)
        self.table = Table(
            *(Column("m/z", ".4f"), Column("First", ".3g"), Column("Second", ".3g")),
            *(Column("log₂", "+.2f"), Column("AUC", ".2f")),
            sortable=True,
        )
        self.table.chosen.connect(self.passing(self._select))
        self.scatter, self.points = (
            pg.PlotWidget(enableMenu=False),
            pg.ScatterPlotItem(size=8, pen=None),
        )
        self.scatter.addItem(self.points)
        self.scatter.setLabels(bottom="log₂ fold change", left="ROC AUC")
        self.scatter.getAxis("left").enableAutoSIPrefix(False)
        self.points.sigClicked.connect(self._on_point)
        self.mirror, self.views = SpectrumPlot(), QTabWidget()
        self.mirror.describe = partial(describe_peak, space)
        for view, title in ((self.table, "Table"), (self.scatter, "Plot"), (self.mirror, "Mirror")):
            self.views.addTab(view, title)
        self.summary = parts.note()
        space.viewer.events.theme.connect(self._on_theme)
        self._on_theme()
        self.fill(
            parts.row((self.first, 1), "against", (self.second, 1), self.compare),
            (self.views, 1),
            parts.row((self.summary, 1), self.save),
        )

    def refresh(self, exploration: Exploration, aspect: str | None) -> None:
        names = [roi.name for roi, _ in exploration.rois.results]
        parts.set_choices(self.first, names)
        parts.set_choices(self.second, names)
        if len(names) > 1 and self.first.value == self.second.value:
            self.second.value = int(self.first.value == 0)
        if aspect is None:
            self.table.set_title(0, exploration.image.axis.label)
            self.mirror.set_axis(exploration.image.axis)
            self._show(None, [])

    def _compare(self, exploration: Exploration) -> None:
        found = [roi for roi, _ in exploration.rois.results]
        if len(found) < 2 or self.first.value == self.second.value:
            raise MassImageError("Draw two ROIs, and choose a different one on each side.")
        pair, image = (found[self.first.value], found[self.second.value]), exploration.image
        windows, peaks = strongest(exploration, _MAX_PEAKS), exploration.found_peaks
        normalize: Any = "tic" if exploration.normalize == "tic" else None

        def work(progress: Progress) -> tuple[analysis.Comparison, list[Trace]]:
            part = stage(progress, 0, 0.8)
            result = analysis.compare_rois(
                image, pair[0].roi, pair[1].roi, windows, normalize=normalize, progress=part
            )
            traces = []
            for sign, item in zip((1, -1), pair, strict=True):
                mean = image.spectrum(item.roi, "mean", normalize, progress=stage(progress, 0.8, 1))
                mean = for_drawing(mean, peaks)
                mirrored = replace(mean, intensity=sign * mean.intensity)
                traces.append(Trace(item.name, mirrored, item.color))
            return result, traces

        self.start(exploration, "Comparing ROIs", work, lambda answer: self._show(*answer))

    def _show(self, result: analysis.Comparison | None, traces: list[Trace]) -> None:
        self.result, self.save.enabled = result, result is not None
        self.mirror.set_traces(traces, describe_quantity(traces[0].spectrum if traces else None))
        if result is None:
            self.table.set_rows([])
            self.points.clear()
            self.summary.setText("")
            return
        change = result.log2_fold_change
        columns = (result.mz, result.mean_first, result.mean_second, change, result.auc)
        self.table.set_rows(np.column_stack(columns).tolist())
        # A peak that one ROI lacks has an infinite change, and is drawn at the edge.
        reach = np.abs(change[np.isfinite(change)]).max(initial=0) + 1
        self.points.setData(
            x=np.nan_to_num(change, posinf=reach, neginf=-reach),
            y=np.nan_to_num(result.auc, nan=0.5),
            data=np.arange(len(change)),
            brush=[pg.mkBrush(traces[int(value < 0)].color) for value in change],
        )
        sampled = "" if result.exact else "; AUC from a sample"
        self.summary.setText(f"{result.n_first:,} and {result.n_second:,} pixels{sampled}")

    def _select(self, exploration: Exploration, row: int) -> None:
        if self.result is not None:
            exploration.select(self.result.windows[row])

    def _on_point(self, _: object, points: Any, *__: object) -> None:
        self.passing(self._select)(int(points[0].data()))

    def _on_theme(self, *_: object) -> None:
        with parts.unless_deleted():
            palette = theme.Palette.of(self.space.viewer)
            theme.paint_axes(self.scatter, palette)
            self.mirror.set_palette(palette)

    def _save(self, exploration: Exploration) -> None:
        path = parts.ask_save_path(self, exploration, " comparison.csv", "CSV (*.csv)")
        if path and self.result is not None:
            self.result.save(path, overwrite=True)
