from concurrent.futures import ThreadPoolExecutor

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_mspix import MassImageError, MassImageWarning
from napari_mspix.formats.pictures import as_picture, levels, open_picture, tiff
from tests.conftest import open_files
from tests.formats.pictures.slides import scene, write_ndpi, write_ome, write_svs

NOISE = np.random.default_rng(0).integers(0, 256, (150, 203, 3), np.uint8)
PARTS = [np.s_[:], np.s_[60:131, 63:65], np.s_[-1], np.s_[::-3, 5::7], np.s_[..., 1], np.s_[9:9]]


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "webp", "jp2", "tif"])
def test_an_ordinary_picture_has_the_pixels_that_napari_read(tmp_path, suffix):
    path, exif = tmp_path / f"stain.{suffix}", Image.Exif()
    exif[274] = 6  # turned by a camera, which napari ignores
    Image.fromarray(NOISE).save(path, exif=exif)
    picture = open_picture(path)
    assert (picture.shape, picture.is_rgb, picture.pixel_size_um) == ((150, 203), True, None)
    np.testing.assert_array_equal(picture.levels[0], iio.imread(path))


@pytest.mark.parametrize("mode", ["P", "LA", "CMYK", "1"])
def test_a_picture_in_another_mode_gets_its_colours(tmp_path, mode):
    stored = Image.fromarray(scene((40, 50))).convert(mode)
    stored.save(path := tmp_path / ("a.jpg" if mode == "CMYK" else "a.png"), quality=100)
    found = np.atleast_3d(open_picture(path).levels[0])[..., :3] * (255 if mode == "1" else 1)
    assert np.abs(found - np.asarray(stored.convert("RGB"), int)).max() <= 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"rowsperstrip": 7, "compression": "lzw", "predictor": True},
        {"tile": (32, 48)},
        {"tile": (64, 64), "compression": "zlib", "byteorder": ">", "planarconfig": "separate"},
        {"planarconfig": "separate"},
        {"rowsperstrip": 150, "compression": "zlib"},
    ],
    ids=str,
)
def test_any_part_of_a_tiff_is_read_from_any_thread(tmp_path, monkeypatch, options):
    monkeypatch.setattr(tiff, "LARGE_SEGMENT_BYTES", 100_000)
    values = NOISE.astype(np.uint16) * 200
    stored = np.moveaxis(values, -1, 0) if "planarconfig" in options else values
    tifffile.imwrite(path := tmp_path / "a.tif", stored, photometric="rgb", **options)
    (level,) = open_picture(path).levels
    with ThreadPoolExecutor(4) as pool:
        for part, found in zip(PARTS, pool.map(level.__getitem__, PARTS), strict=True):
            np.testing.assert_array_equal(found, values[part], strict=True)
    assert not open_files(tmp_path)


@pytest.mark.parametrize(
    ("write", "name", "steps", "size"),
    [(write_svs, "a.svs", [1, 4, 16], 0.499), (write_ndpi, "a.ndpi", [1, 4], 0.25)],
)
def test_a_slide_opens_by_its_pyramid(tmp_path, write, name, steps, size):
    picture = open_picture(write(tmp_path / name, (523, 640)))
    assert picture.pixel_size_um == pytest.approx((size, size))
    assert [level.factors for level in picture.levels] == [(step, step) for step in steps]
    for level, step in zip(picture.levels, steps, strict=True):
        expected = scene(level.shape[:2], step)[13:, 17:]
        assert np.abs(level[13:, 17:] - expected.astype(int)).mean() < 1 + step / 2


def test_fluorescence_channels_are_blended_each_with_its_own_contrast(tmp_path):
    channels = np.zeros((4, 128, 192), np.uint16)
    for n, brightness in enumerate((40, 60_000, 900, 5)):
        channels[n, :, 40 * n : 40 * n + 40] = brightness
    picture = open_picture(
        write_ome(tmp_path / "a.ome.tif", [channels, channels[:, ::2, ::2]], "CYX")
    )
    assert picture.pixel_size_um == (0.5, 0.25)
    colors = [[0, 0, 255], [0, 255, 0], [255, 0, 0], [255, 0, 255], [0, 0, 0]]
    assert picture.levels[0][70, 10::40].tolist() == picture.levels[1][3, 5::20].tolist() == colors


