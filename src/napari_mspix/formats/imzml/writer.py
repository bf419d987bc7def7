"""Writing imzML: one pass to choose a number type and check the size, and one to write."""

import hashlib
import uuid
import zlib
from functools import partial
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from napari_mspix.formats.imzml.files import UUID_BYTES
from napari_mspix.formats.mzml import document
from napari_mspix.formats.mzml.document import term, user_param
from napari_mspix.formats.mzml.header import UNUSED
from napari_mspix.formats.mzml.pixels import MZ_DTYPE, PLAN_SHARE, Plan, pixels, plan_spectra
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.progress import Progress, stage

_MODES = {"continuous": "IMS:1000030", "processed": "IMS:1000031"}
_PLACE = (
    term("IMS:1000102", "external offset", "%d")
    + term("IMS:1000103", "external array length", "%d")
    + term("IMS:1000104", "external encoded length", "%d")
)
_BUFFER_BYTES = 2**20
_NARROWEST_INTENSITY = 4


def write(
    source: Source,
    path: Path,
    *,
    progress: Progress | None = None,
    mode: Literal["processed", "continuous"] = "processed",
    sum_mobility: bool = False,
) -> None:
    """Write an ``.imzML`` and its ``.ibd``.

    A ``"processed"`` file holds each pixel's points, with their m/z and any 1/K0, unless that is
    summed. A ``"continuous"`` one holds the axis once, and every channel of every pixel.
    """
    if not isinstance(mode, str) or mode not in _MODES:
        raise MassImageError(f'mode must be "processed" or "continuous", not {mode!r}.')
    info, continuous = source.info, mode == "continuous"
    if continuous:  # what cannot fit in any type is refused without reading it
        _check_dense(path, info, source.count_sampled(), _NARROWEST_INTENSITY)
    with_mobility = info.mobility is not None and not (continuous or sum_mobility)
    plan = plan_spectra(source, stage(progress, 0, PLAN_SHARE), with_mobility)
    points = plan.n_points * sum(dtype.itemsize for dtype in _types(plan).values())
    if continuous:
        _check_dense(path, info, plan.n_spectra, plan.dtype.itemsize)
    else:
        check_space(path, points + plan.n_spectra * document.SPECTRUM_BYTES)

    identifier, axis = uuid.uuid4(), info.axis.values.astype(MZ_DTYPE)
    arrays = (f'<referenceableParamGroupRef ref="{x}Array"/>\n{_PLACE}' for x in _types(plan))
    template = document.spectrum_template(info, *arrays)
    with (
        path.open("wb", _BUFFER_BYTES) as xml,
        path.with_suffix(".ibd").open("wb", _BUFFER_BYTES) as file,
    ):
        binary = _Binary(file)
        binary.append(np.frombuffer(identifier.bytes, np.uint8))
        shared = binary.append(axis) if continuous else None
        unused = ""
        if len(plan.unused) and not continuous:
            place = f"{UUID_BYTES + points} {len(plan.unused)} {zlib.crc32(plan.unused.data):08x}"
            unused = user_param(UNUSED, place)
        ours = unused + document.metadata_params(info, path.name)
        beginning = partial(_beginning, info, plan, mode, identifier, ours)
        xml.write(beginning(binary.checksum))
        for number, pixel in enumerate(pixels(source, plan, stage(progress, PLAN_SHARE, 1))):
            values = pixel.intensities
            if continuous:
                values = np.zeros(len(axis), plan.dtype)
                values[pixel.channels] = pixel.intensities
            places: tuple[int, ...] = (
                0,
                *(shared or binary.append(pixel.mz)),
                0,
                *binary.append(values),
            )
            if pixel.mobility is not None:
                places += (0, *binary.append(pixel.mobility))
            xml.write(template % (number, number + 1, 0, pixel.total, pixel.x, pixel.y, *places))
        if unused:
            binary.append(plan.unused)
        xml.write(document.ENDING)
        xml.seek(0)  # the checksum is known only now, and is as long as the one it replaces
        xml.write(beginning(binary.checksum))


class _Binary:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, 0
        self._digest = hashlib.sha1(usedforsecurity=False)

    @property
    def checksum(self) -> str:
        return self._digest.hexdigest()

    def append(self, values: Array) -> tuple[int, int, int]:
        """Write an array; return its offset, length and size."""
        data, offset = values.tobytes(), self._size
        self._file.write(data)
        self._digest.update(data)
        self._size += len(data)
        return offset, len(values), len(data)


def _types(plan: Plan) -> dict[str, DType]:
    types = [MZ_DTYPE, plan.dtype, *[MZ_DTYPE] * plan.with_mobility]
    return dict(zip(document.ARRAY_NAMES, types, strict=False))


def _check_dense(path: Path, info: ImageInfo, n_spectra: int, itemsize: int) -> None:
    size = n_spectra * (len(info.axis) * itemsize + document.SPECTRUM_BYTES)
    advice = 'write fewer channels with peaks= or bin_da=, or use mode="processed"'
    check_space(path, size + len(info.axis) * MZ_DTYPE.itemsize, advice)


def _beginning(
    info: ImageInfo, plan: Plan, mode: str, identifier: uuid.UUID, ours: str, checksum: str
) -> bytes:
    content = (
        term(_MODES[mode], mode)
        + term("IMS:1000080", "universally unique identifier", f"{{{identifier}}}")
        + term("IMS:1000091", "ibd SHA-1", checksum)
    )
    stored = term("MS:1000576", "no compression") + term("IMS:1000101", "external data", "true")
    arrays = [document.array_terms(name, dtype) + stored for name, dtype in _types(plan).items()]
    return document.beginning(info, plan.n_spectra, content + ours, arrays, is_imzml=True)
