"""Waters MassLynx: a ``.raw`` folder is a run. `hdi` reads the text that HDI exports."""

from pathlib import Path

from napari_mspix.formats.shared.folders import contents
from napari_mspix.formats.shared.scans import Run
from napari_mspix.formats.waters.run import WatersRun


def locate_run(path: Path) -> Path | None:
    """Return the run that a path is, or is one of the instrument's own files in."""
    folder = path.parent if path.name.startswith("_") and path.is_file() else path
    names = contents(folder)
    return folder if "_functns.inf" in names or "_func001.dat" in names else None


def open_run(path: Path, centroids: bool = True) -> Run:
    return WatersRun(path)
