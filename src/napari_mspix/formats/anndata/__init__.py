"""Writing AnnData: a row for each sampled pixel, and a column for each channel.

It is written with h5py, since anndata would hold it all in memory, and pins older dependencies.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mspix.engine.entries import pixel_lengths, tidy_blocks
from napari_mspix.engine.sums.census import take_census
from napari_mspix.formats.anndata.elements import categorical, encoded, frame, start_file, texts
from napari_mspix.formats.anndata.membership import Membership
from napari_mspix.formats.shared.columns import Columns
from napari_mspix.formats.shared.hdf5.appending import Appender
from napari_mspix.formats.shared.hdf5.files import create_file
from napari_mspix.formats.shared.notes import NOTES, notes_text
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.limits import check_range
from napari_mspix.model.progress import Progress, stage

#: About what a pixel's name takes, which HDF5 cannot compress.
_NAME_BYTES = 48


def write(
    source: Columns,
    path: Path,
    *,
    progress: Progress | None = None,
    compression_level: int = 2,
    rois: Mapping[str, Roi] | None = None,
    segments: Any = None,
) -> None:
    """Write one ``.h5ad`` file, a block at a time.

    Parameters
    ----------
    rois
        By name. They fill ``obs["roi"]`` and, since they may overlap, ``obsm["rois"]``.
    segments
        `Segments`, or ROIs by name, for ``obs["segment"]``.
    """
    info, level = source.info, check_range("compression_level", compression_level, 9)
    classes = {"roi": dict(rois or {}), "segment": _as_rois(segments)}
    top, left = source.offset
    census = take_census(source, stage(progress, 0, 0.3))
    if not (count := census.n_sampled):
        raise MassImageError(f"{info.path}: there is no sampled pixel to write.")
    check_space(path, count * _NAME_BYTES)
    places = np.int32 if census.n_entries < 2**31 else np.int64
    with create_file(path) as file:
        columns: dict[str, Appender] = {}

        def column(name: str, dtype: Any, *shape: int) -> None:
            columns[name] = Appender(file, name, shape or (count,), dtype, level)
            if not name.startswith("X/"):
                encoded(columns[name].dataset, "array")

        matrix = encoded(file.create_group("X"), "csr_matrix", "0.1.0")
        matrix.attrs["shape"] = count, len(info.axis)
        column("X/data", census.intensities.float_dtype(info.path), census.n_entries)
        column("X/indices", places, census.n_entries)
        column("X/indptr", places, count + 1)
        named = {
            "section": [s.name for s in info.sections],
            **{k: [*v] for k, v in classes.items() if v},
        }
        names = _describe(file, source, named, count)
        for key in named:
            column(f"obs/{key}/codes", np.int32)
        for key in "xy":
            column(f"obs/{key}", np.int32)
        column("obsm/spatial", np.float64, count, 2)
        if classes["roi"]:
            column("obsm/rois", bool, count, len(classes["roi"]))

        columns["X/indptr"].append(np.zeros(1))
        n_pixels = n_entries = 0
        for block, sampled in tidy_blocks(source, stage(progress, 0.3, 1)):
            lengths, indices = pixel_lengths(block), source.order[block.channels]
            ascending = np.lexsort((indices, np.repeat(np.arange(len(lengths)), lengths)))
            y, x = np.nonzero(sampled)
            y, x, own = y + block.region.top, x + block.region.left, block.region.shifted(top, left)
            values = {
                "X/data": block.intensities[ascending],
                "X/indices": indices[ascending],
                "X/indptr": n_entries + np.cumsum(lengths)[sampled.ravel()],
                "obs/x": x,
                "obs/y": y,
                "obs/section/codes": _section_codes(info, block.region)[sampled],
                "obsm/spatial": np.column_stack([x, y]) * (info.pixel_size_um or (1.0, 1.0))[::-1],
            }
            for key, members in classes.items():
                if members:
                    membership = Membership(members, own)
                    values[f"obs/{key}/codes"] = membership.first()[sampled]
                    for inside in membership.rows(sampled) if key == "roi" else ():
                        columns["obsm/rois"].append(inside)
            for name, part in values.items():
                columns[name].append(part)
            pairs = zip(y.tolist(), x.tolist(), strict=True)
            names[n_pixels : n_pixels + len(x)] = np.array([f"{r}_{c}" for r, c in pairs], object)
            n_pixels, n_entries = n_pixels + len(x), n_entries + block.n_entries
        for appender in columns.values():
            appender.finish()


def _as_rois(segments: Any) -> dict[str, Roi]:
    if hasattr(segments, "n_segments"):
        return {f"Segment {n}": segments.roi(n) for n in range(1, segments.n_segments + 1)}
    given = {} if segments is None else segments
    if not (isinstance(given, Mapping) and all(isinstance(roi, Roi) for roi in given.values())):
        raise ArgumentError(f"segments must be Segments or a dict of Rois, not {segments!r:.40}.")
    return dict(given)


def _section_codes(info: ImageInfo, region: Region) -> Array:
    codes = np.full(region.shape, -1)
    for number, section in enumerate(info.sections):
        if (part := section.region & region).size:
            codes[part.within(region)] = number
    return codes


def _describe(
    file: h5py.File, source: Columns, classes: dict[str, list[str]], count: int
) -> h5py.Dataset:
    """Write all but the pixels, and return the dataset for their names."""
    start_file(file)
    info, axis = source.info, source.info.axis
    var, obs = frame(file, "var", [axis.kind]), frame(file, "obs", ["x", "y", *classes])
    texts(var, "_index", source.names())
    encoded(var.create_dataset(axis.kind, data=source.positions()), "array")
    for name, categories in classes.items():
        categorical(obs, name, categories)
    unit = file.create_dataset("uns/spatial_unit", data="µm" if info.pixel_size_um else "pixel")
    encoded(unit, "string")
    encoded(file.create_dataset(f"uns/{NOTES}", data=notes_text(info)), "string")
    return encoded(obs.create_dataset("_index", (count,), h5py.string_dtype()), "string-array")
