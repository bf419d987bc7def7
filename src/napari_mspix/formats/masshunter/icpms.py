"""Runs of an ICP-MS: a value for each isotope in each scan, read as counts a second."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_mspix.formats.masshunter import export, folders, isotopes
from napari_mspix.formats.masshunter.records import (
    BLOCKS,
    Fields,
    read_records,
    warn_if_interrupted,
    within,
)
from napari_mspix.formats.shared.folders import find
from napari_mspix.formats.shared.scans import Channel, Run, Scan
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError, naming
from napari_mspix.model.progress import Progress, report

#: The record of the 7700 and the 8900, for runs that were copied without their schema.
_USUAL_FIELDS: Fields = [
    ("ScanID", "<i4"), ("ScanMethodID", "<i4"), ("TimeSegmentID", "<i4"), ("ScanTime", "<f8"),
    ("MSLevel", "<i4"), ("ScanType", "<i4"), ("TIC", "<f8"), ("BasePeakMZ", "<f8"),
    ("BasePeakValue", "<f8"), ("Status", "<i4"), ("IonMode", "<i4"), ("IonPolarity", "<i4"),
    ("SamplingPeriod", "<f8"),
    (BLOCKS, [
        ("SpectrumFormatID", "<i4"), ("SpectrumOffset", "<i8"), ("ByteCount", "<i4"),
        ("PointCount", "<i4"), ("MinX", "<f8"), ("MaxX", "<f8"), ("MinY", "<f8"), ("MaxY", "<f8"),
    ]),
    ("XSpecificParamType", [("Offset", "<i8"), ("ByteCount", "<i4")]),
]  # fmt: skip
#: A block is a float32 label for each channel, then float64 reported, pulse and analog values.
_LABEL_BYTES, _CHANNEL_BYTES = 4, 28


class IcpmsRun(Run):
    def __init__(self, path: Path) -> None:
        super().__init__(path, folders.FORMAT)
        self.metadata = {"intensity_unit": export.RATE}
        self._channels: tuple[Channel, ...] = ()

    def files(self) -> list[Path]:
        names = ("MSScan.bin", "MSScan.xsd", "MSProfile.bin", isotopes.MASSES)
        others = (
            find(self.path, isotopes.TRANSITIONS),
            export.find_export(self.path),
            isotopes.method_of(self.path),
        )
        return [*folders.existing(self.path, *names), *filter(None, others)]

    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        with naming(self.path):
            isotopes.check_one_tune_mode(self.path)
            self._channels = self._find_channels()
            table, n_lost = self._whole_records()
        warn_if_interrupted(self.path, len(table), n_lost)
        for time in (table["ScanTime"] * 60.0).tolist():
            yield export.icpms_scan(time, self._channels)
        report(progress, 1)

    def spectra(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        with naming(self.path), folders.require(self.path, "MSProfile.bin").open("rb") as file:
            mz = np.array([channel.mz for channel in self._channels])
            dwell_times = np.array(isotopes.read_dwell_times(self.path))
            offsets = self._whole_records()[0][BLOCKS]["SpectrumOffset"][numbers, 0]
            for offset in offsets.tolist():
                file.seek(offset + _LABEL_BYTES * len(mz))
                yield mz, np.frombuffer(file.read(8 * len(mz)), "<f8") / dwell_times

    def _find_channels(self) -> tuple[Channel, ...]:
        if channels := isotopes.read_channels(self.path):
            return channels
        if exported := export.find_export(self.path):
            channels = export.read_export(exported).channels
            if len(channels) == len(isotopes.read_dwell_times(self.path)):
                return channels
        raise MassImageError(
            f"{self.path}: {isotopes.TRANSITIONS}, which gives the isotopes' m/z, is missing; "
            "the copy may be incomplete."
        )

    def _whole_records(self) -> tuple[Array, int]:
        records = read_records(self.path, _USUAL_FIELDS)
        blocks, n_channels = records.table[BLOCKS][:, 0], len(self._channels)
        if (blocks["ByteCount"] != _CHANNEL_BYTES * blocks["PointCount"].astype(np.int64)).any():
            raise EntryError("a scan does not have the size of ICP-MS data")
        segments = np.unique(records.column("TimeSegmentID"))
        if len(segments) > 1 or (blocks["PointCount"] != n_channels).any():
            raise isotopes.several_tune_modes(self.path)
        whole = within(blocks, folders.require(self.path, "MSProfile.bin"))
        return records.table[whole], records.n_lost + int(np.count_nonzero(~whole))
