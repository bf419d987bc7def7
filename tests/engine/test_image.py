import copy
import pickle

import dask.array as da
import numpy as np
import pytest
from dask.cache import Cache
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from tests.images import (
    block_means,
    block_sums,
    dense,
    mspix_parts,
    random_cube,
    save_loose,
    save_packed,
    write_mspix,
)

TYPES = [
    ("u1", "u1"),
    ("u2", "u2"),
    ("f4", "u2"),
    ("i2", "u2"),
    ("u4", "u4"),
    ("u8", "u2"),
    ("f8", "u2"),
]
STORAGE = [None, {}, {"chunk": 23, "compression": "gzip", "shuffle": True, "fletcher32": True}]


def random_file(folder, seed):
    random = np.random.default_rng(seed)
    dtype, index_type = TYPES[seed % len(TYPES)]
    shape = (*random.integers(1, 45, 2), random.integers(1, 30))
    cube, mz = random_cube(seed, shape, dtype, density=random.choice([0.02, 0.3, 1]))
    order = random.permutation(len(mz)) if seed % 4 == 3 else np.arange(len(mz))
    version = "1.0.5" if seed % 2 else "1.0.0"
    options = {"version": version, "index_type": index_type, "shuffle": seed if seed % 5 else None}
    parts = mspix_parts(cube[..., order], mz[order], **options)
    path, storage = folder / "a.mspix", STORAGE[seed % 3]
    save_loose(path, *parts) if storage is None else save_packed(path, *parts, **storage)
    sampled = cube.any(axis=2) | (version == "1.0.0")
    return path, cube.astype("f8" if dtype[0] == "f" else "i8"), mz, sampled


def assert_same(found, expected, exact):
    assert found.shape == expected.shape
    if exact:
        assert found.dtype.kind in "iu"
        assert_array_equal(found, expected)
    else:
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("indexed", [False, True], ids=["scanned", "indexed"])
@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.long] * (n > 8)) for n in range(21)]
)
def test_images_agree_with_dense_numpy(tmp_path, small_tiles, monkeypatch, seed, indexed):
    path, cube, mz, sampled = random_file(tmp_path, seed)
    random, counts = np.random.default_rng(seed), cube.dtype.kind == "i"
    with nm.open(path) as image:
        if indexed:
            image.build_index()
            monkeypatch.setattr("napari_mspix.engine.tiles._INDEXED_COST", 0)
            monkeypatch.delattr("napari_mspix.engine.sums.scan.add_windows")
        assert_array_equal(image.mz, mz)
        assert_array_equal(image.sampled(), sampled)
        assert_same(dense(image), cube, counts)
        windows = [nm.Window(*np.sort(random.choice(mz, 2))) for _ in range(3)] + [nm.Window(0, 1)]
        planes = [cube[..., (mz >= w.low) & (mz <= w.high)].sum(axis=2) for w in windows]
        for level in (0, 1, int(random.integers(2, 8))):
            exact = counts and not level
            assert_same(image.tic(level).compute(), block_means(cube.sum(axis=2), level), exact)
            expected = np.array([block_means(plane, level) for plane in planes])
            assert_same(image.ion_image(windows[0], level).compute(), expected[0], exact)
            assert_same(image.ion_images(windows, level).compute(), expected, exact)
            assert_same(image.read_levels(windows[0], 0, level)[-1], expected[0], exact)
            part = nm.Region(*np.sort(random.integers(0, 9, (2, 2))).ravel().tolist())
            assert_same(image.read(windows[1], level, region=part), expected[1][part.slices], exact)
            sums, n_sampled = image.peak_table(windows[:2], level, nm.Region(0, 99, 0, 99))
            assert_allclose(sums[..., 1], block_sums(planes[1], level), atol=1e-9)
            assert_array_equal(n_sampled, block_sums(sampled, level))
            for normalize, norms in {
                "tic": cube.sum(axis=2),
                "rms": np.sqrt((cube.astype(float) ** 2).mean(axis=2)),
                "max": cube.max(axis=2),
                windows[2]: planes[2],
            }.items():
                above, below = block_sums(planes[0], level), block_sums(norms, level)
                ratio = np.divide(above, below, out=np.zeros_like(above), where=below != 0)
                assert_same(image.ion_image(windows[0], level, normalize).compute(), ratio, False)
                assert_same(image.read_levels(windows[0], 0, level, normalize)[-1], ratio, False)


@pytest.mark.parametrize("seed", range(21))
def test_spectra_agree_with_dense_numpy(tmp_path, small_tiles, seed):
    path, cube, _, sampled = random_file(tmp_path, seed)
    random = np.random.default_rng(seed)
    y, x = np.indices(sampled.shape)
    (top, bottom), (left, right) = np.sort(random.uniform(-5, 45, (2, 2)))
    mask = random.random(sampled.shape) < 0.5
    with nm.open(path) as image:
        for roi, inside in [
            (None, True),
            (nm.Roi.from_mask(mask), mask),
            (nm.Roi.pixel(0, 0), (y == 0) & (x == 0)),
            (nm.Roi.ellipse((9.2, 11), (7, 13)), np.hypot((y - 9.2) / 7, (x - 11) / 13) <= 1),
            (
                nm.Roi.rectangle((top, right), (bottom, left)),
                (y >= top) & (y <= bottom) & (x >= left) & (x <= right),
            ),
        ]:
            pixels = cube[inside & sampled]
            shown = pixels if len(pixels) else np.zeros((1, cube.shape[2]), cube.dtype)
            for statistic in ("sum", "mean", "max"):
                spectrum = image.spectrum(roi, statistic)
                assert spectrum.n_pixels == len(pixels)
                exact = cube.dtype.kind == "i" and statistic != "mean"
                assert_same(spectrum.intensity, getattr(shown, statistic)(axis=0), exact)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4"])
