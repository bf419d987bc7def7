"""`umap` with umap-learn itself, whose first import and first fit take a minute or more."""

import numpy as np
import pytest
from sklearn.manifold import trustworthiness
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import napari_mspix as nm
from napari_mspix.analysis.decomposition import embedding
from napari_mspix.analysis.decomposition.embedding import umap

pytestmark = pytest.mark.filterwarnings("error::FutureWarning", "error::UserWarning")

MZ = 100.0 + np.arange(60)
WINDOWS = [nm.Window.around(mz, da=0.1) for mz in MZ]


@pytest.fixture
def slide(tmp_path, monkeypatch):
    """A disc of six tissues, each with a gradient, on matrix; and those tissues, from 1."""
    monkeypatch.setenv("NAPARI_MSPIX_CACHE", str(tmp_path))
    random, (y, x) = np.random.default_rng(0), np.mgrid[-1:1:56j, -1:1:56j]
    truth = (1 + (np.arctan2(y, x) / np.pi * 3 + 3).astype(int) % 6) * (np.hypot(y, x) < 0.8)
    spectra = random.lognormal(6, 0.5, 60) * random.lognormal(0, 0.3, (7, 60))
    spectra[0] = np.where(np.arange(60) < 6, 3000, 2)
    cube = spectra[truth] * np.exp(np.hypot(y, x)[..., None] * random.normal(0, 0.3, 60))
    cube *= random.lognormal(0, 0.15, cube.shape)
    return nm.MassImage.from_array(cube, MZ), cube, truth


def test_each_tissue_has_its_colour_and_a_seed_gives_one_picture(slide):
    image, _, truth = slide
    rgb = umap(image, WINDOWS, "tic").read()
    assert not rgb[:, truth == 0].any()
    scores = cross_val_score(KNeighborsClassifier(), rgb[:, truth > 0].T, truth[truth > 0])
    assert scores.mean() > 0.99
    np.testing.assert_array_equal(umap(image, WINDOWS, "tic").read(), rgb)
    assert np.abs(umap(image, WINDOWS, "tic", seed=1).read() - rgb).max() > 0.01


def test_cells_that_were_not_kept_are_placed_as_well_as_by_the_librarys_transform(
    slide, monkeypatch
):
    from umap import UMAP

    monkeypatch.setattr(embedding, "ANCHORS", 300)
    image, cube, truth = slide
    rows = np.sqrt(cube / cube.sum(axis=2, keepdims=True))[truth > 0]
    rows -= rows.mean(axis=0)
    model = UMAP(n_components=3, metric="cosine", random_state=0, n_jobs=1)
    if "compatibility_layout" in model.get_params():
        model.set_params(compatibility_layout=True)
    theirs = model.fit(rows[::5]).transform(rows)
    ours = umap(image, WINDOWS, "tic").read()[:, truth > 0].T
    kept = [trustworthiness(rows, own, n_neighbors=15, metric="cosine") for own in (ours, theirs)]
    assert kept[0] > max(kept[1] - 0.01, 0.9)
