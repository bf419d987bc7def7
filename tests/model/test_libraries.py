"""A library that is installed but does not load is never called missing."""

import sys

import pytest

import napari_mspix as nm
from napari_mspix.formats import table
from napari_mspix.model.libraries import optional
from tests.libraries import DLL, break_library


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (DLL, r"DLL load failed while importing _core.*Visual C\+\+"),
        ("raise OSError('libz.so.1: cannot open')", r"\(libz.so.1: cannot open\); reinstall"),
        ("import its_helper", "No module named 'its_helper'"),
    ],
)
def test_the_true_cause_is_given(tmp_path, monkeypatch, code, message):
    break_library("openreadout", tmp_path, monkeypatch, code)
    (path := tmp_path / "a.raw").write_bytes(b"\x01\xa1" + "Finnigan".encode("utf-16-le"))
    with pytest.raises(nm.MassImageError, match=f"a.raw: .*is there, but .*{message}") as error:
        nm.open(path)
    assert "pip install" not in str(error.value)


def test_a_missing_one_is_to_be_installed():
    with pytest.raises(nm.MassImageError, match=r"^It needs x; install it with: pip install y$"):
        optional("not_there.part", "It needs x", "y")


def test_a_writers_library_that_does_not_load_is_explained(tmp_path, monkeypatch):
    for name in ("spatialdata", "anndata", "geopandas", "xarray", "zarr"):
        break_library(name, tmp_path, monkeypatch)
    monkeypatch.delitem(sys.modules, "napari_mspix.formats.spatialdata.store", raising=False)
    monkeypatch.setattr(table.Writer, "is_installed", True)
    with pytest.raises(nm.MassImageError, match=r"a.zarr: a library does not load \(DLL load"):
        nm.write(nm.MassImage.from_array([[[1]]], [1]), tmp_path / "a.zarr")
