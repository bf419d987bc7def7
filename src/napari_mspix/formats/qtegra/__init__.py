"""Thermo Qtegra's CSV: one table of all lines, or a file for each, which is a run."""

import contextlib
from functools import partial
from pathlib import Path

from napari_mspix.formats.lines import assembly
from napari_mspix.formats.lines.finding import FoundLines
from napari_mspix.formats.lines.options import Options
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.qtegra import samples
from napari_mspix.formats.qtegra.runs import ExportedLine, is_line
from napari_mspix.formats.shared.scans import Run
from napari_mspix.formats.shared.tables import open_table
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage


def locate_run(path: Path) -> Path | None:
    """Return the path if it is the export of one line."""
    return path if is_line(path) else None


def open_run(path: Path, centroids: bool = True) -> Run:
    return ExportedLine(path)


def locate(path: Path) -> Path | None:
    """Return the path if it is a table of samples, in columns or in rows."""
    with contextlib.suppress(MassImageError), open_table(path, quiet=True) as table:
        return path if samples.is_export(table) else None
    return None


def open_source(
    path: Path,
    *,
    progress: Progress | None = None,
    scan_speed_um_s: float | None = None,
    line_spacing_um: float | None = None,
    serpentine: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Source:
    """Read a table once into the cache. The options are those of line scans and `open_table`."""
    options = Options(scan_speed_um_s, line_spacing_um, serpentine)
    fingerprint = Fingerprint.of([path], "qtegra", options, decimal, encoding)
    build = partial(_assemble, path, options, decimal, encoding)
    return open_converted(fingerprint, path, build, progress)


def _assemble(
    path: Path,
    options: Options,
    decimal: str | None,
    encoding: str | None,
    scratch: Path,
    progress: Progress,
) -> Source:
    with open_table(path, decimal=decimal, encoding=encoding) as table:
        names, runs = samples.read_samples(path, table, stage(progress, 0, 0.5))
    lines = FoundLines(path, [path] * len(runs), [])
    source = assembly.assemble(lines, runs, 0, options, scratch, stage(progress, 0.5, 1))
    source.info.metadata["lines"] = {str(row): name for row, name in enumerate(names)}
    return source
