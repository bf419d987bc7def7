"""What imzML's specification allows, forbids and requires."""

import hashlib
import lzma

import imagecodecs
import numpy as np
import pytest

import napari_mspix as nm
from tests.damage import assert_survives_damage
from tests.formats.imzml.test_reading import MZ, SQUARE, SQUARE_TIC, tic
from tests.formats.mzml.documents import at, cv, edit, grid, spectra_of, write_imzml
from tests.images import dense, random_cube

PACKINGS = {
    "xz": (cv("IMS:1005001", "xz compression"), lzma.compress),
    "lz4 block": (cv("IMS:1005002", "lz4 compression"), imagecodecs.lz4_encode),
    "lz4 frame": (cv("IMS:1005002", "lz4 compression"), imagecodecs.lz4f_encode),
    "zstd": (cv("IMS:1005003", "zstd compression"), imagecodecs.zstd_encode),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.imzML"


@pytest.fixture
def ours(path):
    return nm.write(nm.MassImage.from_array(*random_cube(dtype="f4")), path)


def offset(value):
    return cv("IMS:1000102", "external offset", value)


@pytest.mark.parametrize("name", PACKINGS)
def test_imzmls_own_compressions_are_read(path, name):
    cube, mz = random_cube(dtype="f4", shape=(2, 3, 40))
    with nm.open(write_imzml(path, spectra_of(cube, mz, False), packed=PACKINGS[name])) as image:
        np.testing.assert_array_equal(dense(image), cube)
    assert_survives_damage(path)


@pytest.mark.parametrize("wrong", [16, 20, 48], ids=["another kind", "in part", "the next"])
def test_arrays_that_overlap_are_refused_by_pixel(path, wrong):
    edit(write_imzml(path, SQUARE, ("f4", "f4")), offset(28), offset(wrong))
    with pytest.raises(nm.MassImageError, match="a.imzML: the .* overlaps") as refusal:
        nm.open(path)
    assert "x = 1, y = 1" in str(refusal.value)


def test_arrays_of_one_kind_and_size_must_not_overlap_either(path):
    data = write_imzml(path, SQUARE, ("f4", "f4")).with_suffix(".ibd")
    end = data.stat().st_size
    data.write_bytes(data.read_bytes() + bytes(16))
    edit(path, offset(28), offset(end))
    edit(path, offset(52), offset(end + 4))
    with pytest.raises(nm.MassImageError, match="overlaps"):
        nm.open(path)


def test_arrays_that_are_shared_whole_are_legal(path):
    edit(write_imzml(path, SQUARE, ("f4", "f4")), offset(52), offset(28))
    assert tic(path) == [[111, 111], SQUARE_TIC[1]]


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_pixel_sizes_the_one_with_the_grid_counts(path, order):
    lists = [cv("IMS:1000046", "pixel size x", 25), grid(2, 2) + cv("IMS:1000046", "size", 10)]
    write_imzml(path, SQUARE, settings="</scanSettings><scanSettings>".join(lists[::order]))
    with pytest.warns(nm.MassImageWarning, match="10 and 25, of which 10"), nm.open(path) as image:
        assert image.pixel_size_um == (10, 10)


@pytest.mark.parametrize(
    "terms",
    [
        cv("MS:1000130", "positive scan") + cv("MS:1000129", "negative scan"),
        cv("MS:1000127", "centroid spectrum") + cv("MS:1000128", "profile spectrum"),
    ],
)
def test_a_spectrum_that_contradicts_itself_is_pointed_out(path, terms):
    with pytest.warns(nm.MassImageWarning, match="both"):
        assert tic(write_imzml(path, [(at(1, 1) + terms, MZ, [1, 2, 3])])) == [[6]]


def test_the_samples_of_faulty_files(shared_data):
    with pytest.raises(nm.MassImageError, match=r"x = \d, y = 1 overlaps"):
        nm.open(shared_data / "faults/overlapping_arrays.imzML")
    with (
        pytest.warns(nm.MassImageWarning, match="pixel size"),
        nm.open(shared_data / "faults/two_pixel_sizes.imzML") as image,
    ):
        assert image.pixel_size_um == (10, 10)


@pytest.mark.parametrize("mode", ["processed", "continuous"])
def test_what_we_write_conforms(path, mode):
    cube, mz = random_cube(dtype="u2")
    cube[0, 0] = cube[..., 3] = 0
    assert nm.validate(nm.write(nm.MassImage.from_array(cube, mz), path, mode=mode)) == []


def test_one_changed_bit_fails_the_checksum(ours):
    data = bytearray(ours.with_suffix(".ibd").read_bytes())
    data[16] ^= 1
    ours.with_suffix(".ibd").write_bytes(data)
    (finding,) = nm.validate(ours)
    assert f"SHA1 checksum of a.ibd is {hashlib.sha1(data).hexdigest()}" in finding


@pytest.mark.parametrize(("term", "name"), [("IMS:1000090", "md5"), ("IMS:1000092", "sha256")])
@pytest.mark.parametrize("is_right", [True, False])
def test_other_checksums_are_checked_in_either_case(path, term, name, is_right):
    data = write_imzml(path, SQUARE).with_suffix(".ibd").read_bytes()
    digest = hashlib.new(name, data if is_right else b"").hexdigest().upper()
    write_imzml(path, SQUARE, content=cv(term, name, digest))
    assert any("checksum of" in finding for finding in nm.validate(path)) != is_right


@pytest.mark.parametrize(
    ("old", "new", "finding"),
    [
        ("IMS:1000413", "IMS:1999999", "lacks required terms: scan pattern."),
        ('pixels x" value="9"', 'pixels x" value="8"', "6 spectra lie outside"),
        ('position x" value="2"', 'position x" value="1"', "6 spectra repeat"),
        ('List count="54"', 'List count="60"', "has 60 spectra, but has 54"),
        (
            '<scanSettings id="scanSettings">',
            f"<scanSettings>{cv('IMS:1000046', 'x', -20)}",
            "no length",
        ),
        ("IMS:1000031", "IMS:1000030", "says that it is continuous"),
        ("</spectrumList>", "<spectrum>", "a.imzML"),
    ],
)
def test_departures_are_named(ours, old, new, finding):
    assert finding in " ".join(nm.validate(edit(ours, old, new)))


def test_values_that_are_not_finite_are_counted(path):
    write_imzml(path, [(at(1, 1), MZ, [np.nan, 1, np.inf])])
    assert "2 intensities are not finite." in nm.validate(path)


def test_the_specifications_own_examples_conform(shared_data):
    for name in ("Continuous", "Processed"):
        assert nm.validate(shared_data / f"imzml/spec-1.1.1/Example_{name}.imzML") == []


def test_another_format_cannot_be_validated(tmp_path):
    path = nm.write(nm.MassImage.from_array(*random_cube()), tmp_path / "a.h5")
    with pytest.raises(nm.MassImageError, match="only mspix and imzML"):
        nm.validate(path)
