"""From a scan's number to its 1/K0."""

from typing import Any

import numpy as np

from napari_mspix.formats.bruker.database import Acquisition
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import warn
from napari_mspix.model.mz.mobility import MobilitySteps

#: Instruments have a few thousand at most.
_MOST_SCANS = 2**16


class ScanMobilities:
    """The 1/K0 of each scan of some frames, by their own calibrations."""

    def __init__(self, tables: dict[int, Array], usual: int) -> None:
        self._tables = tables
        self.steps = MobilitySteps(np.sort(tables[usual]), len(tables) == 1)

    @classmethod
    def of(cls, run: Acquisition, frames: Array) -> "ScanMobilities | None":
        """Return None, with a warning, if a calibration is of no use."""
        numbers, counts = np.unique(frames["tims"], return_counts=True)
        tables, n_scans = {}, int(frames["n_scans"].max())
        for number in numbers.tolist():
            row = run.mobilities.get(number, {})
            if (table := _calibrated(row, n_scans)) is None:
                model = row.get("ModelType", 2)
                cause = "missing or damaged" if model == 2 else f"of model {model!r:.20}"
                warn(run.path, f"its mobility calibration is {cause}, so mobility is added up.")
                return None
            tables[number] = table
        return cls(tables, int(numbers[counts.argmax()]))

    def of_points(self, frames: Array, lengths: Array) -> Array:
        """Return each point's, given how many points each scan of each frame has."""
        pairs = zip(frames["tims"].tolist(), frames["n_scans"].tolist(), strict=True)
        scans = [np.empty(0), *(self._tables[number][:count] for number, count in pairs)]
        return np.concatenate(scans).repeat(lengths)


def _calibrated(row: dict[str, Any], n_scans: int) -> Array | None:
    given = [row.get(f"C{k}") for k in range(8)]
    is_known = row.get("ModelType") == 2 and all(isinstance(value, int | float) for value in given)
    if not (is_known and 1 < n_scans <= _MOST_SCANS):
        return None
    c = np.array(given, float)
    with np.errstate(all="ignore"):
        volts = c[2] + (c[3] - c[2]) * (np.arange(n_scans) - c[4] - c[0]) / c[1]
        values: Array = 1 / (c[6] + c[7] / np.abs(volts))
        is_sound = (np.diff(values) < 0).all() and 0 < values[-1] < values[0] < 100
    return values if is_sound else None
