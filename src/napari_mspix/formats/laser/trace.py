"""A long trace, read once into a file that can be mapped."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.formats.lines.timing import usual_interval
from napari_mspix.formats.masshunter.export import RATE
from napari_mspix.formats.shared.scans import Channel
from napari_mspix.formats.shared.tables import open_table
from napari_mspix.formats.shared.tables.traces import read_trace
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_limit
from napari_mspix.model.progress import Progress, report

MAX_SWEEPS = 10**8
SWEEP_COUNTS = "counts a sweep"
_BATCH_VALUES = 2**20
_IN_COUNTS = re.compile(r"intensity\s+vs\s+time\W+count", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Trace:
    """`values` has a row for each of `times`, which are in seconds and ascend."""

    channels: tuple[Channel, ...]
    unit: str
    times: Array
    values: Array
    sweep_s: float
    metadata: dict[str, Any] = field(default_factory=dict)

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[slice]:
        size, stop = _BATCH_VALUES // len(self.channels), len(self.times) if stop is None else stop
        return (slice(first, min(first + size, stop)) for first in range(start, stop, size))

    def some(self) -> Array:
        """Return the numbers of one batch of sweeps from all over, in no rhythm with the lines."""
        if len(self.times) <= (size := _BATCH_VALUES // len(self.channels)):
            return np.arange(len(self.times))
        return np.sort(np.random.default_rng(0).integers(len(self.times), size=size))


def spool_trace(
    path: Path, decimal: str | None, encoding: str | None, folder: Path, progress: Progress
) -> Trace:
    n_sweeps = 0
    with (
        open_table(path, decimal=decimal, encoding=encoding, interruptible=True) as table,
        (folder / "times").open("wb") as times_file,
        (folder / "values").open("wb") as values_file,
    ):
        in_counts = any(_IN_COUNTS.search(" ".join(row.cells[:3])) for row in table.head)
        channels, batches = read_trace(table)
        for batch in batches:
            times_file.write(batch[:, 0].tobytes())
            values_file.write(batch[:, 1:].tobytes())
            check_limit(path, "sweeps", n_sweeps := n_sweeps + len(batch), MAX_SWEEPS)
            report(progress, table.fraction_read)
    # np.interp would copy an array that is read-only.
    times, values = (
        np.asarray(np.memmap(folder / n, np.float64, "r+")) for n in ("times", "values")
    )
    if (sweep_s := usual_interval([times[:_BATCH_VALUES]])) is None:
        raise MassImageError(f"{path}: it holds only one sweep.")
    unit = SWEEP_COUNTS if in_counts else RATE
    return Trace(channels, unit, times, values.reshape(n_sweeps, -1), sweep_s)
