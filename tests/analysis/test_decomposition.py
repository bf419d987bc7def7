"""PCA, NMF and k-means."""

import pickle

import h5py
import numpy as np
import pytest
from scipy.optimize import nnls
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import napari_mspix as nm
from napari_mspix.analysis import colocalization, compare_rois, kmeans, nmf, pca, save_analysis
from napari_mspix.formats.sample import sample_regions
from tests.formats.masshunter.runs import transition, write_run
from tests.images import block_sums

WINDOWS = [nm.Window(channel, channel) for channel in range(6)]
SPECTRA = np.array([[9, 1, 0, 0, 3, 1], [0, 8, 4, 0, 1, 1], [1, 0, 0, 7, 0, 6]]) / 14


def three_regions(shape, ions):
    """Return an image of three stripes with some unsampled pixels, its cube and its stripes."""
    random = np.random.default_rng(0)
    stripes = np.digitize(np.indices(shape)[1] / shape[1], [0.5, 0.8])
    sampled = random.random(shape) < 0.9
    sampled[:8, :8] = False
    cube = (random.poisson(ions * SPECTRA[stripes]) * sampled[..., None]).astype("u2")
    return nm.MassImage.from_array(cube, sampled=sampled), cube, (stripes + 1) * sampled


@pytest.fixture
def small(small_tiles):
    return three_regions((19, 23), 200)


@pytest.mark.parametrize(
    ("normalize", "scaling"), [(None, None), ("tic", "sqrt"), (None, "standard")]
)
def test_pca_is_scikit_learns_on_the_sampled_pixels(small, normalize, scaling):
    image, cube, truth = small
    rows = cube[truth > 0] / (cube[truth > 0].sum(axis=1, keepdims=True) if normalize else 1)
    rows = {None: rows, "sqrt": np.sqrt(rows), "standard": rows / rows.std(axis=0)}[scaling]
    expected = PCA(3).fit(rows)
    result = pca(image, WINDOWS[::-1], 3, normalize=normalize, scaling=scaling)
    np.testing.assert_allclose([s.intensity for s in result.loadings], expected.components_)
    np.testing.assert_allclose(result.explained, expected.explained_variance_ratio_)
    scores = result.images().compute()
    np.testing.assert_allclose(scores[:, truth > 0].T, expected.transform(rows), atol=1e-4)
    assert not scores[:, truth == 0].any()
    np.testing.assert_array_equal(result.read(), scores)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result.image(1))), scores[1])


def test_a_coarse_score_is_the_mean_of_the_sampled_pixels_scores(small):
    image, _, truth = small
    result = pca(image, WINDOWS, 2)
    means = block_sums(result.read()[0], 2) / np.maximum(block_sums(truth > 0, 2), 1)
    np.testing.assert_allclose(result.image(0, 2), means, atol=1e-3)


def test_nmf_finds_the_mixed_spectra_and_scipys_abundances(small):
    image, cube, truth = small
    result = nmf(image, WINDOWS, 3)
    pure = SPECTRA / np.linalg.norm(SPECTRA, axis=1, keepdims=True)
    assert ((result.weights @ pure.T).max(axis=0) > 0.99).all()
    expected = [nnls(result.weights.T, row)[0] for row in cube[truth > 0]]
    np.testing.assert_allclose(result.read()[:, truth > 0].T, expected, atol=0.01)
    assert (np.diff(result.explained) < 0).all()


def test_kmeans_is_scikit_learns_with_the_largest_segment_first(small):
    image, cube, truth = small
    result = kmeans(image, WINDOWS, 3)
    expected = KMeans(3, n_init=3, random_state=0).fit(np.sqrt(cube[truth > 0].astype(float)))
    order = np.argsort(-np.bincount(expected.labels_))
    np.testing.assert_allclose(result.centers, expected.cluster_centers_[order], atol=1e-9)
    np.testing.assert_array_equal(result.labels(), truth)
    np.testing.assert_allclose(result.spectra[1].intensity, cube[truth == 2].mean(axis=0))
    assert image.spectrum(result.roi(3)).n_pixels == np.count_nonzero(truth == 3)


