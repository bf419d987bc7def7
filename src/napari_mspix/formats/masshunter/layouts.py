"""How a block of a spectrum is stored, and decoding one.

The header of ``MSScan.bin`` describes each ``SpectrumFormatID``: the same number means a
profile on one instrument and a list of peaks on another.
"""

import struct
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from napari_mspix.compiler import Index, kernel
from napari_mspix.formats.masshunter.records import Records
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError

#: Its number; the file that holds it; compression; what it stores; how many arrays follow.
_LAYOUT = struct.Struct("<5i")
#: Its number; unit; scale; number type; whether values are listed, or a start and a step.
_ARRAY = struct.Struct("<iidii")
_PROFILE_FILE, _PEAK_FILE = 2, 3
_MZ, _FLIGHT_TIME = 5, 7
_LISTED, _STEPPED = 2, 3
_TYPES = {3: "<i4", 5: "<f4", 6: "<f8"}

#: First flight time and step; the number of points, under a mark; minus the leading zeros.
_RLE_HEADER = struct.Struct("<ddIi")
_RLE_MARK = 0x90 << 24
_MISMATCH = "a spectrum does not have the size that its record gives"


@dataclass(frozen=True)
class Layout:
    """A profile is a start, a step and intensities; peaks are positions, then intensities."""

    centroid: bool
    flight_times: bool
    position_type: str
    intensity_type: str

    @property
    def file_name(self) -> str:
        return "MSPeak.bin" if self.centroid else "MSProfile.bin"


_TOF_PROFILE = Layout(False, True, "<f8", "<u4")


def declared_layouts(records: Records, run: Path) -> dict[int, Layout | None]:
    """Return the layouts by ``SpectrumFormatID``; None stands for one that is not known."""
    layouts: dict[int, Layout | None] = {}
    data, offset = records.layout_bytes, 0
    for _ in range(records.n_layouts):
        if offset + _LAYOUT.size + 2 * _ARRAY.size > len(data):
            raise MassImageError(f"{run}: the header of MSScan.bin is damaged.")
        number, file, _, _, n_arrays = _LAYOUT.unpack_from(data, offset)
        offset += _LAYOUT.size
        _, unit, x_scale, x_type, x_form = _ARRAY.unpack_from(data, offset)
        _, _, y_scale, y_type, y_form = _ARRAY.unpack_from(data, offset + _ARRAY.size)
        offset += max(n_arrays, 0) * _ARRAY.size
        layouts[number] = None
        if (
            (file, x_form) in ((_PROFILE_FILE, _STEPPED), (_PEAK_FILE, _LISTED))
            and (n_arrays, x_scale, y_scale, y_form) == (2, 1, 1, _LISTED)
            and unit in (_MZ, _FLIGHT_TIME)
            and {x_type, y_type} <= set(_TYPES)
        ):
            types = _TYPES[x_type], _TYPES[y_type]
            layout = Layout(file == _PEAK_FILE, unit == _FLIGHT_TIME, *types)
            is_counts = layout == Layout(False, True, "<f8", "<i4")
            layouts[number] = _TOF_PROFILE if is_counts else layout
    return layouts


def infer_layout(blocks: Array, calibrated: bool, has_peaks: bool) -> Layout:
    """Judge by their sizes how some blocks are stored, where the header does not say."""
    n_bytes, n_points = blocks["ByteCount"], blocks["PointCount"].astype(np.int64)
    narrow = ("<f4", "<f4" if calibrated else "<i4")
    for size, types in ((8, narrow), (12, ("<f8", "<f4")), (16, ("<f8", "<f8"))):
        if has_peaks and (n_bytes == size * n_points).all():
            return Layout(True, calibrated, *types)
    is_plain = ((n_bytes == 8 + 4 * n_points) | (n_points == 0)).all()
    return Layout(False, False, "<f4", "<i4") if is_plain and not calibrated else _TOF_PROFILE


def decode_peaks(data: bytes, n_points: int, layout: Layout) -> tuple[Array, Array]:
    """Return the positions and the intensities."""
    return _two_arrays(data, n_points, n_points, layout)


def decode_profile(data: bytes, n_points: int, layout: Layout) -> tuple[float, float, Array]:
    """Return the first position, the step and the intensities, whatever the compression."""
    if layout == _TOF_PROFILE and len(data) >= _RLE_HEADER.size:
        first, step, mark, skipped = _RLE_HEADER.unpack_from(data)
        if mark == _RLE_MARK + n_points:
            intensities = np.zeros(n_points, np.uint32)
            _expand_runs(np.frombuffer(data, np.uint8)[_RLE_HEADER.size :], -skipped, intensities)
            return first, step, intensities
    size = _size(2, n_points, layout)
    if len(data) != size:
        try:
            data = bytes(imagecodecs.lzf_decode(data, out=size))
        except (imagecodecs.LzfError, ValueError) as error:
            raise EntryError("a profile is neither plain, LZF nor run-length encoded") from error
    (first, step), intensities = _two_arrays(data, 2, n_points, layout)
    return float(first), float(step), intensities


def _size(n_positions: int, n_points: int, layout: Layout) -> int:
    return n_positions * int(layout.position_type[-1]) + n_points * int(layout.intensity_type[-1])


def _two_arrays(
    data: bytes, n_positions: int, n_points: int, layout: Layout
) -> tuple[Array, Array]:
    if len(data) != _size(n_positions, n_points, layout):
        raise EntryError(_MISMATCH)
    positions = np.frombuffer(data, layout.position_type, n_positions)
    return positions, np.frombuffer(data, layout.intensity_type, n_points, positions.nbytes)


@kernel
def _expand_runs(data: Array, point: int, out: Array) -> None:
    """Decode signed values into `out` from `point` on.

    A value of -v skips v // 4 zeros, and v % 4 sets the width of the values that follow.
    """
    at, width = 0, 4
    if point < 0:
        raise EntryError(_MISMATCH)
    while at + width <= len(data):
        value = np.int64(data[Index(at)])
        if width == 1:
            value = np.int64(np.int8(value))
        else:
            value |= np.int64(data[Index(at + 1)]) << 8
            if width == 2:
                value = np.int64(np.int16(value))
            else:
                value |= np.int64(data[Index(at + 2)]) << 16 | np.int64(data[Index(at + 3)]) << 24
                value = np.int64(np.int32(value))
        at += width
        if value >= 0 and point < len(out):
            out[Index(point)] = value
            point += 1
        elif value < 0 and -value & 3:
            point += int(-value >> 2)
            width = 1 << int((-value & 3) - 1)
        else:
            raise EntryError(_MISMATCH)
    if at != len(data) or point > len(out):
        raise EntryError(_MISMATCH)
