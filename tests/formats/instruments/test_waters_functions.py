"""Rasters in several functions, functions beside the raster, and the long index."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix.formats.waters import pieces
from tests.damage import assert_survives_damage
from tests.formats.instruments.files import write_waters

TOF, POSITIVE, PRODUCTS = 18 | 9 << 5, 18 | 8 << 5, 16 | 9 << 5
LOCK = TOF | 1 << 15
MASSES = np.array([255.25, 600.5, 885.5625])
CALIBRATED = (1e-3 + 0.9996 * MASSES**0.5 + 2e-5 * MASSES) ** 2
CUBE = np.random.default_rng(0).integers(1, 2**20, (6, 7, 3))


def raster(cube=CUBE, serpentine=False, down=1, x0=19.29, by_columns=False):
    """Return scans of 50 × 100 µm pixels, with a micrometre of jitter."""
    random, scans = np.random.default_rng(1), []
    places = [
        (r, cube.shape[1] - 1 - c if serpentine and r % 2 else c)
        for r, c in np.ndindex(cube.shape[:2])
    ]
    for row, column in sorted(places, key=lambda p: p[::-1]) if by_columns else places:
        x, y = np.array([x0 + 0.05 * column, -6.5 + 0.1 * down * row]) + random.normal(0, 3e-4, 2)
        scans.append((x, y, MASSES, cube[row, column]))
    return scans


def function(scans, start=0, stop=None, code=TOF, **more):
    times = np.arange(len(scans))[start:stop]
    return {"code": code, "size": 12, "scans": scans[start:stop], "times": times} | more


def split(scans, *cuts, last=LOCK):
    ends = [0, *cuts, None]
    return [function(scans, a, b, last if b is None else TOF) for a, b in pairwise(ends)]


def cube_of(path, **options):
    with nm.open(path, **options) as image:
        return image.cube().compute().transpose(1, 2, 0)


@pytest.mark.parametrize(
    ("order", "cuts", "last"),
    [
        *(({}, cuts, LOCK) for cuts in [(17, 31), (14, 28), (7,), (3, 41), (40,)]),
        ({"serpentine": True}, (14, 31), TOF),
        ({"by_columns": True}, (18, 31), PRODUCTS),
    ],
)
def test_a_raster_in_several_functions_is_one_image(tmp_path, order, cuts, last):
    run = write_waters(tmp_path / "a.raw", split(raster(**order), *cuts, last=last))
    assert nm.list_images(run) == ["full scan, negative, centroid"]
    with nm.open(run) as image:
        assert_array_equal(image.cube().transpose(1, 2, 0), CUBE)
        assert_allclose(image.pixel_size_um, (100, 50), rtol=1e-2)


def test_later_pieces_take_the_first_calibration_if_the_header_has_no_other(tmp_path):
    run = write_waters(tmp_path / "a.raw", split(raster(), 17, 31))
    header = run / "_header.txt"
    header.write_bytes(header.read_bytes().partition(b"$$ Cal Function 2")[0])
    with nm.open(run) as image:
        assert_allclose(image.mz, CALIBRATED, rtol=1e-14)


def test_a_raster_that_runs_upwards_says_how_far_earlier_rois_are_off(tmp_path):
    run = write_waters(tmp_path / "a.raw", split(raster(down=-1), 17, 31))
    with pytest.warns(nm.MassImageWarning, match="move 3 rows down and 0 columns right"):
        assert_array_equal(cube_of(run), CUBE[::-1])


def test_after_a_full_file_the_raster_may_go_on_in_another_region(tmp_path, monkeypatch):
    scans = raster() + raster(CUBE // 2, x0=19.29 + 0.05 * 20)
    functions = split(scans, 42, last=TOF)
    apart = write_waters(tmp_path / "a.raw", functions)
    assert_array_equal(cube_of(apart), CUBE)
    assert_array_equal(cube_of(apart, image=1)[:, 20:], CUBE // 2)
    monkeypatch.setattr(pieces, "_FULL_BYTES", 1000)
    whole = cube_of(write_waters(tmp_path / "b.raw", functions))
    assert_array_equal(whole[:, np.r_[:7, 20:27]], np.hstack([CUBE, CUBE // 2]))


def test_functions_on_the_same_pixels_stay_apart_and_each_is_joined(tmp_path):
    low, high = (split(raster(cube), 17, last=TOF) for cube in (CUBE, CUBE // 3))
    run = write_waters(tmp_path / "a.raw", [low[0], high[0], low[1], high[1]])
    assert len(nm.list_images(run)) == 2
    assert_array_equal(cube_of(run), CUBE)
    assert_array_equal(cube_of(run, image=1), CUBE // 3)


def test_another_polarity_or_mass_range_continues_nothing(tmp_path):
    first = function(raster(), 0, 21, pairs=[(50, 1200)])
    for n, more in enumerate([{"code": POSITIVE}, {"pairs": [(50, 2000)]}]):
        run = write_waters(tmp_path / f"{n}.raw", [first, function(raster(), 21, **more)])
        assert_array_equal(cube_of(run, image=1 - n), CUBE[:3])  # positive ions are listed first
        assert_array_equal(cube_of(run, image=n), np.vstack([0 * CUBE[:3], CUBE[3:]]))


def test_a_lock_mass_that_takes_the_place_of_pixels_is_not_joined(tmp_path):
    scans, taken = raster(), [8, 24, 40]
    kept = [n for n in range(42) if n not in taken]
    functions = [
        function([scans[n] for n in own], code=code, times=own)
        for own, code in ((kept, TOF), (taken, LOCK))
    ]
    run = write_waters(tmp_path / "a.raw", functions)
    with nm.open(run) as image, nm.open(run, image=1) as lock:
        assert np.flatnonzero(np.asarray(lock.sampled())).tolist() == taken
        assert_array_equal(image.sampled(), ~np.asarray(lock.sampled()))


@pytest.mark.parametrize("spot", [(45.0, 20.0), (2.0, -30.0), (45.0, -6.0), (19.29, -5.9)])
def test_a_lock_mass_off_the_raster_stays_out_of_its_extent(tmp_path, spot):
    lock = function([(*spot, [554.25], [9])] * 3, code=LOCK, times=[0.5, 20.5, 41.5])
    run = write_waters(tmp_path / "a.raw", [function(raster()), lock])
    assert_array_equal(cube_of(run), CUBE)
    with pytest.warns(nm.MassImageWarning, match="2 scans repeat the position"):
        assert cube_of(run, image=1).max() == 27


def test_an_images_earlier_number_opens_its_data_or_says_what_changed(tmp_path):
    run = write_waters(tmp_path / "a.raw", split(raster(), 17, 31))
    with pytest.warns(nm.MassImageWarning, match="image 2 is in image 0, which was opened"):
        assert_array_equal(cube_of(run, image=2), CUBE)
    with pytest.raises(nm.MassImageError, match="there is no image 3"):
        nm.open(run, image=3)
    first, second = split(raster(), 17, last=TOF)
    run = write_waters(tmp_path / "b.raw", [first, second, function(raster(CUBE // 3))])
    with pytest.warns(nm.MassImageWarning, match="image 1 is in image 0, and this one is .*tion 3"):
        assert_array_equal(cube_of(run, image=1), CUBE // 3)
    with pytest.warns(nm.MassImageWarning, match="image 2 is in image 1, which was opened"):
        assert_array_equal(cube_of(run, image=2), CUBE // 3)


@pytest.mark.parametrize(
    ("name", "words"), [("_FUNC002.STS", "image lacks that part"), ("_FUNCTNS.INF", "not listed")]
)
def test_a_piece_that_cannot_be_placed_is_warned_of(tmp_path, name, words):
    file = write_waters(tmp_path / "a.raw", split(raster(), 21)) / name
    if name.endswith("STS"):
        file.unlink()
    else:
        file.write_bytes(file.read_bytes()[:416])
    with pytest.warns(nm.MassImageWarning, match=words):
        assert_array_equal(cube_of(file.parent), CUBE[:3])


@pytest.mark.parametrize(
    ("long", "flags", "size", "mz"),
    [
        (True, 0x60, 8, CALIBRATED),
        (True, 0x120, 12, MASSES),
        (False, 0x130, 12, CALIBRATED),
        (False, 0x120, 12, CALIBRATED),
    ],
)
def test_only_a_long_index_can_say_that_its_masses_are_calibrated(tmp_path, long, flags, size, mz):
    for count in (1, 2, 11, 15, 42):  # 11 long records are as long as 15 short ones
        own = function(raster(), 0, count, long=long, flags=flags, size=size)
        with nm.open(write_waters(tmp_path / f"{count}.raw", [own])) as image:
            assert_allclose(image.mz, mz, rtol=1e-14)
            values = image.cube().reshape(3, -1).T[:count]
            assert_array_equal(values, CUBE.reshape(-1, 3)[:count])


def test_a_long_index_may_be_cut_and_its_unusual_flags_are_warned_of(tmp_path):
    run = write_waters(tmp_path / "a.raw", [function(raster(), long=True, flags=0x120)])
    (run / "_header.txt").unlink()
    index = run / "_FUNC001.IDX"
    index.write_bytes(index.read_bytes()[: 30 * 14 + 9])
    with pytest.warns(nm.MassImageWarning, match="14 of its scans"):
        assert_array_equal(cube_of(run), CUBE[:2])
    run = write_waters(tmp_path / "b.raw", [function(raster(), long=True, flags=0x130)])
    with pytest.warns(nm.MassImageWarning, match=r"flags \(0x130\) are unusual"):
        assert_array_equal(cube_of(run), CUBE)


@pytest.mark.parametrize("long", [False, True])
def test_damage_to_a_raster_in_pieces_gives_an_error_that_names_the_file(tmp_path, long):
    functions = [own | {"long": long, "flags": 0x60} for own in split(raster(), 17)]
    assert_survives_damage(write_waters(tmp_path / "a.raw", functions))