@pytest.mark.parametrize("level", [0, 3, 4, 6])
def test_rows_longer_than_a_kernels_strip_are_exact(tmp_path, dtype, level):
    cube, mz = random_cube(1, (3, 2500, 9), dtype)
    cube[1, 100:1500] = 0
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, mz)) as image:
        expected = block_means(cube[..., 2:6].sum(axis=2, dtype="i8"), level)
        assert_array_equal(image.ion_image(nm.Window(mz[2], mz[5]), level), expected)


def test_a_pixel_longer_than_a_kernels_strip_is_exact(tmp_path):
    cube = np.full((2, 2, 60_000), 2**16 - 1, "u2")
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, np.arange(60_000))) as image:
        assert image.tic().compute().tolist() == [[60_000 * (2**16 - 1)] * 2] * 2


def test_a_window_beyond_the_reach_of_the_index_type_is_empty(tmp_path):
    cube = np.zeros((2, 40, 600), "u1")
    cube[..., [4, 255]] = 1
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, np.arange(600), index_type="u1")) as image:
        assert not image.ion_image(nm.Window(256, 300)).compute().any()
        assert (image.ion_image(nm.Window(250, 599)).compute() == 1).all()


def test_counts_beyond_float64_stay_exact_and_overflow_is_an_error():
    cube = np.array([[[2**62 + 1, 2, 2**64 - 1]]], dtype="u8")
    image = nm.MassImage.from_array(cube, [1, 2, 3])
    assert image.ion_image(nm.Window(1, 2)).compute().item() == 2**62 + 3
    with pytest.raises(nm.MassImageError, match="64 bits"):
        image.tic().compute()
    with pytest.raises(nm.MassImageError, match="64 bits"):
        nm.MassImage.from_array(np.tile(cube, (2, 1, 1))).spectrum()


def test_floats_add_up_in_float64():
    image = nm.MassImage.from_array(np.array([[[2**24, 1, 7], [0, 1e-9, 0]]], "f4"), [1, 2, 3])
    assert image.ion_image(nm.Window(1, 2)).compute().tolist() == [[2**24 + 1, np.float32(1e-9)]]


def test_assigning_to_a_lazy_image_works_as_for_any_dask_array():
    cube, mz = random_cube()
    tic = nm.MassImage.from_array(cube, mz).tic()
    assert len(tic.dask.layers) == 1
    tic[0] = 7
    assert tic.compute()[:2].tolist() == [[7] * 9, cube[1].sum(axis=1).tolist()]


def test_dasks_cache_which_napari_turns_on_never_blanks_an_image():
    cube, mz = random_cube()
    tic = nm.MassImage.from_array(cube, mz).tic()
    with Cache(1e8):
        assert_array_equal([tic.compute(), tic.compute()], [cube.sum(axis=2)] * 2)


def test_a_lazy_array_in_any_axis_order_is_an_image():
    cube, mz = random_cube()
    planes = da.from_array(cube.transpose(2, 0, 1)[::-1], chunks=4)
    assert_array_equal(dense(nm.MassImage.from_array(planes, mz[::-1], channel_axis=0)), cube)


def test_an_image_pickles_as_its_path_and_copies_as_itself(tmp_path):
    cube, mz = random_cube(shape=(60, 90, 12))
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, mz)) as image:
        data = pickle.dumps(image.with_mz(mz + 1))
        assert len(data) < 2000
        with pickle.loads(data) as again:
            assert_array_equal(again.ion_image(nm.Window.around(mz[3] + 1, da=0)), cube[..., 3])
        assert_array_equal(copy.deepcopy(image.tic()), cube.sum(axis=2))
        assert image.tic().name != image.tic(1).name != image.ion_image(nm.Window(0, mz[1]), 1).name


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda image: image.tic(-1), "level"),
        (lambda image: image.tic(0.5), "level"),
        (lambda image: image.ion_image(23), "window must be a Window"),
        (lambda image: image.ion_image("sodium"), "sodium"),
        (lambda image: image.ion_image(nm.Window(1, 2), normalize="mode"), "normalize"),
        (lambda image: image.spectrum(statistic="median"), "statistic"),
        (lambda image: image.spectrum(np.ones((6, 9), bool)), "from_mask"),
        (lambda image: image.spectrum(nm.Roi.from_mask(np.ones((9, 6)))), "9 × 6"),
        (lambda image: image.with_mz(image.mz[::-1]), "ascending"),
        (lambda image: (image.close(), image.tic()), "closed"),
    ],
)
def test_a_bad_argument_is_named(call, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        call(nm.MassImage.from_array(*random_cube()))


def test_progress_rises_to_one_and_can_cancel(small_tiles):
    image, seen = nm.MassImage.from_array(*random_cube(shape=(40, 40, 5))), []
    image.read(nm.Window(0, 500), progress=seen.append)
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == (0, 1)

    def cancel(fraction):
        if fraction > 0:
            raise nm.Cancelled

    with pytest.raises(nm.Cancelled):
        image.spectrum(progress=cancel)
    assert image.spectrum().n_pixels == 1600
