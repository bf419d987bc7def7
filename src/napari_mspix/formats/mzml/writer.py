"""Writing mzMLb, with a spectrum and a position for each sampled pixel."""

import contextlib
import tempfile
from pathlib import Path
from typing import IO, Literal

import h5py
import numpy as np

from napari_mspix.formats.mzml import document
from napari_mspix.formats.mzml.header import UNUSED
from napari_mspix.formats.mzml.markup import PIECE_BYTES
from napari_mspix.formats.mzml.packing import Packing
from napari_mspix.formats.mzml.pixels import MZ_DTYPE, PLAN_SHARE, pixels, plan_spectra
from napari_mspix.formats.shared.hdf5.appending import Appender
from napari_mspix.formats.shared.hdf5.files import create_file
from napari_mspix.formats.shared.staging import check_space
from napari_mspix.model.arrays import DType
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES, check_choice, check_range
from napari_mspix.model.progress import Progress, report, stage

_UNUSED_DATASET = "napari_mspix_unused_mz"
_LEAST_CHUNK = 4096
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
    intensity_prediction: Literal["delta", "linear"] | None = None,
    mz_numpress: Literal["linear"] | None = None,
    intensity_numpress: Literal["pic", "slof"] | None = None,
    chunk_size: int = 2**20,
    version: Literal["1.0", "0.6"] = "1.0",
) -> None:
    """Write one HDF5 file. With the defaults, nothing is rounded.

    Parameters
    ----------
    compression_level
        Of gzip, from 1 to 9, or none at 0.
    mz_truncation, intensity_truncation
        How many of the lowest mantissa bits to clear, of the 52 in an m/z, and of the 23 or 52
        in an intensity. At -1, values are rounded to whole numbers.
    prediction, intensity_prediction
        Store each m/z, or each intensity, as its difference from a guess. It suits profiles,
        and can round; it warns if an intensity changed.
    mz_numpress, intensity_numpress
        Store them in one of MS-Numpress's schemes, all of which round.
    chunk_size
        The bytes that are compressed together, 4,096 or more.
    """
    check_range("compression_level", compression_level, 9)
    check_choice("version", version, ["1.0", "0.6"])
    if not _LEAST_CHUNK <= chunk_size <= MAX_DECOMPRESSED_BYTES:
        raise MassImageError(f"chunk_size runs from 4,096 bytes to 1 GiB, not {chunk_size:,}.")
    mz = Packing("mz", MZ_DTYPE, mz_truncation, prediction, mz_numpress)
    info, plan = source.info, plan_spectra(source, stage(progress, 0, PLAN_SHARE))
    options = intensity_truncation, intensity_prediction, intensity_numpress
    packings = mz, Packing("intensity", plan.dtype, *options)
    # The XML waits uncompressed beside the file until its length is known.
    size = plan.n_spectra * 2 * document.SPECTRUM_BYTES
    plain = size + plan.n_points * (MZ_DTYPE.itemsize + plan.dtype.itemsize)
    check_space(path, size + (0 if compression_level else plain))

    terms = (packing.terms(version, compression_level > 0) for packing in packings)
    template, offsets = document.spectrum_template(info, *terms), [0, 0]
    loss = 0.0
    with create_file(path) as file, contextlib.ExitStack() as stack:
        out = _Output(file, stack, path, compression_level, chunk_size)
        xml, starts = out.column("mzML", "i1"), out.column("mzML_spectrumIndex", "<i8")
        ids = out.column("mzML_spectrumIndex_idRef", "i1")
        arrays = [
            out.column(p.dataset, p.stored_dtype, None if p.numpress else plan.n_points)
            for p in packings
        ]
        content = document.metadata_params(info, path.name)
        if len(plan.unused) and not (mz_truncation or mz_numpress):
            file[_UNUSED_DATASET] = plan.unused
            content += document.user_param(UNUSED, _UNUSED_DATASET)
        groups = [document.array_terms(packing.name, packing.dtype) for packing in packings]
        position = xml.write(document.beginning(info, plan.n_spectra, content, groups, False))
        spectra = pixels(source, plan, stage(progress, PLAN_SHARE, _SPECTRA_DONE))
        for number, (x, y, total, _, points, heights, _) in enumerate(spectra):
            values = points, heights
            fields = [number, number + 1, len(values[0]), total, x, y]
            for k, packing in enumerate(packings):
                stored = packing.pack(values[k])
                arrays[k].write(stored.tobytes())
                fields += packing.fields(version, offsets[k], len(values[k]), len(stored))
                offsets[k] += len(stored)
            loss = max(loss, packings[1].loss(values[1], stored))
            starts.write(position.to_bytes(8, "little"))
            ids.write(b"scan=%d\0" % (number + 1))
            position += xml.write(template % tuple(fields))
        starts.write(position.to_bytes(8, "little"))
        xml.write(document.ENDING)
        out.finish(stage(progress, _SPECTRA_DONE, 1))
        # There are no chromatograms, but pyteomics needs their index.
        file["mzML_chromatogramIndex"] = np.zeros(1, "<i8")
        file["mzML_chromatogramIndex_idRef"] = np.zeros(0, "i1")
        # ProteoWizard reads the version as a string of fixed length that ends in a zero byte.
        stated, text = f"mzMLb {version}".encode(), h5py.h5t.C_S1.copy()
        text.set_size(len(stated) + 1)
        file["mzML"].attrs.create("version", np.bytes_(stated), dtype=h5py.Datatype(text))
    if loss:
        warn(path.name, f"intensity_prediction changed values, by up to {100 * loss:.3g}%.")


class _Direct:
    """Takes the bytes of a dataset whose length is known."""

    def __init__(self, appender: Appender) -> None:
        self.appender, self._dtype = appender, appender.dataset.dtype

    def write(self, data: bytes) -> int:
        self.appender.append(np.frombuffer(data, self._dtype))
        return len(data)


class _Output:
    """The datasets of one file. Those of unknown length wait in temporary files."""

    def __init__(
        self, file: h5py.File, stack: contextlib.ExitStack, path: Path, level: int, chunk_size: int
    ) -> None:
        self._file, self._stack, self._folder = file, stack, path.parent
        self._level, self._chunk_size = level, chunk_size
        self._direct: list[_Direct] = []
        self._spools: list[tuple[str, DType, IO[bytes]]] = []

    def column(
        self, name: str, dtype: DType | str, length: int | None = None
    ) -> _Direct | IO[bytes]:
        if length is not None:
            self._direct.append(self._begin(name, np.dtype(dtype), length))
            return self._direct[-1]
        spool = self._stack.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        self._spools.append((name, np.dtype(dtype), spool))
        return spool

    def finish(self, progress: Progress) -> None:
        done, total = 0, sum(spool.tell() for *_, spool in self._spools)
        for name, dtype, spool in self._spools:
            self._direct.append(self._begin(name, dtype, spool.tell() // dtype.itemsize))
            spool.seek(0)
            while piece := spool.read(PIECE_BYTES):
                done += self._direct[-1].write(piece)
                report(progress, done, total)
        for column in self._direct:
            column.appender.finish()

    def _begin(self, name: str, dtype: DType, length: int) -> _Direct:
        values = self._chunk_size // dtype.itemsize
        return _Direct(Appender(self._file, name, (length,), dtype, self._level, values))
