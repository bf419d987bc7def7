import h5py
import numpy as np
import pytest

import napari_mspix as nm
from tests.damage import assert_survives_damage
from tests.images import dense, random_cube

CUBE, _ = random_cube(shape=(6, 9, 3))


def build(path, mz, peaks=CUBE):
    with h5py.File(path, "w") as file:
        file.create_dataset("peaks", data=peaks, compression="gzip")
        file["mz"] = mz
    return path


@pytest.mark.parametrize(
    "mz",
    [[30.5, 10, 20], [[30.5, 10, 20]], ["30.5", "10", "2e1"], np.array([b"30.5", b"10", b"20"])],
)
def test_unsorted_numbers_become_an_ascending_axis(tmp_path, mz):
    with nm.open(build(tmp_path / "a.hdf5", mz)) as image:
        assert (image.format, image.mz.tolist()) == ("massvision-h5", [10, 20, 30.5])
        np.testing.assert_array_equal(dense(image), CUBE[..., [1, 2, 0]])


def test_text_labels_name_the_channels_and_are_written_back(tmp_path):
    with nm.open(build(tmp_path / "a.h5", ["Zn", "β-actin", "Fe56"])) as image:
        assert image.axis.kind == "channel"
        np.testing.assert_array_equal(image.ion_image("β-actin"), CUBE[..., 1])
        nm.write(image, tmp_path / "b.h5", "massvision-h5")
    with h5py.File(tmp_path / "b.h5") as file:
        assert file["mz"].asstr()[:].tolist() == ["Zn", "β-actin", "Fe56"]
        np.testing.assert_array_equal(file["peaks"], CUBE)


@pytest.mark.parametrize(
    ("mz", "peaks", "message"),
    [([1, 2], CUBE, "each of the 3 channels"), ([1, 2, 3], CUBE[0], "2 dimensions instead of 3")],
)
def test_datasets_that_do_not_match_are_refused(tmp_path, mz, peaks, message):
    with pytest.raises(nm.MassImageError, match=message):
        nm.open(build(tmp_path / "a.h5", mz, peaks))


def test_damage_is_survived(tmp_path):
    assert_survives_damage(build(tmp_path / "a.h5", [1, 2, 3]))


@pytest.mark.parametrize("label", ["n/a", "nan"])
def test_a_stray_text_among_mz_labels_is_pointed_out(tmp_path, label):
    with pytest.warns(nm.MassImageWarning, match="taken for names and not for m/z"):
        nm.open(build(tmp_path / "a.h5", ["23", label, "39"])).close()
