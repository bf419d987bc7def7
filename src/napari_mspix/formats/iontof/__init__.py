"""IONTOF's raw export: a ``.grd`` of ions, and the properties of the run beside it."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_mspix.formats.iontof import records
from napari_mspix.formats.iontof.properties import ENDING, Properties, beside, read_properties
from napari_mspix.formats.shared.events.sorting import sorted_events
from napari_mspix.formats.shared.events.source import EventSource
from napari_mspix.formats.shared.folders import starts_with
from napari_mspix.formats.shared.pixels import warn_of_interruption
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.progress import Progress

#: Raise this whenever the same files give other events, so that none is served stale.
_VERSION = 1
#: How the files of other programs begin that use this suffix.
_FOREIGN = {
    "a Surfer grid": (b"DSAA", b"DSBB", b"DSRB"),
    "a netCDF grid": (b"CDF\1", b"CDF\2", b"\x89HDF"),
    "a set of Photoshop gradients": (b"8BGR",),
}


def locate(path: Path) -> Path | None:
    """Return a ``.grd``, which has no signature, or the one that some properties belong to."""
    if path.suffix.lower() == ".grd":
        return path
    return beside(path, ".grd") if path.name.lower().endswith(ENDING) else None


def open_source(
    path: Path, *, progress: Progress | None = None, plane: int | range | str | None = None
) -> Source:
    """Sort the ions into the cache, once. All scans are added up, or those that `plane` names."""
    for kind, starts in _FOREIGN.items():
        if any(starts_with(path, start) for start in starts):
            raise MassImageError(f"{path}: this is {kind}, and not IONTOF's list of ions.")
    files = [path, *filter(None, [beside(path, ENDING)])]
    fingerprint = Fingerprint.of(files, "iontof", _VERSION)
    stated = read_properties(files[1]) if files[1:] else Properties()
    events = sorted_events(fingerprint, path, partial(records.read_events, path, stated), progress)
    n_scans, rows, columns, n_channels, shots = events.layout
    if records.is_cut(path):
        planned = stated.n_scans if stated.n_scans > n_scans else np.inf
        warn_of_interruption(path, n_scans, planned, "scans")
    elif n_scans < stated.n_scans:
        warn(path, f"it has {n_scans:,} scans, but its properties state {stated.n_scans:,}.")
    if plane is None and not records.is_cut(path) and records.stops_early(path):
        warn(
            path,
            "its last scan stops part of the way down, so the upper rows have one scan more; "
            f'leave it out with plane="1-{n_scans - 1}".',
        )
    axis = Axis(times := np.arange(n_channels, dtype=np.float64), "time", centroid=False)
    if stated.calibration is None:
        warn(
            path,
            f"there is no {path.stem}{ENDING} beside it, so it has no pixel size, and its axis is "
            "flight time; calibrate it.",
        )
    else:
        roots = (times - stated.calibration[0]) / stated.calibration[1]
        axis = replace(axis, values=roots * np.abs(roots), kind="mz", uncalibrated=times)
    facts = {"polarity": stated.polarity, "shots_a_pixel_and_scan": shots}
    return EventSource(
        path,
        events,
        fingerprint,
        axis,
        plane,
        stated.channel_ns,
        format="iontof-grd",
        pixel_size_um=stated.field_um and (stated.field_um[0] / rows, stated.field_um[1] / columns),
        metadata={"intensity_unit": "counts", "analyzer": "tof"}
        | {key: value for key, value in facts.items() if value},
    )
