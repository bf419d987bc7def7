import hashlib
import re
import shutil
import uuid
from types import SimpleNamespace

import numpy as np
import pytest
from pyimzml.ImzMLParser import ImzMLParser, getionimage

import napari_mspix as nm
from tests.formats.mzml.documents import at, cv, write_imzml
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


def spectra_in(path):
    with ImzMLParser(path) as parser:
        return {
            place[:2]: [array.tolist() for array in parser.getspectrum(number)]
            for number, place in enumerate(parser.coordinates)
        }


@pytest.mark.parametrize(("largest", "precision"), [(2**24, "f"), (2**24 + 1, "d")])
def test_counts_are_written_as_the_narrower_float_that_is_exact(tmp_path, largest, precision):
    image = nm.MassImage.from_array(np.array([[[largest, 3]]], "u4"), [1, 2])
    with ImzMLParser(nm.write(image, tmp_path / "out.imzML")) as parser:
        assert parser.intensityPrecision == precision
        assert parser.getspectrum(0)[1].tolist() == [largest, 3]


def test_no_spectrum_is_empty_or_padded_and_the_axis_still_comes_back(tmp_path):
    cube = np.zeros((1, 3, 500), "u2")
    cube[0, 1, 7], cube[0, 2, [7, 300]] = 5, 6
    path = nm.write(nm.MassImage.from_array(cube, np.arange(500.0) + 10), tmp_path / "out.imzML")
    expected = {(1, 1): [[17], [0]], (2, 1): [[17], [5]], (3, 1): [[17, 310], [6, 6]]}
    assert spectra_in(path) == expected
    with nm.open(path) as copy:
        np.testing.assert_array_equal(dense(copy), cube)


def test_terms_have_the_names_that_readers_match_on_and_the_required_ones_are_there(tmp_path):
    metadata = {"ms_level": 2, "precursor": 609.28}
    image = nm.MassImage.from_array(*random_cube(), pixel_size_um=(20, 10), metadata=metadata)
    xml = nm.write(image, tmp_path / "out.imzML").read_text("utf-8")
    stated = dict(re.findall(r'name="([^"]*)" value="([^"]*)"', xml))
    assert (float(stated["pixel size x"]), float(stated["pixel size y"])) == (10, 20)
    assert {"top down", "flyback", "horizontal line scan", "linescan left right"} <= set(stated)
    assert re.search(r"<activation>\s*<cvParam", xml)


@pytest.mark.parametrize("name", ["out.imzML", "out.mzMLb"])
def test_the_stage_origin_is_kept_and_follows_a_crop(tmp_path, name):
    spectra = [(at(x, y), [5], [x]) for x in (5001, 5002, 5003) for y in (7001, 7002)]
    settings = cv("IMS:1000046", "pixel size x", 10) + cv("IMS:1000047", "pixel size y", 20)
    settings += cv("IMS:1000053", "offset x", 100) + cv("IMS:1000054", "offset y", 300)
    with nm.open(write_imzml(tmp_path / "in.imzML", spectra, settings=settings)) as image:
        assert image.metadata["origin"] == {"x": 5001, "y": 7001}
        path = nm.write(image, tmp_path / name, roi=nm.Roi.rectangle((1, 1), (1, 2)))
    with nm.open(path) as copy:
        assert copy.tic().compute().tolist() == [[5002, 5003]]
        assert copy.metadata["origin"] == {"x": 5002, "y": 7002}
        assert copy.metadata["stage_offset_um"] == {"x": 100, "y": 300}
        again = nm.write(copy, tmp_path / "again.imzML").read_text("utf-8")
    offsets = re.findall(r'absolute position offset ." value="([^"]*)"', again)
    assert list(map(float, offsets)) == [100 + 5001 * 10, 300 + 7001 * 20]
