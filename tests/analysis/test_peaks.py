import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from pyimzml.ImzMLWriter import ImzMLWriter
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
    with pytest.raises(nm.MassImageError, match="spectrum must be a Spectrum"):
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


def bumps(mz, positions, heights, widths):
    """Return Gaussians of these full widths at half height."""
    triples = np.broadcast(positions, heights, widths)
    return sum(height * np.exp(-2.7726 * ((mz - at) / width) ** 2) for at, height, width in triples)


@pytest.mark.parametrize("seed", range(2))
def test_smoothing_follows_widths_from_9_to_377_channels(seed):
    random, mz = np.random.default_rng(seed), np.linspace(1000, 20_000, 60_000)
    width = lambda at: 9 * (at / 1000) ** 1.247 * (mz[1] - mz[0])  # noqa: E731
    true = [1050.0]
    while (following := true[-1] + width(true[-1]) * random.uniform(2.5, 9)) < 19_500:
        true.append(following)
    true = np.array(true)
    heights = 10 + 30 * random.lognormal(0, 0.6, len(true)) * true / 1000
    intensity = bumps(mz, true, heights, width(true)) + 300 * np.exp(-mz / 4000)
    found = centers(find_peaks(nm.Spectrum(mz, intensity + random.normal(0, 1, len(mz)))))
    assert len(found) == len(true)
    assert (np.abs(found - true) < width(true) / 4).all()


@pytest.mark.parametrize(("widths_away", "share"), [(2, 0.1), (1.5, 0.1), (-1.3, 0.2), (0, 0)])
def test_shoulders_are_found_and_none_is_invented(widths_away, share):
    random, mz = np.random.default_rng(0), np.arange(100, 500, 0.01)
    main = np.arange(110, 490, 10.0) + random.uniform(0, 1, 38)
    beside = main + 0.12 * widths_away
    intensity = bumps(mz, main, 1000, 0.12) + bumps(mz, beside, 1000 * share, 0.12)
    peaks = find_peaks(nm.Spectrum(mz, intensity + random.normal(0, 2, len(mz))))
    np.testing.assert_allclose(centers(peaks), np.unique([main, beside]), atol=0.035)
    assert all(a.window.high < b.window.low for a, b in pairwise(peaks))


def test_noise_is_judged_where_the_peak_is():
    mz = np.arange(100, 900, 0.01)
    noise = np.random.default_rng(0).normal(0, 1, len(mz)) * np.geomspace(40, 0.4, len(mz))
    intensity = bumps(mz, [150, 450, 850], [900, 300, 8], 0.2) + noise
    np.testing.assert_allclose(
        centers(find_peaks(nm.Spectrum(mz, intensity))), [150, 450, 850], atol=0.03
    )


def test_a_slight_dip_does_not_cut_a_peak_in_two():
    mz, narrow = np.arange(100, 200, 0.01), [*range(105, 145, 4), *range(160, 200, 4)]
    broad = bumps(mz, 150, 1000, 3) * (1 - 0.007 * np.cos((mz - 150) * 2 * np.pi / 0.25))
    intensity = bumps(mz, narrow, 2000, 0.2) + broad
    assert len(signal.find_peaks(intensity, height=900)[0]) > len(narrow) + 1
    np.testing.assert_allclose(
        centers(find_peaks(nm.Spectrum(mz, intensity))), sorted([*narrow, 150]), atol=0.1
    )


def test_a_profiles_centroid_lies_between_its_channels():
    mz, true = np.arange(100, 200, 0.05), np.arange(110, 190, 7.013)
    found = centers(find_peaks(nm.Spectrum(mz, bumps(mz, true, 1000, 0.25))))
    np.testing.assert_allclose(found, true, atol=0.003)


def test_a_neighbour_hardly_pulls_a_centroid_aside():
    mz, true = np.arange(100, 200, 0.005), [110, 120, 130, 150, 150.26, 180]
    found = centers(find_peaks(nm.Spectrum(mz, bumps(mz, true, 1000, 0.2))))
    np.testing.assert_allclose(found, true, atol=0.02)


@pytest.mark.parametrize("threshold", [-1, 3])
def test_profiles_with_axes_of_their_own_give_their_peaks_and_no_comb(tmp_path, threshold):
    random, true = np.random.default_rng(0), np.arange(110, 390, 13.0)
    with ImzMLWriter(str(tmp_path / "a.imzML"), mode="processed", spec_type="profile") as writer:
        for column in range(9):
            mz = np.linspace(10, 20, 12_000) ** 2 * random.normal(1, 20e-6)
            values = random.uniform(30, 200) * bumps(mz, true, 1, true / 3000)
            values += random.normal(0, 1, len(mz)).clip(0)
            writer.addSpectrum(mz[values > threshold], values[values > threshold], (column + 1, 1))
    with nm.open(tmp_path / "a.imzML") as image:
        peaks = find_peaks(image.spectrum())
        np.testing.assert_allclose(centers(peaks), true, rtol=4e-5)
        assert image.ion_image(peaks[3].window).sum().compute() == pytest.approx(peaks[3].area)
