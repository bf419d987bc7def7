"""Ions that few pixels have, among noise that must give no peaks."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from benchmarks.centroids import nearest_ppm
from napari_mspix.analysis import find_peaks
from napari_mspix.engine.sums import spectra
from napari_mspix.model.geometry.region import Region
from tests.points import Points

SIDE = 50
# So narrow a range makes the noise as dense as 200 points in each of 25,000 pixels over m/z 150
# to 1,000 would be.
LOW, HIGH, N_NOISE = 500, 520, 40
COMMON = np.linspace(501, 519, 6)
STRONG, PATCHES = COMMON[:-1] + 1, COMMON[:-1] + 2
SCATTERED = np.arange(6) * 411 + 170


def section(path, seed=0, scatter=0.7, common=COMMON, rare=True, beside=None):
    """Open log-normal noise that rises with m/z, with gain, hot pixels, spikes and some ions."""
    random, n_pixels, parts = np.random.default_rng(seed), SIDE * SIDE, []

    def add(pixels, mz, height, spread=0.3):
        mz = mz * (1 + random.normal(0, scatter * 1e-6, len(pixels)))
        parts.append((pixels, mz, height * (mz / LOW) ** 30 * random.lognormal(0, spread, len(mz))))

    everywhere = np.arange(n_pixels)
    noisy = np.repeat(everywhere, np.where(everywhere % SIDE < 10, 3 * N_NOISE, N_NOISE // 2))
    add(noisy, random.uniform(LOW, HIGH, len(noisy)), 1, 0.7)
    add(random.choice(n_pixels, 40), random.uniform(LOW, HIGH, 40), 1000)
    for mz in common:
        add(everywhere, mz, 300)
        for side in (-1e-6, 1e-6) if beside else ():
            add(everywhere, mz * (1 + side * random.uniform(*beside, n_pixels)), 5)
    for strong, patch in zip(STRONG, PATCHES, strict=True) if rare else ():
        add(SCATTERED, strong, 100)
        top, left = random.integers(5, SIDE - 10, 2)
        add(everywhere.reshape(SIDE, SIDE)[top : top + 4, left : left + 5].ravel(), patch, 1)
    pixels, mz, values = map(np.concatenate, zip(*parts, strict=True))
    gains = random.lognormal(0, 0.5, n_pixels) * np.where(everywhere % 97, 1, 1000)
    order, sampled = np.lexsort((mz, pixels)), np.ones((SIDE, SIDE), bool)
    values = (values * gains[pixels]).astype("f4")
    points = Points(sampled.shape, pixels[order], mz[order], values[order], sampled)
    return nm.open(points.write(path))


def assert_peaks_at(peaks, *ions, ppm=1.4):
    ions, found = np.sort(np.concatenate(ions)), np.array([peak.mz for peak in peaks])
    assert len(found) == len(ions)
    assert nearest_ppm(found, ions).max() < ppm


@pytest.mark.parametrize(("scatter", "is_binned"), [(0.3, True), (2, False)])
def test_strong_ions_and_weak_patches_are_the_only_rare_peaks(
    tmp_path, monkeypatch, scatter, is_binned
):
    if is_binned:
        monkeypatch.setattr("napari_mspix.formats.shared.spectra.builder.MAX_EXACT", 20_000)
    with section(tmp_path / "a.imzML", scatter=scatter) as image:
        peaks = find_peaks(image.spectrum())
        assert_peaks_at(peaks, COMMON, STRONG, PATCHES, ppm=2 * scatter)
        images = image.ion_images([peak.window for peak in peaks[1::3]]).compute()
    assert images.reshape(len(STRONG), -1)[:, SCATTERED].all()


def test_rare_ions_are_found_with_no_common_ion_to_show_the_scatter(tmp_path):
    with section(tmp_path / "a.imzML", common=()) as image:
        assert_peaks_at(find_peaks(image.spectrum()), STRONG, PATCHES)


def test_noise_spikes_and_hot_pixels_alone_give_no_peak(tmp_path):
    with section(tmp_path / "a.imzML", common=(), rare=False) as image:
        assert find_peaks(image.spectrum()) == []


@pytest.mark.parametrize("ppm", [(8, 40), (20, 20)], ids=["strewn", "side lobes"])
def test_weak_points_beside_a_strong_peak_are_no_peaks(tmp_path, ppm):
    with section(tmp_path / "a.imzML", beside=ppm) as image:
        assert_peaks_at(find_peaks(image.spectrum()), COMMON, STRONG, PATCHES)


def test_options_thin_out_rare_ions_too(tmp_path):
    with section(tmp_path / "a.imzML") as image:
        spectrum = image.spectrum()
    assert_peaks_at(find_peaks(spectrum, min_share=0.1), COMMON)
    assert find_peaks(spectrum, snr=8) == [peak for peak in find_peaks(spectrum) if peak.snr >= 8]


def test_a_study_and_its_rois_have_the_rare_ions_of_one_section(tmp_path):
    plain, rare = section(tmp_path / "a.imzML", 1, rare=False), section(tmp_path / "b.imzML")
    with plain, rare, nm.combine([plain, rare]) as study:
        assert_peaks_at(find_peaks(study.spectrum()), COMMON, STRONG, PATCHES)
        roi = nm.Roi.rectangle((1, 0), study.shape)
        before = find_peaks(study.spectrum(roi))
        assert_peaks_at(before, COMMON, STRONG, PATCHES)
        study.build_index()
        assert find_peaks(study.spectrum(roi)) == before


@pytest.mark.parametrize("rows", [1, 9])
def test_pairs_and_grades_are_those_of_numpy_however_the_image_is_cut(rows):
    random = np.random.default_rng(0)
    cube = 2.0 ** random.integers(-5, 20, (9, 7, 12)) * random.integers(-1, 2, (9, 7, 12))
    source = nm.MassImage.from_array(cube, np.geomspace(100, 900, 12)).source
    bands = Region.whole((9, 7)).tiles(rows, 7)
    parts = (spectra.tally(source, None, False, band) for band in bands)
    presence = spectra.joined(parts, source.info).presence

    has = cube > 0
    assert_array_equal(presence.paired, (has[:, 1:] & has[:, :-1]).sum(axis=(0, 1)))
    ratios = np.abs(cube) / cube.min(axis=2, where=has, initial=2**20, keepdims=True)
    grades = (1 + 8 * np.log2(np.maximum(ratios, 1))) * has
    highest = np.sort(grades.reshape(-1, 12), axis=0)[:-5:-1].T
    assert_array_equal(presence.grades.astype("<u4").view("u1").reshape(12, 4), highest)
