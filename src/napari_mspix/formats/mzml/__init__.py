"""mzML and mzMLb, as runs. The XML parser here serves imzML too."""

import os
from pathlib import Path

from napari_mspix.formats.mzml.run import MzmlRun
from napari_mspix.formats.shared.scans import Run

_SUFFIXES = (".mzml", ".mzmlb")


def is_run(path: Path) -> bool:
    """Return whether a path is an mzML or mzMLb file, sound or not."""
    return path.suffix.lower() in _SUFFIXES and os.path.isfile(path)  # noqa: PTH113 (never raises)


def open_run(path: Path) -> Run:
    """Return the run in a file, without reading it yet."""
    return MzmlRun(path)
