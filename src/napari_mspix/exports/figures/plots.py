"""The plots under a figure's pictures, in rows."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from napari_mspix.exports.figures import curve_plot, dot_plot, volcano_plot
from napari_mspix.exports.figures.comparisons import Dots, StandardCurve, Volcano
from napari_mspix.exports.figures.marks import Page

_WIDEST_DOTS, _WIDEST_VOLCANO, _WIDEST_CURVE = 60.0, 115.0, 85.0


@dataclass(frozen=True)
class Plot:
    """A plot with its place in a row, whose `height` leaves out the titles."""

    values: Dots | Volcano | StandardCurve
    left: float
    width: float

    @property
    def titles(self) -> tuple[str, str]:
        if isinstance(self.values, Dots):
            return self.values.name, self.values.roi + ", paired" * self.values.is_paired
        if isinstance(self.values, StandardCurve):
            return self.values.name, f"standards, {self.values.line.weights or 'unweighted'}"
        return " against ".join(self.values.groups[::-1]), self.values.roi

    @property
    def height(self) -> float:
        return float(_kind(self.values).least_height(self.values, self.width))

    def draw(self, page: Page, left: float, top: float, height: float) -> list[str]:
        return list(_kind(self.values).draw(page, self.values, left, top, self.width, height))


def in_rows(
    plots: Sequence[Dots | Volcano | StandardCurve], room: float, gap: float, column: float
) -> list[list[Plot]]:
    """Dot plots line up with pictures that are `column` wide, if that suits them.

    A single volcano takes what is left of a row, if that is enough.
    """
    rows: list[list[Plot]] = []
    left = room
    for kind, run in itertools.groupby(plots, _kind):
        some = list(run)
        least = min(max(map(kind.least_width, some)), room)
        columns = int((room + gap) // (least + gap))
        if kind is volcano_plot or len(plots) - len(some) != 1:
            columns = min(columns, len(some))
        width = (room + gap) / columns - gap
        if kind is curve_plot:
            width = min(width, _WIDEST_CURVE)
        elif kind is dot_plot:
            width = (
                column if least <= column <= _WIDEST_DOTS else min(width, max(least, _WIDEST_DOTS))
            )
        elif len(some) == 1 and room - left >= least:
            width = room - left
        if len(some) * (width + gap) - gap > room - left + 1e-6:
            left = room
        for values in some:
            if left + width > room + 1e-6:
                rows.append([])
                left = 0
            rows[-1].append(Plot(values, left, min(width, max(least, _WIDEST_VOLCANO))))
            left += rows[-1][-1].width + gap
    return rows


def _kind(plot: Dots | Volcano | StandardCurve) -> Any:
    return {Dots: dot_plot, Volcano: volcano_plot, StandardCurve: curve_plot}[type(plot)]
