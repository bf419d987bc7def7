"""mzML and mzMLb, as runs. The XML parser here serves imzML too."""

import os
from pathlib import Path

from napari_mspix.formats.mzml.run import MzmlRun
from napari_mspix.formats.shared.scans import Run
from napari_mspix.formats.table import LINE_SCANS


def is_run(path: Path) -> bool:
    """Return whether a path is an mzML or mzMLb file, sound or not."""
    likely = path.suffix.lower() in LINE_SCANS.suffixes
    return likely and os.path.isfile(path)  # noqa: PTH113 (never raises)


def open_run(path: Path) -> Run:
    """Return the run in a file, without reading it yet."""
    return MzmlRun(path)
