"""Writing mspix, in the smallest types that hold the data."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from napari_mspix.engine.entries import tidy_blocks
from napari_mspix.engine.sums.census import Census, pixel_totals, take_census
from napari_mspix.engine.sums.spectra import Sums
from napari_mspix.engine.threads import tiling
from napari_mspix.formats.mspix import extras, metadata
from napari_mspix.formats.mspix.parts import CHANNELS, COUNTS, INTENSITIES, MZ, TOTALS
from napari_mspix.formats.shared.hdf5.appending import Appender
from napari_mspix.formats.shared.hdf5.files import create_file
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.formats.shared.text import to_json
from napari_mspix.model.arrays import Array, DType, smallest_unsigned
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import check_range
from napari_mspix.model.progress import Progress, stage

_CENSUS_SHARE = 0.3


def write_packed(
    source: Source, path: Path, *, progress: Progress | None = None, compression_level: int = 2
) -> None:
    """Write one HDF5 file, with gzip at `compression_level`, from 1 to 9, or none at 0."""
    check_range("compression_level", compression_level, 9)
    # Only chunks can grow and be written again. A small image is measured first, to fit exactly.
    grows = bool(compression_level) and source.info.n_entries > tiling.TASK_ENTRIES
    plan = _Plan(source, progress, measured=not grows)
    if not compression_level:
        check_space(path, plan.size)
    with create_file(path) as file:
        appenders = {
            name: Appender(
                file, name, shape, dtype, compression_level, 0, grows and len(shape) == 1
            )
            for name, (shape, dtype) in plan.arrays.items()
        }

        def append(name: str, values: Array) -> None:
            if values.dtype != appenders[name].dataset.dtype:
                appenders[name].widen(values.dtype)
            appenders[name].append(values)

        text = _stream(source, plan, append)
        for appender in appenders.values():
            appender.finish()
        # Version 1.0.5 and the reference library look for the first, version 1.0.0 the second.
        file.create_dataset("meta", data=text, dtype=h5py.string_dtype())
        file.create_dataset("metadata", data=[[text]], dtype=h5py.string_dtype())
        extras.copy_into_file(source.info, file)


def write_loose(
    source: Source, path: Path, *, progress: Progress | None = None, numpy_names: bool = False
) -> None:
    """Write a folder. `numpy_names` gives ``.float32`` for ``.f32``, for the reference library."""
    plan = _Plan(source, progress, measured=True)
    check_space(path, plan.size)
    path.mkdir()
    with contextlib.ExitStack() as stack:
        files = {}
        for name, (_, dtype) in plan.arrays.items():
            suffix = dtype.name if numpy_names else f"{dtype.kind}{8 * dtype.itemsize}"
            files[name] = stack.enter_context((path / f"{name}.{suffix}").open("wb"))
        text = _stream(source, plan, lambda name, values: files[name].write(values.data))
    (path / "metadata.json").write_text(text, encoding="utf-8")
    extras.copy_into_folder(source.info, path)


class _Plan:
    """What to store. Unless that is `measured` in a first pass, it is learnt while writing."""

    def __init__(self, source: Source, progress: Progress | None, measured: bool) -> None:
        self._info, self.is_measured = source.info, measured
        share = _CENSUS_SHARE * measured
        self.progress = stage(progress, share, 1)
        self.census = (
            take_census(source, stage(progress, 0, share)) if measured else Census(source.info)
        )
        n_sampled = self.census.n_sampled if measured else source.count_sampled()
        all_sampled = n_sampled == Region.whole(source.info.shape).size
        self.version, self.marks_unsampled = metadata.version_to_write(source.info, all_sampled)

    @property
    def arrays(self) -> dict[str, tuple[tuple[int, ...], DType]]:
        info, census = self._info, self.census
        n_entries = census.n_entries + census.n_empty * self.marks_unsampled
        length = (n_entries if self.is_measured else info.n_entries,)
        intensities = census.intensities.unsigned_or_float(info.path)
        # Float totals are redundant, so they need no more digits than the entries have.
        totals = intensities
        if not census.intensities.floats:
            totals = census.pixel_totals.unsigned_or_float(info.path)
        arrays = {
            COUNTS: (info.shape, smallest_unsigned(census.max_count)),
            TOTALS: (info.shape, totals),
            CHANNELS: (length, smallest_unsigned(len(info.axis) - 1)),
            INTENSITIES: (length, intensities),
        }
        if info.own_mz:
            arrays[MZ] = (length, census.mz.float_dtype(info.path))
        return arrays

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) * dtype.itemsize for shape, dtype in self.arrays.values())


def _stream(source: Source, plan: _Plan, append: Callable[[str, Array], object]) -> str:
    """Hand each array over, a block at a time, and return the metadata."""
    info, spectrum = source.info, Sums.empty(source.info)
    for block, sampled in tidy_blocks(source, plan.progress):
        spectrum.add(block, None, info)
        values: dict[str, Array] = {
            COUNTS: block.counts,
            TOTALS: pixel_totals(block, info),
            CHANNELS: block.channels,
            INTENSITIES: block.intensities,
        }
        if not plan.is_measured:
            plan.census.include(block, sampled, values[TOTALS])
        if block.mz is not None:
            values[MZ] = block.mz
        if plan.marks_unsampled and (empty := sampled & (block.counts == 0)).any():
            # A sampled pixel without ions gets one entry of zero.
            places = np.cumsum(block.counts, dtype=np.int64)[empty.ravel()]
            values[COUNTS] = block.counts + empty
            values[CHANNELS] = np.insert(block.channels, places, 0)
            values[INTENSITIES] = np.insert(block.intensities, places, 0)
            if block.mz is not None:
                values[MZ] = np.insert(block.mz, places, _below(info.axis.values[0]))
        with np.errstate(over="ignore"):  # a float32 total may round to infinity
            for name, (_, dtype) in plan.arrays.items():
                append(name, np.ascontiguousarray(values[name], dtype=dtype))
    return to_json(metadata.describe(info, plan.version, spectrum.result(info)))


def _below(mz: float) -> float:
    """Return an m/z for an entry of zero in the first channel, which float32 holds too."""
    return float(np.nextafter(np.float32(mz), np.float32(-np.inf)))
