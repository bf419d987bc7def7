"""Colocalisation and the comparison of ROIs, against dense arrays."""

import csv

import numpy as np
import pytest
from scipy.spatial import distance
from sklearn.metrics import roc_auc_score

import napari_mspix as nm
from napari_mspix.analysis import colocalization, compare_rois, ion_mz
from napari_mspix.engine.views import Relabelled
from napari_mspix.formats.sample import REGIONS, sample_regions
from tests.images import block_sums
from tests.points import Points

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


def over(table, norms):
    return table / np.where(norms == 0, np.inf, norms)[..., None]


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


@pytest.mark.parametrize("normalize", [None, "tic", "rms", "max", WINDOWS[2]], ids=str)
def test_a_comparison_is_numpys_means_and_scikit_learns_auc(dense, normalize):
    image, table, tic, sampled = dense
    cube = image.cube().compute().astype(float)
    norms = {"tic": tic, "rms": np.sqrt((cube**2).mean(axis=0)), "max": cube.max(axis=0)}
    values = over(table, norms.get(normalize, table[..., 2])) if normalize else table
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


@pytest.mark.parametrize("factor", [1, 1.001])
def test_a_reference_window_goes_by_each_points_calibrated_mz(tmp_path, few_exact, factor):
    points, top = Points.random(), nm.Roi.rectangle((0, 0), (3, 9))
    mz = points.mz * factor
    ends = np.sort(mz)[[20, 150, 170, 333]] * (1 + 1e-11)  # these cut through bins
    window, reference = nm.Window(*ends[:2]), nm.Window(*ends[2:])
    values = over(points.image(*ends[:2], mz)[..., None], points.image(*ends[2:], mz))
    with nm.open(points.write(tmp_path / "a.imzML")) as stored:
        assert stored.source.info.own_mz
        image = stored if factor == 1 else stored.with_mz(stored.mz * factor)
        result = compare_rois(image, top, top, [window], normalize=reference)
    np.testing.assert_allclose(result.mean_first, values[:4][points.sampled[:4]].mean())


def test_a_named_channel_normalises_and_the_table_says_so(tmp_path):
    source = nm.MassImage.from_array([[[8, 2], [3, 0], [1, 4], [6, 4]]]).source
    image = nm.MassImage(Relabelled(source, nm.Axis([1, 2], names=("P31", "C13")), ()))
    left, right = nm.Roi.rectangle((0, 0), (0, 1)), nm.Roi.rectangle((0, 2), (0, 3))
    result = compare_rois(image, left, right, ["P31"], normalize="C13")
    header, row = csv.reader(result.save(tmp_path / "a.csv").read_text("utf-8").splitlines())
    assert (header[2:4], row[2:4]) == (["mean first / C13", "mean second / C13"], ["2.0", "0.875"])
    with pytest.raises(nm.MassImageError, match="normalize must be"):
        compare_rois(image, left, right, ["P31"], normalize="S34")


def test_an_absent_ion_does_not_differ_and_the_table_saves(dense, tmp_path):
    result = compare_rois(dense[0], LEFT, RIGHT, [nm.Window(6, 6)])
    rows = list(csv.reader(result.save(tmp_path / "a.csv").read_text("utf-8").splitlines()))
    assert rows[0][2:4] == ["mean first", "mean second"]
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
