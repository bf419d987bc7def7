"""A file that no reader takes is told what it is, where that is plain."""

import h5py
import numpy as np
import pytest
import tifffile

import napari_mspix as nm
from napari_mspix.formats.shared.reading import locate


def test_a_photograph_is_left_to_napari_and_pointed_to_pictures(tmp_path):
    tifffile.imwrite(path := tmp_path / "stain.tif", np.zeros((9, 9, 3), "u1"))
    assert locate(path) is None
    with pytest.raises(nm.MassImageError, match="An optical picture"):
        nm.open(path)


def test_hdf5_that_is_cut_short_is_not_called_unknown(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["values"] = np.arange(10_000)
    with pytest.raises(nm.MassImageError, match="known format"):
        nm.open(path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(nm.MassImageError, match="cut short"):
        nm.open(path)
