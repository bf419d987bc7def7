import h5py
import hdf5plugin
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix.formats.shared.hdf5 import filters
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array
from tests.images import mspix_parts, random_cube, save_packed

PIPELINES = {
    "none": {},
    "gzip": {"compression": "gzip"},
    "lzf": {"compression": "lzf", "shuffle": True},
    "all": {"compression": "gzip", "shuffle": True, "fletcher32": True},
    "checksum": {"fletcher32": True},
    "blosc": dict(hdf5plugin.Blosc()),
}


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f8"])
@pytest.mark.parametrize("pipeline", PIPELINES)
def test_slices_equal_h5pys_whatever_the_filters(tmp_path, pipeline, dtype):
    random = np.random.default_rng(0)
    values = random.integers(0, 256, (21, 34, 9)).astype(dtype)
    values[:8] = 3  # LZF stores the incompressible chunks raw, and compresses these
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset(
            "a", (30, 34, 9), dtype, chunks=(4, 7, 9), **PIPELINES[pipeline]
        )
        dataset[:21] = values  # the last chunks are never written
    with h5py.File(tmp_path / "a.h5") as file:
        array = Hdf5Array(file["a"], "a.h5")
        for _ in range(20):
            box = tuple(slice(*np.sort(random.integers(0, n + 1, 2))) for n in array.shape)
            assert_array_equal(array[box], file["a"][box])
        assert_array_equal(array[:], file["a"])


def test_a_wrong_checksum_is_an_error(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("a", data=np.arange(50), chunks=(50,), fletcher32=True)
        dataset.id.write_direct_chunk((0,), b"\1" + dataset.id.read_direct_chunk((0,))[1][1:])
        with pytest.raises(nm.MassImageError, match="a.h5: a chunk fails its checksum"):
            Hdf5Array(dataset, "a.h5")[:]


def test_a_blanked_heap_is_refused_before_the_library_can_loop_on_it(tmp_path):
    path = save_packed(tmp_path / "a.mspix", *mspix_parts(*random_cube()))
    data = bytearray(path.read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 512] = bytes(512)
    path.write_bytes(data)
    with pytest.raises(nm.MassImageError, match="a.mspix: .*store of text"):
        nm.open(path)


def test_a_zoomed_view_decodes_only_the_chunks_that_it_needs(tmp_path, monkeypatch):
    cube, mz = random_cube(0, (40, 3000, 5))
    path = save_packed(tmp_path / "a.mspix", *mspix_parts(cube, mz), chunk=500, compression="gzip")
    decoded, decode = [], filters.decode
    with nm.open(path) as image:
        monkeypatch.setattr(filters, "decode", lambda *a: decoded.append(a[3].ndim) or decode(*a))
        view = image.read(nm.Window(mz[1], mz[1]), region=nm.Region(10, 14, 2100, 2200))
    assert_array_equal(view, cube[10:14, 2100:2200, 1])
    assert 8 <= decoded.count(1) <= 16  # one or two for each row and array, of some 960
