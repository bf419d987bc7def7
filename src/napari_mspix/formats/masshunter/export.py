"""The CSV that MassHunter exports into each run of an ICP-MS batch."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.formats.masshunter import folders, isotopes
from napari_mspix.formats.masshunter.records import warn_if_interrupted
from napari_mspix.formats.shared.folders import contents
from napari_mspix.formats.shared.scans import Channel, Run, Scan
from napari_mspix.formats.shared.tables import Row, is_number, open_table
from napari_mspix.formats.shared.text import marked_encoding
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.progress import Progress, report

RATE, COUNTS = "counts a second", "counts"
_TIME_HEADING = re.compile(r"time\s*\[(sec|min)\]", re.IGNORECASE)
_UNIT = re.compile(r"intensity\s+vs\s+time\W+(cps|counts?)\b", re.IGNORECASE)
_HEAD_BYTES = 4096


@dataclass(frozen=True, eq=False)
class Export:
    """`values` has a row for each of `times`, in seconds, and a column for each channel."""

    channels: tuple[Channel, ...]
    unit: str
    times: Array
    values: Array
    is_cut: bool


def icpms_scan(time_s: float, channels: tuple[Channel, ...]) -> Scan:
    """Return the header of an ICP-MS scan, which is the same for exports and binary files."""
    return Scan(time_s, polarity=1, centroid=True, mode="ICP-MS", channels=channels)


def find_export(run: Path) -> Path | None:
    """Return the export in a ``.d`` folder. It keeps its old name if the folder is renamed."""
    files = contents(run if run.suffix.lower() == ".d" else None)
    tables = [path for name, path in files.items() if name.endswith(".csv") and path.is_file()]
    for path in sorted(tables, key=lambda path: path.stem.lower() != run.stem.lower()):
        with contextlib.suppress(OSError), path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if _TIME_HEADING.search(head.decode(marked_encoding(head) or "latin-1", "replace")):
                return path
    return None


def read_export(path: Path) -> Export:
    """Read an export: some lines of preamble, the headings, a line for each scan, a footer."""
    with open_table(path) as table:
        rows, preamble = table.rows(), ""
        for header in rows:
            if time_unit := _TIME_HEADING.fullmatch(header.cells[header.indent]):
                break
            preamble += " ".join(header.cells) + "\n"
        else:
            raise MassImageError(f"{path}: it has no headings that start with 'Time [Sec]'.")
        if (unit := _UNIT.search(preamble)) is None:
            raise MassImageError(
                f"{path}: the line with its unit, 'Intensity Vs Time,CPS', is missing."
            )
        first, width, body = header.indent, len(header.cells), list(rows)
        if width < first + 2:
            raise table.error(header.line, "there is no column of intensities")
        channels = isotopes.parse_labels(header.cells[first + 1 :], path)
        # A whole export ends in a footer, so numbers without a line end may have lost digits.
        is_cut = bool(body) and _is_scan(body[-1], header) and not _ends_line(path)
        scans = [row for row in body[: -1 if is_cut else None] if _is_scan(row, header)]
        numbers = np.empty((len(scans), width - first))
        for out, row in zip(numbers, scans, strict=True):
            if len(row.cells) != width:
                raise table.error(row.line, f"it has {len(row.cells)} cells, not {width}")
            out[:] = [table.number(cell, row.line) for cell in row.cells[first:]]
    if not (np.abs(numbers[:, 0]) < 1e9).all():
        raise MassImageError(f"{path}: a time is out of range.")
    return Export(
        channels=channels,
        unit=RATE if unit[1].lower() == "cps" else COUNTS,
        times=numbers[:, 0] * (60 if time_unit[1].lower() == "min" else 1),
        values=numbers[:, 1:],
        is_cut=is_cut,
    )


class ExportedRun(Run):
    """A run of which only the export is left."""

    def __init__(self, path: Path, file: Path) -> None:
        super().__init__(path, folders.FORMAT)
        self._file = file

    def files(self) -> list[Path]:
        method = filter(None, [isotopes.method_of(self.path)])
        return [self._file, *folders.existing(self.path, isotopes.MASSES), *method]

    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        with naming(self.path):
            isotopes.check_one_tune_mode(self.path)
            export = read_export(self._file)
            is_rate = export.unit == RATE or self._dwell_times(export) is not None
        self.metadata = {"intensity_unit": RATE if is_rate else COUNTS}
        if not is_rate:
            warn(
                self.path, "its export is in counts and gives no dwell times, so they stay counts."
            )
        warn_if_interrupted(self.path, len(export.times), export.is_cut)
        for time in export.times.tolist():
            yield icpms_scan(time, export.channels)
        report(progress, 1)

    def spectra(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        with naming(self.path):
            export = read_export(self._file)
            values = export.values / (self._dwell_times(export) or 1.0)
        mz = np.array([channel.mz for channel in export.channels])
        for row in values[numbers]:
            yield mz, row

    def _dwell_times(self, export: Export) -> list[float] | None:
        """Return what turns an export in counts into counts a second, if the run still has it."""
        if export.unit == RATE or not folders.existing(self.path, isotopes.MASSES):
            return None
        times = isotopes.read_dwell_times(self.path)
        return times if len(times) == len(export.channels) else None


def _is_scan(row: Row, header: Row) -> bool:
    return any(is_number(row.cell(header.indent + column)) for column in (0, 1))


def _ends_line(path: Path) -> bool:
    return path.read_bytes().rstrip(b"\0\x1a ").endswith((b"\n", b"\r"))
