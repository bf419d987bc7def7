"""Line scans: runs of spectra, in any format of `table.RUNS`, as an image."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.formats.lines import assembly, finding
from napari_mspix.formats.lines.finding import RunPaths, locate
from napari_mspix.formats.lines.groups import survey
from napari_mspix.formats.lines.options import Options, Spectra
from napari_mspix.formats.mspix.converted import open_converted
from napari_mspix.formats.shared.reading import choose_image
from napari_mspix.formats.shared.scans import Scan
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import naming, recorded_warnings
from napari_mspix.model.progress import Progress

__all__ = ["Description", "describe", "list_images", "locate", "open_source", "renumbered"]

#: Raise this whenever the same runs and options give another image, so that none is served stale.
_VERSION = 4
_FIRST_SCANS = 32


@dataclass(frozen=True)
class Description:
    """What decides which options apply to some runs.

    Attributes
    ----------
    n_lines, n_missing
        The rows that the runs make, and how many of them have no run.
    has_positions
        Whether scans state their pixel, so that speed, spacing, serpentine and width do not apply.
    has_both_spectra
        Whether there are both profiles and centroids to choose from.
    stands_alone
        Whether the first run is a whole image, and no line.
    """

    n_lines: int
    n_missing: int
    has_positions: bool
    has_both_spectra: bool
    stands_alone: bool = False


def describe(path: RunPaths) -> Description:
    """Describe what `locate` found, or a tuple of runs, from the first few scans of one run."""
    scans: list[Scan] = []
    with recorded_warnings():
        lines = finding.find_lines(path)
        first = next(filter(None, lines.rows))
        is_converted = first.suffix.lower() in (".mzml", ".mzmlb")  # a scan is one or the other
        for spectra in (None,) if is_converted else ("centroid", "profile"):
            with naming(first):
                scans += itertools.islice(
                    (run := finding.open_run(first, spectra)).scans(), _FIRST_SCANS
                )
    kinds = {(scan.ms_level, scan.centroid) for scan in scans if scan.channels is None}
    return Description(
        n_lines=len(lines.rows),
        n_missing=lines.rows.count(None),
        has_positions=any(scan.position is not None for scan in scans),
        has_both_spectra=any(centroid and (level, False) in kinds for level, centroid in kinds),
        stands_alone=run.stands_alone,
    )


def list_images(
    path: RunPaths, *, progress: Progress | None = None, spectra: Spectra | None = None
) -> list[str]:
    """Describe each group of scans: a polarity, an MS level and a precursor, or named channels."""
    Options(spectra=spectra)
    return list(_listed(path, spectra, progress)["labels"].tolist())


def renumbered(path: RunPaths, image: int, spectra: Spectra | None) -> int:
    """Return the number of what release 0.1.0, which did not put the widest range first, opened."""
    displaced = int(_listed(path, spectra, None)["displaced"])
    return {0: displaced, displaced: 0}.get(image, image)


def _listed(path: RunPaths, spectra: Spectra | None, progress: Progress | None) -> dict[str, Array]:
    with recorded_warnings():  # opening an image gives them
        lines = finding.find_lines(path)
        runs = lines.open(spectra)
        fingerprint = Fingerprint.of(finding.files_of(runs), "groups", _VERSION, spectra)
        entry = cache.Entry(fingerprint, lines.path)
        if stored := entry.load("groups"):
            return stored
        found = survey(lines.path, runs, spectra, progress)
    labels = np.array([group.label for group in found.groups])
    entry.store("groups", **(stored := {"labels": labels, "displaced": np.array(found.displaced)}))
    return stored


def open_source(
    path: RunPaths,
    *,
    progress: Progress | None = None,
    image: int = 0,
    scan_speed_um_s: float | None = None,
    line_spacing_um: float | None = None,
    serpentine: bool = False,
    width: int | None = None,
    spectra: Spectra | None = None,
    bin_ppm: float | None = None,
) -> Source:
    """Open runs as an image. The first time, they are converted into the cache.

    Parameters
    ----------
    image
        Which of `list_images`.
    scan_speed_um_s, line_spacing_um
        The stage's speed along a line, and its step between lines. They give the pixel size.
    serpentine
        Every second line ran from right to left.
    width
        Fold one run into rows of this many pixels.
    spectra
        ``"profile"`` or ``"centroid"``, where a run has both. The default is centroids.
    bin_ppm
        Add m/z values up in bins this wide.
    """
    options = Options(scan_speed_um_s, line_spacing_um, serpentine, width, spectra, bin_ppm)
    lines = finding.find_lines(path)
    if not hasattr(image, "__index__") or image < 0:
        choose_image(lines.path, image, len(list_images(path, spectra=spectra)))
    runs = lines.open(spectra)
    fingerprint = Fingerprint.of(finding.files_of(runs), _VERSION, lines, int(image), options)
    build = partial(assembly.assemble, lines, runs, int(image), options)
    return open_converted(fingerprint, lines.path, build, progress)