@pytest.mark.parametrize("kept", [0, 10**6])
def test_sparse_counts_are_binned_and_every_level_tells_the_same_story(monkeypatch, kept):
    monkeypatch.setattr("napari_mspix.analysis.decomposition.segments.KEPT_CELLS", kept)
    monkeypatch.setattr("napari_mspix.analysis.features.SAMPLE_CELLS", 300)
    monkeypatch.setattr("napari_mspix.engine.threads.tiling.TILE_CELLS", 2**13)
    monkeypatch.setattr("napari_mspix.engine.threads.tiling.TILE_WIDTH", 16)
    image, _, truth = three_regions((259, 301), 1.5)
    result = kmeans(image, WINDOWS, 3)
    assert (result.bin_level, result.run_info["cells_fitted"]) == (3, 300)
    fine, binned = result.labels().compute(), result.labels(3).compute()
    assert (fine == truth).mean() > 0.97
    spread = binned.repeat(8, axis=0).repeat(8, axis=1)[:259, :301]
    np.testing.assert_array_equal(fine, spread * (truth > 0))
    np.testing.assert_array_equal(result.labels(1), spread[::2, ::2] * (block_sums(truth, 1) > 0))
    votes = np.array([block_sums(binned == label, 2) for label in (1, 2, 3)])
    np.testing.assert_array_equal(result.labels(5), 1 + votes.argmax(axis=0))
    np.testing.assert_array_equal(kmeans(image, WINDOWS, 3).labels(3), binned)


def test_components_below_their_bin_level_repeat_its_cells(small):
    image, _, truth = small
    result = nmf(image, WINDOWS, 2, bin_level=1)
    spread = result.read(1).repeat(2, axis=1).repeat(2, axis=2)[:, :19, :23]
    np.testing.assert_allclose(result.images(), spread * (truth > 0), rtol=1e-5)


def test_a_missing_value_counts_as_zero():
    cube = np.random.default_rng(0).random((5, 6, 6))
    cube[2, 3, 1] = np.nan
    with pytest.warns(nm.MassImageWarning, match="not finite"):
        labels = kmeans(nm.MassImage.from_array(cube), WINDOWS, 2).labels().compute()
    zeroed = kmeans(nm.MassImage.from_array(np.nan_to_num(cube)), WINDOWS, 2)
    assert (labels == zeroed.labels().compute()).all()


def test_kmeans_recovers_the_samples_regions(sample):
    labels = kmeans(sample, n_segments=5).labels().compute()
    assert adjusted_rand_score(sample_regions().ravel(), labels.ravel()) > 0.9


def test_real_components_and_segments_follow_the_ion_images(shared_data):
    with nm.open(shared_data / "mspix/two_grids.mspix") as image:
        windows = [nm.Window.around(mz, da=0.2) for mz in (23, 39, 114.9)]
        ions = image.ion_images(windows, 3).compute().reshape(3, -1)
        factors = nmf(image, bin_level=3).read(3).reshape(3, -1)
        labels = kmeans(image, bin_level=3).labels(3).compute().ravel()
    assert (np.corrcoef(ions, factors)[:3, 3:].max(axis=1) > 0.7).all()
    for ion in ions:
        means = np.bincount(labels, ion) / np.maximum(np.bincount(labels), 1)
        assert means[labels].var() > 0.25 * ion.var()


@pytest.mark.parametrize(
    "analyse",
    [
        lambda image, **options: pca(image, WINDOWS, **options),
        lambda image, **options: nmf(image, WINDOWS, **options),
        lambda image, **options: kmeans(image, WINDOWS, **options),
        lambda image, **options: colocalization(image, WINDOWS[0], WINDOWS, **options),
        lambda image, **options: compare_rois(
            image, nm.Roi.pixel(9, 9), nm.Roi.ellipse((9, 9), 5), WINDOWS, **options
        ),
    ],
)
def test_progress_rises_to_one_and_can_cancel(small, analyse):
    seen = []
    analyse(small[0], progress=seen.append)
    assert (np.diff(seen) > -1e-9).all()
    assert seen[-1] == pytest.approx(1)

    def cancel(fraction):
        if fraction > 0.4:
            raise nm.Cancelled

    with pytest.raises(nm.Cancelled):
        analyse(small[0], progress=cancel)


