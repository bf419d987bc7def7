import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

import napari_mspix as nm
from napari_mspix.analysis import find_peaks
from napari_mspix.formats.sample import IONS, isotopes

CENTERS = [120.0, 300.25, 301.0, 777.7]


def gaussians(mz, heights, sigma=0.08):
    pairs = zip(CENTERS, heights, strict=True)
    return sum(height * np.exp(-0.5 * ((mz - center) / sigma) ** 2) for center, height in pairs)


def centers(peaks):
    return np.array([peak.mz for peak in peaks])


def test_importing_the_package_leaves_the_slow_libraries_alone():
    slow = {"sklearn", "scipy.signal", "scipy.stats", "scipy.ndimage", "openpyxl", "napari"}
    code = f"import sys, napari_mspix.analysis; sys.exit(sorted({slow} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_clean_profile_gives_the_peaks_that_scipy_finds_and_their_areas():
    mz, heights = np.arange(100, 900, 0.01), np.array([5.5, 900, 300, 40])
    intensity = gaussians(mz, heights)
    peaks = find_peaks(nm.Spectrum(mz, intensity))
    np.testing.assert_allclose(centers(peaks), mz[signal.find_peaks(intensity)[0]], atol=1e-3)
    np.testing.assert_allclose([p.height for p in peaks], heights)
    np.testing.assert_allclose([p.area for p in peaks], heights * 8 * (2 * np.pi) ** 0.5, rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_noise_and_a_sloping_baseline_add_no_peaks(seed):
    mz = np.arange(100, 900, 0.01)
    noise = np.random.default_rng(seed).normal(0, 1, len(mz))
    intensity = gaussians(mz, [12, 900, 300, 40]) + 200 * np.exp(-mz / 300) + noise
    peaks = find_peaks(nm.Spectrum(mz, intensity))
    np.testing.assert_allclose(centers(peaks), CENTERS, atol=0.02)
    np.testing.assert_allclose([p.snr for p in peaks], [12, 900, 300, 40], rtol=0.35)
    assert len(find_peaks(nm.Spectrum(mz, intensity), snr=100)) == 2
    strongest = find_peaks(nm.Spectrum(mz, intensity), max_peaks=3)
    np.testing.assert_allclose(centers(strongest), CENTERS[1:], atol=0.02)


@pytest.mark.parametrize("background", [0, 0.002, 0.05, 0.7])
@pytest.mark.parametrize("scale", [1, 1 / 977])
def test_sparse_counts_give_whole_peaks_and_no_stray_ions(background, scale):
    mz = np.arange(100, 900, 0.004)
    counts = np.random.default_rng(0).poisson(gaussians(mz, [9, 20, 12, 9]) + background)
    peaks = find_peaks(nm.Spectrum(mz, counts * scale))
    np.testing.assert_allclose(centers(peaks), CENTERS, atol=0.03)


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_the_samples_ions_are_found_and_nothing_else(sample, statistic):
    spectrum = sample.spectrum(statistic=statistic)
    peaks = find_peaks(spectrum)
    for formula in IONS:
        main = max(isotopes(formula), key=lambda isotope: isotope[1])[0]
        assert np.abs(centers(peaks) / main - 1).min() < 20e-6, formula
    known = np.array([mz for formula in IONS for mz, _ in isotopes(formula)])
    assert all(np.abs(known / peak.mz - 1).min() < 150e-6 for peak in peaks)
    channels = [sample.axis.channels(peak.window) for peak in peaks]
    assert len(set().union(*channels)) == sum(map(len, channels))
    areas = [spectrum.intensity[run].sum() for run in channels]
    np.testing.assert_allclose([peak.area for peak in peaks], areas)
    assert sum(areas) > 0.97 * spectrum.intensity.sum()


def test_a_short_list_of_centroids_is_kept_whole():
    peaks = find_peaks(nm.Spectrum(np.array([39.0, 23.0, 73.0, 80]), np.array([5, 900, 1, 0])))
    assert [(p.mz, p.area) for p in peaks] == [(23, 900), (39, 5), (73, 1)]
    assert all(p.mz in p.window and p.window.half_width < 0.001 for p in peaks)


def test_centroids_that_wander_between_pixels_are_one_peak_above_the_noise():
    random = np.random.default_rng(0)
    true = np.array([200.0, 500.0, 500.02, 800.0])
    ions = (true[:, None] * (1 + random.normal(0, 3e-6, (4, 300)))).ravel()
    mz = np.concatenate([ions, random.uniform(100, 900, 3000)])
    peaks = find_peaks(nm.Spectrum(mz, random.uniform(1, 2, len(mz))))
    np.testing.assert_allclose(centers(peaks), true, rtol=1e-6)
    np.testing.assert_allclose([peak.area for peak in peaks], 450, rtol=0.05)


def test_named_channels_are_never_merged():
    axis = nm.Axis(np.array([56.0, 56.0001]), names=("Fe", "ArO"))
    assert len(find_peaks(nm.Spectrum(axis.values, np.array([3, 4]), axis=axis))) == 2


def test_whole_masses_are_centroids_but_unlabelled_times_are_a_profile():
    steps = np.arange(1.0, 101)
    assert len(find_peaks(nm.Spectrum(steps, np.random.default_rng(0).uniform(1, 9, 100)))) == 100
    hump = 500 * np.exp(-(((steps - 40) / 4) ** 2))
    assert centers(find_peaks(nm.Spectrum(1563 * steps, hump))) == pytest.approx([1563 * 40])


@pytest.mark.parametrize("length", [0, 1, 2, 3, 17, 300])
@pytest.mark.parametrize("value", [0, 7, -1, np.nan])
def test_a_flat_profile_has_no_peaks(length, value):
    spectrum = nm.Spectrum(np.arange(length) / 100, np.full(length, value))
    assert find_peaks(spectrum, centroid=False) == []


def test_bad_arguments_are_refused():
    with pytest.raises(nm.MassImageError, match="one finite m/z"):
        find_peaks(nm.Spectrum(np.arange(3), np.arange(4)))
    with pytest.raises(nm.MassImageError, match="Expected a Spectrum"):
        find_peaks(np.arange(3))


def test_a_real_profile_that_its_file_calls_centroids_is_treated_as_a_profile(shared_data):
    with nm.open(shared_data / "imzml/pym2aia/test.imzML") as image:
        spectrum = image.spectrum()
    assert spectrum.axis.centroid
    peaks = find_peaks(spectrum)
    strongest = max(peaks, key=lambda peak: peak.snr)
    assert max(peak.window.half_width for peak in peaks) < 30  # despite a steep baseline
    assert spectrum.mz[spectrum.intensity.argmax()] in strongest.window


def test_a_table_that_was_picked_already_is_kept_whole():
    random = np.random.default_rng(0)
    mz = np.sort(random.choice(np.arange(100, 1000, 0.03), 500, replace=False))
    cube = random.lognormal(size=(2, 3, 500))
    peaks = find_peaks(nm.MassImage.from_array(cube, mz).spectrum())
    assert centers(peaks).tolist() == mz.tolist()
    # One pixel's centroids have been compared with no other's, so most may be noise.
    assert len(find_peaks(nm.Spectrum(mz, cube[0, 0]))) < 50


def test_a_list_of_peaks_that_its_file_calls_a_profile_is_kept_whole():
    random = np.random.default_rng(0)
    axis = nm.Axis(np.sort(random.uniform(100, 1000, 150)).round(1), centroid=False)
    peaks = find_peaks(nm.Spectrum(axis.values, random.uniform(1, 9, 150), axis=axis))
    assert centers(peaks).tolist() == np.unique(axis.values).tolist()


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("galaxy-cardinal/Combat_40pixel.imzML", 388),
        ("galaxy-cardinal/picked.imzml", 634),
        ("thyra-handmade/iontof_sparse.imzML", 30),
    ],
)
@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
def test_each_filled_channel_of_a_public_peak_table_is_a_peak(shared_data, name, count):
    with nm.open(shared_data / "imzml" / name) as image:
        spectrum = image.spectrum()
    assert len(find_peaks(spectrum)) == np.count_nonzero(spectrum.intensity) == count
