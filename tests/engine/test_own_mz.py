"""Windows on entries with their own m/z hold exactly the file's points, by every route."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine import remote
from napari_mspix.engine.entries.moves import stored_bounds
from tests.images import block_means, block_sums
from tests.points import Points

pytestmark = pytest.mark.usefixtures("few_exact")


@pytest.fixture
def points():
    return Points.random()


@pytest.fixture
def image(points, tmp_path):
    with nm.open(points.write(tmp_path / "a.imzML")) as opened:
        assert opened.source.info.own_mz
        yield opened


def windows_on(mz, seed=0):
    random = np.random.default_rng(seed)
    found = [nm.Window.around(x, ppm=p) for p in (0, 0.5, 1.5, 3) for x in random.choice(mz, 3)]
    ends = np.sort(random.choice(mz, 2))
    inside = np.nextafter(ends, ends[::-1])
    wide = [nm.Window(*ends), nm.Window(*np.sort(inside)), nm.Window(-np.inf, np.inf)]
    return [*found, *wide, nm.Window(mz.min(), mz.min()), nm.Window(mz.max(), 1e9), nm.Window(1, 2)]


def check(image, points, windows, mz=None):
    expected = np.array([points.image(w.low, w.high, mz) for w in windows])
    for window, plane in zip(windows, expected, strict=True):
        assert_array_equal(image.ion_image(window).compute(), plane)
    assert_array_equal(image.ion_images(windows).compute(), expected)
    assert_allclose(image.ion_images(windows, 1).compute(), [block_means(p, 1) for p in expected])
    assert_allclose(image.read_levels(windows[9], 1, 2)[1], block_means(expected[9], 2))


@pytest.mark.parametrize(
    ("seed", "options", "shuffled"),
    [
        (0, {}, False),
        (1, {"mz_type": "f4"}, False),
        (2, {"value_type": "i4"}, False),
        (3, {}, True),
        (4, {"profile": True}, False),
    ],
)
def test_windows_equal_a_sum_of_the_points(
    seed, options, shuffled, tmp_path, small_tiles, monkeypatch
):
    points = Points.random(seed, **options)
    windows = windows_on(points.mz, seed)
    with nm.open(points.write(tmp_path / "a.imzML", "profile" in options, shuffled)) as image:
        assert "own m/z" in image.metadata["binning"]
        check(image, points, windows)
        monkeypatch.setattr("napari_mspix.engine.stored.index._MAX_RUNS", 20)
        image.build_index()
        assert_allclose(image.cube().sum(axis=(1, 2)).compute(), image.spectrum().intensity)
        monkeypatch.setattr("napari_mspix.engine.tiles._INDEXED_COST", 0)
        monkeypatch.delattr("napari_mspix.engine.sums.scan.add_windows")
        check(image, points, windows)


@pytest.mark.parametrize("profile", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("b.imzML", {}),
        ("b.mzMLb", {}),
        ("b.mspix", {}),
        ("b.mspix", {"compression_level": 0}),
        ("b.mspix", {"format": "mspix-loose"}),
    ],
)
def test_converting_loses_no_point(name, options, profile, tmp_path, small_tiles):
    points = Points.random(5, profile=profile, mz_type="f4" if options else "f8")
    with nm.open(points.write(tmp_path / "a.imzML", profile)) as image:
        nm.write(image, tmp_path / name, **options)
    with nm.open(tmp_path / name) as copy:
        assert copy.source.info.own_mz
        assert_array_equal(copy.sampled(), points.sampled)
        check(copy, points, windows_on(points.mz))


def test_bin_ppm_still_decides_what_is_in_a_window(points, tmp_path):
    with nm.open(points.write(tmp_path / "a.imzML"), bin_ppm=20) as image:
        centers = np.exp(np.rint(np.log(points.mz) / np.log1p(20e-6)) * np.log1p(20e-6))
        window = nm.Window.around(centers[7], ppm=1)
        assert_array_equal(image.ion_image(window), points.image(window.low, window.high, centers))


@pytest.mark.parametrize("kind", ["tic", "max", "rms", "ion"])
def test_normalisers_go_by_points_and_not_by_bins(image, points, kind):
    window, reference = (nm.Window.around(points.mz[k], ppm=1) for k in (3, 20))
    # Two points at the very same m/z are one, as they are on an exact axis.
    keys, which = np.unique(
        np.column_stack([points.pixels, points.mz]), axis=0, return_inverse=True
    )
    values, pixels = np.bincount(which.ravel(), points.values), keys[:, 0].astype(int)
    tallest = np.zeros(points.sampled.size)
    np.maximum.at(tallest, pixels, values)
    norms = {
        "tic": points.image(),
        "max": tallest,
        "rms": np.sqrt(np.bincount(pixels, values**2) / len(image.mz)),
        "ion": points.image(reference.low, reference.high),
    }[kind].reshape(points.shape)
    by, sums = reference if kind == "ion" else kind, points.image(window.low, window.high)
    for level in (0, 1):
        over, under = block_sums(sums, level), block_sums(norms, level)
        assert_allclose(image.ion_image(window, level, by), over / np.where(under, under, np.inf))
    weights = points.values / np.where(norms, norms, np.inf).ravel()[points.pixels]
    nearest = np.abs(points.mz[:, None] - image.mz).argmin(axis=1)
    expected = np.bincount(nearest, weights, len(image.mz)) / points.sampled.sum()
    assert_allclose(image.spectrum(None, "mean", by).intensity, expected)


def test_a_calibration_moves_the_points_and_shares_the_index(image, points, tmp_path):
    fit = analysis.fit_mz_correction([300.0, 800.0], [300.002, 799.999])
    moved, calibrated = fit(points.mz), fit.apply(image)
    windows = windows_on(moved)
    check(calibrated, points, windows, moved)
    image.build_index()
    assert calibrated.has_index
    check(pickle.loads(pickle.dumps(calibrated)), points, windows, moved)
    check(fit.apply(calibrated), points, windows_on(fit(moved)), fit(moved))
    with nm.open(nm.write(calibrated, tmp_path / "b.mspix")) as copy:
        check(copy, points, windows, moved)
    remote._recent.popitem()[1].close()


def test_points_move_with_the_channels_of_a_new_axis(image, points):
    windows = [
        nm.Window.around(x * 1.001, ppm=1) for x in (*points.mz[:9], *np.sort(points.mz)[[0, -1]])
    ]
    check(image.with_mz(image.mz * 1.001), points, windows, points.mz * 1.001)


def test_stored_bounds_are_the_last_values_that_land_inside():
    move, ends = (
        analysis.fit_mz_correction([100.0], [100.3]),
        np.random.default_rng(0).uniform(1, 999, 99),
    )
    lows, highs = stored_bounds([move], ends, ends + 1)
    assert ((move(lows) >= ends) & (move(np.nextafter(lows, 0)) < ends)).all()
    assert ((move(highs) <= ends + 1) & (move(np.nextafter(highs, 1e9)) > ends + 1)).all()


def test_crops_peaks_and_bins_go_by_the_points(image, points, tmp_path):
    windows = sorted(windows_on(points.mz)[:12], key=lambda window: window.center)
    with nm.open(nm.write(image, tmp_path / "peaks.mspix", peaks=windows)) as peaks:
        assert_array_equal(peaks.cube(), [points.image(w.low, w.high) for w in windows])
        assert "binning" not in peaks.metadata
    window = nm.Window(points.mz[2], points.mz[30] + 100)
    roi = nm.Roi.rectangle((1, 2), (5, 6))
    with nm.open(nm.write(image, tmp_path / "crop.mspix", roi=roi, window=window)) as crop:
        assert_array_equal(crop.tic(), points.image(window.low, window.high)[1:6, 2:7])
    with nm.open(nm.write(image, tmp_path / "bins.mspix", bin_da=0.001, window=window)) as bins:
        inside, spectrum = (points.mz >= window.low) & (points.mz <= window.high), bins.spectrum()
        numbers, which = np.unique(np.floor(points.mz[inside] / 0.001 + 0.5), return_inverse=True)
        assert_allclose(spectrum.mz[spectrum.intensity > 0], numbers * 0.001, rtol=1e-12)
        assert_array_equal(
            spectrum.intensity[spectrum.intensity > 0], np.bincount(which, points.values[inside])
        )


def test_analyses_tell_apart_windows_within_one_bin(image, points):
    center = np.sort(points.mz)[
        np.argmax(np.convolve(np.diff(np.sort(points.mz)) < 1e-4, np.ones(20), "same"))
    ]
    windows = [nm.Window(center - 2e-3, center), nm.Window(center - 2e-3, center + 6e-5)]
    planes = np.array([points.image(w.low, w.high) for w in windows])
    assert (planes[0] != planes[1]).any()
    expected = np.corrcoef(planes[:, points.sampled])[0]
    assert_allclose(analysis.colocalization(image, windows[0], windows), expected)
    top, bottom = nm.Roi.rectangle((1, 0), (3, 8)), nm.Roi.rectangle((4, 0), (6, 8))
    table = analysis.compare_rois(image, top, bottom, windows, normalize="tic")
    assert_allclose(table.mean_first, (planes[:, 1:4] / points.image()[1:4]).mean(axis=(1, 2)))
    sums, _ = image.peak_table([*windows, None], 0, nm.Region.whole(image.shape))
    assert_array_equal(sums.transpose(2, 0, 1), [*planes, points.image()])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("b.h5", {}),
        ("b.h5", {"format": "massvision-h5"}),
        ("b.csv", {}),
        ("b.imzML", {"mode": "continuous"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not keep which pixels")
def test_a_dense_format_warns_with_the_largest_shift(image, points, tmp_path, name, options):
    shifts = np.abs(points.mz[:, None] - image.mz).min(axis=1) / points.mz * 1e6
    with pytest.warns(
        nm.MassImageWarning, match=f"{name}.* by up to {shifts.max():.3g} ppm"
    ) as caught:
        nm.write(image, tmp_path / name, **options)
    assert sum("moved" in str(warning.message) for warning in caught) == 1
    with nm.open(tmp_path / name) as copy:
        assert_array_equal(copy.tic(), points.image())
        assert "own m/z" not in copy.metadata.get("binning", "")
