"""A spectrum as it should be drawn, where an ion is spread over many channels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_mspix.model.arrays import ranks_in_runs
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.peaks import interleaved
from napari_mspix.peaks.detection import Peak


def for_drawing(spectrum: Spectrum, peaks: Sequence[Peak]) -> Spectrum:
    """Return a spectrum in which a peak's height is that of its ion.

    The centroids in each of the image's `peaks` become one stick, at their mean. Otherwise
    an ion would be the lower, the more it scatters.
    """
    mz, values, axis = spectrum.mz, spectrum.intensity, spectrum.axis
    if not peaks or (axis is not None and axis.names is not None):
        return spectrum
    is_max = spectrum.statistic == "max"
    if peaks[0].share is None:
        smooth = (
            None
            if is_max
            else interleaved.resample(
                mz, values, spectrum.presence, spectrum.n_pixels * spectrum._n_summed
            )
        )
        return spectrum if smooth is None else replace(spectrum, intensity=np.interp(mz, *smooth))
    ends = dict.fromkeys((peak.window.low, peak.window.high) for peak in peaks)  # isomers share one
    lows, highs = np.array(list(ends)).T
    starts = np.asarray(mz.searchsorted(lows, "left"))
    lengths = mz.searchsorted(highs, "right") - starts
    starts, lengths = starts[lengths > 1], lengths[lengths > 1]
    if not len(starts):
        return spectrum
    members, firsts = (
        np.repeat(starts, lengths) + ranks_in_runs(lengths),
        np.cumsum(lengths) - lengths,
    )
    weights = np.abs(values[members])
    totals = np.add.reduceat(weights, firsts)
    means = np.add.reduceat(weights * mz[members], firsts) / np.where(totals > 0, totals, 1)
    above = np.clip(mz.searchsorted(means), starts + 1, starts + lengths - 1)
    joined = values.copy()
    joined[members] = 0
    nearest = above - (means - mz[above - 1] < mz[above] - means)
    joined[nearest] = (np.maximum if is_max else np.add).reduceat(values[members], firsts)
    moved = mz.astype(np.float64)
    moved[nearest] = np.where(totals > 0, means, mz[nearest])
    return replace(spectrum, mz=moved, intensity=joined)
