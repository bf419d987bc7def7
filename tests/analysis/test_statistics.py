"""Colocalisation and the comparison of ROIs, against dense arrays."""

import csv

import numpy as np
import pytest
from scipy.spatial import distance
from sklearn.metrics import roc_auc_score

import napari_mspix as nm
from napari_mspix.analysis import colocalization, compare_rois, ion_mz
from napari_mspix.formats.sample import REGIONS, sample_regions
from tests.images import block_sums

RUNS = [(0, 0), (1, 3), (2, 5), (7, 7), (0, 0)]
WINDOWS = [nm.Window(*run) for run in RUNS]
LEFT, RIGHT = nm.Roi.ellipse((10, 8), (9, 7)), nm.Roi.rectangle((3, 12), (40, 40))


@pytest.fixture
def dense(small_tiles):
    """An image with ties and unsampled pixels, its peak table, TIC and sampled pixels."""
    random = np.random.default_rng(0)
    cube = random.poisson(random.uniform(0, 1.5, (21, 27, 1)) * np.arange(1, 9) / 4).astype("u2")
    cube[..., 6] = 0
    sampled = random.random(cube.shape[:2]) < 0.8
    sampled[:8, :8] = False
    cube[~sampled] = 0
    table = np.stack([cube[..., low : high + 1].sum(axis=2) for low, high in RUNS], axis=2)
    return nm.MassImage.from_array(cube, sampled=sampled), table, cube.sum(axis=2), sampled


def near(formula):
    return nm.Window.around(ion_mz(formula), ppm=400)


@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize(("metric", "name"), [("pearson", "correlation"), ("cosine", "cosine")])
def test_scores_are_scipys_over_the_sampled_cells(dense, metric, name, level):
    image, table, _, sampled = dense
    counts = block_sums(sampled, level)
    columns = (block_sums(table, level)[counts > 0] / counts[counts > 0, None]).T
    expected = 1 - distance.cdist(columns[1:2], columns, name)[0]
    np.testing.assert_allclose(colocalization(image, WINDOWS[1], WINDOWS, metric, level), expected)


def test_an_empty_window_scores_zero_and_no_candidates_give_no_scores(dense):
    assert colocalization(dense[0], WINDOWS[0], [nm.Window(6, 6), nm.Window(50, 60)]).tolist() == [
        0,
        0,
    ]
    assert colocalization(dense[0], WINDOWS[0], []).shape == (0,)
    with pytest.raises(nm.MassImageError, match="metric"):
        colocalization(dense[0], WINDOWS[0], WINDOWS, "spearman")


def test_a_large_offset_costs_no_precision_and_a_constant_scores_zero(small_tiles):
    noise = np.random.default_rng(0).normal(size=(13, 15, 2))
    cube = np.dstack([noise + 1e8, np.full((13, 15), 0.1)])
    image, windows = nm.MassImage.from_array(cube), [nm.Window(1, 1), nm.Window(2, 2)]
    expected = np.corrcoef(noise.reshape(-1, 2).T)[0, 1]
    assert colocalization(image, nm.Window(0, 0), windows) == pytest.approx([expected, 0], abs=1e-7)
    assert colocalization(image, nm.Window(0, 0), windows, level=2)[1] == 0


def test_the_samples_iron_goes_with_its_haem(sample):
    scores = colocalization(sample, near("Fe"), [near(f) for f in ("C34H32FeN4O4", "K", "In")])
    assert scores[0] > 0.8 > 0.1 > scores[1:].max()


@pytest.mark.parametrize("normalize", [None, "tic"])
def test_a_comparison_is_numpys_means_and_scikit_learns_auc(dense, normalize):
    image, table, tic, sampled = dense
    values = table / np.maximum(tic, 1)[..., None] if normalize else table
    a, b = (values[roi.mask(nm.Region.whole(image.shape)) & sampled] for roi in (LEFT, RIGHT))
    result = compare_rois(image, LEFT, RIGHT, WINDOWS, normalize=normalize)
    truth = np.arange(len(a) + len(b)) < len(a)
    auc = [roc_auc_score(truth, column) for column in np.vstack([a, b]).T]
    np.testing.assert_allclose(result.auc, auc)
    np.testing.assert_allclose(result.log2_fold_change, np.log2(a.mean(axis=0) / b.mean(axis=0)))
    assert (result.n_first, result.n_second, result.exact) == (len(a), len(b), True)

    options = {"normalize": normalize, "max_pixels": 100}
    rough, again = (compare_rois(image, LEFT, RIGHT, WINDOWS, **options) for _ in range(2))
    np.testing.assert_allclose([rough.mean_first, rough.mean_second], [a.mean(0), b.mean(0)])
    np.testing.assert_allclose(rough.auc, auc, atol=0.1)
    np.testing.assert_array_equal(rough.auc, again.auc)
    assert not rough.exact


def test_an_absent_ion_does_not_differ_and_the_table_saves(dense, tmp_path):
    result = compare_rois(dense[0], LEFT, RIGHT, [nm.Window(6, 6)])
    rows = list(csv.reader(result.save(tmp_path / "a.csv").read_text("utf-8").splitlines()))
    assert rows[1] == ["6.0", "6 ± 0", "0.0", "0.0", "0.0", "0.5"]


def test_an_roi_without_sampled_pixels_is_refused(dense):
    with pytest.raises(nm.MassImageError, match="second ROI holds no sampled"):
        compare_rois(dense[0], LEFT, nm.Roi.pixel(1, 1), WINDOWS)


def test_cholesterol_marks_the_samples_white_matter(sample):
    regions = sample_regions()
    white, grey = (
        nm.Roi.from_labels(regions, REGIONS.index(f"{n} matter")) for n in ("white", "grey")
    )
    result = compare_rois(sample, white, grey, [near("C27H45"), near("C5H15NO4P")])
    assert result.auc == pytest.approx([1, 0], abs=0.01)
    assert result.log2_fold_change[0] > 3 > -2 > result.log2_fold_change[1]
