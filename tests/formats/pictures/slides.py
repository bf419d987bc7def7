"""Whole-slide files, laid out by hand as their makers describe them."""

import io
import struct

import numpy as np
import tifffile
from PIL import Image


def scene(shape, step=1.0):
    """Smooth colours, as seen by pixels that are `step` wide."""
    rows, columns = ((np.indices(shape).T + 0.5) * step - 0.5).T
    waves = [np.sin(rows / 23), np.sin(columns / 31), np.sin((rows + columns) / 47)]
    return np.rint(128 + 100 * np.dstack(waves)).astype(np.uint8)


def write_svs(path, shape):
    head = (
        f"Aperio Image Library v12\r\n{shape[1]}x{shape[0]} JPEG/RGB Q=70|AppMag = 20|MPP = 0.499"
    )
    options = {"description": head, "metadata": None}
    tiled = {"tile": (240, 240), "compression": "jpeg", "compressionargs": {"level": 95}, **options}
    with tifffile.TiffWriter(path) as file:
        file.write(scene(shape), **tiled)
        file.write(scene((40, 50)), **options)  # the thumbnail
        for step in (4, 16):
            file.write(scene((shape[0] // step, shape[1] // step), step), **tiled)
        file.write(scene((30, 30)), subfiletype=1, **options)  # the label
    return path


def write_ndpi(path, shape):
    """Each level is one JPEG, whose restart markers are listed. Offsets have 64 bits."""
    data, link = bytearray(b"II*\0" + bytes(8)), 4
    for step in (1, 4):
        rows, columns, stream = shape[0] // step, shape[1] // step, io.BytesIO()
        Image.fromarray(scene((rows, columns), step)).save(
            stream, "jpeg", quality=95, subsampling=0, restart_marker_blocks=4
        )
        jpeg = stream.getvalue()
        first = jpeg.index(b"\xff\xda") + 14
        codes = np.frombuffer(jpeg, np.uint8)
        starts = [first, *np.flatnonzero((codes[:-1] == 255) & (codes[1:] >> 3 == 26)) + 2]
        resolution = struct.pack("<II", 40_000 // step, 1)
        tags = [
            *[(256, 4, 1, columns), (257, 4, 1, rows), (258, 3, 3, struct.pack("<3H", 8, 8, 8))],
            *[(259, 3, 1, 7), (262, 3, 1, 6), (271, 2, 10, b"Hamamatsu\0"), (273, 4, 1, jpeg)],
            *[(277, 3, 1, 3), (278, 4, 1, rows), (279, 4, 1, len(jpeg))],
            *[(282, 5, 1, resolution), (283, 5, 1, resolution), (296, 3, 1, 3), (65420, 4, 1, 1)],
            (65421, 11, 1, int(np.float32(40 / step).view(np.uint32))),
            (65426, 4, len(starts), np.array(starts, "<u4").tobytes()),
        ]
        entries = b""
        for code, kind, count, value in tags:
            if isinstance(value, bytes):
                value, data = len(data), data + value + bytes(len(value) % 2)
            entries += struct.pack("<HHII", code, kind, count, value)
        data[link : link + 8] = struct.pack("<Q", len(data))
        data += struct.pack("<H", len(tags)) + entries
        link = len(data)
        data += bytes(8 + 4 * len(tags))
    path.write_bytes(data)
    return path


def write_ome(path, levels, axes, **options):
    facts = {"axes": axes, "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
    options = {"tile": (64, 64), "compression": "zlib", **options}
    with tifffile.TiffWriter(path, ome=True, bigtiff=True) as file:
        file.write(levels[0], subifds=len(levels) - 1, metadata=facts, **options)
        for level in levels[1:]:
            file.write(level, subfiletype=1, **options)
    return path
