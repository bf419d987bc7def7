"""Each optional library that does not load is said to be there."""

import sys

import h5py
import hdf5plugin
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.cli import options, viewing
from napari_mspix.formats.shared.hdf5 import filters
from tests.libraries import break_library


def blosc(folder):
    with h5py.File(folder / "a.h5", "w") as file, pytest.MonkeyPatch.context() as patch:
        dataset = file.create_dataset("a", data=[1, 2], **hdf5plugin.Blosc())
        patch.setattr(h5py.h5z, "filter_avail", lambda _: False)
        filters.pipeline(dataset, "a.h5")


USES = {
    "umap": lambda _: analysis.umap(nm.MassImage.from_array([[[1]]], [1]), None),
    "distributed": lambda _: options.cluster("127.0.0.1:1").__enter__(),
    "PyQt6": lambda _: viewing.view.__wrapped__(options={}),
    "hdf5plugin": blosc,
}


@pytest.mark.parametrize("name", USES)
def test_the_true_cause_is_given(tmp_path, monkeypatch, name):
    monkeypatch.setitem(sys.modules, "qtpy", None)
    monkeypatch.setitem(sys.modules, "PySide6", None)
    break_library(name, tmp_path, monkeypatch)
    with pytest.raises(nm.MassImageError, match=rf"{name} is there, but does not load \(DLL load"):
        USES[name](tmp_path)


def test_a_filter_that_its_plugin_could_not_load_is_not_called_unknown(tmp_path):
    with pytest.raises(nm.MassImageError, match="in hdf5plugin does not load"):
        blosc(tmp_path)
