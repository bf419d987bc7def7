import re

import h5py
import numpy as np
import pynumpress
import pytest
from pyteomics.mzmlb import MzMLb

import napari_mspix as nm
from tests.images import dense, random_cube


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.mzMLb"


def read_with_pyteomics(path, vocabulary, like, mz, **options):
    cube = np.zeros_like(like)
    with MzMLb(str(path), cv=vocabulary, **options) as reader:
        for spectrum in reader:
            scan = spectrum["scanList"]["scan"][0]
            masses, values = spectrum["m/z array"], spectrum["intensity array"]
            if options:
                masses, values = masses.decode(), values.decode()
            channels = np.abs(masses[:, None] - mz).argmin(axis=1)
            np.testing.assert_allclose(masses, mz[channels], rtol=1e-12 if options else 0)
            cube[int(scan["position y"]) - 1, int(scan["position x"]) - 1, channels] = values
    return cube


@pytest.mark.parametrize(("dtype", "level"), [("u2", 2), ("f4", 0), ("f8", 9)])
def test_pyteomics_reads_the_lossless_output(path, vocabulary, dtype, level):
    cube, mz = random_cube(dtype=dtype)
    cube[2, 2] = 0
    nm.write(nm.MassImage.from_array(cube, mz), path, compression_level=level)
    np.testing.assert_array_equal(read_with_pyteomics(path, vocabulary, cube, mz), cube)


@pytest.mark.parametrize("prediction", ["delta", "linear"])
def test_predicted_mz_are_restored_here_and_by_pyteomics(path, vocabulary, prediction):
    cube, mz = random_cube(dtype="f4", density=1)
    nm.write(nm.MassImage.from_array(cube, mz), path, prediction=prediction)
    with h5py.File(path) as file:
        assert not np.allclose(file["spectrum_MS_1000514_double"][: len(mz)], mz)
    theirs = read_with_pyteomics(path, vocabulary, cube, mz, decode_binary=False)
    np.testing.assert_array_equal(theirs, cube)
    with nm.open(path) as image:
        np.testing.assert_allclose(image.mz, mz, rtol=1e-15)
        np.testing.assert_array_equal(dense(image), cube)


@pytest.mark.parametrize("prediction", ["delta", "linear"])
def test_truncated_mz_survive_prediction_exactly(path, prediction):
    cube, mz = random_cube(dtype="f4", shape=(6, 9, 200))
    nm.write(nm.MassImage.from_array(cube, mz), path, prediction=prediction, mz_truncation=16)
    with nm.open(path) as image:
        np.testing.assert_allclose(image.mz, mz, rtol=2.0 ** (16 - 52))


def test_truncation_clears_the_lowest_bits(path):
    image = nm.MassImage.from_array(np.array([[[1023, 5]]], "u2"), [1.75, 100.3])
    with nm.open(nm.write(image, path, mz_truncation=44, intensity_truncation=20)) as copy:
        assert copy.mz.tolist() == [1.75, 100.25]
        assert dense(copy).tolist() == [[[960, 5]]]


def test_the_container_has_its_version_and_index(path):
    with h5py.File(nm.write(nm.MassImage.from_array(*random_cube(dtype="f4")), path)) as file:
        assert file["mzML"].attrs["version"] == b"mzMLb 1.0"
        xml, starts = file["mzML"][()].tobytes(), file["mzML_spectrumIndex"][()]
        ids = file["mzML_spectrumIndex_idRef"][()].tobytes().split(b"\0")[:-1]
    assert len(ids) == 54
    for name, start, stop in zip(ids, starts[:-1], starts[1:], strict=True):
        assert re.fullmatch(rb'<spectrum [^>]*id="%s".*</spectrum>\s' % name, xml[start:stop], re.S)


@pytest.mark.parametrize(
    "option",
    [
        {"compression_level": 10},
        {"mz_truncation": -2},
        {"version": "2.0"},
        {"chunk_size": 100},
        {"mz_numpress": "pic"},
        {"intensity_numpress": "linear"},
        {"intensity_numpress": "pic"},  # of negative values
        {"intensity_prediction": "cubic"},
        {"mz_numpress": "linear", "prediction": "delta"},
        {"intensity_truncation": 24},
        {"prediction": "cubic"},
    ],
)
def test_a_bad_option_is_refused(path, option):
    with pytest.raises(nm.MassImageError, match=next(iter(option))):
        nm.write(nm.MassImage.from_array(*random_cube(dtype="f4")), path, **option)