def test_three_channels_of_bytes_are_red_green_and_blue(tmp_path):
    path = write_ome(
        tmp_path / "a.tif", [np.moveaxis(NOISE, -1, 0)], "CYX", photometric="minisblack"
    )
    np.testing.assert_array_equal(open_picture(path).levels[0], NOISE)


def test_of_several_focal_planes_the_middle_one_is_shown(tmp_path):
    planes, facts = np.moveaxis(NOISE, -1, 0), {"axes": "ZYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", planes, imagej=True, resolution=(4, 2), metadata=facts)
    with pytest.warns(MassImageWarning, match="3 focal planes"):
        picture = open_picture(tmp_path / "a.tif")
    np.testing.assert_array_equal(picture.levels[0], planes[1])
    assert picture.pixel_size_um == (0.5, 0.25)


def test_a_tiff_without_a_pyramid_gets_one_and_is_never_read_whole(tmp_path, monkeypatch):
    for name, value in {"COARSEST_SIDE": 20, "KEPT_PIXELS": 2000, "BAND_PIXELS": 4000}.items():
        monkeypatch.setattr(levels, name, value)
    sizes, read = [], tiff._read_segments
    monkeypatch.setattr(tiff, "_read_segments", lambda *a: sizes.append(a[-1].size) or read(*a))
    tifffile.imwrite(tmp_path / "a.tif", NOISE, tile=(16, 16), compression="zlib")
    picture = open_picture(tmp_path / "a.tif")
    assert not sizes
    assert [level.shape[1] for level in picture.levels] == [203, 102, 51, 26, 13]
    for n, level in enumerate(picture.levels[1:], start=1):
        side = 2**n
        means = NOISE[:144, :192].reshape(144 // side, side, -1, side, 3).mean(axis=(1, 3))
        np.testing.assert_allclose(level[: 144 // side, : 192 // side], means, atol=1.5)
    np.testing.assert_allclose(picture.levels[2][-1, -1], NOISE[148:, 200:].mean((0, 1)), atol=0.5)
    assert max(sizes) <= 4000


def test_a_slide_of_100_000_pixels_a_side_may_leave_out_its_empty_tiles(tmp_path):
    tile = scene((1024, 1024))
    tiles = (tile if n in (0, 98 * 97 + 96) else None for n in range(98 * 98))
    options = {"shape": (10**5, 10**5, 3), "dtype": "u1", "tile": (1024, 1024), "bigtiff": True}
    tifffile.imwrite(tmp_path / "a.tif", tiles, compression="zstd", **options)
    level = open_picture(tmp_path / "a.tif").levels[0]
    np.testing.assert_array_equal(level[97 * 1024 :, 96 * 1024 : 97 * 1024], tile[:672])
    assert not level[5000:5010, :10].any()


def test_bad_files_are_refused_by_name(tmp_path):
    whole = write_svs(tmp_path / "a.svs", (300, 300)).read_bytes()
    tifffile.imwrite(tmp_path / "b.tif", NOISE, compression="zlib", rowsperstrip=8)
    cut = (tmp_path / "b.tif").read_bytes()[:-500]
    for name, content in {"cut.tif": cut, "head.svs": whole[:20], "text.png": b"hello"}.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(MassImageError, match=name):
            open_picture(tmp_path / name)
    for path, number in [(tmp_path / "missing.png", 0), (tmp_path, 0), (tmp_path / "b.tif", 1)]:
        with pytest.raises(MassImageError, match=path.name):
            open_picture(path, number)
    level = open_picture(tmp_path / "b.tif").levels[0]
    (tmp_path / "b.tif").unlink()
    with pytest.raises(MassImageError, match="b.tif"):
        level[:5]


@pytest.mark.parametrize(
    "array", [np.zeros(5), np.zeros((0, 5)), np.zeros((2, 5, 6, 7)), np.array([["a"]])]
)
def test_an_array_that_is_no_picture_is_refused(array):
    with pytest.raises(MassImageError, match="The picture"):
        as_picture(array)
