"""Peaks among centroids that have their own m/z in every pixel."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyimzml.ImzMLParser import ImzMLParser

import napari_mspix as nm
from benchmarks.centroids import Orbitrap, nearest_ppm
from napari_mspix.analysis import find_peaks
from napari_mspix.peaks.drawing import for_drawing
from tests.points import Points


def centers(peaks):
    return np.array([peak.mz for peak in peaks])


@pytest.fixture(params=["exact axis", "bins"])
def opened(request, tmp_path, monkeypatch):
    if request.param == "bins":
        monkeypatch.setattr("napari_mspix.formats.shared.spectra.builder.MAX_EXACT", 20_000)
    images = []

    def write_and_open(data, **options):
        images.append(nm.open(data.write(tmp_path / "a.imzML"), **options))
        return images[-1]

    yield write_and_open
    for image in images:
        image.close()


@pytest.mark.parametrize(("n_noise", "scatter_ppm"), [(200, 0.7), (0, 0.7), (50, 0.1)])
def test_ions_are_found_pairs_resolved_and_noise_left_out(opened, n_noise, scatter_ppm):
    data = Orbitrap(side=20, n_ions=600, n_noise=n_noise, scatter_ppm=scatter_ppm)
    image = opened(data)
    spectrum = image.spectrum()
    peaks = find_peaks(spectrum)
    found, pairs, false = data.score(centers(peaks))
    assert (found >= 0.98, pairs >= 0.95, false < 0.01) == (True, True, True)

    windows = [peak.window for peak in peaks]
    assert all(a.high < b.low for a, b in pairwise(windows))
    stack = image.ion_images(windows).compute()
    assert_allclose(stack.sum(axis=(1, 2)), [peak.area for peak in peaks])
    shares = (stack > 0).sum(axis=(1, 2)) / spectrum.n_pixels
    assert_allclose([peak.share for peak in peaks], shares, atol=2.1 / spectrum.n_pixels)
    widths = [peak.window.half_width / peak.mz * 1e6 / scatter_ppm for peak in peaks]
    assert 3 < np.median(widths) < 5.5

    drawn = for_drawing(spectrum, peaks)
    tallest = np.argsort(-drawn.intensity)[:50]
    assert_allclose(drawn.intensity[tallest], np.sort([peak.area for peak in peaks])[:-51:-1])
    assert nearest_ppm(centers(peaks), drawn.mz[tallest]).max() < scatter_ppm


def test_pairs_are_resolved_down_to_under_five_times_their_scatter(opened):
    data = Orbitrap(side=30, n_ions=300, n_noise=0, scatter_ppm=1.25)
    assert data.score(centers(find_peaks(opened(data).spectrum())))[1] > 0.7


def test_wide_scatter_gives_one_peak_for_each_ion(opened):
    data = Orbitrap(side=20, n_ions=400, n_noise=0, scatter_ppm=5)
    peaks = find_peaks(opened(data).spectrum())
    single = (np.arange(400) % 10 > 1) & (data.shares > 0.1)
    assert np.mean(nearest_ppm(centers(peaks), data.ions[single]) < 3) > 0.97
    assert len(peaks) <= 360


def test_options_thin_out_or_merge(opened):
    data = Orbitrap(side=16, n_ions=300, n_noise=50)
    spectrum = opened(data).spectrum()
    peaks = find_peaks(spectrum)
    assert find_peaks(spectrum, min_share=0.5) == [peak for peak in peaks if peak.share >= 0.5]
    assert find_peaks(spectrum, snr=30) == [peak for peak in peaks if peak.snr >= 30]
    assert set(find_peaks(spectrum, max_peaks=9)) == set(
        sorted(peaks, key=lambda p: -p.strength)[:9]
    )
    assert np.diff(np.log(centers(peaks))).min() < 7e-6
    assert np.diff(np.log(centers(find_peaks(spectrum, merge_ppm=10)))).min() > 10e-6
    with pytest.raises(nm.MassImageError, match="min_share"):
        find_peaks(spectrum, min_share=10)


def test_an_ion_that_straddles_two_requested_bins_is_one_peak(opened):
    data = Orbitrap(side=16, n_ions=300, n_noise=20)
    peaks = find_peaks(opened(data, bin_ppm=5).spectrum())
    single = data.ions[(np.arange(300) % 10 > 1) & (data.shares > 0.1)]
    assert np.mean((np.abs(centers(peaks) / single[:, None] - 1) < 9e-6).sum(axis=1) == 1) > 0.98


def test_a_centroid_is_weighted_by_intensity():
    cube = np.array([[[9, 0], [0, 1]]])
    (peak,) = find_peaks(nm.MassImage.from_array(cube, [500, 500.001]).spectrum())
    assert (peak.mz, peak.share) == (pytest.approx(500.0001, abs=1e-9), 1)


@pytest.mark.parametrize(("ppm", "count"), [(9, 1), (12, 2)])
def test_merging_reaches_as_far_as_it_is_told_and_no_further(ppm, count):
    spectrum = nm.MassImage.from_array(
        np.ones((30, 30, 2)), [500, 500 * (1 + 1.2e-6 * ppm)]
    ).spectrum()
    assert len(find_peaks(spectrum, merge_ppm=8)) == count
    assert len(find_peaks(spectrum)) == 2  # every pixel has both, so they are two ions


def test_a_pixels_own_centroids_are_all_peaks(tmp_path):
    mz = np.sort(np.random.default_rng(0).uniform(100, 1000, 1000))
    heights = np.random.default_rng(1).lognormal(5, 2, 1000).astype("f4")
    points = Points((1, 1), np.zeros(1000, int), mz, heights, np.ones((1, 1), bool))
    with nm.open(points.write(tmp_path / "a.imzML")) as image:
        assert len(find_peaks(image.spectrum())) >= 995


def test_what_all_pixels_of_a_real_ft_icr_file_have_is_one_peak(shared_data):
    (path,) = (shared_data / "imzml/metaspace").glob("*.imzML")
    with ImzMLParser(path) as parser:
        spectra = [parser.getspectrum(number)[0] for number in range(8)]
    ions = spectra[0][np.all([nearest_ppm(mz, spectra[0]) < 3 for mz in spectra], axis=0)]
    with nm.open(path) as image:
        peaks = find_peaks(image.spectrum())
    everywhere = centers(peak for peak in peaks if peak.share == 1)
    assert len(ions) > 640
    assert np.mean(nearest_ppm(everywhere, ions) < 3) >= 0.99


def test_an_ion_that_hops_is_one_peak_with_another_just_below_it(tmp_path):
    random, ions = np.random.default_rng(0), np.geomspace(200, 900, 300)
    ions = np.sort(np.append(ions, ions[::10] * (1 - 7e-6)))
    steps = random.integers(-1, 2, (12, len(ions)))
    mz, pixels = (ions * (1 + 0.6e-6 * steps)).ravel(), np.repeat(np.arange(12), len(ions))
    points = Points((3, 4), pixels, mz, np.ones(len(mz), "f4"), np.ones((3, 4), bool))
    with nm.open(points.write(tmp_path / "a.imzML")) as image:
        peaks = find_peaks(image.spectrum())
    assert [peak.share for peak in peaks] == [1] * len(ions)
