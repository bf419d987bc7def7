import h5py
import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.shared.reading import locate
from tests.conftest import open_files
from tests.damage import assert_survives_damage
from tests.formats.openmsi import files
from tests.formats.openmsi.files import CUBE, MZ, SAMPLED, build, full_cube, text
from tests.images import dense

PARTIAL = [files.partial_cube, files.partial_spectra]


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("layout", [full_cube, files.older, *PARTIAL])
@pytest.mark.usefixtures("small_tiles")
def test_every_layout_gives_its_values_on_an_ascending_axis(tmp_path, layout, transpose):
    order = np.random.default_rng(3).permutation(len(MZ))
    path = build(tmp_path / "a é.H5", layout, cube=CUBE[..., order], mz=MZ[order])
    sampled = SAMPLED if layout in PARTIAL else np.ones_like(SAMPLED)
    truth = CUBE * sampled[..., None]
    if transpose:
        truth, sampled = truth.swapaxes(0, 1), sampled.T
    with nm.open(path, transpose=transpose) as image:
        assert image.format == "openmsi"
        np.testing.assert_array_equal(image.mz, MZ)
        np.testing.assert_array_equal(dense(image), truth)
        np.testing.assert_array_equal(image.sampled(), sampled)
        np.testing.assert_array_equal(image.read(nm.Window(MZ[3], MZ[5])), truth[..., 3:6].sum(2))
        corner = image.spectrum(nm.Roi.rectangle((1, 2), (4, 5)))
        np.testing.assert_array_equal(corner.intensity, truth[1:5, 2:6].sum(axis=(0, 1)))


def test_each_request_uses_the_copy_whose_chunks_suit_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = full_cube(file, chunks=[(6, 9, 1), (1, 1, 12)])
        group["data_0"][...], group["data_1"][...] = 1, 2  # so that the answer tells which
    with nm.open(tmp_path / "a.h5") as image:
        assert (image.read(nm.Window(MZ[3], MZ[3])) == 1).all()
        assert (image.spectrum(nm.Roi.pixel(2, 2)).intensity == 2).all()


def test_entries_and_data_groups_are_separate_images(tmp_path):
    names = ["entry_0/data_0", "entry_0/data_1", "entry_2/data_0", "entry_10/data_0"]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for number, name in enumerate(names):
            full_cube(file, name, CUBE[number:], chunks=[None])
        text(file["entry_2"], experiment_identifier="liver")
    assert nm.list_images(path)[1:3] == ["/entry_0/data_1", "liver (/entry_2/data_0)"]
    for number in range(4):
        with nm.open(path, image=number) as image:
            np.testing.assert_array_equal(image.tic(), CUBE[number:].sum(axis=2))
    with pytest.raises(nm.MassImageError, match="images 0 to 3"):
        nm.open(path, image=4)


@pytest.fixture
def master(tmp_path):
    build(tmp_path / "part.h5")
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry_0"] = h5py.ExternalLink("part.h5", "/entry_0")
        full_cube(file, "hidden/data_0", CUBE // 2)
        file["entry_1"] = h5py.SoftLink("/hidden")
    return tmp_path / "master.h5"


def test_links_are_followed_and_their_files_closed(master):
    first, again, second = (nm.open(master, image=number) for number in (0, 0, 1))
    first.close()
    with again, second:
        np.testing.assert_array_equal(dense(again), CUBE)
        np.testing.assert_array_equal(dense(second), CUBE // 2)
    assert not open_files(master.parent)


def test_a_changed_linked_file_is_not_served_from_the_cache(master):
    for cube in (CUBE, CUBE // 3):
        build(master.with_name("part.h5"), cube=cube)
        with nm.open(master) as image:
            np.testing.assert_array_equal(image.tic(), cube.sum(axis=2))


def test_a_missing_linked_file_is_named_and_keeps_its_number(master):
    master.with_name("part.h5").unlink()
    with pytest.raises(nm.MassImageError, match="links to part.h5"):
        nm.open(master)
    with nm.open(master, image=1) as image:
        np.testing.assert_array_equal(dense(image), CUBE // 2)


def test_instrument_sample_and_free_metadata_are_read(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        group = full_cube(file)
        text(file["entry_0"], experiment_identifier="brain")
        text(file.create_group("entry_0/instrument"), name="TOF µ")["mz"] = MZ
        file["entry_0/sample/name"] = np.array([b"mouse"], "S9")
        extras = text(group.create_group("metadata"), matrix='{"name": "DHB"}')
        extras["matrix"].attrs["isjson"] = True
        extras["energy"] = 2.5
        extras["energy"].attrs["unit"] = "µJ"
    with nm.open(path) as image:
        assert image.metadata == {
            "experiment_identifier": "brain",
            "instrument": {"name": "TOF µ"},
            "sample": {"name": "mouse"},
            "matrix": {"name": "DHB"},
            "energy": {"value": 2.5, "unit": "µJ"},
            "openmsi_group": "/entry_0/data_0",
        }


@pytest.mark.parametrize("name", ["entry_1/data_1/data", "entry_0/data_0/counts", "images"])
def test_other_hdf5_files_are_left_alone(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[name] = CUBE
    assert locate(tmp_path / "a.h5") is None


@pytest.mark.parametrize(
    ("layout", "name", "value", "message"),
    [
        (full_cube, "mz", MZ[1:], "12 channels but mz has 11"),
        (full_cube, "mz", MZ * np.nan, "finite"),
        (full_cube, "mz", None, "mz of /entry_0/data_0 is missing"),
        (full_cube, "data_0", None, "data or its xyindex is missing"),
        (full_cube, "data_1", CUBE[1:], "copies of the data differ"),
        (full_cube, "format", [b"cube"], "the format 'cube' is not"),
        (files.partial_cube, "xyindex", SAMPLED * 99, "beyond the last spectrum"),
        (files.partial_spectra, "xyindexend", SAMPLED * 9999, "outside the data"),
        (files.partial_spectra, "xyindex", SAMPLED * 0, "overlap"),
        (files.partial_spectra, "xyindex", SAMPLED.astype("i1"), "overflowed"),
    ],
)
def test_contradictions_are_refused(tmp_path, layout, name, value, message):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        layout(file)
        file["entry_0/data_0"].pop(name, None)
        if value is not None:
            file["entry_0/data_0"][name] = value
    with pytest.raises(nm.MassImageError, match=f"a.h5.*{message}"), nm.open(path) as image:
        image.read()


def test_a_small_file_that_claims_a_huge_cube_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        full_cube(file, chunks=()).create_dataset("data_0", (9000, 9000, 12), "f8", chunks=True)
    with pytest.raises(nm.MassImageError, match="claims"):
        nm.open(path)


@pytest.mark.parametrize("layout", [full_cube, *PARTIAL])
def test_damage_is_survived(tmp_path, layout):
    assert_survives_damage(build(tmp_path / "a.h5", layout))
