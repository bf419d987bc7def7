"""The intensity along ion mobility."""

import numpy as np

from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.mobilograms import mobilograms
from napari_mspix.ions import IonLike, windows_of
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.axis import midpoints
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress


@checked
def mobilogram(
    image: MassImage,
    window: IonLike | None = None,
    roi: Roi | None = None,
    *,
    progress: Progress | None = None,
) -> DataFrame:
    """Return the summed ``intensity`` at each ``mobility``, which is 1/K0 and rises.

    There is a row for each of the instrument's scans. Where points lie between those, as in a study
    of two calibrations, each counts for the nearest.

    Parameters
    ----------
    window
        An ion, or a sum of ions; by default all. Outside any range of mobility that it has, the
        intensity is zero.
    roi
        The pixels to add up; by default all.

    Examples
    --------
    >>> mobilogram(image, "760.585 ± 10 ppm").plot("mobility")  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    steps = image.source.info.require_mobility("a mobilogram")
    (shown,) = windows_of(image, [window], keep_none=True)
    if is_ratio(shown):
        raise MassImageError(f"{shown} is a ratio, but a mobilogram is of an ion or a sum of ions.")
    reader, request = reader_for(image, [shown])
    intensity = np.sum(sum(mobilograms(reader, request.windows, steps, roi, progress)), (0, 1))
    return pd.DataFrame({"mobility": steps.values, "intensity": intensity})


def mobility_map(
    image: MassImage, low: float, high: float, n_columns: int, progress: Progress | None
) -> Array:
    """Return (steps, even columns of m/z) of sums, which for a profile are per channel."""
    info, edges = image.source.info, np.linspace(low, high, n_columns + 1)
    steps, mz = info.require_mobility("a map"), info.axis.values
    lows, highs, counts = edges[:-1], np.nextafter(edges[1:], -np.inf), np.ones(n_columns)
    if not info.axis.is_centroid and len(mz) > 1:
        # Columns that held one channel or two by turns, or none, would be drawn as stripes.
        bounds = np.concatenate([mz[:1], midpoints(mz), mz[-1:]])
        starts = np.minimum(mz.searchsorted(lows), len(mz) - 1)
        stops = np.maximum(mz.searchsorted(edges[1:]), starts + 1)
        inside = (highs >= mz[0]) & (lows <= mz[-1])
        lows, highs = np.where(inside, [bounds[starts], bounds[stops]], [lows, highs])
        counts = stops - starts
    reader, request = reader_for(image, list(map(Window, lows, highs)))
    sums = np.asarray(sum(mobilograms(reader, request.windows, steps, None, progress)))
    return np.asarray(sums[0].T / counts)
