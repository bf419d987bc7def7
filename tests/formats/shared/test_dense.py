import shutil
from collections import Counter
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.massvision import cells
from napari_mspix.formats.shared.dense import cubes, writing
from napari_mspix.formats.shared.dense.sizing import DENSE_FORMATS, dense_size
from napari_mspix.formats.shared.hdf5 import arrays, filters
from tests.formats.openmsi.files import CUBE, MZ, build
from tests.images import dense, mspix_parts, random_cube, save_loose

each_format = pytest.mark.parametrize("format", DENSE_FORMATS)


def write(image, folder, format, **options):
    return nm.write(image, folder / ("a.csv" if "csv" in format else "a.h5"), format, **options)


@each_format
@pytest.mark.parametrize(("dtype", "tile_values"), [("u2", 5), ("u2", 60), ("f4", 250)])
def test_values_survive_however_they_are_cut(tmp_path, monkeypatch, format, dtype, tile_values):
    for module in (writing, cells):
        monkeypatch.setattr(module, "TILE_VALUES", tile_values)
    monkeypatch.setattr(writing, "CHUNK_VALUES", 20)
    monkeypatch.setattr(writing, "_CHUNK_CHANNELS", 5)
    cube, mz = random_cube(shape=(7, 11, 13), dtype=dtype)
    with nm.open(write(nm.MassImage.from_array(cube, mz), tmp_path, format)) as image:
        assert image.format == format
        np.testing.assert_array_equal(image.mz, mz)
        np.testing.assert_array_equal(dense(image), cube)


@pytest.mark.parametrize("compression_level", [0, 9])
def test_repeats_add_up_beyond_the_stored_type(tmp_path, compression_level):
    parts, metadata = mspix_parts(np.full((1, 1, 2), 60_000, "u2"), [1, 2])
    parts["indices"][:], metadata["spectral_intensities"] = 0, [120_000, 0]
    with nm.open(save_loose(tmp_path / "a.mspix", parts, metadata)) as image:
        path = write(image, tmp_path, "massvision-h5", compression_level=compression_level)
    with h5py.File(path) as file:
        assert file["peaks"][:].tolist() == [[[120_000, 0]]]


@each_format
def test_a_crop_of_a_real_image_survives(tmp_path, shared_data, format):
    with nm.open(shared_data / "mspix" / "two_grids.mspix") as original:
        path = write(original, tmp_path, format, roi=nm.Roi.rectangle((300, 400), (319, 429)))
        truth = original.cube()[:, 300:320, 400:430].compute()
    with nm.open(path) as image:
        assert truth.any()
        np.testing.assert_array_equal(image.cube(), truth)


@each_format
def test_what_will_not_fit_is_refused_with_a_way_out(tmp_path, monkeypatch, format):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    image = nm.MassImage.from_array(CUBE, MZ)
    with pytest.raises(nm.MassImageError, match=r"would take 1.3 kB.*peaks=.*bin_da="):
        write(image, tmp_path, format)
    assert not list(tmp_path.iterdir())
    assert write(image, tmp_path, format, peaks=[nm.Window(0, 500)]).exists()


def test_the_size_is_known_beforehand(tmp_path):
    image = nm.MassImage.from_array(CUBE, MZ)
    assert dense_size(image) == dense_size(image.source, "massvision-h5") == CUBE.nbytes
    assert dense_size(image, roi=nm.Roi.pixel(0, 0), window=nm.Window(MZ[0], MZ[2])) == 6
    actual = write(image, tmp_path, "massvision-csv").stat().st_size
    assert actual <= dense_size(image, "massvision-csv") < 2 * actual


@each_format
def test_writing_can_be_cancelled(tmp_path, format):
    def cancel(fraction):
        if fraction > 0.5:
            raise nm.Cancelled

    with pytest.raises(nm.Cancelled):
        write(nm.MassImage.from_array(CUBE, MZ), tmp_path, format, progress=cancel)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("memory", [0, 2**20])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("chunk", "n_chunks"), [((6, 9, 1), 12), ((4, 4, 5), 18)])
@pytest.mark.usefixtures("small_tiles")
def test_a_pass_decodes_each_chunk_once(tmp_path, monkeypatch, chunk, n_chunks, transpose, memory):
    decoded, decode = Counter(), filters.decode
    monkeypatch.setattr(filters, "decode", lambda *a: (decoded.update([bytes(a[0])]), decode(*a)))
    monkeypatch.setattr(arrays, "_KEPT_BYTES", 0)
    monkeypatch.setattr(cubes, "SMALL_BYTES", 0)
    monkeypatch.setattr(cubes, "MEMORY_BYTES", memory)
    cube = np.arange(CUBE.size, dtype="u2").reshape(CUBE.shape)
    truth = cube.swapaxes(0, 1) if transpose else cube
    with nm.open(build(tmp_path / "a.h5", cube=cube, chunks=[chunk]), transpose=transpose) as image:
        for block in image.source.blocks(nm.Region.whole(image.shape)):
            np.testing.assert_array_equal(block.intensities, truth[block.region.slices].ravel())
        assert list(decoded.values()) == [1] * n_chunks
        np.testing.assert_array_equal(image.read(nm.Window(MZ[4], MZ[6])), truth[..., 4:7].sum(2))
