"""What a run's SQLite database says, read so that nothing is written beside it."""

import contextlib
import os
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from napari_mspix.formats.shared.folders import contents
from napari_mspix.formats.shared.scans import POLARITY_NAMES
from napari_mspix.model import long_paths
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError

#: For each field of a frame: its type, and where it comes from. NULL stands for a missing table.
_FIELDS = {
    "id": ("i8", "f.Id"),
    "offset": ("i8", "IFNULL(f.TimsId, -1)"),
    "n_points": ("i8", "IFNULL(f.NumPeaks, 0)"),
    "polarity": ("i1", "(f.Polarity = '+') - (f.Polarity = '-')"),
    "type": ("i8", "f.MsMsType"),
    "calibration": ("i8", "f.MzCalibration"),
    "t1": ("f8", "f.T1"),
    "t2": ("f8", "f.T2"),
    "n_scans": ("i8", "f.NumScans"),
    "tims": ("i8", "IFNULL(f.TimsCalibration, -1)"),
    "accumulation": ("f8", "f.AccumulationTime"),
    "precursor": ("f8", "IFNULL(p.TriggerMass, 0)"),
    "is_placed": ("?", "m.Frame IS NOT NULL"),
    "x": ("i8", "IFNULL(m.XIndexPos, -1)"),
    "y": ("i8", "IFNULL(m.YIndexPos, -1)"),
    "region": ("i8", "IFNULL(m.RegionNumber, 0)"),
    "motor_x": ("f8", "IFNULL(m.MotorPositionX, 0)"),
    "motor_y": ("f8", "IFNULL(m.MotorPositionY, 0)"),
}
_JOINED = {"m.": "MaldiFrameInfo", "p.": "FrameMsMsInfo"}
_TYPES = {0: "full scan", 2: "MS2", 8: "PASEF MS2", 9: "dia-PASEF MS2", 10: "prm-PASEF MS2"}


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A run, without its spectra.

    Attributes
    ----------
    calibrations, mobilities
        The rows of ``MzCalibration`` and ``TimsCalibration``, by their ids.
    kinds
        The numbers, in `frames`, of each kind of frame, by its description. Full scans come first.
    spots
        Where frames are no raster: the name of each one's spot, by its id.
    """

    path: Path
    binary: Path
    has_mobility: bool
    settings: dict[str, str]
    calibrations: dict[int, dict[str, Any]]
    mobilities: dict[int, dict[str, Any]]
    frames: Array
    kinds: dict[str, Array]
    spots: dict[int, str]

    @property
    def is_raster(self) -> bool:
        return _is_imaging(self.settings) and bool((self.frames["x"] >= 0).any())


def database_in(folder: Path) -> Path | None:
    files = contents(folder)
    found = [files[name] for name in ("analysis.tdf", "analysis.tsf") if name in files]
    whole = [file for file in found if f"{file.name.lower()}_bin" in files]
    lost = [folder / name for name in ("analysis.tdf", "analysis.tsf") if f"{name}_bin" in files]
    return next(iter(whole + found + lost), None)


def read_acquisition(path: Path, database: Path) -> Acquisition:
    if not database.exists():
        raise MassImageError(f"{path}: {database.name} is missing; the copy may be incomplete.")
    if (binary := contents(path).get(f"{database.name.lower()}_bin")) is None:
        raise MassImageError(f"{path}: {database.name}_bin is missing; the copy may be incomplete.")
    has_mobility = database.suffix.lower() == ".tdf"
    try:
        with _connected(database) as connection:
            run = connection.execute
            # A view could take for ever, so only tables are read.
            tables = {n for (n,) in run("SELECT name FROM sqlite_master WHERE type = 'table'")}
            if missing := {"GlobalMetadata", "Frames", "MzCalibration"} - tables:
                raise ValueError(f"it has no table {min(missing)}")
            settings = {str(k): str(v) for k, v in run("SELECT Key, Value FROM GlobalMetadata")}
            calibrations, mobilities = (
                _rows(connection, name) if name in tables else {}
                for name in ("MzCalibration", "TimsCalibration")
            )
            columns = {row[1].lower() for row in run("PRAGMA table_info(Frames)")}
            if has_mobility and "accumulationtime" not in columns:
                raise MassImageError(_too_old(path, settings))
            fields = [(name, dtype) for name, (dtype, _) in _FIELDS.items()]
            frames = np.fromiter(run(_frames_query(tables, columns, has_mobility)), fields)
            spots = {}
            if "MaldiFrameInfo" in tables and not _is_imaging(settings):
                spots = {k: str(v) for k, v in run("SELECT Frame, SpotName FROM MaldiFrameInfo")}
    except (sqlite3.Error, ValueError, TypeError, OverflowError, KeyError) as error:
        raise MassImageError(f"{database}: this database is damaged ({error}).") from error
    if not len(frames):
        raise MassImageError(f"{path}: it holds no frames.")
    return Acquisition(
        path,
        binary,
        has_mobility,
        settings,
        calibrations,
        mobilities,
        frames,
        _kinds(frames),
        spots,
    )


def is_recalibrated(run: Path) -> bool:
    """Return whether a run may hold a later calibration than the one that it was acquired with."""
    if (database := contents(run).get("calibration.sqlite")) is None:
        return False
    with contextlib.suppress(sqlite3.Error, OSError), _connected(database) as connection:
        tables = "SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = 'CalibrationState'"
        if connection.execute(tables).fetchone():
            return bool(
                connection.execute("SELECT COUNT(*) > 1 FROM CalibrationState").fetchone()[0]
            )
    return True


def _rows(connection: sqlite3.Connection, table: str) -> dict[int, dict[str, Any]]:
    rows = connection.execute(f"SELECT * FROM {table}")
    names = [column[0] for column in rows.description]
    return {row["Id"]: row for row in (dict(zip(names, own, strict=True)) for own in rows)}


def _too_old(path: Path, settings: dict[str, str]) -> str:
    version = ".".join(settings.get(f"SchemaVersion{part}", "?") for part in ("Major", "Minor"))
    return (
        f"{path}: it is an early TDF (schema {version}) that gives no accumulation times, so its "
        "intensities cannot be scaled; export imzML from SCiLS Lab or flexImaging, or mzML with "
        "ProteoWizard's msconvert."
    )


def _is_imaging(settings: dict[str, str]) -> bool:
    return settings.get("MaldiApplicationType") == "Imaging"


def _frames_query(tables: set[str], present: set[str], has_mobility: bool) -> str:
    columns = ", ".join(source for _, source in _FIELDS.values())
    if not has_mobility:
        columns = columns.replace("f.NumScans", "0").replace("f.AccumulationTime", "0")
    if "timscalibration" not in present:
        columns = columns.replace("f.TimsCalibration", "NULL")
    joins = ""
    for prefix, table in _JOINED.items():
        if table in tables:
            joins += f" LEFT JOIN {table} {prefix[0]} ON {prefix}Frame = f.Id"
        else:
            columns = re.sub(rf"\b{prefix[0]}\.\w+", "NULL", columns)
    return f"SELECT {columns} FROM Frames f{joins} GROUP BY f.Id ORDER BY f.Id"


def _kinds(frames: Array) -> dict[str, Array]:
    keys = np.array([frames["type"], frames["precursor"].round(3), -frames["polarity"]])
    order = np.lexsort(keys[::-1])
    kinds = {}
    for numbers in np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1):
        kind, precursor, polarity = keys[:, numbers[0]]
        words = _TYPES.get(int(kind), f"MS/MS of type {kind:.0f}")
        words += f" of {precursor:.10g}" if precursor else ""
        kinds[", ".join(filter(None, [words, POLARITY_NAMES.get(int(-polarity))]))] = numbers
    return kinds


@contextlib.contextmanager
def _connected(database: Path) -> Iterator[sqlite3.Connection]:
    """Open a database. One with a log of unfinished work, which SQLite must replay, is copied."""
    files = contents(database.parent)
    logs = {end: files.get(database.name.lower() + end) for end in ("-wal", "-journal")}
    with contextlib.ExitStack() as stack:
        if any(log and log.stat().st_size for log in logs.values()):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="napari-mspix-"))
            for end, file in {"": database, **logs}.items():
                if file is not None:
                    shutil.copyfile(file, Path(folder, f"copy{end}"))
            connection = sqlite3.connect(Path(folder, "copy"))
        else:
            place = Path(long_paths.ordinary(str(database))).as_posix()
            address = quote(os.fsencode(place if place.startswith("/") else f"/{place}"), "/:")
            connection = sqlite3.connect(f"file://{address}?mode=ro&immutable=1", uri=True)
        stack.callback(connection.close)
        connection.text_factory = lambda data: data.decode(errors="replace")
        yield connection
