"""All of `umap` but the layout, for which a PCA stands in. peers/ has the real one."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.decomposition import embedding, restoring
from napari_mspix.analysis.decomposition.embedding import umap
from napari_mspix.model.frozen_array import FrozenArray
from tests.images import block_sums
from tests.studies import Lab


@pytest.fixture
def laid_out(monkeypatch):
    """The points that were handed to the library."""
    given = []

    class Layout:
        def __init__(self, **options):
            self.get_params, self.set_params = options.copy, options.update

        def fit_transform(self, points):
            given.append(points)
            return PCA(3, svd_solver="full").fit_transform(points)

    monkeypatch.setitem(sys.modules, "umap", SimpleNamespace(UMAP=Layout))
    return given


@pytest.fixture
def slide():
    """A disc on matrix, whose halves differ."""
    lab = Lab(n_ions=20, n_matrix=5, shape=(32, 36))
    cube = lab.cube(lab.levels, tissue := lab.disc(0.5))
    cube[:16, :, :8] *= 3
    return lab.image(cube), list(lab.windows.values()), tissue


def test_only_the_tissue_is_fitted_and_coloured(slide, laid_out, small_tiles):
    image, windows, tissue = slide
    result = umap(image, windows, "tic")
    rgb = result.images().compute()
    assert isinstance(result, analysis.Components)
    assert len(laid_out[0]) == tissue.sum()
    assert not rgb[:, ~tissue].any()
    assert_allclose([rgb[:, tissue].min(1), rgb[:, tissue].max(1)], [[0.1] * 3, [1] * 3], 1e-4)
    assert_allclose(np.sort(rgb[:, tissue].T, axis=0), np.sort(result.colors, axis=0), atol=1e-5)
    assert_allclose(result.image(1), rgb[1])
    assert_array_equal(result.read(1).any(axis=0), block_sums(tissue, 1) > 0)


def test_cells_that_were_not_kept_take_the_colour_of_their_like(slide, laid_out, monkeypatch):
    monkeypatch.setattr(embedding, "ANCHORS", 60)
    image, windows, tissue = slide
    result = umap(image, windows, "tic")
    red = result.read()[0]
    halves = sorted((red[:16][tissue[:16]], red[16:][tissue[16:]]), key=np.mean)
    assert len(result.anchors) == 60
    assert halves[0].max() < halves[1].min()


def test_few_counts_are_merged_and_a_doubtful_background_is_coloured(laid_out):
    rates = np.where(np.arange(64)[:, None, None] // 32 == np.arange(8) // 4, 4, 0.5)
    sampled = np.arange(64 * 72).reshape(64, 72) % 50 > 0
    cube = np.random.default_rng(0).poisson(rates, (64, 72, 8)) * sampled[..., None]
    image = nm.MassImage.from_array(cube.astype("u2"), 1.0 + np.arange(8), sampled=sampled)
    with pytest.warns(nm.MassImageWarning, match="unclear what is background"):
        result = umap(image, [nm.Window.around(n + 1, da=0.1) for n in range(8)])
    assert result.bin_level == 1
    assert_array_equal(result.read().any(axis=0), sampled)
    assert_allclose(result.read(), result.read(1).repeat(2, 1).repeat(2, 2) * sampled, atol=1e-5)


def test_it_comes_back_from_saved_arrays_without_the_library(slide, laid_out, monkeypatch):
    image, windows, _ = slide
    result = umap(image, windows)
    monkeypatch.setitem(sys.modules, "umap", None)
    kept = {name: FrozenArray(getattr(result, name)).to_json() for name in restoring.ARRAYS["umap"]}
    arrays = {name: FrozenArray.from_json(record).values for name, record in kept.items()}
    facts = "umap", result.features, 0, result.run_info
    assert_array_equal(restoring.restored(*facts, arrays).read(), result.read())
    for name in arrays:
        with pytest.raises(nm.MassImageError, match="damaged"):
            restoring.restored(*facts, arrays | {name: arrays[name][1:]})
    with pytest.raises(nm.MassImageError, match=r"umap extra.*pip install"):
        umap(image, windows)


def test_it_says_what_it_has_not(slide, laid_out, tmp_path):
    image, windows, _ = slide
    result = umap(image, windows)
    for name in ("loadings", "explained", "weights"):
        with pytest.raises(nm.MassImageError, match="no loadings and no explained variance"):
            getattr(result, name)
    assert "umap" in repr(result)
    with pytest.raises(nm.MassImageError, match="'colours' is a UMAP"):
        analysis.save_analysis({"colours": result}, tmp_path / "out.h5")
    assert not (tmp_path / "out.h5").exists()


def test_too_little_to_lay_out_is_refused(slide, laid_out):
    image, windows, _ = slide
    with pytest.raises(nm.MassImageError, match="three ions or more, not 2"):
        umap(image, windows[:2])
    cube, windows = np.ones((6, 6, 3)), [nm.Window.around(n, da=0.1) for n in (1, 2, 3)]
    cube[::2, ::2, 0] = 1.1
    for part, words in ((cube[:3, :3], "more than 15 pixels"), (cube, "only 2 of its spectra")):
        with pytest.raises(nm.MassImageError, match=words):
            umap(nm.MassImage.from_array(part, [1, 2, 3]), windows)
