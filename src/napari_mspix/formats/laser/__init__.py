"""Laser ablation: the laser's log, and one long ICP-MS trace of all its patterns."""

from pathlib import Path

from napari_mspix.formats.laser import pairing
from napari_mspix.formats.laser.assembly import assemble
from napari_mspix.formats.laser.log import read_log
from napari_mspix.formats.laser.trace import spool_trace
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.qtegra.runs import is_line
from napari_mspix.formats.table import TOFWERK
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage

#: Raise this whenever the same files and options give another image, so that none is served stale.
_VERSION = 1
_LONGEST_DELAY_S, _WIDTHS_UM = 1e7, (1e-3, 1e6)


def locate(path: Path) -> Path | None:
    """Return a log, or a trace's log, so that dropping both opens one image; else the trace."""
    if (kind := pairing.kind_of(path)) != "trace":
        return path if kind else None
    # Qtegra writes a line of an image just as it does a trace, and opens those without a log.
    if is_line(path):
        others = (other for other in path.parent.glob(f"*{path.suffix}") if other != path)
        return None if any(map(is_line, others)) else pairing.partner_of(path, kind)
    return pairing.partner_of(path, kind) or path


def open_source(
    path: Path,
    *,
    progress: Progress | None = None,
    log: str | Path | None = None,
    trace: str | Path | None = None,
    delay_s: float | None = None,
    pixel_width_um: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Source:
    """Open a log and its trace. The first time, they are converted into the cache.

    Parameters
    ----------
    log, trace
        The other file, if it is not found beside this one.
    delay_s
        The time in the trace at which the signal of the first firing arrives. By default it is
        found from the signal.
    pixel_width_um
        A pixel's length along a line. By default it is the spot's or, if the stage goes more than
        half of that in a sweep, one sweep's.
    """
    files = pairing.find_pair(path, {"log": log, "trace": trace})
    return open_pair(path, files, delay_s, pixel_width_um, progress, decimal, encoding)


def open_pair(
    path: Path,
    files: tuple[Path, Path],
    delay_s: float | None,
    pixel_width_um: float | None,
    progress: Progress | None,
    decimal: str | None = None,
    encoding: str | None = None,
    prefer: str | None = None,
) -> Source:
    """Open a log and a trace, which is a table or a TOFWERK file with peaks to `prefer`."""
    if delay_s is not None and not abs(delay_s := float(delay_s)) < _LONGEST_DELAY_S:
        raise MassImageError(f"{path}: delay_s must be a time in seconds, not {delay_s:g}.")
    width = None if pixel_width_um is None else float(pixel_width_um)
    if width is not None and not _WIDTHS_UM[0] <= width <= _WIDTHS_UM[1]:
        raise MassImageError(
            f"{path}: pixel_width_um must be from 0.001 to 1,000,000, not {width}."
        )

    def build(scratch: Path, progress: Progress) -> Source:
        strokes = read_log(files[0], decimal, encoding)
        if pairing.is_hdf5(files[1]):
            sweeps = TOFWERK.module.spool_trace(files[1], prefer, scratch, stage(progress, 0, 0.8))
        else:
            sweeps = spool_trace(files[1], decimal, encoding, scratch, stage(progress, 0, 0.8))
        metadata = {"laser_log": files[0].name, "trace": files[1].name}
        metadata["laser_delay"] = "found from the signal" if delay_s is None else "given"
        rest = stage(progress, 0.8, 1)
        return assemble(path, strokes, sweeps, delay_s, width, metadata, scratch, rest)

    fingerprint = Fingerprint.of(
        files, "laser", _VERSION, delay_s, width, decimal, encoding, prefer
    )
    return open_converted(fingerprint, path, build, progress)
