"""Writing mzMLb 1.0, with a spectrum and a position for each sampled pixel."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

import h5py
import numpy as np

from napari_mspix.formats.mzml import document
from napari_mspix.formats.mzml.document import term
from napari_mspix.formats.mzml.markup import PIECE_BYTES
from napari_mspix.formats.mzml.pixels import MZ_DTYPE, PLAN_SHARE, pixels, plan_spectra
from napari_mspix.formats.mzml.prediction import predicted, truncated
from napari_mspix.formats.shared.hdf5.appending import Appender
from napari_mspix.formats.shared.hdf5.files import create_file
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import DType
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_range
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.model.source import Source

_VERSION = b"mzMLb 1.0"
_ACCESSIONS = {"mz": "MS_1000514", "intensity": "MS_1000515"}
_SUFFIXES = {"<f8": "double", "<f4": "float", "<i4": "int32"}
_PREDICTIONS = {"delta": "MS:1003089", "linear": "MS:1003090"}
_SPECTRA_DONE = 0.9


def write(
    source: Source,
    path: Path,
    *,
    progress: Progress | None = None,
    compression_level: int = 2,
    mz_truncation: int = 0,
    intensity_truncation: int = 0,
    prediction: Literal["delta", "linear"] | None = None,
) -> None:
    """Write one HDF5 file. With the defaults, nothing is rounded.

    Parameters
    ----------
    compression_level
        Of gzip, from 1 to 9, or none at 0.
    mz_truncation, intensity_truncation
        How many of the lowest mantissa bits to clear, of the 52 in an m/z, and of the 23 or 52
        in an intensity.
    prediction
        Store each m/z as its difference from a guess. It suits profiles, and can round the last
        digit.
    """
    check_range("compression_level", compression_level, 9)
    check_range("mz_truncation", mz_truncation, 52)
    check_range("intensity_truncation", intensity_truncation, 52)
    if prediction not in (None, *_PREDICTIONS):
        raise MassImageError(f'prediction must be "delta", "linear" or None, not {prediction!r}.')
    info = source.info
    plan = plan_spectra(source, stage(progress, 0, PLAN_SHARE), floats=intensity_truncation > 0)
    if plan.dtype.itemsize == 4:
        check_range("intensity_truncation of 32-bit intensities", intensity_truncation, 23)
    mz = _Dataset("mz", MZ_DTYPE, compression_level, prediction)
    intensity = _Dataset("intensity", plan.dtype, compression_level, None)
    # The XML waits uncompressed beside the file until its length is known.
    size = plan.n_spectra * 2 * document.SPECTRUM_BYTES
    plain = size + plan.n_points * (mz.dtype.itemsize + intensity.dtype.itemsize)
    check_space(path, size + (0 if compression_level else plain))

    template = document.spectrum_template(info, mz.terms, intensity.terms)
    offset = 0

    def spool() -> IO[bytes]:
        return tempfile.TemporaryFile(dir=path.parent)

    with create_file(path) as file, spool() as xml, spool() as ids, spool() as starts:
        appenders = [
            Appender(file, column.dataset, (plan.n_points,), column.dtype, compression_level)
            for column in (mz, intensity)
        ]
        groups = [document.array_terms(column.name, column.dtype) for column in (mz, intensity)]
        position = xml.write(document.beginning(info, plan.n_spectra, "", groups))
        spectra = pixels(source, plan, stage(progress, PLAN_SHARE, _SPECTRA_DONE))
        for number, (x, y, total, _, exact, values) in enumerate(spectra):
            points = truncated(exact, mz_truncation)
            appenders[0].append(predicted(points, prediction) if prediction else points)
            appenders[1].append(truncated(values, intensity_truncation))
            starts.write(position.to_bytes(8, "little"))
            ids.write(b"scan=%d\0" % (number + 1))
            place = offset, len(values)
            fields = number, number + 1, len(values), total, x, y, *place, *place
            position += xml.write(template % fields)
            offset += len(values)
        starts.write(position.to_bytes(8, "little"))
        xml.write(document.ENDING)
        for appender in appenders:
            appender.finish()
        _write_text(file, xml, ids, starts, compression_level, stage(progress, _SPECTRA_DONE, 1))


@dataclass(frozen=True)
class _Dataset:
    name: str
    dtype: DType
    level: int
    prediction: str | None

    @property
    def dataset(self) -> str:
        return f"spectrum_{_ACCESSIONS[self.name]}_{_SUFFIXES[self.dtype.str]}"

    @property
    def terms(self) -> str:
        """The terms of one array, which take its offset and length.

        They are spelled out, since not every reader follows a group's reference here.
        """
        if self.prediction:
            name = f"truncation, {self.prediction} prediction and zlib compression"
            compression = term(_PREDICTIONS[self.prediction], name)
        elif self.level:
            compression = term("MS:1000574", "zlib compression")
        else:
            compression = term("MS:1000576", "no compression")
        return (
            document.array_terms(self.name, self.dtype)
            + compression
            + term("MS:1002841", "external HDF5 dataset", self.dataset)
            + term("MS:1002842", "external offset", "%d")
            + term("MS:1002843", "external array length", "%d")
        )


def _write_text(
    file: h5py.File,
    xml: IO[bytes],
    ids: IO[bytes],
    starts: IO[bytes],
    level: int,
    progress: Progress,
) -> None:
    def copy(name: str, spool: IO[bytes], dtype: str) -> h5py.Dataset:
        size = spool.tell()
        appender = Appender(file, name, (size // np.dtype(dtype).itemsize,), dtype, level)
        spool.seek(0)
        while piece := spool.read(PIECE_BYTES):
            appender.append(np.frombuffer(piece, dtype))
            report(progress if spool is xml else None, spool.tell(), size)
        appender.finish()
        return appender.dataset

    copy("mzML_spectrumIndex", starts, "<i8")
    copy("mzML_spectrumIndex_idRef", ids, "i1")
    # There are no chromatograms, but pyteomics needs their index.
    file["mzML_chromatogramIndex"] = np.zeros(1, "<i8")
    file["mzML_chromatogramIndex_idRef"] = np.zeros(0, "i1")
    # ProteoWizard reads the version as a string of fixed length that ends in a zero byte.
    version = h5py.h5t.C_S1.copy()
    version.set_size(len(_VERSION) + 1)
    copy("mzML", xml, "i1").attrs.create(
        "version", np.bytes_(_VERSION), dtype=h5py.Datatype(version)
    )
