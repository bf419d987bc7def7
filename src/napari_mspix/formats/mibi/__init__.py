"""IONpath MIBI ``.bin``: a description in JSON, and then each pixel's pulses."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.compiler import Index, kernel
from napari_mspix.formats.shared.folders import starts_with
from napari_mspix.formats.shared.pixels import (
    Decoded,
    PixelList,
    PixelSource,
    map_file,
    warn_of_interruption,
)
from napari_mspix.formats.shared.text import finite_number, parse_json, read_json
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.facts import MARKERS
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError, MassImageError, warn
from napari_mspix.model.limits import check_size
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.progress import Progress

#: A signature, the width, the height, triggers a pixel, frames, a constant, and the JSON's size.
_HEAD = struct.Struct("<6s6H")
_SIGNATURE = b"ADQ V2"
#: A trigger ends with its number of pulses, and a pulse starts with its time bin; both are u16.
_TRIGGER_BYTES, _PULSE_BYTES = 8, 5
_MISCOUNTED = "a pixel's pulses do not fill its place"


def locate(path: Path) -> Path | None:
    """Return the path if it has the signature of any version."""
    return path if starts_with(path, _SIGNATURE[:-1]) else None


def open_source(path: Path, *, progress: Progress | None = None) -> Source:
    """Open a file in place. Intensities count pulses."""
    fingerprint, data = Fingerprint.of([path], "mibi"), map_file(path)
    if len(data) < _HEAD.size:
        raise EntryError("its header is cut short")
    signature, width, height, n_triggers, n_frames, _, length = _HEAD.unpack_from(data.data)
    for is_other, variant in (
        (signature != _SIGNATURE, f"of version {signature.decode('latin-1')!r}"),
        (n_frames != 1, f"with {n_frames} frames"),
        (width != height, f"that is not square ({width} × {height})"),
    ):
        if is_other:
            raise MassImageError(
                f"{path}: a MIBI image {variant} cannot be read; "
                "only square ones of one frame, in ADQ V2, can."
            )
    check_size(path, (height, width))
    description = parse_json(data[_HEAD.size : _HEAD.size + length].tobytes(), path)
    bounds = _pixel_bounds(data, _HEAD.size + length, width * height, n_triggers)
    warn_of_interruption(path, len(bounds) - 1, width * height)
    sizes = (np.diff(bounds) - _TRIGGER_BYTES * n_triggers) // _PULSE_BYTES
    pixels = PixelList(path, (height, width), *np.divmod(np.arange(len(sizes)), width))
    side = (finite_number(_item(description, "fov", "fovSizeMicrons")) or 0) / width
    markers = _markers(path, description)
    info = ImageInfo(
        path=path,
        format="mibi",
        shape=pixels.shape,
        axis=_axis(path, description),
        dtype=np.dtype(np.uint8),
        n_entries=int(sizes.sum()),
        fingerprint=fingerprint,
        pixel_size_um=(side, side) if side > 0 else None,
        metadata={"intensity_unit": "pulses", "analyzer": "tof"}
        | ({MARKERS: markers} if markers else {}),
        max_count=pixels.most(sizes),
        compressed=True,
    )
    return _Pulses(info, pixels, sizes, data, bounds, n_triggers)


class _Pulses(PixelSource):
    def __init__(
        self,
        info: ImageInfo,
        pixels: PixelList,
        sizes: Array,
        data: Array,
        bounds: Array,
        n_triggers: int,
    ) -> None:
        super().__init__(info, pixels, sizes, data)
        self._bounds, self._n_triggers = bounds, n_triggers

    def _decode(self, data: Array, records: Array, channels: range | None) -> Decoded:
        counts = self._sizes[records]
        bins = np.empty(counts.sum(), np.uint16)
        starts, stops = frozen(self._bounds[records]), frozen(self._bounds[records + 1])
        _read_bins(data, starts, stops, self._n_triggers, bins)
        return counts, bins, np.ones(len(bins), np.uint8), None


def _pixel_bounds(data: Array, table: int, n_pixels: int, n_triggers: int) -> Array:
    """Return where each whole pixel starts, and then where the last of them ends."""
    first = table + 8 * n_pixels
    if first > len(data) or not n_triggers:
        raise EntryError("its table of pixels is cut short")
    starts = np.frombuffer(data[table:first].tobytes(), "<i8")
    written = np.flatnonzero((starts >= first) & (starts <= len(data)))
    starts = starts[: written[-1] + 1] if len(written) else np.array([first])
    place = int(starts[-1])
    for _ in range(n_triggers):
        n_pulses = int.from_bytes(
            data[place + _TRIGGER_BYTES - 2 : place + _TRIGGER_BYTES].tobytes(), "little"
        )
        place += _TRIGGER_BYTES + _PULSE_BYTES * n_pulses
    bounds = np.append(starts, place) if place <= len(data) and len(written) else starts
    rest = np.diff(bounds) - _TRIGGER_BYTES * n_triggers
    if len(written) < len(bounds) - 1 or (rest < 0).any() or (rest % _PULSE_BYTES).any():
        raise EntryError(_MISCOUNTED)
    return bounds


@kernel
def _read_bins(data: Array, starts: Array, stops: Array, n_triggers: int, bins: Array) -> None:
    done = Index(0)
    for pixel in range(len(starts)):
        place, spare = starts[pixel], stops[pixel] - starts[pixel] - _TRIGGER_BYTES * n_triggers
        for _ in range(n_triggers):
            place += _TRIGGER_BYTES
            n_pulses = np.int64(data[place - 2]) | np.int64(data[place - 1]) << 8
            spare -= _PULSE_BYTES * n_pulses
            if spare < 0:
                raise EntryError(_MISCOUNTED)
            for _ in range(n_pulses):
                bins[done] = np.int64(data[place]) | np.int64(data[place + 1]) << 8
                place, done = place + _PULSE_BYTES, done + Index(1)
        if spare:
            raise EntryError(_MISCOUNTED)


def _axis(path: Path, description: dict[str, Any]) -> Axis:
    timing = _item(description, "fov", "fullTiming")
    names = "timeResolutionNanoS", "massOffset", "massGain"
    step, offset, gain = (finite_number(_item(timing, "massCalibration", name)) for name in names)
    if (
        step is None
        or offset is None
        or gain is None
        or not (gain > 1e-6 and 0 < step < 1e6 and abs(offset) < 1e6)
    ):
        raise MassImageError(f"{path}: its description has no usable mass calibration.")
    length = finite_number(_item(timing, "tofApp", "recordLength")) or 2**16
    roots = (np.arange(min(max(length, 1) + 1, 2**16)) * step / 1000 - offset) / gain
    return Axis(roots * np.abs(roots), centroid=False)  # no ion arrives before time zero


def _markers(path: Path, description: dict[str, Any]) -> dict[str, list[float]]:
    """Return the panel, from the file or else from the ``.json`` beside it."""
    if not _item(description, "fov", "panel") and (beside := path.with_suffix(".json")).is_file():
        try:
            description = read_json(beside)
        except MassImageError as error:
            warn(path, f"its panel was not read from {error}")
    conjugates = _item(description, "fov", "panel", "conjugates")
    start, stop = (finite_number(_item(description, "fov", n)) for n in ("massStart", "massStop"))
    if start is None or stop is None or start >= stop:
        start, stop = -0.3, 0.3
    markers: dict[str, list[float]] = {}
    for conjugate in conjugates if isinstance(conjugates, list) else ():
        if mass := finite_number(_item(conjugate, "mass")):
            name = str(_item(conjugate, "target") or f"{mass:g}")
            name += f" ({mass:g})" * (name in markers)
            markers[name] = [mass, round(mass + start, 9), round(mass + stop, 9)]
    return markers


def _item(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value
