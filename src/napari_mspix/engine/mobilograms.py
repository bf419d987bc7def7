"""The intensity at each step of ion mobility, in any number of windows at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_mspix.engine.entries.intervals import nearest_channels
from napari_mspix.engine.entries.windows import Span
from napari_mspix.engine.tiles import TileReader
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.mobility import MobilitySteps
from napari_mspix.model.progress import Progress, stage


def mobilograms(
    reader: TileReader,
    spans: tuple[Span, ...],
    steps: MobilitySteps,
    roi: Roi | None,
    progress: Progress | None,
    moments: bool = False,
) -> Iterator[Array]:
    """Yield sums that add up to the whole, as (1, spans, steps): of a study, one for each section.

    With `moments`, there are three more planes: the sums of the intensities' squares; of each
    times how far its m/z lies along its span, from 0 to 1; and the number of points.
    """
    pools = reader.pools(spans) if roi is None else [(reader, spans)]
    for done, (pool, own) in enumerate(pools):
        part = stage(progress, done / len(pools), (done + 1) / len(pools))
        yield _added(pool, own, steps, roi, part, moments)


def _added(
    reader: TileReader,
    spans: tuple[Span, ...],
    steps: MobilitySteps,
    roi: Roi | None,
    progress: Progress,
    moments: bool,
) -> Array:
    windows, axis = reader.windows(spans), reader.source.info.axis.values
    ends: Any = [
        s.bounds or (axis[[s.channels[0], s.channels[-1]]] if s.channels else (0, 0))
        for s in (spans if moments else ())
    ]
    lows, highs = np.array(ends, float).reshape(-1, 2).T
    widths = np.where(highs > lows, highs - lows, np.inf)

    def reduce(block: Block) -> tuple[Array, list[Array]]:
        entries, numbers = windows.pairs(block)
        assert block.mobility is not None
        cells = numbers * np.int64(len(steps.values)) + nearest_channels(
            steps, block.mobility[entries]
        )
        planes: list[Array] = [values := block.intensities[entries].astype(np.float64)]
        if moments:
            mz = axis[block.channels[entries]] if block.mz is None else block.mz[entries]
            planes += [
                values * values,
                values * (mz - lows[numbers]) / widths[numbers],
                1.0 * (values > 0),
            ]
        return cells, planes

    sums = np.zeros((4 if moments else 1, len(spans) * len(steps.values)))
    for cells, planes in reader.pooled(windows, roi, reduce, progress):
        for total, values in zip(sums, planes, strict=True):
            np.add.at(total, cells, values)
    return sums.reshape(len(sums), len(spans), -1)
