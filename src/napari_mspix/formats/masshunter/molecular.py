"""Runs of TOF, Q-TOF and quadrupole instruments: profiles, centroids, SIM and MRM."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from napari_mspix.formats.masshunter import calibration, folders, layouts
from napari_mspix.formats.masshunter.calibration import Calibrations, TofPolynomial
from napari_mspix.formats.masshunter.layouts import Layout
from napari_mspix.formats.masshunter.records import (
    BLOCKS,
    Records,
    read_records,
    warn_if_interrupted,
    within,
)
from napari_mspix.formats.shared.folders import find
from napari_mspix.formats.shared.scans import Channel, Run, Scan, Setup
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError, naming, warn
from napari_mspix.model.limits import MAX_CHANNELS, check_limit
from napari_mspix.model.progress import Progress, report

_FULL, _SIM, _MRM = 1, 2, 256
_MODES = {
    0: "", _FULL: "", _SIM: "SIM", _MRM: "MRM", 512: "",
    1024: "precursor ion", 2048: "neutral loss", 4096: "neutral gain",
}  # fmt: skip
_POLARITIES = {0: 1, 1: -1}
_MAX_MZ = 1e8
_MAX_NAMED = 10_000


class MolecularRun(Run):
    """`centroids` chooses between them and the profile, where a scan has both."""

    def __init__(self, path: Path, centroids: bool) -> None:
        super().__init__(path, folders.FORMAT)
        self._centroids = centroids

    def files(self) -> list[Path]:
        names = ("MSScan.bin", "MSScan.xsd", "MSProfile.bin", "MSPeak.bin", *calibration.FILES)
        return folders.existing(self.path, *names)

    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        with naming(self.path), contextlib.closing(_RunFiles(self.path, self._centroids)) as reader:
            records, ranges = reader.records, dict[object, tuple[int, int]]()
            methods = records.column("ScanMethodID")[reader.kept].tolist()
            warn_if_interrupted(self.path, len(reader.kept), reader.n_lost)
            if reader.calibrations.lacks_powers:
                warn(self.path, f"{calibration.DEFAULTS} is missing, so m/z may be a few ppm off.")
            columns: tuple[Array, ...] = (
                records.column("ScanTime") * 60.0,
                records.column("MSLevel"),
                records.column("ScanType", _FULL),
                records.column("IonPolarity", -1),
                records.column("MzOfInterest"),
                np.abs(records.column("CollisionEnergy")),
                records.column("Fragmentor"),
            )
            columns += tuple(records.column(f"MeasuredMassRange{end}") for end in ("Min", "Max"))
            rows = zip(*(column[reader.kept].tolist() for column in columns), strict=True)
            for number, (time, level, kind, sign, selected, *settings) in enumerate(rows):
                (energy, voltage, low, high), channels = settings, None
                level, polarity = max(int(level), 1), _POLARITIES.get(sign, 0)
                precursor = selected if level > 1 and 0 < selected < _MAX_MZ else None
                setup = Setup(energy=energy)
                if kind in (_SIM, _MRM):
                    mz, _ = reader.spectrum(number)
                    check_limit(self.path, "ions in one SIM or MRM scan", len(mz), _MAX_NAMED)
                    channels = tuple(map(Channel, mz.tolist()))
                    setup = Setup(energy=energy, voltage=voltage)
                elif 0 <= low < high < _MAX_MZ:
                    # A range is stored as measured, so each method's first stands for them all.
                    method = methods[number], kind, polarity
                    setup = Setup((), *ranges.setdefault(method, (round(low), round(high))), energy)
                mode = _MODES.get(kind, f"scan type {kind}")
                centroid = reader.layout(number).centroid
                yield Scan(time, polarity, level, precursor, centroid, mode, channels, None, setup)
        report(progress, 1)

    def spectra(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        with naming(self.path), contextlib.closing(_RunFiles(self.path, self._centroids)) as reader:
            yield from map(reader.spectrum, numbers.tolist())


class _RunFiles:
    """A run's open files. `kept` lists the records whose chosen spectrum is whole."""

    def __init__(self, run: Path, centroids: bool) -> None:
        self.run, self.records, self.calibrations = run, read_records(run), Calibrations(run)
        self._files: dict[str, BinaryIO] = {}
        self._positions = functools.lru_cache(maxsize=2)(_profile_positions)
        blocks = self.records.table[BLOCKS]
        self._layouts = _used_layouts(run, self.records)

        # A block beats one that is unused, then one whose file is gone, then the other kind.
        merit, whole = np.zeros(blocks.shape, int), np.zeros(blocks.shape, bool)
        for identifier, layout in self._layouts.items():
            file = find(run, "AcqData", layout.file_name)
            uses = blocks["SpectrumFormatID"] == identifier
            merit[uses] = 1 + 2 * (file is not None) + (layout.centroid == centroids)
            whole[uses] = within(blocks[uses], file) | (blocks[uses]["PointCount"] == 0)
        everything, chosen = np.arange(len(blocks)), merit.argmax(axis=1)
        for identifier in set(blocks[everything, chosen]["SpectrumFormatID"].tolist()):
            if identifier in self._layouts:
                folders.require(run, self._layouts[identifier].file_name)
        self.kept = np.flatnonzero(whole[everything, chosen] & self.calibrations.covers(everything))
        self.n_lost = self.records.n_lost + len(blocks) - len(self.kept)
        fields = ["SpectrumFormatID", "SpectrumOffset", "ByteCount", "PointCount"]
        self._blocks = blocks[self.kept, chosen[self.kept]][fields]
        self._calibration_ids = self.records.column("CalibrationID")
        largest = int(self._blocks["PointCount"].max(initial=0))
        check_limit(run, "points in one scan", largest, MAX_CHANNELS)

    def layout(self, number: int) -> Layout:
        return self._layouts[self._blocks[number].item()[0]]

    def spectrum(self, number: int) -> tuple[Array, Array]:
        identifier, offset, n_bytes, n_points = self._blocks[number].item()
        layout, calibrated = self._layouts[identifier], None
        if not n_points:
            return np.empty(0), np.empty(0, layout.intensity_type)
        if layout.flight_times:
            record = int(self.kept[number])
            calibrated = self.calibrations.of(record, self._calibration_ids[record].item())
        data = self._read(layout.file_name, offset, n_bytes)
        if layout.centroid:
            positions, intensities = layouts.decode_peaks(data, n_points, layout)
            return _as_mz(positions, calibrated), intensities
        first, step, intensities = layouts.decode_profile(data, n_points, layout)
        positions = self._positions(first, step, n_points, layout.position_type)
        return _as_mz(positions, calibrated), intensities

    def close(self) -> None:
        for file in self._files.values():
            file.close()

    def _read(self, name: str, offset: int, size: int) -> bytes:
        if name not in self._files:
            self._files[name] = folders.require(self.run, name).open("rb")
        self._files[name].seek(offset)
        return self._files[name].read(size)


