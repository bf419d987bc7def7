import json

import h5py
import mspix
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from tests.images import dense, mspix_parts, random_cube, save_packed, write_mspix

FORMATS = ["mspix", "mspix-loose"]


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize(
    "options",
    [{}, {"compression_level": 0}, {"format": "mspix-loose", "numpy_names": True}],
    ids=["gzip", "plain", "loose"],
)
def test_the_reference_library_reads_what_is_written(
    tmp_path, small_tiles, monkeypatch, dtype, options
):
    monkeypatch.setattr("napari_mspix.formats.shared.hdf5.appending.CHUNK_VALUES", 50)
    monkeypatch.setattr("napari_mspix.formats.shared.hdf5.appending._BATCH_VALUES", 120)
    cube, mz = random_cube(3, (17, 13, 12), dtype, density=0.15)
    with nm.open(write_mspix(tmp_path / "in.mspix", cube, mz, shuffle=1)) as image:
        reference = mspix.Mspix(str(nm.write(image, tmp_path / "out.mspix", **options)))
    assert_array_equal(reference.spectral_channels, mz)
    for channel in range(12):
        assert_array_equal(reference.ion_image(channel, channel), cube[..., channel])


@pytest.mark.parametrize("format", FORMATS)
def test_cropping_keeps_exactly_the_roi_and_the_window(tmp_path, small_tiles, format):
    cube, mz = random_cube(1, (30, 40, 12), density=0.1)
    y, x = np.indices((30, 40))
    inside = (np.hypot(y - 12, x - 20) <= 6)[6:19, 14:27]
    sizes = {"image_height_mm": 0.06, "image_width_mm": 0.12, "labels": list("abcdefghijkl")}
    with nm.open(write_mspix(tmp_path / "in.mspix", cube, mz, **sizes)) as image:
        nm.write(
            image,
            tmp_path / "out.mspix",
            format,
            nm.Roi.ellipse((12, 20), 6),
            nm.Window(mz[2], mz[4]),
        )
    assert nm.validate(tmp_path / "out.mspix") == []
    with nm.open(tmp_path / "out.mspix") as crop:
        assert_array_equal(dense(crop), cube[6:19, 14:27, 2:5] * inside[..., None])
        assert_array_equal(crop.sampled(), inside)
        assert_array_equal(crop.mz, mz[2:5])
        assert crop.pixel_size_um == (2, 3)
        assert crop.metadata["labels"] == list("cde")
        assert crop.metadata["image_width_mm"] == pytest.approx(0.039)
        assert crop.metadata["crop_origin_pixels"] == [6, 14]


def test_peaks_may_overlap_and_bins_conserve_the_total(tmp_path, small_tiles):
    cube, mz = random_cube(2, (9, 11, 12))[0], np.arange(12) / 2
    image = nm.MassImage.from_array(cube, mz)
    peaks = [nm.Window(2, 4, centroid=2.75), nm.Window(0, 2.5), nm.Window(9, 10)]
    with nm.open(nm.write(image, tmp_path / "a.mspix", peaks=peaks)) as out:
        assert out.mz.tolist() == [1.25, 2.75, 9.5]
        sums = [cube[..., part].sum(axis=2) for part in (slice(6), slice(4, 9), slice(0))]
        assert_array_equal(out.cube(), sums)
    with nm.open(nm.write(image, tmp_path / "b.mspix", bin_da=2)) as out:
        assert out.mz.tolist() == [0, 2, 4, 6]
        assert_array_equal(dense(out), np.add.reduceat(cube.astype(int), [0, 2, 6, 10], axis=2))


@pytest.mark.parametrize(
    ("values", "dtype", "suffixes"),
    [
        ([200, 100], "i8", ("u8", "u16")),
        ([70_000, 0], "u4", ("u32", "u32")),
        ([-3, 2], "i2", ("f32", "f32")),
        ([0.5, 2], "f8", ("f32", "f32")),
        ([0.1, 2], "f8", ("f64", "f64")),
        ([0, 0], "u2", ("u8", "u8")),
    ],
)
def test_the_smallest_types_that_hold_the_data_are_used(tmp_path, values, dtype, suffixes):
    image = nm.MassImage.from_array(np.array([[values]], dtype), [1, 2])
    path = nm.write(image, tmp_path / "a.mspix", "mspix-loose")
    assert {file.name for file in path.iterdir()} == {
        *("metadata.json", "indices.u8", "pixel_channels.u8"),
        *(f"intensities.{suffixes[0]}", f"pixel_intensities.{suffixes[1]}"),
    }
    with nm.open(path) as again:
        assert dense(again).tolist() == [[values]]
        assert again.sampled().compute().all()


def test_repeats_that_add_up_beyond_their_type_get_a_wider_one(tmp_path):
    arrays, metadata = mspix_parts(np.array([[[60_000, 60_000]]], "u2"), [1, 2])
    arrays["indices"][:], metadata["spectral_intensities"] = 1, [0, 120_000]
    with nm.open(save_packed(tmp_path / "in.mspix", arrays, metadata)) as image:
        path = nm.write(image, tmp_path / "out.mspix")
    with h5py.File(path) as file:
        assert file["intensities"][()].tolist() == [120_000]


