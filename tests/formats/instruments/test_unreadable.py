"""Folders and archives that are recognised, but cannot be read as they are."""

import zipfile

import pytest

import napari_mspix as nm
from napari_mspix.formats.shared import reading


def test_a_flex_folder_says_how_to_export_it_at_any_level(tmp_path):
    (spot := tmp_path / "run/0_R00X012Y034/1/1SRef").mkdir(parents=True)
    for name in ("fid", "acqus"):
        (spot / name).write_bytes(b"data")
    for path in (tmp_path / "run", spot.parent, spot, spot / "fid", spot / "acqus"):
        with pytest.raises(nm.MassImageError, match="Bruker flex .* File > Export > imzML"):
            nm.open(path)
    (spot / "pulseprogram").touch()  # now it is an NMR spectrum
    assert reading.locate(tmp_path / "run") is None


def test_a_zip_of_an_mcd_is_to_be_unpacked_and_no_other_is_ours(tmp_path):
    for name, inner in (("a.zip", "run/a.MCD"), ("b.zip", "a.txt")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(inner, "data")
    (tmp_path / "c.zip").write_text("no archive")
    with pytest.raises(nm.MassImageError, match="a.zip: this is a zip .* unpack the .mcd"):
        nm.open(tmp_path / "a.zip")
    assert reading.locate(tmp_path / "b.zip") is reading.locate(tmp_path / "c.zip") is None


@pytest.mark.parametrize("name", ["a.itm", "a.ita"])
def test_iontofs_own_files_point_to_the_grd_export(tmp_path, name):
    (tmp_path / name).write_bytes(b"data")
    with pytest.raises(nm.MassImageError, match=r"IONTOF.* a \.grd with its ITRawExport"):
        nm.open(tmp_path / name)
