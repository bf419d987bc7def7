"""An mzML or mzMLb file as a run of scans."""

import contextlib
import math
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mspix.formats.mzml import spots, stores
from napari_mspix.formats.mzml.encoding import Encoding
from napari_mspix.formats.mzml.header import XmlHeader
from napari_mspix.formats.mzml.index import NO_ARRAY, SETTINGS, read_index
from napari_mspix.formats.mzml.markup import file_text
from napari_mspix.formats.mzml.patterns import ARRAYS, MODES
from napari_mspix.formats.shared.scans import Channel, Run, Scan, Setup
from napari_mspix.formats.shared.spectra import fit_grid
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError, naming, warn
from napari_mspix.model.progress import Progress, stage

_HEADER_FIELDS = ["time", "polarity", "ms_level", "precursor", "centroid", "mode", "y", "x"]
_HEADER_FIELDS += ["kind", *SETTINGS]
_ARRAY_FIELDS = [
    f"{name}_{part}" for name in ARRAYS for part in ("encoding", "offset", "length", "size")
]
_BATCH = 4096


class MzmlRun(Run):
    """Whether a file is mzML or mzMLb is told by its content."""

    def __init__(self, path: Path) -> None:
        with naming(path):
            self._is_hdf5 = h5py.is_hdf5(path)
        super().__init__(path, "mzmlb" if self._is_hdf5 else "mzml")
        self._records: Array = np.empty(0)
        self._encodings: list[Encoding] = []
        self._kinds: list[tuple[str, ...]] = []

    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        self._index(progress)
        is_mrm = self._records["mode"] == MODES.index("MRM")
        products = self.spectra(np.flatnonzero(is_mrm))
        rows = _rows(self._records, np.arange(len(self._records)), _HEADER_FIELDS)
        with contextlib.closing(products):
            for time, polarity, level, precursor, centroid, mode, y, x, kind, *settings in rows:
                mz = next(products)[0].tolist() if MODES[mode] == "MRM" else None
                is_selected = (level > 1 or mz is not None) and not math.isnan(precursor)
                yield Scan(
                    time_s=None if math.isnan(time) else time,
                    polarity=polarity,
                    ms_level=level,
                    precursor=precursor if is_selected else None,
                    centroid=None if centroid < 0 else bool(centroid),
                    mode=MODES[mode],
                    channels=None if mz is None else tuple(map(Channel, mz)),
                    position=None if math.isnan(y) else (int(y), int(x)),
                    setup=Setup(self._kinds[kind], *settings),
                )

    def spectra(self, numbers: Array) -> Generator[tuple[Array, Array], None, None]:
        def read(encoding: int, *place: int) -> Array:
            return np.empty(0) if encoding == NO_ARRAY else fetch(self._encodings[encoding], *place)

        opened = stores.mzmlb_arrays if self._is_hdf5 else stores.mzml_arrays
        with naming(self.path), opened(self.path) as fetch:
            rows = _rows(self._records, numbers, _ARRAY_FIELDS)
            for number, row in zip(numbers, rows, strict=True):
                try:
                    mz, intensities = read(*row[:4]), read(*row[4:])
                    if len(mz) != len(intensities):
                        raise EntryError(f"{len(mz):,} m/z have {len(intensities):,} intensities")
                except EntryError as error:
                    raise EntryError(f"in spectrum {number + 1:,}, {error}") from None
                yield mz, intensities

    def _index(self, progress: Progress | None) -> None:
        unpacking = 0.3 if self._is_hdf5 else 0.0
        if self._is_hdf5:
            opened = stores.mzmlb_text(self.path, stage(progress, 0, unpacking))
        else:
            opened = file_text(self.path)
        with naming(self.path), opened as text:
            index = read_index(text, self.path, stage(progress, unpacking, 1))
        for message in index.warnings:
            warn(self.path, message)
        # Light and charge detectors have spectra too, with intensities but no m/z.
        records = index.records
        others = (records["mz_encoding"] == NO_ARRAY) & (records["intensity_encoding"] != NO_ARRAY)
        if others.all():
            raise MassImageError(f"{self.path}: none of its spectra has an m/z array.")
        if others.any():
            warn(self.path, f"{int(others.sum()):,} spectra without m/z were left out.")
            records = records[~others]
        self._records, self._encodings, self._kinds = records, index.encodings, index.kinds
        self.pixel_size_um, self.metadata = index.header.pixel_size_um, index.header.metadata
        self.notes = index.header.notes
        if self._is_hdf5 and index.header.unused:
            self.unused_mz = stores.mzmlb_axis(self.path, index.header.unused)
        self._place(index.header)
        if self.grid is None and _has_drift_bins(records):
            raise MassImageError(
                f"{self.path}: it has a spectrum for each step of ion mobility, which cannot be "
                "read; convert it again with the mobility summed or combined."
            )

    def _place(self, header: XmlHeader) -> None:
        """Turn the records' positions into rows and columns, or NaN where they are of no use."""
        records = self._records
        placed, y, x = records["placed"], records["y"], records["x"]
        if (placed == spots.IN_TERMS).any():
            chosen = placed == spots.IN_TERMS
            if len(bad := np.flatnonzero(chosen & ((y != np.rint(y)) | (x != np.rint(x))))):
                raise MassImageError(
                    f"{self.path}: spectrum {bad[0] + 1:,} has no whole numbers as its position."
                )
            if len(np.unique(records["z"][chosen])) > 1:
                raise MassImageError(f"{self.path}: several z planes are read only from imzML.")
        else:
            # Names count only if all spectra have the same kind, and not all the same spot.
            alike = placed[0] != spots.NOWHERE and (placed == placed[0]).all()
            moves = (y != y[0]).any() or (x != x[0]).any()
            chosen = np.full(len(records), moves and alike)
            if chosen.any() and placed[0] == spots.IN_STAGE_NAME:
                y[:], x[:] = spots.stage_steps(y) + 1, spots.stage_steps(x) + 1
        y[~chosen] = np.nan
        if chosen.any():
            grid = fit_grid(self.path, y[chosen], x[chosen], header.grid, header.exact_grid)
            y -= grid.origin[0]
            x -= grid.origin[1]
            self.grid, self.origin = grid.shape, grid.origin
            self.metadata = self.metadata | grid.metadata


def _rows(records: Array, numbers: Array, fields: list[str]) -> Iterator[tuple[Any, ...]]:
    """Yield some fields of some records as Python's own numbers, a batch at a time."""
    for start in range(0, len(numbers), _BATCH):
        yield from records[numbers[start : start + _BATCH]][fields].tolist()


def _has_drift_bins(records: Array) -> bool:
    """Return whether spectra of one moment and one precursor differ in drift time."""
    time, drift, precursor = records["time"], records["drift"], np.nan_to_num(records["precursor"])
    alike = (np.diff(time) == 0) & (np.diff(precursor) == 0)
    return bool((alike & (np.abs(np.diff(drift)) > 0)).any())
