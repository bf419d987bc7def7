"""Bruker timsTOF: a ``.d`` folder with an SQLite database and a file of compressed frames."""

from pathlib import Path
from typing import Literal

from napari_mspix.formats.bruker.database import (
    Acquisition,
    database_in,
    is_recalibrated,
    read_acquisition,
)
from napari_mspix.formats.bruker.source import TimsSource
from napari_mspix.formats.shared.folders import contents
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import warn
from napari_mspix.model.progress import Progress

__all__ = ["list_images", "locate", "open_source"]


def locate(path: Path) -> Path | None:
    """Return the run that a path is, is a file of, or is the flexImaging sequence or folder of."""
    if path.suffix.lower() == ".mis":
        run = contents(path.parent).get(f"{path.stem.lower()}.d")
        return run if run and database_in(run) else None
    if not path.is_dir():
        return path.parent if path.stem.lower() == "analysis" and database_in(path.parent) else None
    if database_in(path):
        return path
    sequences = [file for name, file in contents(path).items() if name.endswith(".mis")]
    return locate(sequences[0]) if len(sequences) == 1 else None


def list_images(path: Path, *, progress: Progress | None = None) -> list[str]:
    """Describe each kind of frame: a polarity, and full scans or a kind of MS/MS."""
    return list(_read(path).kinds)


def open_source(
    path: Path,
    *,
    progress: Progress | None = None,
    image: int = 0,
    spectra: Literal["profile", "centroid"] | None = None,
) -> Source:
    """Open a run in place. `spectra` chooses where it has both; the default is centroids."""
    files = [file for name, file in contents(path).items() if name.startswith("analysis.t")]
    fingerprint = Fingerprint.of(
        [f for f in files if not f.name.endswith("-shm")], "bruker", image, spectra
    )
    run = _read(path)
    kind = list(run.kinds)[choose_image(path, image, len(run.kinds))]
    if is_recalibrated(path):
        warn(
            path,
            "it holds a later recalibration (calibration.sqlite), which is not applied; "
            "m/z is as it was acquired.",
        )
    return TimsSource(run, kind, spectra, fingerprint)


def _read(path: Path) -> Acquisition:
    return read_acquisition(path, database_in(path) or path / "analysis.tdf")
