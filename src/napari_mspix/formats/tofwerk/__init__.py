"""TOFWERK's TofDAQ HDF5: the one long run of an ICP-TOF, or the planes of a FIB-SIMS."""

import contextlib
import math
from functools import partial
from pathlib import Path

from napari_mspix.formats import laser
from napari_mspix.formats.laser import pairing
from napari_mspix.formats.laser.trace import Trace
from napari_mspix.formats.lines.options import Options, Spectra
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.shared.events.sorting import sorted_events
from napari_mspix.formats.shared.events.source import EventSource
from napari_mspix.formats.shared.hdf5.files import open_file, top_attributes, top_names
from napari_mspix.formats.shared.pixels import warn_of_interruption
from napari_mspix.formats.tofwerk import layouts
from napari_mspix.formats.tofwerk.recording import FIB, open_recording
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress

#: Raise this whenever the same file and options give another image, so that none is served stale.
_VERSION = 1
_FOLDING = {"width", "serpentine", "scan_speed_um_s", "line_spacing_um"}
_LOGGED = {"log", "delay_s", "pixel_width_um"}


def locate(path: Path) -> Path | None:
    """Return the path if TofDAQ wrote it, even if it is now too damaged to list."""
    if names := top_attributes(path):
        return path if "TofDAQ Version" in names else None
    with contextlib.suppress(OSError), path.open("rb") as file:
        return path if not top_names(path) and b"FullSpectra" in file.read(2**20) else None
    return None


def is_trace(path: Path) -> bool:
    """Return whether a file is an ICP-TOF's run, which a laser log can lay out."""
    return locate(path) is not None and FIB not in top_names(path)


def needless_options(path: Path) -> set[str]:
    """Return the options that mean nothing for a file."""
    return {"plane"} if is_trace(path) else _FOLDING | _LOGGED


def spool_trace(path: Path, prefer: str | None, folder: Path, progress: Progress) -> Trace:
    with open_recording(path, False, prefer) as recording:
        return layouts.as_trace(recording, folder, progress)


def open_source(
    path: Path,
    *,
    progress: Progress | None = None,
    spectra: Spectra | None = None,
    prefer: str | None = None,
    plane: int | range | str | None = None,
    width: int | None = None,
    serpentine: bool = False,
    scan_speed_um_s: float | None = None,
    line_spacing_um: float | None = None,
    log: str | Path | None = None,
    delay_s: float | None = None,
    pixel_width_um: float | None = None,
) -> Source:
    """Convert a file into the cache, once. Other options are those of line scans and laser logs.

    Parameters
    ----------
    spectra
        ``"profile"`` for the full spectra instead of the peak table's windows.
    prefer
        The peaks to keep where they overlap others, with commas between them.
    plane
        Which planes of a FIB-SIMS stack are added up.
    """
    options = Options(scan_speed_um_s, line_spacing_um, serpentine, width, spectra)
    values = vars(options) | {"log": log, "delay_s": delay_s, "pixel_width_um": pixel_width_um}
    given = {k for k, v in (values | {"plane": plane}).items() if v is not None and v is not False}
    open_file(path).close()  # so that damage is not taken for a wrong option
    is_profile, is_fib = spectra == "profile", not is_trace(path)
    if wrong := sorted(given & needless_options(path)):
        kind = "FIB-SIMS stack, which states its pixels" if is_fib else "run without planes"
        raise MassImageError(f"{path}: it is a {kind}, so {wrong[0]} does not apply.")
    if is_fib:
        return _open_stack(path, is_profile, prefer, plane, progress)
    if given & _LOGGED or (not given & _FOLDING and pairing.partner_of(path, "trace")):
        if wrong := sorted(given & _FOLDING):
            raise MassImageError(
                f"{path}: a laser log places its spectra, so leave out {wrong[0]}."
            )
        if is_profile:
            raise MassImageError(
                f"{path}: a laser log lays out peaks only; for full spectra, give width instead."
            )
        files = pairing.find_pair(path, {"log": log})
        return laser.open_pair(path, files, delay_s, pixel_width_um, progress, prefer=prefer)

    with contextlib.ExitStack() as opened:

        def build(scratch: Path, progress: Progress) -> Source:
            recording = opened.enter_context(open_recording(path, is_profile, prefer))
            return layouts.Folded(recording, options)

        fingerprint = Fingerprint.of([path], "tofwerk", _VERSION, options, prefer)
        return open_converted(fingerprint, path, build, progress)


def _open_stack(
    path: Path,
    is_profile: bool,
    prefer: str | None,
    plane: int | range | str | None,
    progress: Progress | None,
) -> Source:
    fingerprint = Fingerprint.of([path], "tofwerk-fib", _VERSION, is_profile, prefer)
    with open_recording(path, is_profile, prefer) as recording:
        planned, *shape = recording.shape
        warn_of_interruption(path, recording.n_spectra // math.prod(shape), planned, "planes")
        events = sorted_events(fingerprint, path, partial(layouts.as_planes, recording), progress)
        side, metadata = 1000 * recording.number(FIB, "ViewField", 0) / shape[1], recording.metadata
    return EventSource(
        path,
        events,
        fingerprint,
        recording.axis,
        plane,
        format="tofwerk-fib",
        pixel_size_um=(side, side) if side else None,
        metadata=metadata,
    )
