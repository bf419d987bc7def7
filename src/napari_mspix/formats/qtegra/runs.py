"""The sweeps of one line, as a run."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.formats.masshunter.export import RATE, icpms_scan
from napari_mspix.formats.shared.scans import Channel, Run, Scan
from napari_mspix.formats.shared.tables import open_table
from napari_mspix.formats.shared.tables.traces import read_trace
from napari_mspix.formats.shared.text import marked_encoding
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.progress import Progress, report

_HEAD_BYTES = 4096


def is_line(path: Path) -> bool:
    """Return whether a file starts as the export of one line does."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
            return "Name=Qtegra" in head.decode(marked_encoding(head) or "latin-1", "replace")
    return False


class Line(Run):
    """`sweeps` has a row for each: its time in seconds, or NaN, and then each channel."""

    def __init__(
        self, path: Path, channels: tuple[Channel, ...] = (), sweeps: Array | None = None
    ) -> None:
        super().__init__(path, "qtegra")
        self.metadata = {"intensity_unit": RATE}
        self._channels, self._sweeps = channels, np.empty((0, 1)) if sweeps is None else sweeps

    def _read(self) -> tuple[tuple[Channel, ...], Array]:
        return self._channels, self._sweeps

    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        channels, sweeps = self._read()
        for time in sweeps[:, 0].tolist():
            yield icpms_scan(time, channels)
        report(progress, 1)

    def spectra(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        with recorded_warnings():  # `scans` gave them
            channels, sweeps = self._read()
        mz = np.array([channel.mz for channel in channels])
        return ((mz, values) for values in sweeps[numbers, 1:])


class ExportedLine(Line):
    """A line with a file of its own."""

    def _read(self) -> tuple[tuple[Channel, ...], Array]:
        with open_table(self.path) as table:
            channels, batches = read_trace(table)
            return channels, np.concatenate(list(batches))
