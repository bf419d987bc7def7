import gc
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyimzml.ImzMLWriter import ImzMLWriter
from scipy import signal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine import remote
from napari_mspix.processing.baseline import RemoveBaseline

MZ = np.linspace(40, 60, 50) ** 2  # as of a linear analyser, whose steps are wide
SAMPLED = np.random.default_rng(0).random((5, 7)) < 0.8
CUBE = np.random.default_rng(1).poisson(np.linspace(9, 1, 50), (5, 7, 50)) * SAMPLED[..., None]


def snip(values, half_width):
    values = values.astype(float)
    for w in range(half_width, 0, -1):
        means = (values[..., : -2 * w] + values[..., 2 * w :]) / 2
        values[..., w:-w] = np.minimum(values[..., w:-w], means)
    return values


def tophat(values, half_width):
    for extreme in (np.min, np.max):
        runs = (values[..., max(n - half_width, 0) : n + half_width + 1] for n in range(len(MZ)))
        values = np.dstack([extreme(run, axis=2) for run in runs])
    return values


@pytest.mark.parametrize("stored", [None, "a.mspix", "a.imzML"])
@pytest.mark.parametrize(("baseline", "smoothing"), [(snip, 0), (tophat, 0), (snip, 3)])
def test_every_way_of_reading_gives_the_corrected_values(
    tmp_path, small_tiles, stored, baseline, smoothing
):
    image = nm.MassImage.from_array(CUBE, MZ, sampled=SAMPLED)
    options = {"mode": "continuous"} if stored == "a.imzML" else {}
    image = nm.open(nm.write(image, tmp_path / stored, **options)) if stored else image
    smooth = np.maximum(signal.savgol_filter(CUBE * 1.0, 7, 3), 0) if smoothing else CUBE
    expected = smooth - baseline(smooth, 4)
    with image, analysis.remove_baseline(image, baseline.__name__, 4, smoothing=smoothing) as flat:
        assert_allclose(flat.cube().transpose(1, 2, 0), expected, atol=1e-5)
        assert_allclose(flat.tic(), expected.sum(axis=2), atol=1e-4)
        assert_allclose(flat.read(nm.Window(MZ[3], MZ[9])), expected[..., 3:10].sum(2), atol=1e-4)
        assert_allclose(flat.spectrum(None, "max").intensity, expected.max(axis=(0, 1)), atol=1e-5)
        assert_array_equal(flat.sampled(), SAMPLED)
        with nm.open(nm.write(flat, tmp_path / "b.mspix")) as copy:
            assert_array_equal(copy.cube(), flat.cube())


@pytest.mark.parametrize(
    ("n_rows", "depth", "half_width"), [(1, 3, 1), (4, 201, 100), (7, 385, 33), (9, 5003, 100)]
)
def test_snip_is_exact_across_the_strips_and_lanes_of_its_kernel(n_rows, depth, half_width):
    rows = np.random.default_rng(0).lognormal(0, 2, (n_rows, depth))
    assert_array_equal(RemoveBaseline("snip", half_width).split(rows)[1], snip(rows, half_width))


def write_profiles(path, cube):
    with ImzMLWriter(str(path), mode="continuous", spec_type="profile") as writer:
        for y, x in np.argwhere(SAMPLED):
            writer.addSpectrum(MZ[: cube.shape[2]], cube[y, x], (x + 1, y + 1))
    return path


@pytest.mark.filterwarnings("ignore:.*not finite")
@pytest.mark.parametrize(("depth", "spoilt"), [(49, 0), (50, 0), (50, np.nan), (50, -np.inf)])
def test_medians_and_baselines_come_straight_from_a_files_own_rows(
    tmp_path, small_tiles, monkeypatch, depth, spoilt
):
    monkeypatch.setattr("napari_mspix.engine.sums.dense._CACHED", 120)
    cube = np.random.default_rng(0).normal(3, 5, (5, 7, depth)).astype("f4") * SAMPLED[..., None]
    cube[2, 3, :9] = spoilt
    with nm.open(write_profiles(tmp_path / "a.imzML", cube)) as image:
        if not spoilt:
            monkeypatch.setattr(image.source, "blocks", None)
        cube = np.nan_to_num(cube.astype(float), neginf=0)
        medians = np.where(SAMPLED, np.median(cube, axis=2), np.inf)
        assert_allclose(image.read(nm.Window(0, 1e4), 0, "median"), cube.sum(axis=2) / medians)
        with analysis.remove_baseline(image, half_width=4) as flat:
            assert_array_equal(flat.cube().transpose(1, 2, 0), (cube - snip(cube, 4)).astype("f4"))


def test_it_is_worked_out_once_and_again_if_the_cache_is_damaged(
    tmp_path, monkeypatch, cache_folder
):
    path = nm.write(nm.MassImage.from_array(CUBE, MZ), tmp_path / "a.mspix")
    expected, calls, work = (CUBE - snip(CUBE, 4)).sum(axis=2), [], RemoveBaseline._corrected
    monkeypatch.setattr(RemoveBaseline, "_corrected", lambda *a: calls.append(1) or work(*a))
    for count, damages in ((1, False), (1, True), (2, False)):
        with nm.open(path) as image, analysis.remove_baseline(image, half_width=4) as flat:
            assert_allclose(pickle.loads(pickle.dumps(flat)).read(nm.Window(0, 1e4)), expected)
        assert len(calls) == count
        if damages:
            remote._recent.clear()  # the unpickled copy, for Windows empties no file that is mapped
            gc.collect()
            next(cache_folder.rglob("rows.npy")).write_bytes(b"")


