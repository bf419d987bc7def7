"""Cameca NanoSIMS ``.im``: a header, and then counts by plane, mass, row and column."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.engine.plane_shifts import warn_of_drift
from napari_mspix.engine.views.cubes import DenseSource
from napari_mspix.formats.shared.dense.labels import marked_axis
from napari_mspix.formats.shared.pixels import map_file, planes_note, warn_of_interruption
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.planes import Planes, chosen_planes
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import check_size
from napari_mspix.model.mz.axis import ELECTRONS
from napari_mspix.model.progress import Progress

#: The version, the type of file, the header's size, and whether there is data.
_START = "3i4xi"
#: The end of the header: its own size, a type, width, height, bytes a value, masses, planes, and
#: the field's width in nm.
_END, _END_BYTES = "i6hi", 84
#: One mass: its trolley, its value, the seconds that it is counted in a plane, and its label.
_MASS, _MASS_BYTES = "i4xd16xd25x64s", 192
#: For each trolley, the title of the record with its detector's dead time in ns, and where in it.
_DEAD_TIMES = {
    **{1 + n: (b"Anal_param_nano\0", 1644 + 16 * n) for n in range(5)},
    **{10 + n: (b"Anal_param_nano_bis\0", 124 + 104 * n) for n in range(2)},
}
_LONGEST_DEAD_TIME_NS = 1000
_N_MASSES_AT, _MASSES_AT, _LATER_MASSES_AT, _LATER_VERSION = 408, 452, 652, 4108
_IMAGE = 27


@dataclass(frozen=True)
class _Header:
    size: int
    dtype: np.dtype[np.unsignedinteger]
    shape: tuple[int, int]
    n_planes: int
    masses: list[float]
    labels: list[str]
    field_nm: int
    dwell_s: Array
    dead_times_ns: Array


def locate(path: Path) -> Path | None:
    """Return the path if it starts with a version and a type of file, in either byte order."""
    try:
        with path.open("rb") as file:
            return path if _byte_order(file.read(8)) else None
    except OSError:
        return None


def open_source(
    path: Path, *, progress: Progress | None = None, plane: int | range | str | None = None
) -> Source:
    """Open a file in place. All its planes are added up, or those that `plane` names, from 1."""
    fingerprint, data = Fingerprint.of([path], "nanosims", plane), map_file(path)
    try:
        header = _read_header(path, data)
    except struct.error:
        raise EntryError("its header is cut short") from None
    stack = (len(header.masses), *header.shape)
    plane_bytes = math.prod(stack) * header.dtype.itemsize
    n_planes = min((len(data) - header.size) // plane_bytes, header.n_planes)
    warn_of_interruption(path, n_planes, header.n_planes, "planes")
    numbers = chosen_planes(path, plane, n_planes)
    planes = data[header.size :][: n_planes * plane_bytes].view(header.dtype).reshape(-1, *stack)
    planes = planes[numbers.start - 1 : numbers.stop - 1]
    pairs = zip(header.masses, header.labels, strict=True)
    names = [ELECTRONS if mass == 0 else label or f"{mass:.5g}" for mass, label in pairs]
    axis, order = marked_axis(header.masses, names, path)
    side = header.field_nm / (1000 * header.shape[1])
    info = ImageInfo(
        path=path,
        format="nanosims",
        shape=header.shape,
        axis=axis,
        dtype=np.dtype(np.uint32 if len(planes) == 1 or header.dtype.itemsize == 2 else np.int64),
        n_entries=math.prod(stack),
        fingerprint=fingerprint,
        pixel_size_um=(side, side) if side > 0 else None,
        metadata={"planes": planes_note(numbers, n_planes, plane is not None)},
        max_count=len(axis),
    )
    source = _Stack(info, planes, order, numbers, header)
    warn_of_drift(source.planes, info)
    return source


class _Stack(DenseSource):
    def __init__(
        self, info: ImageInfo, cube: Array, order: Array, numbers: range, header: _Header
    ) -> None:
        super().__init__(info, cube, order)
        self._numbers, self._stored, self._found = numbers, order, dict[object, object]()
        self._times = header.dwell_s[order], header.dead_times_ns[order]

    @property
    def planes(self) -> Planes:
        return Planes(self._numbers, self._plane, *self._times, found=self._found)

    def _plane(self, place: int, region: Region, channels: range) -> Array:
        return np.asarray(self._counts()[place][(self._stored[channels], *region.slices)])

    def _read(self, region: Region, channels: slice) -> Array:
        planes = self._counts()[(slice(None), channels, *region.slices)]
        return np.asarray(planes.sum(axis=0, dtype=self.info.dtype)).transpose(1, 2, 0)

    def _counts(self) -> Array:
        if (planes := self._cube) is None:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
        return np.asarray(planes)

    def _close(self) -> None:
        self._cube = None


def _byte_order(start: bytes) -> str | None:
    for order in "<>" if len(start) == 8 else "":
        version, kind = struct.unpack(f"{order}2i", start)
        if 0 < version < 2**16 and 20 <= kind < 64:
            return order
    return None


def _read_header(path: Path, data: Array) -> _Header:
    order = _byte_order(data[:8].tobytes()) or "<"
    version, kind, size, has_data = struct.unpack_from(order + _START, data.data)
    if kind != _IMAGE:
        raise MassImageError(
            f"{path}: it is a NanoSIMS file of type {kind}, such as a stage scan, a line scan or "
            f"grain mode; only images (type {_IMAGE}) can be read."
        )
    if not has_data:
        raise MassImageError(f"{path}: it is only a header, with no counts.")
    (n_masses,) = struct.unpack_from(f"{order}i", data.data, _N_MASSES_AT)
    first = _LATER_MASSES_AT if version >= _LATER_VERSION else _MASSES_AT
    if not 0 < n_masses <= (size - _END_BYTES - first) // _MASS_BYTES or size > len(data):
        raise EntryError("its header's size does not fit its masses or the file")
    end = struct.unpack_from(order + _END, data.data, size - _END_BYTES)
    own_size, _, width, height, value_bytes, n_stored, n_planes, field_nm = end
    if own_size != _END_BYTES or n_stored != n_masses or n_planes < 1:
        raise MassImageError(
            f"{path}: its header, of version {version}, is damaged or of an unknown layout."
        )
    if value_bytes not in (2, 4):
        raise MassImageError(
            f"{path}: its counts have {value_bytes} bytes; only 2 or 4 can be read."
        )
    check_size(path, (height, width))
    each = [
        struct.unpack_from(order + _MASS, data.data, first + n * _MASS_BYTES)
        for n in range(n_masses)
    ]
    labels = [label.partition(b"\0")[0].decode("latin-1").strip() for *_, label in each]
    dtype = np.dtype(f"{order}u{value_bytes}")
    trolleys, masses, seconds, _ = zip(*each, strict=True)
    dwell = np.array([time / (height * width) if 1e-6 < time < 1e9 else np.nan for time in seconds])
    dwell[np.equal(trolleys, 0)] = np.nan  # a real-time image has no trolleys, and a dummy time
    text = data[:size].tobytes()
    dead = np.array([_dead_time(text, order, trolley) for trolley in trolleys])
    return _Header(size, dtype, (height, width), n_planes, [*masses], labels, field_nm, dwell, dead)


def _dead_time(header: bytes, order: str, trolley: int) -> float:
    if trolley not in _DEAD_TIMES:
        return np.nan
    title, offset = _DEAD_TIMES[trolley]
    if not 0 <= (start := header.find(title)) <= len(header) - offset - 4:
        return np.nan
    (time,) = struct.unpack_from(f"{order}i", header, start + offset)
    return float(time) if 0 < time <= _LONGEST_DEAD_TIME_NS else np.nan
