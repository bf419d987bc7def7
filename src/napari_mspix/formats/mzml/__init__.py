"""mzML and mzMLb, as runs. The XML parser here serves imzML too."""

import os
from pathlib import Path

from napari_mspix.formats.shared.scans import Run


def locate_run(path: Path) -> Path | None:
    """Return the path if it is a file, sound or not, since no other format has these suffixes."""
    return path if os.path.isfile(path) else None  # noqa: PTH113 (never raises)


def open_run(path: Path, centroids: bool = True) -> Run:
    """Return the run in a file, without reading it yet. Each scan is of one kind only."""
    from napari_mspix.formats.mzml.run import MzmlRun  # imzML has no use for its h5py

    return MzmlRun(path)
