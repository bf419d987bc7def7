"""Decompressing frames: TDF's mobility scans, and TSF's centroids and profiles.

Each function returns every frame's number of points, and then their indices and intensities.
"""

import struct
from typing import Any

import imagecodecs as _imagecodecs
import numpy as np

from napari_mspix.compiler import Index, Word, inner, kernel
from napari_mspix.engine.kernels.entries import gather
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.errors import EntryError

imagecodecs: Any = _imagecodecs  # its stubs ask for bytes, but any buffer will do

#: The size of the whole frame; and TDF's number of scans, or the size of TSF's centroids.
_HEAD = struct.Struct("<II")
_BAD_SCANS = "a frame's mobility scans do not add up"


def is_whole(data: Array, offset: int) -> bool:
    """Return whether all of the frame at an offset was written."""
    if not 0 <= offset <= len(data) - _HEAD.size:
        return False
    return bool(_HEAD.size <= _HEAD.unpack_from(data.data, offset)[0] <= len(data) - offset)


def read_scans(
    data: Array, frames: Array, n_samples: int, with_scans: bool = False
) -> tuple[Array, ...]:
    """Return TDF frames, scan after scan, on the intensity scale of Bruker's own software.

    `with_scans` adds how many points each scan of each frame has.
    """
    counts = frames["n_points"]
    sizes = np.where(counts > 0, 4 * (frames["n_scans"] + 2 * counts), 0)
    indices, values = np.empty((2, counts.sum()), np.uint32)
    planes = frozen(_expand(data, frames, sizes, "all"))
    scans, points, times = (frozen(frames[n]) for n in ("n_scans", "n_points", "accumulation"))
    words, lengths = np.empty(sizes.max(initial=0) // 4, np.uint32), np.zeros(scans.sum(), np.int64)
    _unpack_scans(planes, scans, points, times, n_samples, words, indices, values, lengths)
    return counts, indices, values, *[lengths] * with_scans


def read_centroids(
    data: Array, frames: Array, n_samples: int, has_widths: bool = False
) -> tuple[Array, ...]:
    """Return TSF centroids, whose indices are fractional. Any widths follow their intensities."""
    counts = frames["n_points"]
    sizes = (16 if has_widths else 12) * counts
    stored, starts = _expand(data, frames, sizes, "first"), np.cumsum(sizes) - sizes
    indices = gather(starts, starts + 8 * counts, stored).view("<f8")
    if not -1 <= indices.min(initial=0) <= indices.max(initial=0) <= n_samples:
        raise EntryError("a centroid lies outside the digitiser's range")
    return counts, indices, gather(starts + 8 * counts, starts + 12 * counts, stored).view("<f4")


def read_profiles(data: Array, frames: Array, n_samples: int) -> tuple[Array, ...]:
    """Return TSF profiles, without their zeros."""
    planes = frozen(_expand(data, frames, np.full(len(frames), 4 * n_samples), "second"))
    counts, words = np.empty(len(frames), np.int64), np.empty(n_samples, np.uint32)
    indices, values = np.empty((2, len(frames) * n_samples + 1), np.uint32)
    total = _unpack_profiles(planes, words, counts, indices, values)
    return counts, indices[:total].copy(), values[:total].copy()


def _expand(data: Array, frames: Array, sizes: Array, part: str) -> Array:
    """Decompress all, or the first or the second part, of each frame, to known sizes."""
    out = np.empty(sizes.sum(), np.uint8)
    stored, target, place = data.data, out.data, 0
    for number, offset, size in zip(
        frames["id"].tolist(), frames["offset"].tolist(), sizes.tolist(), strict=True
    ):
        if not size:
            continue
        whole, first = _HEAD.unpack_from(stored, offset)
        start = offset + _HEAD.size + (first if part == "second" else 0)
        stop = start + first if part == "first" else offset + whole
        try:
            found = len(
                imagecodecs.zstd_decode(stored[start:stop], out=target[place : place + size])
            )
        except (RuntimeError, ValueError):
            found = -1
        if found != size:
            raise EntryError(f"frame {number:,} does not decompress to its stated size")
        place += size
    return out


@inner
def _join_planes(planes: Array, start: Any, length: Any, words: Array) -> None:
    """Make words of four runs of bytes, the lowest first."""
    for word in range(length):
        low = Word(planes[start + word]) | Word(planes[start + length + word]) << Word(8)
        high = start + Index(2) * length + word
        words[word] = low | Word(planes[high]) << Word(16) | Word(planes[high + length]) << Word(24)


@kernel
def _unpack_scans(
    planes: Array,
    n_scans: Array,
    n_points: Array,
    accumulation: Array,
    n_samples: int,
    words: Array,
    indices: Array,
    values: Array,
    lengths: Array,
) -> None:
    start = done = end = Index(0)
    for frame in range(len(n_scans)):
        scans, points = Index(n_scans[frame]), Index(n_points[frame])
        end += scans
        if not points:
            continue
        _join_planes(planes, start, scans + Index(2) * points, words)
        start += Index(4) * (scans + Index(2) * points)
        if words[0] != scans:
            raise EntryError(_BAD_SCANS)
        # Where each scan starts is marked first, since a loop over its few points would
        # mispredict its end every time.
        own, first = indices[done : done + points], Index(0)
        for point in range(points):
            own[point] = 0xFFFFFFFF
        for scan in range(Index(1), scans):
            first += Index(words[scan] >> 1)
            if first > points or words[scan] & 1:
                raise EntryError(_BAD_SCANS)
            if first < points:
                own[first] = 0
            lengths[end - scans + scan - Index(1)] = words[scan] >> 1
        lengths[end - Index(1)] = points - first
        sample = beyond = Index(0)
        for point in range(points):
            sample = (sample & Index(own[point])) + Index(words[scans + Index(2) * point])
            beyond, own[point] = max(beyond, sample - Index(1)), sample - Index(1)
        largest, time = Word(0), accumulation[frame]
        for point in range(points):
            count = words[scans + Index(2) * point + Index(1)]
            largest = max(largest, count)
            values[done + point] = Word(np.divide(count * 100.0, time) + 0.5)
        if beyond >= Index(n_samples) or largest * 100.0 >= time * 0xFFFFFFFF:
            raise EntryError("a point lies outside the digitiser's range")
        done += points


@kernel
def _unpack_profiles(
    planes: Array, words: Array, counts: Array, indices: Array, values: Array
) -> Any:
    length, total = Index(len(words)), Index(0)
    for frame in range(len(counts)):
        _join_planes(planes, Index(4 * frame) * length, length, words)
        first = total
        for sample in range(length):
            indices[total], values[total] = sample, words[sample]
            total += Index(words[sample] != 0)
        counts[frame] = total - first
    return total