@pytest.mark.parametrize(
    ("mz", "options", "cause"),
    [
        (np.sort(np.random.default_rng(0).random(50)), {"half_width": 4}, "are centroids"),
        (MZ, {"method": "convex"}, "method must be"),
        (MZ, {}, "50 channels, too few for a half-width of 100"),
        (MZ, {"half_width": 4, "smoothing": 1}, "smoothing 0, or 2 or more"),
    ],
)
def test_what_has_no_baseline_is_refused(mz, options, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        analysis.remove_baseline(nm.MassImage.from_array(CUBE, mz), **options)


@pytest.mark.parametrize("smoothing", [0, 2, 4, 10])
def test_smoothed_noise_is_no_peak(smoothing):
    mz, centers = np.linspace(45, 110, 6000) ** 2, np.array([3000, 4964, 8565, 11000])
    peaks = np.exp(-0.5 * ((mz[:, None] / centers - 1) * 1200) ** 2) @ [300, 50, 200, 90]
    cube = np.random.default_rng(0).poisson(400 * np.exp(-mz / 2500) + 30 + peaks, (9, 9, 6000))
    flat = analysis.remove_baseline(
        nm.MassImage.from_array(cube, mz), "snip", 40, smoothing=smoothing
    )
    assert_allclose([peak.mz for peak in analysis.find_peaks(flat.spectrum())], centers, rtol=2e-4)


def test_a_study_warns_of_a_baseline_that_only_some_have_and_none_is_removed_twice():
    image = nm.MassImage.from_array(CUBE, MZ)
    with pytest.warns(nm.MassImageWarning, match="differ in baseline .*removed by snip over ± 4"):
        study = nm.combine([analysis.remove_baseline(image, half_width=4), image])
    with pytest.raises(nm.MassImageError, match="a section's baseline was removed already"):
        analysis.remove_baseline(study, half_width=4)


def test_saved_work_has_the_baseline_before_the_calibration(tmp_path):
    source = analysis.SavedSource(
        (nm.write(nm.MassImage.from_array(CUBE, MZ), tmp_path / "a.mspix"),)
    )
    fit = analysis.fit_mz_correction([2000], [2001])
    work = analysis.SavedWork(source, calibration=fit, baseline=("snip", 4, 0))
    with analysis.load_work(analysis.save_work(work, tmp_path / "a.mspix.json")).open() as image:
        assert_allclose(image.mz, MZ * 1.0005)
        assert_allclose(image.tic(), (CUBE - snip(CUBE, 4)).sum(axis=2))


@pytest.mark.parametrize("kind", ["profile", "centroids", "study"])
def test_the_median_is_of_all_channels_or_of_the_positive_centroids(small_tiles, kind):
    cube, window = CUBE - (np.arange(50) % 9 == 0) * SAMPLED[..., None] * 4, nm.Window(0, 1e4)
    mz = np.sort(np.random.default_rng(0).uniform(1, 900, 50)) if kind == "centroids" else MZ
    image, place = nm.MassImage.from_array(cube, mz, sampled=SAMPLED), np.s_[:5, :7]
    medians = np.ma.median(np.ma.array(cube, mask=(cube <= 0) & (kind == "centroids")), axis=2)
    expected = cube / np.where(medians.filled(0) == 0, np.inf, medians.filled(0))[..., None]
    if kind == "study":  # on other channels, so that the study's own are only bins
        image = nm.combine([image, nm.MassImage.from_array(cube, MZ + 0.3)])
    assert_allclose(image.ion_image(window, normalize="median")[place], expected.sum(axis=2))
    spectrum = image.spectrum(nm.Roi.rectangle((0, 0), (4, 6)), "sum", "median")
    assert spectrum.intensity.sum() == pytest.approx(expected.sum())
    coarse = image.read(window, 1, "median")[0, 0]
    assert coarse == pytest.approx(cube[:2, :2].sum() / medians.filled(0)[:2, :2].sum())


def test_a_median_of_mostly_zeros_is_warned_of(sample):
    with pytest.warns(nm.MassImageWarning, match="most of its values are 0"):
        sample.with_mz(sample.mz).ion_image(nm.Window(22, 24), normalize="median")


def test_baselines_smoothing_and_medians_equal_maldiquants(shared_data):
    answers = json.loads((shared_data / "study" / "baseline_expected.json").read_text())
    values, expected = np.array(answers["intensity"], float), answers["expected"]
    image = nm.MassImage.from_array(values[None, None], answers["mz"])
    for method, key in (("snip", "snip_decreasing_100"), ("tophat", "tophat_half_100")):
        flat = analysis.remove_baseline(image, method).spectrum().intensity
        assert_allclose(values - flat, expected[key], atol=1e-8, rtol=0)
    smooth = RemoveBaseline(smoothing=10).split(values[None])[0][0]
    assert_allclose(smooth, expected["savitzky_golay_half_10_order_3"], atol=1e-8, rtol=0)
    assert_allclose(image.spectrum(None, "sum", "median").intensity, expected["median_normalised"])