def _used_layouts(run: Path, records: Records) -> dict[int, Layout]:
    blocks, declared = records.table[BLOCKS], layouts.declared_layouts(records, run)
    used = {}
    for identifier in np.unique(blocks["SpectrumFormatID"]).tolist():
        own = blocks[blocks["SpectrumFormatID"] == identifier]
        if not identifier and not own["ByteCount"].any():
            continue
        layout = declared.get(identifier)
        if not declared:
            calibrated = bool(folders.existing(run, *calibration.FILES))
            layout = layouts.infer_layout(
                own, calibrated, bool(folders.existing(run, "MSPeak.bin"))
            )
        if layout is None:
            raise MassImageError(
                f"{run}: its spectra are stored in a way that is not known (format {identifier}); "
                "convert it to mzML."
            )
        used[identifier] = layout
    return used


def _profile_positions(first: float, step: float, n_points: int, number_type: str) -> Array:
    with np.errstate(all="ignore"):
        if number_type == "<f4":
            # The step is the difference of two float32 m/z, so 0.1 is stored as 0.0999985, which
            # would put m/z 650 at 649.99. MassHunter itself reports the step that was typed.
            error = float(np.spacing(np.float32(first + step)))
            rounded = (round(step, digits) for digits in range(1, 5))
            step = next((typed for typed in rounded if abs(typed - step) <= error), step)
            first = float(str(np.float32(first)))
        return first + step * np.arange(n_points, dtype=np.float64)


def _as_mz(positions: Array, calibrated: TofPolynomial | None) -> Array:
    mz = positions if calibrated is None else calibrated.mz(positions)
    if not (mz.min() > -1 and 0 < mz.max() < _MAX_MZ):
        raise EntryError("a spectrum has impossible m/z values")
    return mz
