"""Dense rows, kept normalisers, running sums and tile spectra, against dense numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix.engine.stored import index, paging, running, tile_spectra
from napari_mspix.engine.sums import scan
from napari_mspix.model.arrays import frozen
from tests.formats.mzml.documents import spectra_of, write_imzml
from tests.images import block_means, block_sums, mspix_parts, random_cube, save_loose, write_mspix

MZ = np.linspace(100, 110, 150)


def norms_of(cube):
    cube = cube.astype(float)
    return {
        "tic": cube.sum(axis=2),
        "rms": np.sqrt((cube**2).mean(axis=2)),
        "max": cube.max(axis=2),
    }


def over(sums, norms):
    return sums / np.where(norms == 0, np.inf, norms)


def continuous(path, cube, sampled):
    spectra = [
        s for s, keep in zip(spectra_of(cube, MZ, False), sampled.ravel(), strict=True) if keep
    ]
    np.random.default_rng(0).shuffle(spectra)
    return nm.open(write_imzml(path, spectra, ("f8", cube.dtype.str[1:]), shared=True))


@pytest.mark.parametrize(("seed", "dtype"), [(0, "f4"), (1, "f8"), (2, "f4")])
def test_dense_rows_give_the_values_of_numpy_without_any_block(tmp_path, request, seed, dtype):
    if seed:
        request.getfixturevalue("small_tiles")
    random, cube = np.random.default_rng(seed), random_cube(seed, (7, 11, 150), dtype, 0.9)[0]
    sampled = random.random((7, 11)) < 0.8
    sampled[0, 0] = sampled[-1, -1] = True
    cube[0, 0], cube[..., 5] = -np.abs(cube[0, 0]) - 1, -1
    cube[~sampled] = cube[-1, -1] = 0
    runs = [(0, 0), (3, 140), (149, 149), (70, 73)]
    windows = [*(nm.Window(MZ[a], MZ[b]) for a, b in runs), nm.Window(1, 2)]
    planes = [*(cube[..., a : b + 1].sum(axis=2, dtype=float) for a, b in runs), np.zeros((7, 11))]
    roi, norms = nm.Roi.ellipse((3, 4), (3, 4)), norms_of(cube) | {windows[3]: planes[3]}
    with continuous(tmp_path / "a.imzML", cube, sampled) as image:
        image.source._blocks = None
        for level in (0, 1, 3):
            assert_allclose(
                image.ion_images(windows, level), [block_means(p, level) for p in planes]
            )
            assert_allclose(image.tic(level), block_means(norms["tic"], level))
            for by, norm in norms.items():
                expected = over(block_sums(planes[1], level), block_sums(norm, level))
                assert_allclose(image.read(windows[1], level, by), expected)
        for by in (None, *norms):
            values = over(cube, norms[by][..., None]) if by else cube.astype(float)
            for pixels, mask in (
                (None, sampled),
                (roi, sampled & roi.mask(nm.Region(0, 7, 0, 11))),
            ):
                for statistic in ("sum", "mean", "max"):
                    expected = getattr(values[mask], statistic)(axis=0)
                    assert_allclose(
                        image.spectrum(pixels, statistic, by).intensity, expected, atol=1e-10
                    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("first", ["ion", "tic", "max"])
def test_a_dense_value_that_is_not_finite_counts_as_zero(tmp_path, small_tiles, bad, first):
    cube = random_cube(0, (7, 11, 150), "f4", 1)[0]
    cube[3, 4, 20] = bad
    clean = np.nan_to_num(cube, posinf=0).astype(float)
    with continuous(tmp_path / "a.imzML", cube, np.ones((7, 11), bool)) as image:
        checks = {
            "ion": lambda: (image.read(nm.Window(MZ[19], MZ[21])), clean[..., 19:22].sum(axis=2)),
            "tic": lambda: (image.read(), clean.sum(axis=2)),
            "max": lambda: (
                image.spectrum(None, "max", "rms").intensity,
                over(clean, norms_of(clean)["rms"][..., None]).max(axis=(0, 1)),
            ),
        }
        with pytest.warns(nm.MassImageWarning, match="1 intensity is not finite"):
            assert_allclose(*checks[first]())
        for check in checks.values():
            assert_allclose(*check())


@pytest.mark.parametrize("depth", [6, 200], ids=["short pixels", "long pixels"])
def test_normalisers_are_worked_out_once_even_across_openings(tmp_path, monkeypatch, depth):
    cube, mz = random_cube(0, (9, 8, depth), "i2", density=0.7)
    cube[0, 0], cube[0, 1, 1:] = -5, -7
    cube[0, 1, 0] = 0
    path, window = write_mspix(tmp_path / "a.mspix", cube, mz, shuffle=1), nm.Window(mz[2], mz[3])
    for by in ("rms", "max", "rms"):
        with nm.open(path) as image:
            expected = over(cube[..., 2:4].sum(axis=2), norms_of(cube)[by])
            assert_allclose(image.ion_image(window, 0, by).compute(), expected)
        monkeypatch.setattr(scan, "own_norms", None)


@pytest.fixture
def overview(monkeypatch, small_tiles):
    """Give a small image an overview level, and so running sums."""
    monkeypatch.setattr("napari_mspix.engine.threads.tiling.OVERVIEW_CELLS", 100)
    monkeypatch.setattr("napari_mspix.engine.stored.index._MIN_BAND_ENTRIES", 1)


@pytest.mark.parametrize(("seed", "dtype"), [(0, "u1"), (1, "i2"), (2, "u4")])
def test_running_sums_give_every_window_exactly(tmp_path, overview, monkeypatch, seed, dtype):
    random = np.random.default_rng(seed)
    cube, mz = random_cube(seed, (37, 29, 40), dtype, density=1)
    cube *= random.random(cube.shape) < random.choice([0, 0.05, 0.2, 1], 40)
    used, between = [], running.RunningSums.between
    monkeypatch.setattr(running.RunningSums, "between", lambda *a: used.append(1) or between(*a))
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, mz, shuffle=seed)) as image:
        image.build_index()
        for low, high in np.sort(random.integers(0, 40, (25, 2))):
            plane, window = cube[..., low : high + 1].sum(axis=2), nm.Window(mz[low], mz[high])
            for level in (2, 4):
                assert_array_equal(image.read(window, level), block_means(plane, level))
            part = image.read(window, 2, region=nm.Region(3, 10, 2, 7))
            assert_array_equal(part, block_means(plane, 2)[3:10, 2:7])
    assert len(used) > 50


@pytest.mark.filterwarnings("ignore:.*stored totals")
@pytest.mark.parametrize("dtype", ["u1", "i1"])
@pytest.mark.parametrize(("shape", "size"), [((256, 2**16), 4), ((257, 2**16), 5)])
def test_a_byte_shares_a_word_with_its_position_only_if_both_fit(
    tmp_path, monkeypatch, cache_folder, dtype, shape, size
):
    monkeypatch.setattr(index, "_band_rows", lambda info: shape[0])
    counts, values = np.zeros(shape, "u1"), np.arange(2**16).astype(dtype)
    counts[-1, -len(values) :] = 1
    arrays = {"pixel_channels": counts, "pixel_intensities": counts, "intensities": values}
    metadata = mspix_parts(np.zeros((1, 1, 2)), MZ[:2])[1] | {
        "image_height_pixels": shape[0],
        "image_width_pixels": shape[1],
    }
    arrays["indices"] = np.ones(len(values), "u1")
    with nm.open(save_loose(tmp_path / "a.mspix", arrays, metadata)) as image:
        image.build_index()
        monkeypatch.delattr(scan, "add_windows")
        monkeypatch.setattr("napari_mspix.engine.tiles._INDEXED_COST", 0)
        corner = nm.Region(shape[0] - 2, shape[0], shape[1] - len(values), shape[1])
        found = image.read(nm.Window(MZ[1], MZ[1]), region=corner)
    assert_array_equal(found, [0 * values, values])
    assert next(cache_folder.rglob("entries.bin")).stat().st_size // len(values) == size


def test_damaged_running_sums_are_noticed_and_rebuilt(tmp_path, overview, cache_folder):
    cube, mz = random_cube(0, (37, 29, 40), "u1", density=0.5)
    path, window = write_mspix(tmp_path / "a.mspix", cube, mz), nm.Window(mz[0], mz[30])
    expected = block_means(cube[..., :31].sum(axis=2), 2)
    for rebuilt in (False, True):
        with nm.open(path) as image:
            image.build_index()
        with next(cache_folder.rglob(running.FILE)).open("r+b") as file:
            file.write(b"\x01")
        with nm.open(path) as image:
            if rebuilt:
                image.build_index()
            else:
                with pytest.warns(nm.MassImageWarning, match="damaged"):
                    assert_array_equal(image.read(window, 2), expected)
            assert_array_equal(image.read(window, 2), expected)
            assert image.has_index == rebuilt


@pytest.fixture
def tiled(monkeypatch, small_tiles):
    """Give a small image spectra of tiles of 4 × 4 pixels, and strips as narrow."""
    monkeypatch.setattr(tile_spectra, "_FINEST_LEVEL", 2)
    monkeypatch.setattr(tile_spectra, "_ENTRIES_PER_CHANNEL", 1)
    monkeypatch.setattr("napari_mspix.engine.sums.spectra.STRIP", 3)


def random_rois(random, shape):
    corners = random.uniform(-8, max(shape) + 8, (7, 2))
    ellipse = nm.Roi.ellipse(corners[0] / 2 + 10, random.uniform(5, 30, 2), random.uniform(0, 180))
    box, polygon = nm.Roi.rectangle(*corners[1:3].round()), nm.Roi.polygon(corners[2:])
    specks = nm.Roi.from_mask(random.random(shape) < 0.1)
    whole = nm.Roi.rectangle((0, 0), shape)
    return [
        ellipse,
        box,
        polygon,
        whole,
        box | ellipse,
        whole - ellipse,
        box - specks,
        specks | box,
    ]


@pytest.mark.parametrize(("seed", "dtype"), [(0, "u1"), (1, "i2"), (2, "f4")])
def test_tile_spectra_and_strips_give_every_roi_exactly(tmp_path, tiled, seed, dtype):
    random, (cube, _) = np.random.default_rng(seed), random_cube(seed, (38, 45, 18), dtype, 0.4)
    rois = [roi for _ in range(3) for roi in random_rois(random, (38, 45))]
    mz = MZ[:18]
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, mz, shuffle=seed)) as image:
        for _ in range(2):
            for roi in rois:
                inside, found = cube[roi.mask(nm.Region(0, 38, 0, 45))], image.spectrum(roi)
                assert_allclose(found.intensity, inside.sum(axis=0, dtype=float), rtol=1e-12)
                assert found.n_pixels == len(inside)
            image.build_index()
        image.source._blocks = None  # the inside of an ROI is not read
        found = image.spectrum(nm.Roi.rectangle((4, 8), (37, 44))).intensity
        assert_allclose(found, cube[4:, 8:].sum(axis=(0, 1), dtype=float), rtol=1e-12)


def test_damaged_tile_spectra_are_noticed(tmp_path, tiled, cache_folder):
    cube = random_cube(0, (38, 45, 18), "u1", 0.4)[0]
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, MZ[:18])) as image:
        image.build_index()
        with next(cache_folder.rglob(tile_spectra.FILE)).open("r+b") as file:
            file.write(b"\x01\x02\x03")
        with pytest.warns(nm.MassImageWarning, match="damaged"):
            found = image.spectrum(nm.Roi.rectangle((0, 0), (20, 20))).intensity
        assert_array_equal(found, cube[:21, :21].sum(axis=(0, 1)))


def test_a_huge_index_asks_for_every_page_of_entries_that_it_needs(tmp_path, overview, monkeypatch):
    cube, mz = random_cube(0, (37, 29, 40), "u1", density=0.5)
    monkeypatch.setattr(paging, "LARGE_BYTES", 0)
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, mz)) as image:
        image.build_index()
        found, asked, expect = image._reader.index, [], paging.MappedFile.expect
        monkeypatch.setattr(
            paging.MappedFile,
            "expect",
            lambda *a, **k: asked.extend(zip(*a[1:3], strict=True)) or expect(*a, **k) or True,
        )
        window = nm.Window(mz[7], mz[7])
        assert_array_equal(image.read(window), cube[..., 7])
        words = np.zeros_like(found.words)
        for start, stop in asked:
            words[start:stop] = found.words[start:stop]
        monkeypatch.setattr(found.file, "values", frozen(words))
        assert_array_equal(image.read(window), cube[..., 7])  # any other page would be damaged
