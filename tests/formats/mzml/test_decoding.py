import sys
import zlib

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pynumpress
import pytest
from psims.mzmlb import MzMLbWriter

import napari_mspix as nm
from napari_mspix.formats import mzml
from tests.formats.mzml.documents import ZLIB, cv, document, inline, spectrum, user, write_mzmlb

RANDOM = np.random.default_rng(0)
MZ = [np.sort(RANDOM.uniform(100, 2000, size)) for size in (40, 2, 0, 3, 57)]
HEIGHTS = [RANDOM.lognormal(5, 3, len(mz)).astype("f4") for mz in MZ]
NUMPRESS = {"linear": (1002312, 1002746), "pic": (1002313, 1002747), "slof": (1002314, 1002748)}


def arrays(path):
    run = mzml.open_run(path)
    return list(zip(*run.spectra(np.arange(len(list(run.scans())))), strict=True))


def assert_all_equal(found, expected, rtol=0):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol)


def stored_as(values):
    return [("", *columns) for columns in zip(values, HEIGHTS, strict=True)]


def numpressed(scheme, values):
    """Return the reference library's bytes for some values, and what it reads from them."""
    if not len(values):
        return b"", values
    scale = {"linear": (1e6,), "pic": (), "slof": (3000.0,)}[scheme]
    data = getattr(pynumpress, f"encode_{scheme}")(values, *scale)
    return data.tobytes(), getattr(pynumpress, f"decode_{scheme}")(data)


@pytest.mark.parametrize("version", ["0.6", "1.0"])
@pytest.mark.parametrize(
    "filters", [{}, {"compression": 4, "shuffle": True, "fletcher32": True}, hdf5plugin.Blosc()]
)
def test_plain_arrays_come_back_whatever_the_filter(tmp_path, version, filters):
    mz, heights = arrays(write_mzmlb(tmp_path / "a.mzMLb", stored_as(MZ), version, **filters))
    assert_all_equal(mz + heights, MZ + HEIGHTS)


def test_blosc_without_its_plugin_names_the_package(tmp_path, monkeypatch):
    path = write_mzmlb(tmp_path / "a.mzMLb", stored_as(MZ), **hdf5plugin.Blosc())
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda _: False)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(nm.MassImageError, match="pip install hdf5plugin"):
        nm.open(path)


@pytest.mark.parametrize("version", ["0.6", "1.0"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("kind", "accession"), [("delta", 1003089), ("linear", 1003090)])
def test_prediction_is_undone_in_the_stored_precision(tmp_path, version, dtype, kind, accession):
    stored = [mz.astype(dtype) for mz in MZ]
    expected = [values.copy() for values in stored]
    for x in expected:
        for i in range(2, len(x)):
            x[i] = (
                x[i] + x[i - 1] - x[0] if kind == "delta" else x[i] + 2 * x[i - 1] - x[i - 2] - x[1]
            )
    terms = cv(f"MS:{accession}", kind) if version == "1.0" else ZLIB + user(f"{kind} prediction")
    path = write_mzmlb(tmp_path / "a.mzMLb", stored_as(stored), version, terms)
    assert_all_equal(arrays(path)[0], expected)


@pytest.mark.parametrize("scheme", NUMPRESS)
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("container", ["0.6", "1.0", "mzML"])
def test_numpress_agrees_with_the_reference_library(tmp_path, scheme, packed, container):
    data, expected = zip(*(numpressed(scheme, mz) for mz in MZ), strict=True)
    data = [zlib.compress(item) for item in data] if packed else data
    terms, path = cv(f"MS:{NUMPRESS[scheme][packed]}", "Numpress compression"), tmp_path / "a.mzML"
    if container == "mzML":
        pairs = zip(data, HEIGHTS, strict=True)
        both = ([inline(0, mz, terms=terms), inline(1, y.tobytes(), "f4")] for mz, y in pairs)
        path.write_text(document(spectrum("", pair) for pair in both))
    else:
        write_mzmlb(path, stored_as(data), container, terms)
    assert_all_equal(arrays(path)[0], expected, rtol=1e-14)


def test_zstd_is_decompressed(tmp_path):
    data, zstd = imagecodecs.zstd_encode(MZ[0].tobytes()), cv("MS:1003780", "zstd compression")
    pair = [inline(0, data, terms=zstd), inline(1, HEIGHTS[0].tobytes(), "f4")]
    (tmp_path / "a.mzML").write_text(document([spectrum("", pair)]))
    assert_all_equal(arrays(tmp_path / "a.mzML")[0], MZ[:1])


@pytest.mark.filterwarnings("ignore:No Data Processing method")
@pytest.mark.parametrize(
    "compression",
    [
        "zlib",
        "delta",
        "linear",
        "MS-Numpress linear prediction compression",
        "MS-Numpress short logged float compression",
    ],
)
def test_what_psims_writes_is_read(tmp_path, vocabulary, compression):
    path, chosen = tmp_path / "a.mzMLb", (0, 4)
    with MzMLbWriter(str(path)) as writer:
        writer.controlled_vocabularies()
        with writer.run(id="run"), writer.spectrum_list(count=2):
            for number in chosen:
                writer.write_spectrum(
                    MZ[number].copy(),
                    HEIGHTS[number],
                    id=f"scan={number}",
                    compression={"m/z array": compression, "intensity array": "zlib"},
                    encoding={"m/z array": np.float64, "intensity array": np.float32},
                )
    writer.h5_file.close()
    assert_all_equal(arrays(path)[0], [MZ[number] for number in chosen], rtol=1e-8)