@pytest.mark.parametrize("analyse", [pca, nmf, kmeans])
def test_impossible_requests_are_refused(small, analyse):
    for arguments, cause in {
        ((), 2): "no peaks",
        (tuple(WINDOWS), 0): "not 0",
        (tuple(WINDOWS), 1000): "not 1000",
        ((nm.Window(50, 60),), 1): "do not differ",
        ((23.0,), 1): "windows must be Windows",
    }.items():
        with pytest.raises(nm.MassImageError, match=cause):
            analyse(small[0], *arguments)


def test_results_are_stored_in_openmsi_with_their_parameters(tmp_path):
    from napari_mspix.formats.openmsi.analyses import read_analyses

    image, cube, truth = three_regions((19, 23), 200)
    factors, segments = nmf(image, WINDOWS[:4], 2, seed=7), kmeans(image, WINDOWS[:5], 3)
    path = save_analysis({"factors": factors, "regions": segments}, tmp_path / "out.h5")
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["entry_0/data_0/data_0"], cube[..., :5])
        group = file["entry_0/analysis_0"]
        np.testing.assert_array_equal(np.moveaxis(group["ho"], 2, 0), factors.read())
        assert group["parameter/seed"][0] == 7
        assert "start_time" in group["runinfo"]
        assert len(group["dependency"])
    regions = read_analyses(path)[1]
    assert regions.name == "regions"
    np.testing.assert_array_equal(regions.labels, truth)


def test_transitions_with_one_product_stay_apart(tmp_path):
    def cycle(column):
        first = 9 if column < 3 else 1
        pairs = (760.5, first), (782.5, 10 - first)
        return [transition(column + n / 2, p, [184], [v]) for n, (p, v) in enumerate(pairs)]

    write_run(tmp_path / "a.d", [scan for column in range(5) for scan in cycle(column)])
    with nm.open(tmp_path / "a.d") as image:
        segments = kmeans(image, n_segments=2)
        assert segments.windows == segments.spectra[0].axis.names == ("760.5→184", "782.5→184")
        assert segments.labels().compute().tolist() == [[1, 1, 1, 2, 2]]
        save_analysis(segments, tmp_path / "a.h5")
    with nm.open(tmp_path / "a.h5") as saved:
        assert saved.read("782.5→184").tolist() == [[1, 1, 1, 9, 9]]


@pytest.mark.parametrize(
    ("n_ions", "noise", "is_truncated"), [(150, 1, True), (500, 1, True), (150, 1e-6, False)]
)
def test_pca_of_many_ions_equals_the_full_decomposition(monkeypatch, n_ions, noise, is_truncated):
    random, mz = np.random.default_rng(0), 100.0 + np.arange(n_ions)
    cube = 20 + 30 * random.random((15, 20, 2)) @ random.random((2, n_ions))
    cube += random.normal(0, noise, cube.shape)  # all but two components are of this
    full = PCA(6, svd_solver="full").fit(cube.reshape(-1, n_ions))
    if is_truncated:
        monkeypatch.setattr(PCA, "fit", None)
    image, windows = nm.MassImage.from_array(cube, mz), [nm.Window(x - 0.1, x + 0.1) for x in mz]
    found, again = (pca(image, windows, 6, bin_level=0) for _ in range(2))
    np.testing.assert_allclose(found.weights, full.components_, atol=1e-9 / noise**0.5)
    np.testing.assert_allclose(found.explained, full.explained_variance_ratio_, rtol=1e-7)
    np.testing.assert_allclose(found.center, full.mean_)
    np.testing.assert_array_equal(found.weights, again.weights)