ENCODINGS = [
    ({}, 0),
    ({"prediction": "linear", "intensity_prediction": "delta"}, 0),
    ({"intensity_prediction": "linear", "compression_level": 0}, 0),
    ({"mz_numpress": "linear", "intensity_numpress": "pic"}, 0),
    ({"intensity_numpress": "slof"}, 2e-4),
]


@pytest.mark.parametrize("version", ["1.0", "0.6"])
@pytest.mark.parametrize(("options", "error"), ENCODINGS)
def test_every_encoding_comes_back_in_both_versions(path, version, options, error):
    cube, mz = random_cube(dtype="u2", shape=(3, 4, 50), density=1)
    nm.write(nm.MassImage.from_array(cube, mz), path, version=version, **options)
    with nm.open(path) as copy:
        np.testing.assert_allclose(copy.mz, mz, rtol=1e-7 * ("mz_numpress" in options) + 1e-15)
        np.testing.assert_allclose(dense(copy), cube, rtol=error)


def test_version_0_6_links_its_arrays_by_name_and_not_by_accession(path):
    image = nm.MassImage.from_array(*random_cube(dtype="f4"))
    with h5py.File(nm.write(image, path, version="0.6", prediction="delta")) as file:
        assert file["mzML"].attrs["version"] == b"mzMLb 0.6"
        xml = file["mzML"][()].tobytes().decode()
    names = set(re.findall(r'<userParam name="([^"]*)"', xml))
    assert {"external dataset", "external offset", "external array length"} <= names
    assert "delta prediction" in names
    assert not re.search("MS:100284[123]|MS:10030(89|90)", xml)


@pytest.mark.parametrize(
    ("scheme", "array", "error"), [("linear", "mz", 1e-7), ("pic", "", 0), ("slof", "", 2e-4)]
)
def test_the_reference_numpress_decodes_ours(path, scheme, array, error):
    cube, mz = random_cube(dtype="u2", shape=(1, 1, 500), density=1)
    option = {f"{array or 'intensity'}_numpress": scheme}
    with h5py.File(nm.write(nm.MassImage.from_array(cube, mz), path, **option)) as file:
        (name,) = (name for name in file if name.endswith(scheme))
        stored = np.frombuffer(file[name][()].tobytes(), np.uint8).copy()
    found = getattr(pynumpress, f"decode_{scheme}")(stored)
    np.testing.assert_allclose(found, mz if array else cube.ravel(), rtol=error)


def test_a_truncation_of_minus_one_rounds_to_whole_numbers(path):
    image = nm.MassImage.from_array(np.array([[[10.4, 5.6]]], "f4"), [1.75, 100.3])
    with nm.open(nm.write(image, path, mz_truncation=-1, intensity_truncation=-1)) as copy:
        assert (copy.mz.tolist(), dense(copy).tolist()) == ([2, 100], [[[10, 6]]])


def test_every_dataset_has_the_chunk_size_that_was_asked_for(path):
    image = nm.MassImage.from_array(*random_cube(dtype="f4", shape=(30, 30, 20)))
    with h5py.File(nm.write(image, path, chunk_size=4096)) as file:
        large = [item for item in file.values() if item.nbytes > 4096]
        assert len(large) == 5
        assert {item.chunks[0] * item.dtype.itemsize for item in large} == {4096}


def test_there_are_no_scan_settings_and_no_integers_which_proteowizard_refuses(path):
    image = nm.MassImage.from_array(*random_cube(dtype="u2"), pixel_size_um=(20, 10))
    with h5py.File(nm.write(image, path)) as file:
        assert not re.search(b"<scanSettings|bit integer", file["mzML"][()].tobytes())


def test_prediction_that_changes_an_intensity_says_so(path):
    image = nm.MassImage.from_array(np.array([[[1e8, 1.5, 3, 2.5e7]]], "f4"), [1, 2, 3, 4])
    with pytest.warns(nm.MassImageWarning, match=r"changed values, by up to 100%"):
        nm.write(image, path, intensity_prediction="delta")
