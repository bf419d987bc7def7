"""What a figure's plots take from standard curves."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from napari_mspix.analysis.amounts.curves import r_squared
from napari_mspix.exports.figures.comparisons import Dots, StandardCurve, Volcano
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Ion


def curve_plots(ions: Sequence[Ion | None]) -> Iterator[StandardCurve]:
    for ion in filter(None, ions):
        if isinstance(own := ion.window, Combination) and own.line:
            quantity = "ratio" if own.divisors else "mean intensity"
            yield StandardCurve(ion.name, quantity, own.line, r_squared(own.line))


def with_units(plots: list[Dots | Volcano], table: DataFrame | None) -> list[Dots | Volcano]:
    """Give the dot plots of amounts their unit."""
    if not plots or table is None or not {"unit", "lod"} <= set(table.columns):
        return plots
    rows = table[table["lod"].notna()]
    units = dict(zip(rows["name"], rows["unit"], strict=True))
    return [
        replace(p, quantity=units.get(p.name, p.quantity)) if isinstance(p, Dots) else p
        for p in plots
    ]
