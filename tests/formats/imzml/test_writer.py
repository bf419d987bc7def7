import hashlib
import re
import shutil
import uuid
from types import SimpleNamespace

import numpy as np
import pytest
from pyimzml.ImzMLParser import ImzMLParser, getionimage

import napari_mspix as nm
from tests.images import dense, random_cube

MODES = ["processed", "continuous"]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", ["u2", "f4", "f8"])
def test_pyimzml_reads_what_is_written(tmp_path, mode, dtype):
    cube, mz = random_cube(dtype=dtype)
    cube[1, 1] = 0
    image = nm.MassImage.from_array(cube, mz, pixel_size_um=(50, 30))
    path, found = nm.write(image, tmp_path / "out.imzML", mode=mode), np.zeros_like(cube)
    with ImzMLParser(path) as parser:
        for number, (x, y, _) in enumerate(parser.coordinates):
            masses, values = parser.getspectrum(number)
            found[y - 1, x - 1, np.searchsorted(mz, masses)] = values
        assert (parser.imzmldict["pixel size y"], parser.imzmldict["pixel size x"]) == (50, 30)
        assert parser.metadata.file_description[mode]
        np.testing.assert_array_equal(getionimage(parser, mz[-1], 1e-6)[0], cube[0, :, -1])
    np.testing.assert_array_equal(found, cube)


def test_the_uuid_and_checksum_are_those_of_the_binary(tmp_path):
    path = nm.write(nm.MassImage.from_array(*random_cube(dtype="f4")), tmp_path / "out.imzML")
    binary, xml = path.with_suffix(".ibd").read_bytes(), path.read_text("utf-8")
    stated = dict(re.findall(r'accession="(IMS:\d+)" name="[^"]*" value="([^"]*)"', xml))
    assert uuid.UUID(stated["IMS:1000080"]).bytes == binary[:16]
    assert stated["IMS:1000091"] == hashlib.sha1(binary).hexdigest()


@pytest.mark.parametrize(
    ("name", "options"), [*(("out.imzML", {"mode": mode}) for mode in MODES), ("out.mzMLb", {})]
)
def test_a_round_trip_keeps_the_image(tmp_path, name, options):
    cube, mz = random_cube(dtype="f4", shape=(30, 5, 6))
    sampled = np.zeros(cube.shape[:2], bool)
    sampled[24:27, 1:4] = True
    cube[~sampled] = cube[25, 2] = cube[..., 3] = 0
    metadata = {
        "sample": 'a "<b>" & \n µ %d {x}',
        "shots": 40,
        "dry": False,
        "polarity": "negative",
    }
    metadata |= {"ms_level": 2, "precursor": 609.28}
    image = nm.MassImage.from_array(
        cube, mz, pixel_size_um=(0.1, 4.40625), sampled=sampled, metadata=metadata | {"bell": "\a"}
    )
    with nm.open(nm.write(image, tmp_path / name, **options)) as copy:
        np.testing.assert_array_equal(copy.mz, mz)
        np.testing.assert_array_equal(dense(copy), cube)
        np.testing.assert_array_equal(copy.sampled().compute(), sampled)
        assert copy.pixel_size_um == (0.1, 4.40625)
        assert {key: copy.metadata[key] for key in metadata} == metadata


def test_large_counts_stay_exact(tmp_path):
    image = nm.MassImage.from_array(np.array([[[2**40 + 1, 3]]]), [1, 2])
    with nm.open(nm.write(image, tmp_path / "out.imzML")) as copy:
        assert dense(copy).tolist() == [[[2**40 + 1, 3]]]


def test_real_data_comes_back_equal(tmp_path, shared_data):
    roi = nm.Roi.rectangle((300, 400), (339, 449))
    with nm.open(next(shared_data.rglob("two_grids.mspix"))) as image:
        expected = image.cube()[:, 300:340, 400:450].compute()
        with nm.open(nm.write(image, tmp_path / "crop.imzML", roi=roi)) as copy:
            back = nm.write(copy, tmp_path / "back.mspix")
        with nm.open(back) as copy:
            np.testing.assert_array_equal(copy.cube().compute(), expected)
            np.testing.assert_array_equal(copy.mz, image.mz)
            assert copy.pixel_size_um == image.pixel_size_um


def test_a_continuous_file_that_cannot_fit_is_refused(tmp_path, monkeypatch):
    image = nm.MassImage.from_array(*random_cube(dtype="f4", shape=(2, 2, 50_000), density=0.01))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    with pytest.raises(nm.MassImageError, match="1.21 MB.*peaks= or bin_da="):
        nm.write(image, tmp_path / "out.imzML", mode="continuous")
    assert not list(tmp_path.iterdir())
    assert nm.write(image, tmp_path / "out.imzML", mode="continuous", bin_da=1).exists()


def test_an_axis_that_is_not_mz_is_written_with_a_warning(tmp_path):
    with pytest.warns(nm.MassImageWarning, match="written as m/z"):
        nm.write(nm.MassImage.from_array(np.ones((1, 1, 2), "f4")), tmp_path / "out.imzML")


def test_an_unknown_mode_is_refused(tmp_path):
    with pytest.raises(nm.MassImageError, match="mode must be"):
        nm.write(nm.MassImage.from_array(*random_cube()), tmp_path / "out.imzML", mode="dense")
