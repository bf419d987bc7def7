"""The steps at which the mobilograms of an imzML file's third arrays are drawn."""

from pathlib import Path

import numpy as np

from napari_mspix.engine.cache import Entry
from napari_mspix.engine.threads import parallel
from napari_mspix.formats.imzml.binary import StoredArrays
from napari_mspix.model.arrays import Array, ranks_in_runs
from napari_mspix.model.errors import warn
from napari_mspix.model.mz.mobility import MobilitySteps
from napari_mspix.model.progress import Progress

_MOST_STEPS = 2**13
#: As shares of 1/K0: the widest step that is taken for a scan, and the width of an even bin.
_WIDEST, _USUAL = 0.005, 0.001


def find_steps(
    path: Path, arrays: StoredArrays, entry: Entry, progress: Progress
) -> MobilitySteps | None:
    """Read the arrays once. Return None, with a warning, if they hold no usable 1/K0."""

    def survey() -> dict[str, Array]:
        values, is_whole = np.empty(0), True
        for own in parallel.imap(lambda n: _distinct(arrays.whole(n)), arrays.batches(), progress):
            if len(values := np.union1d(values, own)) > _MOST_STEPS:
                values, is_whole = values[[0, -1]], False
        if not (len(values) and 0 < values[0] <= values[-1] < 100):
            return {"values": np.empty(0), "is_exact": np.array(False)}
        scans = _as_scans(values) if is_whole else None
        steps = _even(values) if scans is None else scans
        return {"values": steps, "is_exact": np.array(scans is not None)}

    stored = entry.mapped("mobility", survey)
    if not len(stored["values"]):
        warn(path, "its ion mobility is added up, because some of its values are no 1/K0.")
        return None
    return MobilitySteps(np.array(stored["values"]), bool(stored["is_exact"]))


def _distinct(values: Array) -> Array:
    return np.unique(values).astype(np.float64)


def _as_scans(values: Array) -> Array | None:
    """Return values that are about evenly spaced, with the scans between that no point has."""
    if len(values) < 2:
        return None
    gaps = np.diff(values)
    step = min(np.median(gaps), _WIDEST * np.median(values))
    counts = np.maximum(np.rint(gaps / step), 1).astype(np.int64)
    if gaps.min() < step / 2 or counts.sum() > _MOST_STEPS:
        return None
    filled = values[:-1].repeat(counts) + ranks_in_runs(counts) * (gaps / counts).repeat(counts)
    return np.append(filled, values[-1])


def _even(values: Array) -> Array:
    low, high = values[[0, -1]]
    step = max(_USUAL * (low + high) / 2, (high - low) / _MOST_STEPS)
    return np.asarray(low + step * np.arange(-1, (high - low) / step + 2))
