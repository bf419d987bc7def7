"""A ratio is that of sums, and has no value without a divisor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.session.planes import ion_plane
from napari_mspix.work.document import IonImage

RATIO = "A / B"


def counts(mean, shape=(40, 50)):
    cube = np.random.default_rng(0).poisson([mean / 2, mean, 5], (*shape, 3)).astype("u2")
    a, b = cube[..., 0].astype(float), cube[..., 1].astype(float)
    return (
        nm.MassImage.from_array(cube, names=["A", "B", "C"]),
        a,
        b,
        a / np.where(b > 0, b, np.nan),
    )


@pytest.mark.parametrize("mean", [0.05, 0.5, 3, 30])
def test_an_rois_ratio_is_right_at_any_number_of_counts(mean):
    image, *_ = counts(mean, (400, 400))
    assert analysis.roi_table(image, None, [RATIO])["mean"][0] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("by", [None, "tic"])
def test_a_ratios_row_is_that_of_numpy(small_tiles, by):
    image, a, b, ratios = counts(0.7)
    labels = 1 + np.arange(a.size).reshape(a.shape) % 3
    labels[b == 0] = np.where(labels[b == 0] == 3, 4, labels[b == 0])  # this has no divisor at all
    table = analysis.roi_table(image, labels, ["C", RATIO, "A + C"], by).query("name == @RATIO")
    expected = [
        (a[own].sum() / b[own].sum(), np.nanstd(x, ddof=1), np.nan, np.nanmax(x), (x > 0).mean())
        for own, x in ((labels == n, ratios[labels == n]) for n in (1, 2, 3))
    ]
    assert_allclose(
        table[["mean", "sd", "sum", "max", "detected"]], [*expected, [np.nan] * 4 + [0]]
    )


def test_a_pixel_without_its_divisor_has_no_ratio():
    image, a, b, ratios = counts(0.3)
    both = image.ion_images([RATIO, "A"], normalize="B").compute()
    assert_array_equal(both, [ratios, np.nan_to_num(ratios)])
    above, below = (x.reshape(20, 2, 25, 2).sum(axis=(1, 3)) for x in (a, b))
    assert_array_equal(image.read_levels(RATIO, 0, 1)[1], above / np.where(below, below, np.nan))
    (window,) = analysis.compare_rois(image, None, None, [RATIO]).windows
    assert_array_equal(ion_plane(image, IonImage(window)).pyramid.levels()[0].compute(), ratios)


def test_rois_profiles_and_likeness_leave_out_what_has_no_divisor():
    from scipy import stats

    image, a, b, ratios = counts(0.7)
    halves = nm.Roi.rectangle((0, 0), (19, 49)), nm.Roi.rectangle((20, 0), (39, 49))
    found = analysis.compare_rois(image, *halves, ["C", RATIO])
    assert_allclose(
        [found.mean_first[1], found.mean_second[1]],
        a.reshape(2, -1).sum(1) / b.reshape(2, -1).sum(1),
    )
    first, second = (half[np.isfinite(half)] for half in ratios.reshape(2, -1))
    assert found.auc[1] == pytest.approx(
        stats.mannwhitneyu(first, second).statistic / first.size / second.size
    )
    profile = analysis.line_profile(image, [RATIO], [(5, 0), (5, 49)], width=3)[RATIO]
    assert_allclose(profile, a[4:7].sum(0) / np.where(below := b[4:7].sum(0), below, np.nan))
    has = b > 0
    expected = np.corrcoef(a[has], ratios[has])[0, 1], np.corrcoef(a.ravel(), b.ravel())[0, 1]
    assert_allclose(analysis.colocalization(image, "A", [RATIO, "B"]), expected)
    assert_array_equal(
        analysis.kmeans(image, [RATIO, "C"], 2, bin_level=0).labels().compute() > 0, has
    )


def test_a_real_isotope_ratio(shared_data):
    (path,) = (shared_data / "instruments/nanosims").glob("OpenMIMS_doc_051117*.im")
    with nm.open(path) as image:
        (mean,) = analysis.roi_table(image, None, ["12C 15N / 12C 14N"])["mean"]
    assert mean == pytest.approx(0.004605, abs=5e-7)
