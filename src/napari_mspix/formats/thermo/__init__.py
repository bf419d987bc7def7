"""Thermo ``.raw``: a file is a run, which the library openreadout decodes."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from napari_mspix.formats.mzml.descriptions import read_filter
from napari_mspix.formats.shared.folders import starts_with
from napari_mspix.formats.shared.scans import Run, Scan, Setup
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.libraries import optional
from napari_mspix.model.progress import Progress, report

_SIGNATURE = b"\x01\xa1" + "Finnigan".encode("utf-16-le")
#: The versions that openreadout was compared with Thermo's own library on.
_VERSIONS = {"57", "60", "61", "62", "63", "64", "66"}
_POLARITIES = {"positive": 1, "negative": -1}
_CONVERT = "convert it to mzML with ProteoWizard"
_BATCH = 4096


def locate_run(path: Path) -> Path | None:
    """Return the path if it is Thermo's. Waters' ``.raw`` is a folder."""
    return path if starts_with(path, _SIGNATURE) else None


def open_run(path: Path, centroids: bool = True) -> Run:
    """Return a run. `centroids` chooses between them and profiles, where a scan has both."""
    return _ThermoRun(path, centroids)


class _ThermoRun(Run):
    def __init__(self, path: Path, centroids: bool) -> None:
        super().__init__(path, "thermo")
        self._wants_centroids, self._is_centroid = centroids, bytearray()
        needs = f"{path}: Thermo's files need the package openreadout"
        self._library = optional("openreadout", needs, '"openreadout==0.4.*"')

    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        self._is_centroid, has_centroids = bytearray(), dict[object, bool]()
        with self._opened() as file:
            count = sum(run["scan_count"] for run in file.info["spectra"][:1])
            for first in range(0, count, _BATCH):
                report(progress, first, count)
                for header in file.scans(offset=first, limit=_BATCH)["scans"]:
                    scan = _scan(header)
                    # Only decoding a profile tells whether its analyser stores centroids too.
                    if self._wants_centroids and not scan.centroid:
                        if (kind := (scan.setup.kind, scan.ms_level)) not in has_centroids:
                            found = file.read_spectrum(header["index"], centroid=True)
                            if len(found["mz"]):
                                has_centroids[kind] = bool(found["centroided"])
                        scan = scan._replace(centroid=has_centroids.get(kind, "FTMS" in kind[0]))
                    self._is_centroid.append(bool(scan.centroid))
                    yield scan

    def spectra(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        with self._opened() as file:
            for number in numbers.tolist():
                found = file.read_spectrum(number, centroid=bool(self._is_centroid[number]))
                if len(found["mz"]) and found["centroided"] != self._is_centroid[number]:
                    raise MassImageError(
                        f"{self.path}: scan {number + 1:,} lacks the centroids that others have; "
                        "open its profile spectra."
                    )
                yield found["mz"], found["intensity"]

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with self._library.File(self.path) as file:
                if (version := str(file.info.get("format_version"))) not in _VERSIONS:
                    raise MassImageError(
                        f"{self.path}: version {version} of Thermo's format cannot be read "
                        f"with certainty; {_CONVERT}."
                    )
                yield file
        except BaseException as error:
            # A failure inside the library's Rust arrives as a class that cannot be imported.
            if (
                isinstance(error, self._library.OpenReadoutError)
                or type(error).__name__ == "PanicException"
            ):
                raise MassImageError(
                    f"{self.path}: openreadout says: {str(error).rstrip('.')}. Copy it again or, "
                    f"if it is whole, {_CONVERT}."
                ) from error
            raise


def _scan(header: dict[str, Any]) -> Scan:
    text, level = header.get("scan_filter") or "", header.get("ms_level") or 1
    words, low, high = read_filter(text.encode())
    voltage = re.search(r"cv=(-?\d+\.?\d*)", text)
    energy = header.get("collision_energy") or math.nan
    return Scan(
        time_s=header.get("rt_s"),
        polarity=_POLARITIES.get(header.get("polarity", ""), 0),
        ms_level=level,
        precursor=header.get("precursor_mz") if level > 1 else None,
        centroid=bool(header.get("centroided")),
        setup=Setup(words, low, high, energy, float(voltage[1]) if voltage else math.nan),
    )
