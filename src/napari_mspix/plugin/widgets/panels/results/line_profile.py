"""The ticked ions and the current one, along a drawn line."""

import itertools
from functools import partial

import numpy as np
import pyqtgraph as pg

from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.plugin.host import plain
from napari_mspix.plugin.layers import images
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts, saving, theme
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import measuring
from napari_mspix.session.exploration import Exploration


class ProfilePanel(Pane):
    title = "Profile"
    hint = (
        f"Press Line and drag on the image. It plots the ion that is shown, and the ticked ions. "
        f"If those are over {measuring.MAX_CURVES}, it takes the kept ones."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        self.draw = {
            "line": self.button("Line", "Drag a line", partial(self._draw, "line")),
            "path": self.button(
                "Path",
                "Click its points, and double-click the last",
                partial(self._draw, "polyline"),
            ),
        }
        self.line = parts.choice(tooltip="Which line", letters=5)
        self.line.changed.connect(self.action(self._on_line))
        self.line_width = self.bound(
            parts.number(1, 1, 999, 1, "How many pixels across it are averaged"), "line_width"
        )
        self.plot, self.summary = pg.PlotWidget(enableMenu=False), parts.note()
        self.plot.getAxis("left").enableAutoSIPrefix(False)
        self.plot.getAxis("bottom").enableAutoSIPrefix(False)
        self.legend = self.plot.addLegend(offset=(-1, 1), labelTextSize="8pt", verSpacing=-6)
        self.save_table = self.button(
            "Save…", "Save the profile as a table", partial(saving.profile, self)
        )
        link.viewer.events.theme.connect(self._on_theme)
        self.fill(
            parts.row("Draw", *self.draw.values(), (self.line, 1)),
            (parts.yielding(self.plot), 1),
            self.summary,
            parts.row("Width, pixels", (self.line_width, 1), self.save_table),
        )

    def watched(self, exploration: Exploration) -> object:
        document, latest = exploration.document, exploration.results.latest(measuring.PROFILE)
        is_current = exploration.results.get(measuring.PROFILE) is not None
        colors = [record.look.color for record in document.kept]
        return (
            document.lines,
            measuring.chosen_line(document),
            latest,
            is_current,
            colors,
            self.link.viewer.theme,
        )

    def refresh(self, exploration: Exploration) -> None:
        document, palette = exploration.document, theme.Palette.of(self.link.viewer)
        line, latest = (
            measuring.chosen_line(document),
            exploration.results.latest(measuring.PROFILE),
        )
        parts.set_choices(
            self.line,
            [roi.name for roi in document.lines],
            document.lines.index(line) if line else 0,
        )
        theme.paint_axes(self.plot, palette)
        self.legend.setLabelTextColor(palette.text)
        self.plot.clear()
        self.save_table.enabled = is_current = (
            exploration.results.get(measuring.PROFILE) is not None
        )
        self.summary.setText("Choose an ion." if line else "Draw a line across the image.")
        self.summary.setVisible(latest is None)
        if latest is None:
            return
        table = latest.value.table
        kept = [measuring.layer_of(document, ion)[0] for ion in latest.value.ions]
        others = itertools.cycle([palette.text, *ROI_COLORS])
        colors = [
            images.hex_color(images.color_table(r.look.color)[-1]) if r else next(others)
            for r in kept
        ]
        for number, name in enumerate(table.columns[1:]):
            color = pg.mkColor(colors[number])
            color.setAlpha(255 if is_current else 110)
            x, y = table["distance"].to_numpy(), table.iloc[:, number + 1].to_numpy()
            self.plot.plot(x, y, pen=pg.mkPen(color), connect="finite", name=plain(name[:32]))
        values = np.nan_to_num(table.iloc[:, 1:].to_numpy())
        room = 1.05 + 0.08 * min(values.shape[1], 8)  # for the legend
        self.plot.setYRange(min(values.min(), 0), room * max(values.max(), 0) or 1, padding=0.02)
        self.plot.setLabels(bottom=f"distance, {table.attrs['unit']}", left="intensity")

    def _draw(self, kind: str, exploration: Exploration) -> None:
        exploration.set(line=None)  # the new one is then the one that is shown
        self.link.take_tool(exploration, f"add_{kind}")

    def _on_line(self, exploration: Exploration) -> None:
        exploration.set(line=exploration.document.lines[self.line.value].key)

    def _on_theme(self, *_: object) -> None:
        self.follow()