def test_an_old_file_keeps_its_version_and_readers_of_either_find_the_metadata(tmp_path):
    with nm.open(write_mspix(tmp_path / "in.mspix", np.zeros((2, 3, 1), "u2"), [1])) as image:
        path = nm.write(image, tmp_path / "out.mspix")
    with h5py.File(path) as file:
        assert (file["meta"].shape, file["metadata"].shape, len(file["indices"])) == ((), (1, 1), 0)
        assert json.loads(file["metadata"][0, 0])["mspix_version"] == "1.0.0"
    assert nm.validate(path) == []


def test_unknown_keys_files_and_datasets_survive_every_conversion(tmp_path):
    path = write_mspix(tmp_path / "0.mspix", *random_cube(), operator={"name": "é", "x": [1, None]})
    (path / "notes").mkdir()
    (path / "notes" / "stain µ.png").write_bytes(bytes(range(256)))
    (path / "empty.txt").touch()
    for number, format in enumerate(["mspix", "mspix", "mspix-loose", "mspix-loose", "mspix"], 1):
        with nm.open(path) as image:
            assert image.metadata["operator"] == {"name": "é", "x": [1, None]}
            path = nm.write(image, tmp_path / f"{number}.mspix", format)
        if number == 1:
            with h5py.File(path, "a") as file:
                file["stage/x"], file.attrs["by"] = [1.5, 2.5], "me"
    assert (tmp_path / "4.mspix" / "notes" / "stain µ.png").read_bytes() == bytes(range(256))
    assert (tmp_path / "4.mspix" / "empty.txt").exists()
    with h5py.File(path) as file:
        assert (file["stage/x"][()].tolist(), file.attrs["by"]) == ([1.5, 2.5], "me")


@pytest.mark.parametrize("name", ["../escaped", "..\\escaped", "C:escaped", "../../../escaped"])
def test_no_name_inside_a_file_leads_outside_the_target(tmp_path, name):
    path = save_packed(tmp_path / "in.mspix", *mspix_parts(*random_cube()))
    with h5py.File(path, "a") as file:
        file[f"extra_files/{name}"] = np.zeros(3, "u1")
    with nm.open(path) as image:
        out = nm.write(image, tmp_path / "out.mspix", "mspix-loose")
    assert not list(tmp_path.parent.rglob("*escaped"))
    with h5py.File(out / "extra_datasets.h5") as file:
        assert f"extra_files/{name}" in file


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"format": "zip"}, "no format 'zip'"),
        ({"mode": "x"}, "no option 'mode'"),
        ({"roi": nm.Roi.pixel(99, 99)}, "none of the image's pixels"),
        ({"window": nm.Window(0, 1)}, "no channel in the window"),
        ({"compression_level": 10}, "0 to 9"),
        ({"bin_da": 0}, "bin width"),
    ],
)
def test_a_bad_argument_is_named_and_writes_nothing(tmp_path, arguments, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.write(nm.MassImage.from_array(*random_cube()), tmp_path / "a.mspix", **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("dtype", "late", "stored"),
    [
        ("i4", 7, "u1"),
        ("i4", 70_000, "u4"),
        ("i4", -3, "f4"),
        ("i8", -(2**40) - 1, "f8"),
        ("f8", 0.1, "f8"),
    ],
)
def test_a_large_image_is_packed_in_one_pass_even_if_a_late_value_needs_a_wider_type(
    tmp_path, small_tiles, monkeypatch, dtype, late, stored
):
    monkeypatch.setattr("napari_mspix.formats.mspix.writer.take_census", None)
    monkeypatch.setattr("napari_mspix.formats.shared.hdf5.appending.CHUNK_VALUES", 32)
    monkeypatch.setattr("napari_mspix.formats.shared.hdf5.appending._BATCH_VALUES", 70)
    random = np.random.default_rng(0)
    cube = random.poisson(0.02, (21, 13, 300)).astype(dtype)
    cube[15, 2], cube[19, 5, 7], cube[3, 3], sampled = 1, late, 0, random.random((21, 13)) < 0.9
    sampled[[15, 19, 3], [2, 5, 3]] = True
    cube[~sampled] = 0
    path = nm.write(nm.MassImage.from_array(cube, sampled=sampled), tmp_path / "a.mspix")
    with h5py.File(path) as file:
        counts, channels, values = (
            file[n][()] for n in ("pixel_channels", "indices", "intensities")
        )
        np.testing.assert_allclose(file["pixel_intensities"], cube.sum(axis=2), rtol=1e-7)
    found = np.zeros((21 * 13, 300))
    found[np.repeat(np.arange(21 * 13), counts.ravel()), channels] = values
    np.testing.assert_array_equal(found.reshape(cube.shape), cube)
    np.testing.assert_array_equal(counts > 0, sampled)
    assert (counts.dtype, values.dtype) == (np.uint16, stored)
    assert not nm.validate(path)
