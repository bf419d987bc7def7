"""Sorting events by pixel and plane, through files, and keeping the result in the cache."""

import contextlib
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from napari_mspix.engine import cache
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_PIXEL_ENTRIES, check_limit, check_size
from napari_mspix.model.progress import Progress, report, stage

#: About this many events are in memory at a time.
BATCH = 2**21
MAX_PLANES, MAX_RASTER = 2**16, 2**28
_NAME, _PLANE_BITS = "sorted ions", 16
_TYPES = {"offsets": "i8", "planes": "u2", "channels": "u4", "values": "f8", "totals": "f8"}


class Batch(NamedTuple):
    """Events in any order. Pixels count in reading order. Without `values`, each is one ion."""

    planes: Array
    pixels: Array
    channels: Array
    values: Array | None = None


class Layout(NamedTuple):
    """The bounds that all batches keep. `shots` is for a pixel of one plane, and 0 if unknown."""

    n_planes: int
    rows: int
    columns: int
    n_channels: int
    shots: int = 0


Reader: TypeAlias = Callable[[Progress], tuple[Layout, Iterable[Batch]]]


@dataclass(frozen=True, eq=False)
class Events:
    """Pixel k has the events from ``offsets[k]`` to ``offsets[k + 1]``, by rising plane.

    `values` is empty if each is one ion, and `totals` is each channel's sum.
    """

    layout: Layout
    offsets: Array
    planes: Array
    channels: Array
    values: Array
    totals: Array


def sorted_events(
    fingerprint: Fingerprint, path: Path, read: Reader, progress: Progress | None
) -> Events:
    """Return a file's events, calling `read` only if the cache does not have them."""
    entry = cache.Entry(fingerprint, path)
    with contextlib.suppress(cache.CacheError), entry.locked(_NAME, progress):
        if events := _kept(entry):
            return events
        with entry.building(_NAME, fingerprint.files[0][1]) as folder:
            layout = _sort(fingerprint, path, read, folder, progress)
        if built := entry.find(_NAME):
            entry.store(_NAME, seal=np.array(_seal(built)), layout=np.array(layout))
            return _mapped(built, layout)
    folder = Path(tempfile.mkdtemp(prefix="napari-mspix-"))
    try:
        events = _mapped(folder, _sort(fingerprint, path, read, folder, progress))
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    weakref.finalize(events, shutil.rmtree, folder, ignore_errors=True)
    return events


def _kept(entry: cache.Entry) -> Events | None:
    folder, stored = entry.find(_NAME), entry.load(_NAME)
    with contextlib.suppress(OSError):
        if folder and stored and stored["seal"].item() == _seal(folder):
            return _mapped(folder, Layout(*stored["layout"].tolist()))
    return None


def _seal(folder: Path) -> str:
    return Fingerprint.of(folder / name for name in _TYPES).moment


def _mapped(folder: Path, layout: Layout) -> Events:
    return Events(layout, *(_map(folder / name, dtype) for name, dtype in _TYPES.items()))


def _map(file: Path, dtype: str) -> Array:
    return frozen(np.memmap(file, dtype, "r") if file.stat().st_size else np.empty(0, dtype))


def _sort(
    fingerprint: Fingerprint, path: Path, read: Reader, folder: Path, progress: Progress | None
) -> Layout:
    layout, batches = read(stage(progress, 0, 0.6))
    check_size(path, (layout.rows, layout.columns), layout.n_channels)
    check_limit(path, "pixels", n_pixels := layout.rows * layout.columns, MAX_RASTER)
    check_limit(path, "planes", layout.n_planes, MAX_PLANES)
    (spool := folder / "spool").mkdir()
    offsets = np.memmap(folder / "offsets", np.int64, "w+", shape=n_pixels + 1)
    totals = np.zeros(layout.n_channels)
    ends = _spool(batches, spool, offsets[1:], totals)
    if not ends[-1]:
        raise MassImageError(f"{path}: it holds no ions.")
    check_limit(path, "ions in one pixel", int(offsets.max()), MAX_PIXEL_ENTRIES)
    np.cumsum(offsets, out=offsets)
    totals.tofile(folder / "totals")
    firsts = np.unique(offsets.searchsorted(np.arange(0, ends[-1], BATCH)))
    _merge(spool, ends, np.append(firsts, n_pixels), folder, stage(progress, 0.6, 1))
    offsets.flush()
    shutil.rmtree(spool)
    fingerprint.check()
    return layout


def _spool(batches: Iterable[Batch], spool: Path, counts: Array, totals: Array) -> list[int]:
    """Write each batch in order, count its events, and return where the batches end."""
    ends = [0]
    with contextlib.ExitStack() as stack:
        files = [
            stack.enter_context((spool / n).open("wb")) for n in ("keys", "channels", "values")
        ]
        for batch in batches:
            keys = batch.pixels.astype(np.int64) << _PLANE_BITS | batch.planes.astype(np.int64)
            order = np.argsort(keys, kind="stable")
            files[0].write((keys := keys[order]).data)
            files[1].write(batch.channels[order].astype(np.uint32, copy=False).data)
            if batch.values is not None:
                files[2].write(batch.values[order].astype(np.float64, copy=False).data)
            firsts = np.flatnonzero(np.diff(keys >> _PLANE_BITS, prepend=-1))
            counts[keys[firsts] >> _PLANE_BITS] += np.diff(firsts, append=len(keys))
            totals += np.bincount(batch.channels, batch.values, len(totals))
            ends.append(ends[-1] + len(keys))
    return ends


def _merge(spool: Path, ends: list[int], bands: Array, folder: Path, progress: Progress) -> None:
    """For each band of pixels, take its part of every batch, and write them in order."""
    keys = _map(spool / "keys", "i8")
    spooled = {name: _map(spool / name, _TYPES[name]) for name in ("channels", "values")}
    cuts = np.array([a + keys[a:b].searchsorted(bands << _PLANE_BITS) for a, b in pairwise(ends)])
    with contextlib.ExitStack() as stack:
        files = {n: stack.enter_context((folder / n).open("wb")) for n in ("planes", *spooled)}
        for band in range(len(bands) - 1):
            report(progress, band, len(bands) - 1)
            parts = [slice(*own) for own in cuts[:, band : band + 2].tolist()]
            own = np.concatenate([keys[part] for part in parts])
            order = np.argsort(own, kind="stable")
            files["planes"].write(own[order].astype(np.uint16).data)
            for name, stored in spooled.items():
                if len(stored):
                    files[name].write(np.concatenate([stored[part] for part in parts])[order].data)
