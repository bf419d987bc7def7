"""Kernels for `DenseRows`: spectra with a value for every channel, which need no indices.

They return False on meeting a value that is not finite. What they wrote is then of no use.
"""

import numpy as np

from napari_mspix.engine.kernels import Index, reordering
from napari_mspix.engine.kernels.scan import prefetch
from napari_mspix.model.arrays import Array

#: The columns of each spectrum's figures.
TOTAL, SQUARES, LARGEST = range(3)
_SPECTRA_AHEAD, _WINDOWS_AHEAD, _LANES = 12, 8, 64


@reordering
def add_runs(
    values: Array, starts: Array, rows: Array, columns: Array, runs: Array, out: Array
) -> bool:
    """Add each spectrum's sum in each run of channels to ``out[row, column, run]``."""
    everything = 0.0
    for spectrum in range(len(starts)):
        origin, later = starts[spectrum], starts[min(spectrum + _SPECTRA_AHEAD, len(starts) - 1)]
        prefetch(values, later + runs[0, 0])
        prefetch(values, later + runs[0, 1])
        for run in range(len(runs)):
            if run + _WINDOWS_AHEAD < len(runs):
                prefetch(values, origin + runs[run + _WINDOWS_AHEAD, 0])
                prefetch(values, origin + runs[run + _WINDOWS_AHEAD, 1])
            total = 0.0
            for place in range(Index(origin + runs[run, 0]), Index(origin + runs[run, 1])):
                total += values[place]
            out[rows[spectrum], columns[spectrum], run] += total
            everything += total
    return bool(np.isfinite(everything))


@reordering
def fold(
    values: Array, starts: Array, scales: Array, sums: Array, maxima: Array, figures: Array
) -> bool:
    """Add the scaled spectra to `sums`, raise `maxima` to them, and fill in their own `figures`."""
    tops, length = np.empty(_LANES, values.dtype), len(sums)
    for spectrum in range(len(starts)):
        row, scale = values[starts[spectrum] : starts[spectrum] + length], scales[spectrum]
        total = squares = 0.0
        for channel in range(Index(length)):
            value = np.float64(row[channel])
            total += value
            squares += value * value
            sums[channel] += value * scale
            maxima[channel] = value * scale if value * scale > maxima[channel] else maxima[channel]
        if not np.isfinite(total):
            return False
        # One running maximum would be a chain that no compiler vectorises.
        tops[:] = row[0]
        for first in range(0, length - _LANES + 1, _LANES):
            for lane in range(Index(_LANES)):
                own = row[Index(first) + lane]
                tops[lane] = own if own > tops[lane] else tops[lane]
        largest = row[0]
        for lane in range(_LANES):
            largest = max(largest, tops[lane], row[max(length - 1 - lane, 0)])
        figures[spectrum, TOTAL], figures[spectrum, SQUARES] = total, squares
        figures[spectrum, LARGEST] = largest
    return True
