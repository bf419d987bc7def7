"""Cameca NanoSIMS ``.im``: a header, and then counts by plane, mass, row and column."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.engine.views.cubes import DenseSource
from napari_mspix.formats.shared.dense.labels import marked_axis
from napari_mspix.formats.shared.pixels import map_file, warn_of_interruption
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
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
#: One mass, and its label.
_MASS, _MASS_BYTES = "8xd49x64s", 192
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


def locate(path: Path) -> Path | None:
    """Return the path if it starts with a version and a type of file, in either byte order."""
    try:
        with path.open("rb") as file:
            return path if _byte_order(file.read(8)) else None
    except OSError:
        return None


def open_source(
    path: Path, *, progress: Progress | None = None, plane: int | None = None
) -> Source:
    """Open a file in place. Its planes are added up, unless `plane`, from 1, asks for one."""
    fingerprint, data = Fingerprint.of([path], "nanosims", plane), map_file(path)
    try:
        header = _read_header(path, data)
    except struct.error:
        raise EntryError("its header is cut short") from None
    stack = (len(header.masses), *header.shape)
    plane_bytes = math.prod(stack) * header.dtype.itemsize
    n_planes = min((len(data) - header.size) // plane_bytes, header.n_planes)
    warn_of_interruption(path, n_planes, header.n_planes, "planes")
    if plane is not None and not 1 <= plane <= n_planes:
        raise MassImageError(f"{path}: there is no plane {plane}; it has planes 1 to {n_planes}.")
    planes = data[header.size :][: n_planes * plane_bytes].view(header.dtype).reshape(-1, *stack)
    planes = planes if plane is None else planes[plane - 1 : plane]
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
        metadata={
            "planes": f"{plane} of {n_planes}"
            if plane
            else f"{n_planes}" + ", summed" * (n_planes > 1)
        },
        max_count=len(axis),
    )
    return _Planes(info, planes, order)


class _Planes(DenseSource):
    def _read(self, region: Region, channels: slice) -> Array:
        if (planes := self._cube) is None:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
        sums = planes[(slice(None), channels, *region.slices)].sum(axis=0, dtype=self.info.dtype)
        return np.asarray(sums).transpose(1, 2, 0)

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
    labels = [label.partition(b"\0")[0].decode("latin-1").strip() for _, label in each]
    dtype = np.dtype(f"{order}u{value_bytes}")
    return _Header(size, dtype, (height, width), n_planes, [m for m, _ in each], labels, field_nm)
