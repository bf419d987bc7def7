import shutil

import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from tests.images import dense
from tests.released import record


@pytest.mark.parametrize("name", ["processed.imzML", "1.0.mzMLb", "0.6.mzMLb"])
def test_what_is_kept_beside_the_spectra_comes_back(tmp_path, name):
    folder = shutil.copytree(record.HERE / "unused-channels", tmp_path / "copy")
    with nm.open(folder / name) as image:
        assert image.mz.tolist() == record.MZ
        assert_array_equal(dense(image), record.CUBE * [1, 1, 0, 1, 1])
        assert_array_equal(image.sampled(), record.SAMPLED)
        assert image.pixel_size_um == (2, 3)
        assert image.metadata["origin"] == {"x": 50, "y": 70}
        assert image.metadata["stage_offset_um"] == {"x": 100, "y": 300}
