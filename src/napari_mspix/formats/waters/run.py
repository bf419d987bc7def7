"""A Waters run as scans: function after function, each scan with its pixel if it has one."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_mspix.formats.shared.folders import contents
from napari_mspix.formats.shared.pixels import warn_of_interruption
from napari_mspix.formats.shared.scans import Channel, Run, Scan, Setup
from napari_mspix.formats.waters import functions, hdi, pieces
from napari_mspix.formats.waters.functions import (
    EXPORT,
    FLIGHTS,
    FULL_SCANS,
    LIGHT,
    MRM,
    PRODUCT_SCANS,
    Function,
    X,
    Y,
)
from napari_mspix.formats.waters.stage import Raster
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError, warn
from napari_mspix.model.progress import Progress, report

_OWN_FILE = re.compile(r"_func\d+\.(idx|dat|sts)|_functns\.inf|_header\.txt")


class WatersRun(Run):
    def __init__(self, path: Path, joins: bool = True) -> None:
        super().__init__(path, "waters")
        self._joins = joins
        #: For a function that continues another's raster, the one that began it.
        self._firsts: dict[Function, Function] = {}
        self._files, self._functions = contents(path), list[Function]()
        #: For each scan: its function's place in `_functions`, and its own in the function.
        self._places: list[tuple[int, int]] = []
        self._named = Counter[str]()

    def files(self) -> list[Path]:
        own = [file for name, file in self._files.items() if _OWN_FILE.fullmatch(name)]
        return own + self._exports()

    def unjoined(self) -> Run | None:
        return WatersRun(self.path, joins=False) if self._firsts else None

    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        self._functions = _whole_pixels(list(self._read_functions()))
        is_flight = any(function.kind in FLIGHTS for function in self._functions)
        self.metadata = {"analyzer": "tof"} if is_flight else {}
        raster, self._places, self._named = self._find_raster(), [], Counter()
        for function in self._functions if self._joins else ():
            self._settle_calibration(function)
        for place, function in enumerate(self._functions):
            report(progress, place, len(self._functions))
            for number, scan in self._headers(function, raster):
                self._places.append((place, number))
                yield scan

    def spectra(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        wanted = (self._places[number] for number in numbers)
        for place, own in itertools.groupby(wanted, lambda pair: pair[0]):
            function = self._functions[place]
            index = function.index
            with function.data.open("rb") as file:
                for _, number in own:
                    file.seek(index.starts[number])
                    size = int(index.counts[number]) * index.value_bytes
                    if len(raw := file.read(size)) != size:
                        raise MassImageError(
                            f"{self.path}: it changed while being read; open it again."
                        )
                    with np.errstate(over="ignore", invalid="ignore"):
                        masses, values = functions.unpack(raw, index.value_bytes)
                        if function.calibration and function.calibration != [0, 1]:
                            masses = np.polyval(function.calibration[::-1], np.sqrt(masses)) ** 2
                    yield masses, values

    def _read_functions(self) -> Iterator[Function]:
        raw = functions.read_file(self._require("_FUNCTNS.INF"))
        if not raw or len(raw) % functions.DESCRIPTION.itemsize:
            raise EntryError("_FUNCTNS.INF is not a whole number of functions")
        for number, description in enumerate(np.frombuffer(raw, functions.DESCRIPTION), 1):
            kind, stem = int(description["code"]) & 31, f"_func{number:03d}"
            if kind == LIGHT:  # a diode array
                continue
            if number > 1 and not {f"{stem}.idx", f"{stem}.dat"} & set(self._files):
                warn(self.path, f"function {number} never ran, or its files were not copied.")
                continue
            if kind not in (MRM, *FULL_SCANS, *PRODUCT_SCANS):
                raise MassImageError(
                    f"{self.path}: function {number} is of type {kind}, "
                    f"which cannot be read; {EXPORT}."
                )
            data = self._require(f"{stem.upper()}.DAT")
            index = functions.read_index(self._require(f"{stem.upper()}.IDX"), data, kind == MRM)
            calibration = (
                None
                if kind == MRM or index.is_calibrated
                else functions.read_calibration(self._files.get("_header.txt"), number)
            )
            if len(index.counts) or number == 1:
                warn_of_interruption(
                    self.path, len(index.counts), index.n_listed, f"scans of function {number}"
                )
            statistics = functions.read_statistics(self._files.get(f"{stem}.sts"))
            positions = np.full((len(index.counts), 2), np.nan)
            if X in statistics and Y in statistics:
                stated = np.column_stack([statistics[Y], statistics[X]])[: len(positions)]
                positions[: len(stated)] = stated
            yield Function(number, description, data, index, statistics, calibration, positions)
        if (surplus := f"_func{number + 1:03d}.dat") in self._files:
            warn(self.path, f"{surplus.upper()} is not listed in _FUNCTNS.INF, and was left out.")

    def _settle_calibration(self, function: Function) -> None:
        """Give a piece of a raster the calibration of the first, if the header has no other."""
        if function.calibration or function.index.is_calibrated:
            return
        if function in self._firsts:
            header, first = self._files.get("_header.txt"), self._firsts[function]
            function.calibration = functions.read_calibration(header, first.number)
        if function.calibration is None and function.kind in FLIGHTS:
            raise MassImageError(
                f"{self.path}: _HEADER.TXT has no calibration for function {function.number}, "
                "so its m/z would be wrong."
            )

    def _find_raster(self) -> Raster | None:
        """Fit the main function's positions: its own, or else those of an export in the folder."""
        main = next((f for f in self._functions if not f.is_lock_mass), None)
        if main is None:
            return None

        def fitted() -> Raster | None:
            return Raster.of(self.path, pieces.positions_of([main]))

        raster = fitted()
        for export in () if raster else self._exports():
            if (listed := hdi.read_positions(export)) is None:
                continue
            for function in self._functions:
                function.positions[:] = np.nan
                scans = listed[:, 3] - 1
                own = (
                    (listed[:, 2] == function.number)
                    & (scans >= 0)
                    & (scans < len(function.positions))
                )
                function.positions[scans[own].astype(np.int64)] = listed[own, :2]
            if raster := fitted():
                self.metadata = self.metadata | {"positions": f"imaging/{export.name}"}
                break
        if raster is None and f"_func{main.number:03d}.sts" not in self._files:
            warn(
                self.path,
                f"_FUNC{main.number:03d}.STS, which has the stage's positions, is missing, so the "
                "run is taken for one line.",
            )
        if raster is not None:
            raster = self._join_pieces(main, raster)
        self.pixel_size_um = None if raster is None else raster.pixel_size_um
        self.stands_alone = raster is not None
        return raster

    def _join_pieces(self, main: Function, own: Raster) -> Raster:
        """Return the raster of the main function with all its pieces, and make that the grid."""
        chains = pieces.join(self.path, self._functions) if self._joins else [[main]]
        self._firsts = {piece: chain[0] for chain in chains for piece in chain[1:]}
        positions = pieces.positions_of(chain := next(c for c in chains if main in c))
        raster = (Raster.of(self.path, positions) if len(chain) > 1 else None) or own
        rows, columns = (raster.pixels(positions).max(axis=0) + 1).tolist()
        self.grid = rows, columns
        if (shift := raster.pixels(own.origin)).any():
            warn(
                self.path,
                "its raster goes on above or to the left of its first function. ROIs saved by "
                "napari-mspix 0.2.0 or earlier must move {} rows down and {} columns right.".format(
                    *shift
                ),
            )
        for function in self._functions:
            has_none = len(function.positions) and np.isnan(function.positions).all()
            if has_none and f"_func{function.number:03d}.sts" not in self._files:
                warn(
                    self.path,
                    f"_FUNC{function.number:03d}.STS, which has the stage's positions, is missing. "
                    "If the raster goes on in that function, the image lacks that part.",
                )
        return raster

    def _headers(self, function: Function, raster: Raster | None) -> Iterator[tuple[int, Scan]]:
        first = self._firsts.get(function, function)
        common = Scan(
            polarity=first.polarity,
            ms_level=1 if first.kind in FULL_SCANS else 2,
            centroid=first.index.value_bytes != functions.PROFILE,
            mode="lock mass" * first.is_lock_mass,
            setup=Setup((f"function {first.number}",)),
        )
        if function.is_mrm:
            common = common._replace(mode="MRM", channels=self._transitions(function))
        precursors = function.precursors()
        is_placed = np.asarray(~np.isnan(function.positions).any(axis=1))
        pixels = None if raster is None else raster.pixels(function.positions)
        for number, time in enumerate(function.index.seconds.tolist()):
            position = (
                tuple(pixels[number].tolist()) if pixels is not None and is_placed[number] else None
            )
            yield (
                number,
                common._replace(
                    time_s=time if math.isfinite(time) else None,
                    precursor=precursors[number],
                    position=position,
                ),
            )

    def _transitions(self, function: Function) -> tuple[Channel, ...]:
        counts, description = function.index.counts, function.description
        count = int(counts.max(initial=0))
        masses = np.array([description["precursors"], description["products"]])[:, :count]
        if (
            (counts != count).any()
            or masses.shape[1] < count
            or not ((masses > 0) & (masses < 1e9)).all()
        ):
            raise EntryError(
                f"the scans of function {function.number} do not match its transitions"
            )
        return hdi.transitions(masses[0].tolist(), masses[1].tolist(), self._named)

    def _exports(self) -> list[Path]:
        found = contents(self._files.get("imaging"))
        return [file for name, file in found.items() if name.endswith(".txt") and file.is_file()]

    def _require(self, name: str) -> Path:
        if (found := self._files.get(name.lower())) is None:
            raise MassImageError(f"{self.path}: {name} is missing; the copy may be incomplete.")
        return found


def _whole_pixels(found: list[Function]) -> list[Function]:
    """End all MRM functions with the first that was cut, or its lost pixels would read as zeros."""
    together = [function for function in found if function.is_mrm]
    cut = [len(f.index.counts) for f in together if 0 < len(f.index.counts) < f.index.n_listed]
    for function in together if cut else ():
        index, kept = function.index, slice(min(cut))
        arrays = {name: getattr(index, name)[kept] for name in ("starts", "counts", "seconds")}
        function.index, function.positions = replace(index, **arrays), function.positions[kept]
    return found
