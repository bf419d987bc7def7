import csv

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import napari_mspix as nm
from tests.images import block_means

PIXELS = np.random.default_rng(0).integers(0, 60_000, (600, 300))


@pytest.fixture(autouse=True)
def _small_strips(monkeypatch):
    monkeypatch.setattr("napari_mspix.exports.strips._STRIP_PIXELS", 1000)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
@pytest.mark.parametrize(
    "values",
    [PIXELS, PIXELS + 2**31, PIXELS + 2**40, PIXELS / 7, np.stack([PIXELS, -PIXELS, PIXELS + 1])],
    ids=["small", "unsigned", "huge", "float", "stack"],
)
def test_tiff_holds_exact_values_and_the_pixel_size(tmp_path, name, values):
    nm.save_image(da.from_array(values, chunks=170), tmp_path / name, (2, 0.5))
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert_array_equal(tiff.asarray(), values)
        assert tiff.pages[0].get_resolution(unit="micrometer") == pytest.approx((2, 0.5))
        assert tiff.is_ome == ("ome" in name)


def test_a_stack_is_computed_once_although_it_is_written_plane_by_plane(tmp_path):
    stack, computed = np.stack([PIXELS + n for n in range(5)]), []
    lazy = da.from_array(stack, chunks=(5, 100, 300))
    nm.save_image(
        lazy.map_blocks(lambda b: computed.append(1) or b, meta=stack[:0]), tmp_path / "a.tif"
    )
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), stack)
    assert len(computed) == 6


def test_ome_tiff_keeps_names_as_text(tmp_path):
    names = ['<a href="x">&', "P31→47"]
    nm.save_image(np.stack([PIXELS] * 2), tmp_path / "a.ome.tif", (2, 3), names=names)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [channel["Name"] for channel in pixels["Channel"]] == names
    assert (pixels["PhysicalSizeY"], pixels["PhysicalSizeX"]) == (2, 3)


def test_png_is_exact_for_counts_and_says_when_it_must_scale(tmp_path):
    with Image.open(nm.save_image(PIXELS, tmp_path / "a.png", (254, 127))) as picture:
        assert_array_equal(picture, PIXELS)
        assert picture.info["dpi"] == pytest.approx((200, 100), rel=1e-4)
    with pytest.warns(nm.MassImageWarning, match="scaled"):
        nm.save_image(PIXELS * 3.5, tmp_path / "b.png")
    with Image.open(tmp_path / "b.png") as picture:
        assert_allclose(picture, PIXELS / PIXELS.max() * 65535, atol=0.51)


def test_csv_keeps_every_digit_and_no_name_becomes_a_formula(tmp_path):
    spectrum = nm.Spectrum(np.array([0.1 + 0.2]), np.array([2**62 + 1]))
    names = ["=cmd()", " @x", "-1", 'a,"b"\nc', "µ"]
    with nm.save_spectra(dict.fromkeys(names, spectrum), tmp_path / "a.csv").open(
        encoding="utf-8", newline=""
    ) as file:
        assert file.read(1) == "\ufeff"
        header, row = csv.reader(file)
    assert header == ["m/z", "'=cmd()", "' @x", "'-1", *names[3:]]
    assert (float(row[0]), int(row[1])) == (0.1 + 0.2, 2**62 + 1)


def test_a_spectrums_heading_says_how_it_was_normalised(tmp_path):
    image = nm.MassImage.from_array([[[1, 2]]], [23, 184.07])
    ways = [None, "tic", "rms", "max", nm.Window.around(184.07, da=0.1)]
    spectra = {name: image.spectrum(normalize=by) for name, by in zip("abcde", ways, strict=True)}
    header = nm.save_spectra(spectra, tmp_path / "a.csv").read_text("utf-8-sig").splitlines()[0]
    assert header == "m/z,a,b / TIC,c / RMS,d / max,e / 184.07 ± 0.1"


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "u2", "u4", "i8", "u8", "f2", "f4", ">f8"])
def test_ome_tiff_has_only_types_that_qupath_opens(tmp_path, dtype):
    values = (PIXELS % 100).astype(dtype)
    if dtype == "u4":
        values[0, 0] = 2**32 - 1
    found = tifffile.imread(nm.save_image(values, tmp_path / "a.ome.tif"))
    assert found.dtype.name in ("uint8", "uint16", "int16", "int32", "float32", "float64")
    assert_array_equal(found, values)


@pytest.mark.parametrize("shape", [(1031, 523), (2, 519, 1100)])
def test_a_large_ome_tiff_has_a_pyramid_of_means(tmp_path, monkeypatch, shape):
    monkeypatch.setattr("napari_mspix.exports.tiff._LARGE_SIDE", 1000)
    monkeypatch.setattr("napari_mspix.exports.tiff._COARSEST_SIDE", 200)
    counts = (np.random.default_rng(0).random(shape) < 0.05).astype("i4")
    path = nm.save_image(da.from_array(counts, chunks=170), tmp_path / "a.ome.tif", (2, 3))
    with tifffile.TiffFile(path) as tiff:
        (series,) = tiff.series
        assert (len(series.levels), series.dtype) == (4, "f4")
        assert_array_equal(series.asarray(), counts)
        for number, level in enumerate(series.levels):
            expected = [block_means(plane, number) for plane in counts.reshape(-1, *shape[-2:])]
            assert_allclose(level.asarray(), np.squeeze(expected), rtol=1e-6)
    labels = (counts * 7).astype("u1")
    path = nm.save_image(labels, tmp_path / "b.ome.tif")
    assert_array_equal(tifffile.imread(path, level=2), labels[..., ::4, ::4])
